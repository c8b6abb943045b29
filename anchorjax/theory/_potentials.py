"""The Lyapunov analyses: V_k, the terms that its falls pay for, and their sums."""

from typing import Any

import jax
import jax.numpy as jnp

from anchorjax._pytree import Scalar
from anchorjax._series import decaying_sum
from anchorjax._vector import Vector
from anchorjax.methods import _anchoring
from anchorjax.methods._oracle import Oracle


def eag_weight(k: jax.Array | int, r: jax.Array) -> jax.Array:
    """p_k/α in appendix E, for EAG and APS alike. Here and below r = αL."""
    first = (1 - 3 * r + 6 * r**2 - 2 * r**4) / ((1 - r) ** 2 * (2 + r))
    return jnp.where(k == 0, first, (k + 1) * (k + r * (k - 1))) / (2 * (1 + r))


# Each of the following is the C in Σ_k summand_k ≤ C ‖z_0 − z*‖²/α², with x = 2αμ.


def feg_sum(r: jax.Array, x: Scalar = 0) -> jax.Array:
    return (1 + x) / (x + (1 - r) * (1 + r))


def eag_sum(r: jax.Array, x: Scalar = 0) -> jax.Array:
    return _initial_value(r) / (r * (1 - r**2))


def aps_sum(r: jax.Array, x: Scalar = 0) -> jax.Array:
    return _initial_value(r) * (1 + r) / (r * (1 - r - r**2 - r**3))


def _initial_value(r: jax.Array) -> jax.Array:
    """The most that 2αV_0/‖z_0 − z*‖² can be."""
    return 1 + 2 * r**2 * eag_weight(0, r)


# V_k, from a state of `Vector`s, D = ‖z_0 − z*‖ and the comonotonicity ρ.


def feg_value(problem: Oracle, state: Any, D: jax.Array, rho: jax.Array) -> jax.Array:
    k, alpha = problem.real(state.k), state.step_size + 2 * rho
    g = state.operator_value if state.element is None else state.element
    p = alpha * k**2 / 2 - k * rho
    return p * (g @ g) + k * (g @ (state.z - state.anchor)) + D**2 / (2 * alpha)


def sm_eag_value(problem: Oracle, state: Any, D: jax.Array, _: Any) -> jax.Array:
    k, alpha, mu = problem.real(state.k), state.step_size, state.strong_monotonicity
    g, moved = state.operator_value, state.z - state.anchor
    log_growth = jnp.log1p(2 * alpha * mu)
    q = decaying_sum(log_growth, k)
    first = alpha / 2 * q**2 * _weighted_square((k - 1) * log_growth, g)
    return first + q * ((g - mu * moved) @ moved) + (1 / (2 * alpha) + mu) * D**2


def eag_value(problem: Oracle, state: Any, D: jax.Array, _: Any) -> jax.Array:
    return _small_step_value(problem, state, D, state.operator_value, 0)


def aps_value(problem: Oracle, state: Any, D: jax.Array, _: Any) -> jax.Array:
    lag = (state.z - state.v).norm()
    return _small_step_value(problem, state, D, problem.B(state.z), lag)


def _small_step_value(
    problem: Oracle, state: Any, D: jax.Array, g: Vector, lag: Scalar
) -> jax.Array:
    k, alpha = problem.real(state.k), state.step_size
    L = problem.lipschitz(cure="record something else")
    first = alpha * eag_weight(k, alpha * L) * (g @ g + (L * lag) ** 2)
    return first + k * (g @ (state.z - state.anchor)) + D**2 / (2 * alpha)


# The k-th term of the series.


def feg_term(problem: Oracle, state: Any, k: jax.Array) -> jax.Array:
    change = _change(problem, state, state.operator_value, _anchoring.feg_weights(k))
    return (k + 1) ** 2 * (change @ change)


def sm_eag_term(problem: Oracle, state: Any, k: jax.Array) -> jax.Array:
    alpha, mu = state.step_size, state.strong_monotonicity
    weights = _anchoring.sm_eag_weights(k, alpha, mu)
    change = _change(problem, state, state.operator_value, weights)
    return _weighted_square(k * jnp.log1p(2 * alpha * mu), change)


def eag_term(problem: Oracle, state: Any, k: jax.Array, slope: str) -> jax.Array:
    change = _change(problem, state, getattr(state, slope), _anchoring.eag_weights(k))
    return (k + 1) ** 2 * (change @ change)


def _change(problem: Oracle, state: Any, slope: Vector, weights: Any) -> Vector:
    half = _anchoring.half_step(state.anchor, state.z, slope, state.step_size, weights)
    return weights.eta * slope - problem.B(half)


def _weighted_square(log_weight: jax.Array, vector: Vector) -> jax.Array:
    """exp(log_weight) ‖vector‖², where the weight alone may overflow."""
    squared = vector @ vector
    product = jnp.exp(log_weight + jnp.log(jnp.where(squared == 0, 1, squared)))
    return jnp.where(squared == 0, 0, product)
