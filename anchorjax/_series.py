"""Geometric sums that neither overflow nor cancel."""

import jax
import jax.numpy as jnp


def decaying_sum(rate: jax.Array, terms: jax.Array) -> jax.Array:
    """Σ_{j < terms} exp(−j · rate) for rate ≥ 0; smooth at rate = 0."""
    return terms * _mean_decay(terms * rate) / _mean_decay(rate)


def _mean_decay(x: jax.Array) -> jax.Array:
    """(1 − exp(−x)) / x."""
    small = x < jnp.finfo(x.dtype).eps ** 0.5
    safe = jnp.where(small, 1, x)
    return jnp.where(small, 1 - x / 2, -jnp.expm1(-safe) / safe)
