"""Bounds on the residual, as functions of plain numbers."""

import jax
import jax.numpy as jnp
from jax import lax

from anchorjax._pytree import Scalar
from anchorjax._series import decaying_sum
from anchorjax.theory import _ranges
from anchorjax.theory._numbers import as_numbers, over_or_silent
from anchorjax.theory._potentials import eag_weight
from anchorjax.theory._ranges import within

# EAG-V's step sizes are followed this far; a bound on the rest errs by under 1e-4.
_EAG_V_TERMS = 64


def halpern_displacement(
    steps: Scalar, *, distance: Scalar, contraction: Scalar = 1.0
) -> jax.Array:
    """OHM's and OC-Halpern's rate as printed, at `state.half` and not at `state.z`.

        ‖w_{k+1/2} − T w_{k+1/2}‖ ≤ (1 + 1/γ) D / Σ_{j ≤ k} γ^j

    At γ = 1 it is 2D/(k + 1), which also holds for the iterate x_k of adaptive
    anchoring, and for the last iterate of Dual-OHM with the horizon k + 1.

    Args:
        steps: k.
        distance: D = ‖w_0 − w*‖.
        contraction: 1/γ, the Lipschitz constant of T that the method assumes.

    Example:
        >>> print(ax.theory.halpern_displacement([0, 1, 3], distance=1))
        [2.  1.  0.5]

    References:
        Lieder, "On the convergence rate of the Halpern-iteration", 2021. Park and Ryu,
        "Exact optimal accelerated complexity for fixed-point iterations", 2022.
    """
    k, D, c = as_numbers(**locals())
    return geometric_rate(D, log_gamma_of(c), k + 1)


def log_gamma_of(contraction: jax.Array) -> jax.Array:
    """log γ; finite for a constant mapping, as in the method."""
    return -jnp.log(jnp.maximum(contraction, jnp.finfo(contraction.dtype).eps))


def geometric_rate(D: jax.Array, log_gamma: jax.Array, terms: jax.Array) -> jax.Array:
    """(1 + 1/γ) D / Σ_{j < terms} γ^j."""
    # Divided through by the largest term, so that it underflows and never overflows.
    scale = (1 + jnp.exp(-log_gamma)) * D * jnp.exp(-(terms - 1) * log_gamma)
    return over_or_silent(scale, decaying_sum(log_gamma, terms))


def ohm_residual(steps: Scalar, *, distance: Scalar, step_size: Scalar) -> jax.Array:
    """OHM's rate with T = J_αB: ‖B w_k‖ ≤ 2D/(αk), for any α > 0.

    It is `halpern_displacement` one step earlier, since αB w_k = w_{k−1/2} − w_k.

    Args:
        steps: k.
        distance: D = ‖w_0 − w*‖.
        step_size: α.

    Example:
        >>> print(ax.theory.ohm_residual([0, 1, 4], distance=1, step_size=0.5))
        [inf  4.  1.]

    References:
        Yoon and Ryu, "Accelerated minimax algorithms flock together", section 3.1.
    """
    k, D, alpha = as_numbers(**locals())
    return over_or_silent(2 * D / alpha, k)


def oc_halpern_residual(
    steps: Scalar, *, distance: Scalar, step_size: Scalar, strong_monotonicity: Scalar
) -> jax.Array:
    """OC-Halpern's rate with T = J_αB, for any α > 0. With γ² = 1 + 2αμ:

        ‖B w_k‖ ≤ (1 + 1/γ) D / (α Σ_{j < k} γ^j)

    Args:
        steps: k.
        distance: D = ‖w_0 − w*‖.
        step_size: α.
        strong_monotonicity: μ.

    Example:
        >>> numbers = dict(distance=1, step_size=1, strong_monotonicity=1.5)
        >>> print(f"{ax.theory.oc_halpern_residual(2, **numbers):.3f}")
        0.500

    References:
        Yoon and Ryu, "Accelerated minimax algorithms flock together", section 4.1.
    """
    k, D, alpha, mu = as_numbers(**locals())
    return geometric_rate(D / alpha, jnp.log1p(2 * alpha * mu) / 2, k)


