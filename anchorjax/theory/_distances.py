"""Bounds on the squared distance to another path or to z*, on plain numbers."""

import jax
import jax.numpy as jnp

from anchorjax._pytree import Scalar
from anchorjax.theory import _ranges
from anchorjax.theory._numbers import as_numbers, given, over_or_silent
from anchorjax.theory._potentials import aps_sum, eag_sum, feg_sum
from anchorjax.theory._ranges import within
from anchorjax.theory._rates import log_gamma_of


def feg_squared_merging(
    steps: Scalar, *, distance: Scalar, step_size: Scalar, lipschitz: Scalar
) -> jax.Array:
    """FEG to OHM: ‖z_k − w_k‖² ≤ D²/((1 − α²L²) k²), for α < 1/L.

    Args:
        steps: k.
        distance: D = ‖z_0 − z*‖.
        step_size: α, for both methods.
        lipschitz: L.

    Example:
        >>> numbers = dict(distance=3, step_size=0.5, lipschitz=1)
        >>> print(f"{ax.theory.feg_squared_merging(2, **numbers):.3f}")
        3.000

    References:
        Yoon and Ryu, "Accelerated minimax algorithms flock together", Theorem 3.1.
    """
    k, D, alpha, L = as_numbers(**locals())
    alpha = within(_ranges.over_lipschitz(L, closed=False), alpha, "FEG's merging")
    return over_or_silent(feg_sum(alpha * L) * D**2, k**2)


def eag_squared_merging(
    steps: Scalar, *, distance: Scalar, step_size: Scalar, lipschitz: Scalar
) -> jax.Array:
    """EAG to OHM: ‖z_k − w_k‖² ≤ C D²/k², for r = αL ≤ 0.099.

        C = (2 − r − 2r² − 2r³ + 7r⁴ − 2r⁶) / (r (1 − r)³ (1 + r)² (2 + r))

    Args:
        steps: k.
        distance: D = ‖z_0 − z*‖.
        step_size: α, for both methods.
        lipschitz: L.

    Example:
        >>> numbers = dict(distance=1, step_size=0.05, lipschitz=1)
        >>> print(f"{ax.theory.eag_squared_merging(1, **numbers):.2f}")
        20.07

    References:
        Yoon and Ryu, "Accelerated minimax algorithms flock together", Theorem 3.1 and
        appendix E.
    """
    k, D, alpha, L = as_numbers(**locals())
    alpha = within(_ranges.eag(L), alpha, "EAG's merging")
    return over_or_silent(eag_sum(alpha * L) * D**2, k**2)


def aps_squared_merging(
    steps: Scalar, *, distance: Scalar, step_size: Scalar, lipschitz: Scalar
) -> jax.Array:
    """APS to OHM: ‖z_k − w_k‖² ≤ C D²/k², for r = αL ≤ 0.055.

        C = (2 − r − 2r² − 2r³ + 7r⁴ − 2r⁶) / (r (1 − r)² (2 + r)(1 − r − r² − r³))

    Args:
        steps: k.
        distance: D = ‖z_0 − z*‖.
        step_size: α, for both methods.
        lipschitz: L.

    Example:
        >>> numbers = dict(distance=1, step_size=0.05, lipschitz=1)
        >>> print(f"{ax.theory.aps_squared_merging(1, **numbers):.2f}")
        22.19

    References:
        Yoon and Ryu, "Accelerated minimax algorithms flock together", Theorem 3.1 and
        appendix E.
    """
    k, D, alpha, L = as_numbers(**locals())
    alpha = within(_ranges.aps(L), alpha, "APS's merging")
    return over_or_silent(aps_sum(alpha * L) * D**2, k**2)


def sm_eag_squared_merging(
    steps: Scalar,
    *,
    distance: Scalar,
    step_size: Scalar,
    lipschitz: Scalar,
    strong_monotonicity: Scalar,
    epsilon: Scalar = None,
) -> jax.Array:
    """SM-EAG+ to OC-Halpern, for α < (√(L² + μ²) + μ)/L². With x = 2αμ:

        ‖z_k − w_k‖² ≤ (1 + x (1/ε − 1)) (1 + x) D² / ((1 + x − α²L²)(1 + x (1 − ε))^k)

    Args:
        steps: k.
        distance: D = ‖z_0 − z*‖.
        step_size: α, for both methods.
        lipschitz: L.
        strong_monotonicity: μ.
        epsilon: ε in (0, 1]; by default the best one for each k.

    Example:
        >>> numbers = dict(distance=1, step_size=1, lipschitz=1)
        >>> numbers["strong_monotonicity"] = 0.5
        >>> print(f"{ax.theory.sm_eag_squared_merging(1, epsilon=0.5, **numbers):.3f}")
        2.667

    References:
        Yoon and Ryu, "Accelerated minimax algorithms flock together", Theorem 4.1.
    """
    k, D, alpha, L, mu, *chosen = as_numbers(**_without_default(locals()))
    alpha = within(_ranges.sm_eag(L, mu, closed=False), alpha, "SM-EAG+'s merging")
    x = 2 * alpha * mu
    e = chosen[0] if chosen else _best_epsilon(k, x)
    decay = jnp.exp(jnp.log1p(x * (1 / e - 1)) - k * jnp.log1p(x * (1 - e)))
    return feg_sum(alpha * L, x) * D**2 * decay


