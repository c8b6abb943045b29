"""One call for the bound on a method's recorded residual."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from anchorjax._pytree import PyTree, Scalar
from anchorjax.methods._base import Method
from anchorjax.methods.halpern import log_growth
from anchorjax.problems.base import Problem
from anchorjax.theory import _ranges, _rates
from anchorjax.theory._numbers import given, over_or_silent, require
from anchorjax.theory._setting import Setting, check_distance, for_each, name_among


def bound(
    method: Method,
    problem: Problem,
    steps: Scalar,
    *,
    distance: Scalar = None,
    z0: PyTree = None,
    solution: PyTree = None,
) -> jax.Array:
    """The proven bound on what `ax.run` records as `residual`: a norm, not a square.

    It is inf at the steps of which the theorem says nothing. For a step size outside
    the proven range it raises a ValueError, or is NaN if the numbers are traced or
    batched. Every argument but `steps` may be or hold `ax.over` a batch.

    Args:
        method: An anchored or dual method, not restarted.
        problem: The problem, which is taken to be monotone and to have its constants.
        steps: The steps k, such as `trace.steps`.
        distance: ‖z0 − z*‖ for some solution z*, or an upper bound on it.
        z0: The start. With a prox, `apg` and `ohm_drs` need it beside `distance`.
        solution: A solution, in place of `distance`; the nearest gives the best bound.

    Returns:
        The bound, shaped [*axes, *steps.shape] with the axes in `ax.run`'s order.

    Example:
        >>> problem, z0, solution = ax.gallery.rotation()
        >>> trace = ax.run(ax.feg(), problem, z0, num_steps=10, every=[2])
        >>> ends = {"z0": z0, "solution": solution}
        >>> print(ax.theory.bound(ax.feg(), problem, trace.steps, **ends))
        [inf 1.  0.2]

    References:
        Yoon and Ryu, "Accelerated minimax algorithms flock together", 2025.
    """
    rate = _RATES[name_among(_RATES, method, "bound on the residual")]
    check_distance(distance, z0, solution)
    theorem = lambda setting: rate(setting, setting.steps(steps))
    return for_each(theorem, (method,), problem, z0, solution, distance)


def _halpern(s: Setting, k: jax.Array) -> jax.Array:
    log_gamma = log_growth(s.step_size, s.strong_monotonicity) / 2
    # w_k = T w_{k−1/2}. So αB w_k is the last displacement if T = J_αB, and with the
    # problem's own T, w_k − T w_k is that displacement contracted once.
    factor = jnp.exp(-log_gamma) if s.step_size is None else 1 / s.step_size
    return _rates.geometric_rate(factor * s.distance, log_gamma, k)


def _from_displacement(s: Setting, displacement: jax.Array) -> jax.Array:
    """‖B z‖ from ‖z − T z‖. If T = J_αB, then αB T z = z − T z, and B is Lipschitz."""
    return displacement * (1 if s.step_size is None else 1 / s.step_size + s.lipschitz)


def _adaptive_anchoring(s: Setting, k: jax.Array) -> jax.Array:
    return _from_displacement(s, 2 * s.distance / (k + 1))


def _horizon(s: Setting) -> jax.Array:
    N = s.hyperparameter("horizon")
    message = "`horizon` is {N}, for which no bound is proven. Pass a whole number."
    return require(N, jnp.round(N) == N, message, N=N)


def _from_step(first: jax.Array, k: jax.Array, value: jax.Array) -> jax.Array:
    """A dual method promises nothing before its last iterate, and then stays there."""
    return given(k, over_or_silent(value, jnp.where(k >= first, 1, 0)))


def _dual_ohm(s: Setting, k: jax.Array) -> jax.Array:
    N = _horizon(s)
    return _from_step(N - 1, k, _from_displacement(s, 2 * s.distance / N))


def _dual_feg(s: Setting, k: jax.Array) -> jax.Array:
    N, proven = _horizon(s), _ranges.over_lipschitz(s.lipschitz, closed=True)
    alpha = _ranges.within(proven, s.step_size, "Dual-FEG's rate")
    return _from_step(N, k, 2 * s.distance / (alpha * N))


def _feg(s: Setting, k: jax.Array) -> jax.Array:
    rho = s.hyperparameter("comonotonicity")
    return _rates.feg_residual(k, comonotonicity=rho, **s.numbers)


def _sm_eag(s: Setting, k: jax.Array) -> jax.Array:
    numbers = s.numbers | {"strong_monotonicity": s.strong_monotonicity}
    return _rates.sm_eag_residual(k, **numbers)


def _ohm_drs(s: Setting, k: jax.Array) -> jax.Array:
    distance, _ = s.splitting_numbers()
    return _rates.ohm_residual(k + 1, distance=distance, step_size=s.step_size)


def _apg(s: Setting, k: jax.Array) -> jax.Array:
    numbers = s.numbers
    numbers["distance"], numbers["operator_norm"] = s.splitting_numbers()
    return _rates.apg_residual(k, **numbers)


_RATES: dict[str, Callable[[Setting, jax.Array], jax.Array]] = {
    "ohm": _halpern,
    "oc_halpern": _halpern,
    "adaptive_anchoring": _adaptive_anchoring,
    "dual_ohm": _dual_ohm,
    "dual_feg": _dual_feg,
    "feg": _feg,
    "sm_eag": _sm_eag,
    "eag": lambda s, k: _rates.eag_residual(k, **s.numbers),
    "aps": lambda s, k: _rates.aps_residual(k, **s.numbers),
    "eag_v": lambda s, k: _rates.eag_v_residual(k, **s.numbers),
    "ohm_drs": _ohm_drs,
    "apg": _apg,
}
