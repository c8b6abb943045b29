"""The accelerated reflected gradient method."""

from typing import NamedTuple

import jax

from anchorjax._inputs import as_step_size
from anchorjax._pytree import Scalar
from anchorjax._vector import Vector
from anchorjax.methods._anchoring import anchored, halpern_weight
from anchorjax.methods._base import Method, Recurrence, counter
from anchorjax.methods._oracle import Oracle


class ARGState(NamedTuple):
    z: Vector
    anchor: Vector
    move: Vector  # z_k − w_{k−1}
    k: jax.Array
    step_size: jax.Array
    num_calls: jax.Array

    def _progress(self) -> jax.Array:
        return self.move.norm()


def arg(step_size: Scalar = None) -> Method:
    """Accelerated reflected gradient (ARG). One call of B and one prox a step.

    With β_k = 1/(k + 1), w_k = β_k z_0 + (1 − β_k) z_k and w_{−1} = z_0:

        z_{k+1/2} = z_k + w_k − w_{k−1}
        z_{k+1}   = J_αA(w_k − α B z_{k+1/2})

    Without a prox it is `aps` but for the first step. With one, z_{k+1/2} may be
    infeasible, so B must be defined everywhere.

    Args:
        step_size: α; 0.2/L by default. The proof covers α ≤ 1/(√24 L).

    Example:
        >>> game = ax.matrix_game([[3, 0], [1, 2]])
        >>> trace = ax.run(ax.arg(), game, ([1, 0], [1, 0]), num_steps=10_000)
        >>> print(np.round(trace.state.z[0], 2))
        [0.25 0.75]

    References:
        Cai and Zheng, "Accelerated single-call methods for constrained min-max
        optimization", 2023.
    """
    return Recurrence("arg", _init, _step, step_size=as_step_size(step_size))


def _init(problem: Oracle, z0: Vector, step_size: jax.Array | None) -> ARGState:
    alpha = problem.step_size(step_size, 0.2)
    return ARGState(z0, z0, z0.zeros(), counter(0), alpha, counter(0))


def _step(problem: Oracle, state: ARGState, step_size: jax.Array) -> ARGState:
    alpha, z0 = step_size, state.anchor
    w = anchored(z0, state.z, halpern_weight(problem.real(state.k)))

    z = problem.prox(w - alpha * problem.B(w + state.move), alpha)

    return ARGState(z, z0, z - w, state.k + 1, alpha, state.num_calls + 1)
