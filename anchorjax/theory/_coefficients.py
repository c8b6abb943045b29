"""The coefficients of the Lyapunov analyses, with r = αL and x = 2αμ."""

import jax
import jax.numpy as jnp


def eag_weight(k: jax.Array | int, r: jax.Array) -> jax.Array:
    """p_k/α in appendix E, for EAG and APS alike."""
    first = (1 - 3 * r + 6 * r**2 - 2 * r**4) / ((1 - r) ** 2 * (2 + r))
    return jnp.where(k == 0, first, (k + 1) * (k + r * (k - 1))) / (2 * (1 + r))


# Each of the following is the C in: Σ_k summand_k ≤ C ‖z_0 − z*‖²/α².


def feg_sum(r: jax.Array) -> jax.Array:
    return 1 / ((1 - r) * (1 + r))


def sm_eag_sum(r: jax.Array, x: jax.Array) -> jax.Array:
    return (1 + x) / (x + (1 - r) * (1 + r))


def eag_sum(r: jax.Array) -> jax.Array:
    return _initial_value(r) / (r * (1 - r**2))


def aps_sum(r: jax.Array) -> jax.Array:
    return _initial_value(r) * (1 + r) / (r * (1 - r - r**2 - r**3))


def _initial_value(r: jax.Array) -> jax.Array:
    """The most that 2αV_0/‖z_0 − z*‖² can be."""
    return 1 + 2 * r**2 * eag_weight(0, r)
