"""The baselines whose output is the average of their iterates."""

from typing import NamedTuple

import jax

from anchorjax._inputs import as_step_size
from anchorjax._pytree import Scalar
from anchorjax._vector import Vector, epsilon
from anchorjax.methods._base import Method, Recurrence, counter
from anchorjax.methods._oracle import Oracle
from anchorjax.methods.classical import extragradient


class MirrorProxState(NamedTuple):
    z: Vector  # the average of z_0, ..., z_k
    last: Vector  # z_k
    k: jax.Array
    step_size: jax.Array
    num_calls: jax.Array


def mirror_prox(step_size: Scalar = None) -> Method:
    """Euclidean mirror-prox. Two calls of B and two proxes a step.

    `state.z` is the average of the extragradient iterates z_0, ..., z_k.

    Args:
        step_size: α; 1/(√2 L) by default.

    Example:
        >>> game = ax.matrix_game([[3, 0], [1, 2]])
        >>> trace = ax.run(ax.mirror_prox(), game, ([1, 0], [1, 0]), num_steps=1000)
        >>> print(np.round(trace.state.z[0], 2))
        [0.25 0.75]

    References:
        Nemirovski, "Prox-method with rate of convergence O(1/t)", 2004.
    """
    alpha = as_step_size(step_size)
    return Recurrence("mirror_prox", _init_mirror, _step_mirror, step_size=alpha)


def _init_mirror(
    problem: Oracle, z0: Vector, step_size: jax.Array | None
) -> MirrorProxState:
    alpha = problem.step_size(step_size, 0.5**0.5)
    return MirrorProxState(z0, z0, counter(0), alpha, counter(0))


def _step_mirror(
    problem: Oracle, state: MirrorProxState, step_size: jax.Array
) -> MirrorProxState:
    z = extragradient(problem, state.last, problem.B(state.last), step_size)
    average = state.z + (z - state.z) / problem.real(state.k + 2)
    return MirrorProxState(average, z, state.k + 1, step_size, state.num_calls + 2)


class DualExtrapolationState(NamedTuple):
    z: Vector  # the average of z_0, ..., z_k
    center: Vector
    s: Vector
    k: jax.Array
    step_size: jax.Array
    num_calls: jax.Array


def dual_extrapolation(step_size: Scalar = None) -> Method:
    """Dual extrapolation. Two calls of B and two proxes a step.

    With s_{−1} = 0 and the start as the centre z_c:

        u_k = J_kαA(z_c + α s_{k−1})
        z_k = J_αA(u_k − αB u_k)
        s_k = s_{k−1} − B z_k

    `state.z` is the average of z_0, ..., z_k, so `init` already computes z_0.

    Args:
        step_size: α; 1/L by default.

    Example:
        >>> game, start = ax.matrix_game([[3, 0], [1, 2]]), ([1, 0], [1, 0])
        >>> trace = ax.run(ax.dual_extrapolation(), game, start, num_steps=1000)
        >>> print(np.round(trace.state.z[0], 2))
        [0.25 0.75]

    References:
        Nesterov, "Dual extrapolation and its applications to solving variational
        inequalities and related problems", 2007.
    """
    alpha = as_step_size(step_size)
    return Recurrence("dual_extrapolation", _init_dual, _step_dual, step_size=alpha)


def _init_dual(
    problem: Oracle, center: Vector, step_size: jax.Array | None
) -> DualExtrapolationState:
    alpha, zero = problem.step_size(step_size, 1), center.zeros()
    before = DualExtrapolationState(zero, center, zero, counter(-1), alpha, counter(0))
    return _step_dual(problem, before, alpha)


def _step_dual(
    problem: Oracle, state: DualExtrapolationState, step_size: jax.Array
) -> DualExtrapolationState:
    alpha, k = step_size, problem.real(state.k + 1)

    # A penalty accumulates as s does. A prox need not accept a step of exactly 0.
    u = problem.prox(state.center + alpha * state.s, (k + epsilon(k)) * alpha)
    z = problem.prox(u - alpha * problem.B(u), alpha)
    s = state.s - problem.B(z)

    average, num_calls = state.z + (z - state.z) / (k + 1), state.num_calls + 2
    return DualExtrapolationState(
        average, state.center, s, state.k + 1, alpha, num_calls
    )
