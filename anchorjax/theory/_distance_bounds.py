"""One call for the bound on a path's distance to the solution, or to another path."""

import functools

import jax
import jax.numpy as jnp

from anchorjax._pytree import PyTree, Scalar
from anchorjax._vector import safe_sqrt
from anchorjax.methods._base import Method
from anchorjax.methods.halpern import log_growth
from anchorjax.problems.base import Problem
from anchorjax.theory import _convergence, _merging, _ranges, _rates
from anchorjax.theory._numbers import SLACK, given, require
from anchorjax.theory._setting import Setting, check_distance, for_each, name_among

_HALPERN = "ohm", "oc_halpern"
_SPLITTING = "apg", "ohm_drs"
_TO_OHM = {
    "feg": _merging.feg_squared_merging,
    "eag": _merging.eag_squared_merging,
    "aps": _merging.aps_squared_merging,
}


def squared_distance_bound(
    method: Method,
    problem: Problem,
    steps: Scalar,
    *,
    distance: Scalar = None,
    z0: PyTree = None,
    solution: PyTree = None,
) -> jax.Array:
    """The proven bound on ‖z_k − z*‖², for `ohm`, `oc_halpern` and `sm_eag`.

    For the first two it is Lemma 4.5. For `sm_eag` it is the smaller of Theorem 4.3
    and (‖B z_k‖/μ)² by Theorem 4.2; the latter also covers the default step size.

    Args:
        method: As for `bound`, and so are the remaining arguments.

    Example:
        >>> problem = ax.fixed_point(lambda z: z / 2, contraction=0.5)
        >>> method = ax.oc_halpern()
        >>> bound = ax.theory.squared_distance_bound(method, problem, 2, distance=1)
        >>> print(f"{bound:.3f}")
        0.090

    References:
        Yoon and Ryu, "Accelerated minimax algorithms flock together", section 4.
    """
    name = name_among((*_HALPERN, "sm_eag"), method, "bound on the distance to z*")
    check_distance(distance, z0, solution)
    to_solution = _sm_eag_to_solution if name == "sm_eag" else _halpern_to_solution
    theorem = lambda setting: to_solution(setting, setting.steps(steps))
    return for_each(theorem, (method,), problem, z0, solution, distance)


def _halpern_to_solution(s: Setting, k: jax.Array) -> jax.Array:
    log_gamma = log_growth(s.step_size, s.strong_monotonicity) / 2
    return _convergence.halpern_distance(k, s.distance, log_gamma) ** 2


def _sm_eag_to_solution(s: Setting, k: jax.Array) -> jax.Array:
    mu = s.strong_monotonicity
    numbers = s.numbers | {"strong_monotonicity": mu}
    residual = _rates.sm_eag_residual(k, **numbers)
    # Each bound gets harmless numbers where it is silent, to keep derivatives finite.
    usable = (mu > 0) & (k > 0)
    ratio = jnp.where(usable, residual, 0) / jnp.where(usable, mu, 1)
    by_residual = jnp.where(usable, ratio**2, jnp.inf)

    proven = _ranges.sm_eag(s.lipschitz, mu, closed=False)
    inside = proven.contains(s.step_size)
    numbers["step_size"] = jnp.where(inside, s.step_size, proven.upper / 2)
    by_merging = _convergence.sm_eag_squared_distance(k, **numbers)
    return given(
        residual, jnp.minimum(by_residual, jnp.where(inside, by_merging, jnp.inf))
    )


def squared_merging_bound(
    method: Method,
    other: Method,
    problem: Problem,
    steps: Scalar,
    *,
    distance: Scalar = None,
    z0: PyTree = None,
    solution: PyTree = None,
) -> jax.Array:
    """The proven bound on the `squared_distance` that `ax.merging_paths` records.

    The two methods need the same step size. The pairs are any two of `feg`, `eag`,
    `aps` and `ohm` (Theorem 3.1, through OHM by the triangle inequality), `sm_eag` and
    `oc_halpern` (Theorem 4.1 with the best ε; at μ = 0 they are FEG and OHM), and `apg`
    and `ohm_drs` (Theorem 5.1).

    Args:
        method: One method.
        other: The other. The remaining arguments are as for `bound`.

    Example:
        >>> problem = ax.gallery.rotation().problem
        >>> methods = ax.feg(0.5), ax.ohm(0.5)
        >>> bound = ax.theory.squared_merging_bound(*methods, problem, 2, distance=3)
        >>> print(f"{bound:.1f}")
        3.0

    References:
        Yoon and Ryu, "Accelerated minimax algorithms flock together", 2025.
    """
    known = *_TO_OHM, "sm_eag", *_HALPERN, *_SPLITTING
    names = (
        name_among(known, method, "merging bound"),
        name_among(known, other, "merging bound", argument="other"),
    )
    if (names[0] in _SPLITTING) != (names[1] in _SPLITTING):
        raise ValueError(
            f"No theorem says that {names[0]} and {names[1]} merge. Pair ax.apg with "
            "ax.ohm_drs."
        )
    check_distance(distance, z0, solution)
    theorem = functools.partial(_between, steps)
    return for_each(theorem, (method, other), problem, z0, solution, distance)


def _between(steps: Scalar, first: Setting, second: Setting) -> jax.Array:
    if first.step_size is None or second.step_size is None:
        raise ValueError(
            "With no `step_size`, a Halpern method iterates the problem's own mapping, "
            "but the merging bounds are for T = J_αB. Give both methods one step size."
        )
    alpha = _shared("step_size", first.step_size, second.step_size)
    mu = _shared(
        "strong_monotonicity", first.strong_monotonicity, second.strong_monotonicity
    )
    k = first.steps(steps)
    legs = [leg for s in (first, second) if (leg := _to_halpern(s, k)) is not None]
    if len(legs) == 2:
        silent = jnp.isinf(legs[0] + legs[1])
        lengths = [safe_sqrt(jnp.where(silent, 0, leg)) for leg in legs]
        legs = [jnp.where(silent, jnp.inf, (lengths[0] + lengths[1]) ** 2)]
    return given(alpha + mu, legs[0] if legs else 0 * k)


def _shared(name: str, first: jax.Array, second: jax.Array) -> jax.Array:
    message = (
        f"The two methods have the `{name}` {{first}} and {{second}}, but paths are "
        f"proven to merge only if these are equal. Pass the same `{name}` to each "
        "method that takes one."
    )
    equal = jnp.abs(first - second) <= SLACK * first
    return require(first, equal, message, first=first, second=second)


def _to_halpern(s: Setting, k: jax.Array) -> jax.Array | None:
    """The squared distance to the Halpern path; None for that path itself."""
    name = s.method.name
    if name in _TO_OHM:
        return given(s.check_smooth("the merging"), _TO_OHM[name](k, **s.numbers))
    if name == "apg":
        numbers = s.numbers
        numbers["distance"], numbers["operator_norm"] = s.splitting_numbers()
        return _merging.apg_squared_merging(k, **numbers)
    if name == "sm_eag":
        mu = s.strong_monotonicity
        bound = _merging.sm_eag_squared_merging(k, strong_monotonicity=mu, **s.numbers)
        # At μ = 0 Theorem 4.1 keeps only FEG's constant, and drops its 1/k².
        return bound / jnp.where(mu == 0, jnp.maximum(k, 1) ** 2, 1)
    return None
