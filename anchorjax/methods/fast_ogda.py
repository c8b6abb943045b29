"""Optimistic gradient with Nesterov's momentum in place of an anchor."""

from typing import NamedTuple

import jax

from anchorjax._inputs import as_scalar, as_step_size
from anchorjax._pytree import Scalar
from anchorjax._vector import Vector
from anchorjax.methods._base import Method, Recurrence, counter
from anchorjax.methods._oracle import Oracle


class FastOGDAState(NamedTuple):
    z: Vector
    velocity: Vector  # z_k − z_{k−1}
    y_value: Vector  # B y_{k−1}
    k: jax.Array
    step_size: jax.Array
    num_calls: jax.Array


def fast_ogda(step_size: Scalar = None, momentum: Scalar = 4.0) -> Method:
    """Fast optimistic gradient descent-ascent (Fast OGDA). One call of B a step.

    With m_k = k/(k + a) and z_{−1} = y_{−1} = z_0:

        y_k     = z_k + m_k (z_k − z_{k−1}) − (1 − m_k) α/2 · B y_{k−1}
        z_{k+1} = y_k − (1 + m_k) α/2 · (B y_k − B y_{k−1})

    At a = 2 it stays near `ohm`. With a larger a it leaves that path, and on a rotation
    its residual falls like k^(−a/2) with no restart.

    Args:
        step_size: α; 0.45/L by default. The proof covers α < 1/(2L).
        momentum: a. The proof covers a > 2.

    Example:
        >>> problem = ax.minimax(lambda x, y: x * y, lipschitz=1)
        >>> trace = ax.run(ax.fast_ogda(), problem, (1.0, 0.0), num_steps=1000)
        >>> print(trace.residual[-1] < 1e-4)
        True

    References:
        Boţ, Csetnek and Nguyen, "Fast optimistic gradient descent ascent (OGDA) method
        in continuous and discrete time", 2023.
    """
    alpha, a = as_step_size(step_size), as_scalar("momentum", momentum, above=0)
    return Recurrence("fast_ogda", _init, _step, step_size=alpha, momentum=a)


def _init(
    problem: Oracle, z0: Vector, step_size: jax.Array | None, **_: jax.Array
) -> FastOGDAState:
    problem.refuse_prox("ax.arg or ax.feg")
    alpha = problem.step_size(step_size, 0.45)
    return FastOGDAState(z0, z0.zeros(), problem.B(z0), counter(0), alpha, counter(1))


def _step(
    problem: Oracle, state: FastOGDAState, step_size: jax.Array, momentum: jax.Array
) -> FastOGDAState:
    alpha, friction = step_size, momentum / (problem.real(state.k) + momentum)

    # Increments, since momentum would build up the rounding error of z_k − z_{k−1}.
    ahead = state.velocity - friction * (state.velocity + alpha / 2 * state.y_value)
    y_value = problem.B(state.z + ahead)
    velocity = ahead - (1 - friction / 2) * alpha * (y_value - state.y_value)

    z = state.z + velocity
    return FastOGDAState(z, velocity, y_value, state.k + 1, alpha, state.num_calls + 1)
