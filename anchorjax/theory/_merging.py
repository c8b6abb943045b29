"""Bounds on the squared distance between two paths, as functions of plain numbers."""

import jax
import jax.numpy as jnp

from anchorjax._pytree import Scalar
from anchorjax.theory import _ranges
from anchorjax.theory._coefficients import aps_sum, eag_sum, feg_sum, sm_eag_sum
from anchorjax.theory._numbers import as_numbers, given, over_or_silent
from anchorjax.theory._ranges import within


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
    k, D, alpha, L = as_numbers(
        steps=steps, distance=distance, step_size=step_size, lipschitz=lipschitz
    )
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
    k, D, alpha, L = as_numbers(
        steps=steps, distance=distance, step_size=step_size, lipschitz=lipschitz
    )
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
    k, D, alpha, L = as_numbers(
        steps=steps, distance=distance, step_size=step_size, lipschitz=lipschitz
    )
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
    k, D, alpha, L, mu, *chosen = as_numbers(
        steps=steps,
        distance=distance,
        step_size=step_size,
        lipschitz=lipschitz,
        strong_monotonicity=strong_monotonicity,
        **({} if epsilon is None else {"epsilon": epsilon}),
    )
    alpha = within(_ranges.sm_eag(L, mu, closed=False), alpha, "SM-EAG+'s merging")
    x = 2 * alpha * mu
    e = chosen[0] if chosen else _best_epsilon(k, x)
    decay = jnp.exp(jnp.log1p(x * (1 / e - 1)) - k * jnp.log1p(x * (1 - e)))
    return sm_eag_sum(alpha * L, x) * D**2 * decay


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
    k, D, alpha, L, value = as_numbers(
        steps=steps,
        distance=distance,
        step_size=step_size,
        lipschitz=lipschitz,
        operator_norm=operator_norm,
    )
    alpha = within(_ranges.apg(L), alpha, "APG*'s merging")
    return given(alpha, ((D + 1 + value / L) / (k + 1)) ** 2)
