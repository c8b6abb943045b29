"""The anchored Popov scheme."""

from typing import NamedTuple

import jax

from anchorjax._inputs import as_step_size
from anchorjax._pytree import Scalar
from anchorjax._vector import Vector
from anchorjax.methods._anchoring import eag_weights, full_step, half_step
from anchorjax.methods._base import Method, Recurrence, counter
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


def aps(step_size: Scalar = None) -> Method:
    """The anchored Popov scheme (APS). One call of B a step.

    With β_k = 1/(k + 1), w = β_k z_0 + (1 − β_k) z_k and v_0 = z_0:

        v_{k+1} = w − α B v_k
        z_{k+1} = w − α B v_{k+1}

    Args:
        step_size: α; 0.05/L by default. The proof covers α ≤ 0.055/L.

    Example:
        >>> problem = ax.minimax(lambda x, y: x * y, lipschitz=1)
        >>> print(ax.run(ax.aps(), problem, (1.0, 0.0), num_steps=100).state.num_calls)
        101

    References:
        Tran-Dinh and Luo, "Halpern-type accelerated and splitting algorithms for
        monotone inclusions", 2021.
    """
    return Recurrence("aps", _init, _step, step_size=as_step_size(step_size))


def _init(problem: Oracle, z0: Vector, step_size: jax.Array | None) -> APSState:
    problem.refuse_prox("ax.feg or ax.apg")
    alpha = problem.step_size(step_size, 0.05)
    return APSState(z0, z0, z0, problem.B(z0), counter(0), alpha, counter(1))


def _step(problem: Oracle, state: APSState, step_size: jax.Array) -> APSState:
    alpha, z0 = step_size, state.anchor
    weights = eag_weights(problem.real(state.k))

    v = half_step(z0, state.z, state.v_value, alpha, weights)
    v_value = problem.B(v)
    z = full_step(z0, state.z, v_value, alpha, weights)

    return APSState(z, z0, v, v_value, state.k + 1, alpha, state.num_calls + 1)
