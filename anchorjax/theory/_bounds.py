"""The calls that take a method and a problem, and look the method's theorems up."""

import jax
import jax.numpy as jnp

from anchorjax._pytree import PyTree, Scalar
from anchorjax._vector import safe_sqrt
from anchorjax.methods._base import Method
from anchorjax.problems.base import Problem
from anchorjax.theory._numbers import SLACK, given, require
from anchorjax.theory._ranges import StepSizeRange, within
from anchorjax.theory._setting import Setting, check_distance, for_each
from anchorjax.theory._table import Merging, look_up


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
        method: An anchored or dual method, or `fast_km`; not restarted.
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
    rate = look_up(method, "rate", "bound on the residual")
    check_distance(distance, z0, solution)
    theorem = lambda s: rate(s, s.steps(steps))
    return for_each(theorem, (method,), problem, z0, solution, distance)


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
    to_solution = look_up(method, "to_solution", "bound on the distance to z*")
    check_distance(distance, z0, solution)
    theorem = lambda s: to_solution(s, s.steps(steps))
    return for_each(theorem, (method,), problem, z0, solution, distance)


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
    legs = (
        look_up(method, "merging", "merging bound"),
        look_up(other, "merging", "merging bound", argument="other"),
    )
    check_distance(distance, z0, solution)
    theorem = lambda *settings: _between(steps, legs, *settings)
    return for_each(theorem, (method, other), problem, z0, solution, distance)


def _between(
    steps: Scalar, legs: tuple[Merging, Merging], first: Setting, second: Setting
) -> jax.Array:
    if legs[0].leader != legs[1].leader:
        raise ValueError(
            f"No theorem says that {first.method.name} and {second.method.name} merge. "
            "Pair ax.apg with ax.ohm_drs."
        )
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
    pairs = zip(legs, (first, second), strict=True)
    gaps = [leg.to_leader(s, k) for leg, s in pairs if leg.to_leader is not None]
    if len(gaps) == 2:
        silent = jnp.isinf(gaps[0] + gaps[1])
        lengths = [safe_sqrt(jnp.where(silent, 0, gap)) for gap in gaps]
        gaps = [jnp.where(silent, jnp.inf, (lengths[0] + lengths[1]) ** 2)]
    return given(alpha + mu, gaps[0] if gaps else 0 * k)


def _shared(name: str, first: jax.Array, second: jax.Array) -> jax.Array:
    message = (
        f"The two methods have the `{name}` {{first}} and {{second}}, but paths are "
        f"proven to merge only if these are equal. Pass the same `{name}` to each "
        "method that takes one."
    )
    equal = jnp.abs(first - second) <= SLACK * first
    return require(first, equal, message, first=first, second=second)


def summability_bound(
    method: Method,
    problem: Problem,
    *,
    distance: Scalar = None,
    z0: PyTree = None,
    solution: PyTree = None,
) -> jax.Array:
    """The proven bound C D²/α² on the sum of `summand` over all steps.

    C is 1/(1 − α²L²) for FEG, (1 + 2αμ)/(1 + 2αμ − α²L²) for SM-EAG+, and the constant
    of `eag_squared_merging` or `aps_squared_merging` for EAG or APS.

    Args:
        method: `feg`, `sm_eag`, `eag` or `aps`. The rest are as for `bound`.

    Example:
        >>> problem = ax.gallery.rotation().problem
        >>> bound = ax.theory.summability_bound(ax.feg(0.5), problem, distance=1)
        >>> print(f"{bound:.3f}")
        5.333

    References:
        Yoon and Ryu, "Accelerated minimax algorithms flock together", Lemmas 3.2 and
        4.4 and appendix E.
    """
    series = look_up(method, "series", "summability bound")
    check_distance(distance, z0, solution)

    def total(s: Setting) -> jax.Array:
        L, mu = s.lipschitz, s.strong_monotonicity
        smooth = s.check_smooth("the summability")
        claim = f"the summability of {s.method.name}"
        alpha = within(series.step_sizes(L, mu), s.step_size, claim)
        constant = series.constant(alpha * L, 2 * alpha * mu)
        return given(smooth, constant * (s.distance / alpha) ** 2)

    return for_each(total, (method,), problem, z0, solution, distance)


def step_size_range(
    method: Method, problem: Problem, *, z0: PyTree = None
) -> StepSizeRange:
    """The step sizes that the method's convergence proof covers on this problem.

    The merging and summability bounds of FEG and SM-EAG+ leave out the upper end. The
    range of `gda` is empty unless μ > 0, and `agm` needs B to be a convex gradient.
    With a prox, `aps` has a wider range, of which `bound` covers α ≤ 0.25/L.

    Args:
        method: A built-in method, not restarted. Its own step size does not matter.
        problem: The problem. Both it and the method may hold `ax.over` a batch.
        z0: A start, needed only if the problem works out L from the unknown's shape.

    Example:
        >>> proven = ax.theory.step_size_range(ax.og(), ax.gallery.rotation(2).problem)
        >>> print(proven.formula, proven.upper, proven.contains(0.25))
        0 < α < 0.5/L 0.25 False

    References:
        Each method's docstring names its source.
    """
    range_of = look_up(method, "step_sizes", "proven step-size range")

    def theorem(setting: Setting) -> StepSizeRange:
        proven = range_of(setting)
        _ = setting.state  # a method that would refuse the problem does so here
        return proven

    return for_each(theorem, (method,), problem, z0)