def feg_residual(
    steps: Scalar,
    *,
    distance: Scalar,
    step_size: Scalar,
    lipschitz: Scalar,
    comonotonicity: Scalar = 0.0,
) -> jax.Array:
    """FEG's rate: ‖g_k‖ ≤ 2D/((α + 2ρ)k), for max(0, −2ρ) < α ≤ 1/L.

    Here g_k is B z_k or, with a prox, the method's element of (A + B) z_k, whose norm
    is at least the forward-backward residual's. With ρ = 0 and no prox it also holds
    for the last iterate of Dual-FEG with the horizon k.

    Args:
        steps: k.
        distance: D = ‖z_0 − z*‖.
        step_size: α.
        lipschitz: L.
        comonotonicity: ρ.

    Example:
        >>> numbers = dict(distance=1, step_size=1, lipschitz=1)
        >>> print(ax.theory.feg_residual([0, 2, 8], **numbers))
        [ inf 1.   0.25]

    References:
        Lee and Kim, "Fast extra gradient methods for smooth structured
        nonconvex-nonconcave minimax problems", 2021.
    """
    k, D, alpha, L, rho = as_numbers(**locals())
    alpha = within(_ranges.feg(L, rho), alpha, "FEG's rate")
    return over_or_silent(2 * D / (alpha + 2 * rho), k)


def sm_eag_residual(
    steps: Scalar,
    *,
    distance: Scalar,
    step_size: Scalar,
    lipschitz: Scalar,
    strong_monotonicity: Scalar,
) -> jax.Array:
    """SM-EAG+'s rate, for α ≤ (√(L² + μ²) + μ)/L². With γ² = 1 + 2αμ:

        ‖B z_k‖ ≤ (1 + γ) D / (α Σ_{j < k} γ^j)

    Args:
        steps: k.
        distance: D = ‖z_0 − z*‖.
        step_size: α.
        lipschitz: L.
        strong_monotonicity: μ. At 0 the rate is FEG's.

    Example:
        >>> numbers = dict(distance=1, step_size=1, lipschitz=1)
        >>> numbers["strong_monotonicity"] = 0.1
        >>> print(f"{ax.theory.sm_eag_residual(100, **numbers):.1e}")
        2.2e-05

    References:
        Yoon and Ryu, "Accelerated minimax algorithms flock together", Theorem 4.2.
    """
    k, D, alpha, L, mu = as_numbers(**locals())
    alpha = within(_ranges.sm_eag(L, mu, closed=True), alpha, "SM-EAG+'s rate")
    log_gamma = jnp.log1p(2 * alpha * mu) / 2
    return geometric_rate(jnp.exp(log_gamma) * D / alpha, log_gamma, k)


def eag_residual(
    steps: Scalar, *, distance: Scalar, step_size: Scalar, lipschitz: Scalar
) -> jax.Array:
    """EAG's rate, for α ≤ 0.099/L. It approaches FEG's 2D/(αk).

    V_k ≤ V_0 and monotonicity give p_k ‖B z_k‖² − kD ‖B z_k‖ ≤ p_0 L²D², so

        ‖B z_k‖ ≤ D (k + √(k² + 4 p_0 p_k L²)) / (2 p_k)

    with the weights p_k of `lyapunov`.

    Args:
        steps: k.
        distance: D = ‖z_0 − z*‖.
        step_size: α.
        lipschitz: L.

    Example:
        >>> numbers = dict(distance=1, step_size=0.05, lipschitz=1)
        >>> print(f"{ax.theory.eag_residual(1000, **numbers):.4f}")
        0.0400

    References:
        Yoon and Ryu, "Accelerated minimax algorithms flock together", appendix E.
    """
    k, D, alpha, L = as_numbers(**locals())
    return _small_step_rate(k, D, within(_ranges.eag(L), alpha, "EAG's rate"), L)


