"""The anchored Popov scheme."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from anchorjax._inputs import as_step_size
from anchorjax._pytree import Scalar
from anchorjax._vector import Vector
from anchorjax.methods._anchoring import anchored, halpern_weight
from anchorjax.methods._base import Method, Recurrence, State, counter
from anchorjax.methods._oracle import Oracle


class APSState(NamedTuple):
    z: Vector
    anchor: Vector
    v: Vector
    v_value: Vector  # B v_k
    k: jax.Array
    step_size: jax.Array
    num_calls: jax.Array

    def _progress(self) -> jax.Array:
        return self.v_value.norm()


class ProximalAPSState(NamedTuple):
    z: Vector
    anchor: Vector
    v: Vector
    v_value: Vector
    displacement: jax.Array  # ‖z_k − w_{k−1}‖, since B v_k need not vanish
    k: jax.Array
    step_size: jax.Array
    num_calls: jax.Array

    def _progress(self) -> jax.Array:
        return self.displacement


def aps(step_size: Scalar = None) -> Method:
    """The anchored Popov scheme (APS). One call of B and two proxes a step.

    With β_k = 1/(k + 1), w = β_k z_0 + (1 − β_k) z_k and v_0 = z_0:

        v_{k+1} = J_αA(w − α B v_k)
        z_{k+1} = J_αA(w − α B v_{k+1})

    With a prox it is also called accelerated optimistic gradient. After z_0 it calls B
    only at feasible points.

    Args:
        step_size: α; 0.05/L by default. The proof of merging covers α ≤ 0.055/L, and
            that of convergence, with or without a prox, α ≤ 1/(√6 L).

    Example:
        >>> problem = ax.minimax(lambda x, y: x * y, lipschitz=1)
        >>> print(ax.run(ax.aps(), problem, (1.0, 0.0), num_steps=100).state.num_calls)
        101

    References:
        Tran-Dinh and Luo, "Halpern-type accelerated and splitting algorithms for
        monotone inclusions", 2021. Cai and Zheng, "Doubly optimal no-regret learning in
        monotone games", 2023.
    """
    return Recurrence("aps", _init, _step, step_size=as_step_size(step_size))


def _init(problem: Oracle, z0: Vector, step_size: jax.Array | None) -> State:
    alpha = problem.step_size(step_size, 0.05)
    state = APSState(z0, z0, z0, problem.B(z0), counter(0), alpha, counter(1))
    if problem.problem.prox is None:
        return state
    return ProximalAPSState(displacement=problem.real(jnp.inf), **state._asdict())


def _step(problem: Oracle, state: State, step_size: jax.Array) -> State:
    alpha, z0 = step_size, state.anchor
    w = anchored(z0, state.z, halpern_weight(problem.real(state.k)))

    v = problem.prox(w - alpha * state.v_value, alpha)
    v_value = problem.B(v)
    z = problem.prox(w - alpha * v_value, alpha)

    k, num_calls = state.k + 1, state.num_calls + 1
    if problem.problem.prox is None:
        return APSState(z, z0, v, v_value, k, alpha, num_calls)
    return ProximalAPSState(z, z0, v, v_value, (z - w).norm(), k, alpha, num_calls)