def _without_default(arguments: dict[str, Scalar]) -> dict[str, Scalar]:
    return {k: x for k, x in arguments.items() if k != "epsilon" or x is not None}


def _best_epsilon(k: jax.Array, x: jax.Array) -> jax.Array:
    """The root of k (1 − x) ε² + (k + 1) x ε = 1 + x, where the bound is least."""
    k = jnp.maximum(k, 1)
    return 2 * (1 + x) / ((k + 1) * x + jnp.hypot((k - 1) * x, 2 * jnp.sqrt(k)))


def apg_squared_merging(
    steps: Scalar,
    *,
    distance: Scalar,
    step_size: Scalar,
    lipschitz: Scalar,
    operator_norm: Scalar,
) -> jax.Array:
    """APG* to OHM-DRS, for α < 1/L. With the C and ξ* of `apg_residual`:

        max(‖z_k − w_k‖², ‖ξ_k − u_k‖²) ≤ C²/(L² (k + 1)²)

    Args:
        steps: k.
        distance: ‖ξ_0 − ξ*‖.
        step_size: α, for both methods.
        lipschitz: L.
        operator_norm: ‖B ξ*‖.

    Example:
        >>> numbers = dict(distance=1, step_size=0.5, lipschitz=1, operator_norm=0)
        >>> print(ax.theory.apg_squared_merging(3, **numbers))
        0.25

    References:
        Yoon and Ryu, "Accelerated minimax algorithms flock together", Theorem 5.1.
    """
    k, D, alpha, L, value = as_numbers(**locals())
    alpha = within(_ranges.over_lipschitz(L, closed=False), alpha, "APG*'s merging")
    return given(alpha, ((D + 1 + value / L) / (k + 1)) ** 2)


def halpern_squared_distance(
    steps: Scalar, *, distance: Scalar, contraction: Scalar = 1.0
) -> jax.Array:
    """OC-Halpern's distance to the fixed point; OHM's, D², at γ = 1. For k ≥ 1:

        ‖w_k − w*‖² ≤ (Σ_{j < k} γ^j / Σ_{j < k} γ^{2j})² D²/γ²

    The bound on `state.half`, w_{k+1/2}, is γ² times this one at k + 1.

    Args:
        steps: k.
        distance: D = ‖w_0 − w*‖.
        contraction: 1/γ, the Lipschitz constant of T that the method assumes.

    Example:
        >>> bound = ax.theory.halpern_squared_distance(2, distance=1, contraction=0.5)
        >>> print(f"{bound:.3f}")
        0.090

    References:
        Yoon and Ryu, "Accelerated minimax algorithms flock together", Lemma 4.5.
    """
    k, D, c = as_numbers(**locals())
    return halpern_distance(k, D, log_gamma_of(c)) ** 2


def halpern_distance(k: jax.Array, D: jax.Array, log_gamma: jax.Array) -> jax.Array:
    """Lemma 4.5 with its sums in closed form: (1 + 1/γ) D/(1 + γ^k), and D at k = 0."""
    first = 1 + jnp.exp(-jnp.minimum(k, 1) * log_gamma)
    return D * first * jax.nn.sigmoid(-k * log_gamma)


def sm_eag_squared_distance(
    steps: Scalar,
    *,
    distance: Scalar,
    step_size: Scalar,
    lipschitz: Scalar,
    strong_monotonicity: Scalar,
    epsilon: Scalar = None,
) -> jax.Array:
    """SM-EAG+'s distance to the solution, for α < (√(L² + μ²) + μ)/L².

    With γ² = 1 + 2αμ and M_k the bound of `sm_eag_squared_merging`:

        ‖z_k − z*‖² ≤ 2 (1 + γ)² D²/γ^{2k+2} + 2 M_k

    This is what the theorem's proof gives. Its printed statement has √(2αμ) for γ in
    1 + γ, and the exponent k + 1 in M_k.

    Args:
        steps: k.
        distance: D = ‖z_0 − z*‖.
        step_size: α.
        lipschitz: L.
        strong_monotonicity: μ.
        epsilon: ε in (0, 1]; by default the best one for each k.

    Example:
        >>> numbers = dict(distance=1, step_size=1, lipschitz=1)
        >>> numbers["strong_monotonicity"] = 0.1
        >>> print(f"{ax.theory.sm_eag_squared_distance(100, **numbers):.0e}")
        2e-06

    References:
        Yoon and Ryu, "Accelerated minimax algorithms flock together", Theorem 4.3.
    """
    numbers = _without_default(locals())
    k, D, alpha, L, mu, *_ = as_numbers(**numbers)
    alpha = within(_ranges.sm_eag(L, mu, closed=False), alpha, "Theorem 4.3")
    log_gamma = jnp.log1p(2 * alpha * mu) / 2
    halpern = D * (1 + jnp.exp(-log_gamma)) * jnp.exp(-k * log_gamma)
    return 2 * halpern**2 + 2 * sm_eag_squared_merging(**numbers)
