"""Bounds on the squared distance to the solution, as functions of plain numbers."""

import jax
import jax.numpy as jnp

from anchorjax._pytree import Scalar
from anchorjax.theory import _ranges
from anchorjax.theory._merging import sm_eag_squared_merging
from anchorjax.theory._numbers import as_numbers
from anchorjax.theory._ranges import within
from anchorjax.theory._rates import log_gamma_of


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
    k, D, c = as_numbers(steps=steps, distance=distance, contraction=contraction)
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
    numbers = {
        "steps": steps,
        "distance": distance,
        "step_size": step_size,
        "lipschitz": lipschitz,
        "strong_monotonicity": strong_monotonicity,
        **({} if epsilon is None else {"epsilon": epsilon}),
    }
    k, D, alpha, L, mu, *_ = as_numbers(**numbers)
    alpha = within(_ranges.sm_eag(L, mu, closed=False), alpha, "Theorem 4.3")
    log_gamma = jnp.log1p(2 * alpha * mu) / 2
    halpern = D * (1 + jnp.exp(-log_gamma)) * jnp.exp(-k * log_gamma)
    return 2 * halpern**2 + 2 * sm_eag_squared_merging(**numbers)
