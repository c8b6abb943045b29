"""The Krasnoselskii-Mann iteration with Nesterov's momentum in place of an anchor."""

from typing import NamedTuple

import jax

from anchorjax._inputs import as_scalar, as_step_size
from anchorjax._pytree import Scalar
from anchorjax._vector import Vector
from anchorjax.methods._base import Implicit, Method, add_calls, counter
from anchorjax.methods._oracle import Oracle


class FastKMState(NamedTuple):
    z: Vector
    velocity: Vector  # x_k − x_{k−1}
    previous: Vector  # R_{k−1}
    k: jax.Array
    step_size: jax.Array | None  # None with the problem's own T
    num_calls: jax.Array


def fast_km(step_size: Scalar = None, momentum: Scalar = 4.0) -> Method:
    """The fast Krasnoselskii-Mann iteration (Fast KM). One evaluation of T a step.

    With R_k = x_k − T x_k and m_k = k/(k + a):

        x_{k+1} = x_k + m_k (x_k − x_{k−1}) − (1 − m_k) R_k/2 − m_k (R_k − R_{k−1})

    At a = 2, x_k is `ohm`'s w_{k+1/2}. With a larger a it leaves that path, and on a
    rotation its residual falls like k^(−a/2) with no restart.

    Args:
        step_size: As for `ohm`.
        momentum: a. The proof covers a ≥ 2.

    Example:
        >>> problem = ax.fixed_point(lambda z: jnp.stack([z[1], -z[0]]))
        >>> trace = ax.run(ax.fast_km(), problem, [1, 0], num_steps=1000)
        >>> print(trace.residual[-1] < 1e-4)
        True

    References:
        Boţ and Nguyen, "Fast Krasnosel'skiĭ-Mann algorithm with a convergence rate of
        the fixed point iteration of o(1/k)", 2023.
    """
    alpha, a = as_step_size(step_size), as_scalar("momentum", momentum, above=0)
    return Implicit("fast_km", _init, _step, step_size=alpha, momentum=a)


def _init(
    problem: Oracle, x0: Vector, step_size: jax.Array | None, **_: jax.Array
) -> FastKMState:
    problem.refuse_prox("ax.ohm_drs or ax.feg")
    alpha = problem.mapping_step_size(step_size)
    return FastKMState(x0, x0.zeros(), x0.zeros(), counter(0), alpha, counter(0))


def _step(
    problem: Oracle,
    state: FastKMState,
    step_size: jax.Array | None,
    momentum: jax.Array,
) -> FastKMState:
    friction = momentum / (problem.real(state.k) + momentum)

    image, calls = problem.T(state.z, step_size)
    R = state.z - image
    velocity = (1 - friction) * (state.velocity - R + state.previous) - friction / 2 * R

    x, num_calls = state.z + velocity, add_calls(state.num_calls, calls)
    return FastKMState(x, velocity, R, state.k + 1, step_size, num_calls)