def aps_residual(
    steps: Scalar, *, distance: Scalar, step_size: Scalar, lipschitz: Scalar
) -> jax.Array:
    """APS's rate, for α ≤ 0.055/L: the formula of `eag_residual`.

    Args:
        steps: k.
        distance: D = ‖z_0 − z*‖.
        step_size: α.
        lipschitz: L.

    Example:
        >>> numbers = dict(distance=1, step_size=0.05, lipschitz=1)
        >>> print(f"{ax.theory.aps_residual(0, **numbers):.3f}")
        1.000

    References:
        Yoon and Ryu, "Accelerated minimax algorithms flock together", appendix E.
    """
    k, D, alpha, L = as_numbers(**locals())
    return _small_step_rate(k, D, within(_ranges.aps(L), alpha, "APS's rate"), L)


def _small_step_rate(
    k: jax.Array, D: jax.Array, alpha: jax.Array, L: jax.Array
) -> jax.Array:
    r = alpha * L
    first, p = eag_weight(0, r), eag_weight(k, r)
    return D / alpha * ((k + jnp.hypot(k, 2 * r * jnp.sqrt(first * p))) / (2 * p))


def eag_v_residual(
    steps: Scalar, *, distance: Scalar, step_size: Scalar, lipschitz: Scalar
) -> jax.Array:
    """EAG-V's rate, for α_0 < 0.75/L. With α_∞ the limit of its step sizes:

        ‖B z_k‖² ≤ 4 (1 + α_0 α_∞ L²) D² / (α_∞² (k + 1)(k + 2))

    At α_0 = 0.618/L the constant is just under 27 L²D².

    Args:
        steps: k.
        distance: D = ‖z_0 − z*‖.
        step_size: α_0.
        lipschitz: L.

    Example:
        >>> numbers = dict(distance=1, step_size=0.618, lipschitz=1)
        >>> print(f"{2 * ax.theory.eag_v_residual(0, **numbers) ** 2:.1f}")
        26.7

    References:
        Yoon and Ryu, "Accelerated algorithms for smooth convex-concave minimax
        problems with O(1/k²) rate on squared gradient norm", 2021.
    """
    k, D, alpha, L = as_numbers(**locals())
    r = within(_ranges.eag_v(L), alpha, "EAG-V's rate") * L
    limit = _eag_v_limit(r)
    return 2 * L * D / limit * jnp.sqrt((1 + r * limit) / ((k + 1) * (k + 2)))


@jax.jit
def _eag_v_limit(r: jax.Array) -> jax.Array:
    """α_∞L from below, which keeps the rate an upper bound."""
    shrunk = lambda r, weight: r * (1 - weight * r**2 / (1 - r**2))
    n = _EAG_V_TERMS
    k = jnp.arange(n, dtype=r.dtype)
    r, _ = lax.scan(lambda r, w: (shrunk(r, w), None), r, 1 / ((k + 1) * (k + 3)))
    # The later weights telescope, and the later step sizes are smaller than this one.
    return shrunk(r, (1 / (n + 1) + 1 / (n + 2)) / 2)


def apg_residual(
    steps: Scalar,
    *,
    distance: Scalar,
    step_size: Scalar,
    lipschitz: Scalar,
    operator_norm: Scalar,
) -> jax.Array:
    """APG*'s rate on the forward-backward residual, for α < 1/L.

        ‖G_α(z_k)‖ ≤ (3 + αL) C / (αL (k + 1)),    C = L (‖ξ_0 − ξ*‖ + 1) + ‖B ξ*‖

    Here ξ* = z* + αB z* is a fixed point of the Douglas-Rachford operator.

    Args:
        steps: k.
        distance: ‖ξ_0 − ξ*‖, which with a prox is not ‖z_0 − z*‖.
        step_size: α.
        lipschitz: L.
        operator_norm: ‖B ξ*‖.

    Example:
        >>> numbers = dict(distance=1, step_size=0.5, lipschitz=1, operator_norm=0)
        >>> print(ax.theory.apg_residual(6, **numbers))
        2.0

    References:
        Yoon and Ryu, "Accelerated minimax algorithms flock together", Corollary 5.2.
    """
    k, D, alpha, L, value = as_numbers(**locals())
    alpha = within(_ranges.over_lipschitz(L, closed=False), alpha, "APG*'s rate")
    return (3 + alpha * L) * (D + 1 + value / L) / alpha / (k + 1)
