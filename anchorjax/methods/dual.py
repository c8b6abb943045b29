"""The H-dual methods: as fast as OHM and FEG at a fixed horizon, by another path."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from anchorjax._inputs import as_scalar, as_step_size
from anchorjax._pytree import Scalar
from anchorjax._vector import Vector, select
from anchorjax.methods._base import Implicit, Method, Recurrence, add_calls, counter
from anchorjax.methods._oracle import Oracle


def _remaining(problem: Oracle, horizon: jax.Array, k: jax.Array) -> jax.Array:
    """N − k, held at 1 past the horizon."""
    return jnp.maximum(horizon - problem.real(k), 1)


class DualOHMState(NamedTuple):
    z: Vector
    previous_image: Vector  # T y_{k−1}
    k: jax.Array
    step_size: jax.Array | None
    num_calls: jax.Array


def dual_ohm(step_size: Scalar = None, *, horizon: Scalar) -> Method:
    """Dual-OHM. One evaluation of T a step; it is not anchored and does not merge.

    With T y_{−1} = y_0:

        y_{k+1} = y_k + (N − k − 1)/(N − k) · (T y_k − T y_{k−1})

    Its guarantee is for y_{N−1} alone, and the iterate stays there afterwards.

    Args:
        step_size: As for `ohm`.
        horizon: N.

    Example:
        >>> problem = ax.fixed_point(lambda z: -z)
        >>> trace = ax.run(ax.dual_ohm(horizon=5), problem, 1.0, num_steps=4)
        >>> print(f"{trace.residual[-1]:.3f}")
        0.400

    References:
        Yoon, Kim, Suh and Ryu, "Optimal acceleration for minimax and fixed-point
        problems is not unique", 2024.
    """
    alpha, N = as_step_size(step_size), as_scalar("horizon", horizon, at_least=1)
    return Implicit("dual_ohm", _init_ohm, _step_ohm, step_size=alpha, horizon=N)


def _init_ohm(
    problem: Oracle, y0: Vector, step_size: jax.Array | None, **_: jax.Array
) -> DualOHMState:
    problem.refuse_prox("ax.ohm_drs or ax.feg")
    alpha = problem.mapping_step_size(step_size)
    return DualOHMState(y0, y0, counter(0), alpha, counter(0))


def _step_ohm(
    problem: Oracle,
    state: DualOHMState,
    step_size: jax.Array | None,
    horizon: jax.Array,
) -> DualOHMState:
    r = 1 - 1 / _remaining(problem, horizon, state.k)

    image, calls = problem.T(state.z, step_size)
    y = state.z + r * (image - state.previous_image)

    num_calls = add_calls(state.num_calls, calls)
    return DualOHMState(y, image, state.k + 1, step_size, num_calls)


class DualFEGState(NamedTuple):
    z: Vector
    u: Vector
    operator_value: Vector
    k: jax.Array
    step_size: jax.Array
    num_calls: jax.Array


def dual_feg(step_size: Scalar = None, *, horizon: Scalar) -> Method:
    """Dual-FEG. Two calls of B a step; it is not anchored and does not merge.

    With r = (N − k − 1)/(N − k) and u_0 = 0:

        x_{k+1/2} = x_k − α u_k − α B x_k
        x_{k+1}   = x_{k+1/2} − r α (B x_{k+1/2} − B x_k)
        u_{k+1}   = r u_k − B x_{k+1/2}/(N − k)

    Its guarantee is for x_N alone, and the iterate stays there afterwards.

    Args:
        step_size: α; 1/L by default. The proof covers α ≤ 1/L.
        horizon: N.

    Example:
        >>> problem = ax.minimax(lambda x, y: x * y, lipschitz=1)
        >>> trace = ax.run(ax.dual_feg(horizon=10), problem, (1.0, 0.0), num_steps=10)
        >>> print(f"{trace.residual[-1]:.3f}")
        0.200

    References:
        Yoon, Kim, Suh and Ryu, "Optimal acceleration for minimax and fixed-point
        problems is not unique", 2024.
    """
    alpha, N = as_step_size(step_size), as_scalar("horizon", horizon, at_least=1)
    return Recurrence("dual_feg", _init_feg, _step_feg, step_size=alpha, horizon=N)


def _init_feg(
    problem: Oracle, x0: Vector, step_size: jax.Array | None, **_: jax.Array
) -> DualFEGState:
    problem.refuse_prox("ax.feg or ax.apg")
    alpha = problem.step_size(step_size, 1)
    return DualFEGState(x0, x0.zeros(), problem.B(x0), counter(0), alpha, counter(1))


def _step_feg(
    problem: Oracle, state: DualFEGState, step_size: jax.Array, horizon: jax.Array
) -> DualFEGState:
    alpha, remaining = step_size, _remaining(problem, horizon, state.k)
    r = 1 - 1 / remaining

    half = state.z - alpha * state.u - alpha * state.operator_value
    half_value = problem.B(half)
    x = half - r * alpha * (half_value - state.operator_value)
    u = r * state.u - half_value / remaining

    x, u = select(problem.real(state.k) < horizon, (x, u), (state.z, state.u))
    return DualFEGState(x, u, problem.B(x), state.k + 1, alpha, state.num_calls + 2)
