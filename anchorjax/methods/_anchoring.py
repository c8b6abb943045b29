"""The anchored extragradient recurrence, shared by the methods and by `optim`.

    z_{k+1/2} = β_k z_0 + (1 − β_k) z_k − η_k α B z_k
    z_{k+1}   = β_k z_0 + (1 − β_k) z_k − α B z_{k+1/2}

EAG, FEG, SM-EAG+ and plain extragradient differ only in their weights (β_k, η_k).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from anchorjax._pytree import Scalar
from anchorjax._series import decaying_sum
from anchorjax._vector import Vector


class Weights(NamedTuple):
    beta: Scalar
    eta: Scalar


def halpern_weight(k: jax.Array, log_growth: jax.Array | None = None) -> jax.Array:
    """β_k = 1 / Σ_{j ≤ k} γ^{2j}, from log γ²; 1/(k + 1) if that is None."""
    if log_growth is None:
        return 1 / (k + 1)
    # Summed from the largest term down, which underflows to 0 and never overflows.
    return jnp.exp(-k * log_growth) / decaying_sum(log_growth, k + 1)


def eag_weights(k: jax.Array) -> Weights:
    return Weights(halpern_weight(k), 1)


def feg_weights(k: jax.Array) -> Weights:
    beta = halpern_weight(k)
    return Weights(beta, 1 - beta)


def sm_eag_weights(k: jax.Array, alpha: jax.Array, mu: Scalar) -> Weights:
    beta = halpern_weight(k, jnp.log1p(2 * alpha * mu))
    return Weights(beta, (1 - beta) / (1 + 2 * alpha * mu))


def anchored(anchor: Vector, z: Vector, beta: Scalar) -> Vector:
    """β z_0 + (1 − β) z, in a form that leaves z exactly in place when z = z_0."""
    return z + beta * (anchor - z)


def half_step(
    anchor: Vector, z: Vector, slope: Vector, alpha: Scalar, weights: Weights
) -> Vector:
    """z_{k+1/2}, from `slope` = B z_k."""
    return anchored(anchor, z, weights.beta) - weights.eta * alpha * slope


def full_step(
    anchor: Vector, z: Vector, slope: Vector, alpha: Scalar, weights: Weights
) -> Vector:
    """z_{k+1}, from `slope` = B z_{k+1/2}."""
    return anchored(anchor, z, weights.beta) - alpha * slope


def anchored_extragradient(
    B: Callable[[Vector], Vector], state: Any, alpha: jax.Array, weights: Weights
) -> Any:
    """One whole step, for any state that has the fields named here."""
    half = half_step(state.anchor, state.z, state.operator_value, alpha, weights)
    z = full_step(state.anchor, state.z, B(half), alpha, weights)
    return state._replace(
        z=z,
        operator_value=B(z),
        k=state.k + 1,
        step_size=alpha,
        num_calls=state.num_calls + 2,
    )
