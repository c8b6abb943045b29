"""The series whose finite sums make the paths merge: their terms and their bounds."""

import jax
import jax.numpy as jnp

from anchorjax._pytree import PyTree, Scalar
from anchorjax.methods._anchoring import (
    eag_weights,
    feg_weights,
    half_step,
    sm_eag_weights,
)
from anchorjax.methods._base import Method, State
from anchorjax.methods.aps import APSState
from anchorjax.methods.feg import FEGState
from anchorjax.methods.sm_eag import SMEAGState
from anchorjax.problems.base import Problem
from anchorjax.theory import _ranges
from anchorjax.theory._coefficients import aps_sum, eag_sum, feg_sum, sm_eag_sum
from anchorjax.theory._lyapunov import unwrap, weighted_square
from anchorjax.theory._numbers import given
from anchorjax.theory._ranges import within
from anchorjax.theory._setting import Setting, check_distance, for_each, name_among


def summand(problem: Problem, state: State) -> jax.Array:
    """The k-th term of a method's summable series, as a statistic for `record`.

        FEG       ‖k B z_k − (k + 1) B z_{k+1/2}‖²
        SM-EAG+   (1 + 2αμ)^k ‖η_k B z_k − B z_{k+1/2}‖²
        EAG       (k + 1)² ‖B z_k − B z_{k+1/2}‖²
        APS       (k + 1)² ‖B v_k − B v_{k+1}‖²

    Recorded at every step, the terms sum to at most `summability_bound`, until their
    weights magnify the rounding error in B. Each costs one call of B, not counted.

    Args:
        problem: A problem without a prox.
        state: The state of `feg` (with ρ = 0), `sm_eag`, `eag` or `aps`.

    Example:
        >>> problem, z0, _ = ax.gallery.rotation()
        >>> record = {"term": ax.theory.summand}
        >>> trace = ax.run(ax.feg(0.5), problem, z0, num_steps=100, record=record)
        >>> print(f"{trace.term.sum():.3f}")
        5.333

    References:
        Yoon and Ryu, "Accelerated minimax algorithms flock together", Lemmas 3.2 and
        4.4 and appendix B.
    """
    oracle, state = unwrap("summand", problem, state)
    oracle.refuse_prox("ax.theory.lyapunov")
    k, alpha = oracle.real(state.k), state.step_size
    log_weight = 2 * jnp.log1p(k)
    weights = feg_weights(k) if isinstance(state, FEGState) else eag_weights(k)
    if isinstance(state, SMEAGState):
        mu = state.strong_monotonicity
        weights = sm_eag_weights(k, alpha, mu)
        log_weight = k * jnp.log1p(2 * alpha * mu)

    slope = state.v_value if isinstance(state, APSState) else state.operator_value
    half = half_step(state.anchor, state.z, slope, alpha, weights)
    return weighted_square(log_weight, weights.eta * slope - oracle.B(half))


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
    name_among(("feg", "sm_eag", "eag", "aps"), method, "summability bound")
    check_distance(distance, z0, solution)
    return for_each(_total, (method,), problem, z0, solution, distance)


def _total(s: Setting) -> jax.Array:
    L, mu = s.lipschitz, s.strong_monotonicity
    proven, constant = {
        "feg": (_ranges.over_lipschitz(L, closed=False), feg_sum),
        "eag": (_ranges.eag(L), eag_sum),
        "aps": (_ranges.aps(L), aps_sum),
        "sm_eag": (
            _ranges.sm_eag(L, mu, closed=False),
            lambda r: sm_eag_sum(r, 2 * r * (mu / L)),
        ),
    }[s.method.name]
    smooth = s.check_smooth("the summability")
    alpha = within(proven, s.step_size, f"the summability of {s.method.name}")
    return given(smooth, constant(alpha * L) * (s.distance / alpha) ** 2)
