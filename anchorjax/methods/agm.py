"""Nesterov's accelerated gradient method."""

from typing import NamedTuple

import jax

from anchorjax._inputs import as_scalar, as_step_size
from anchorjax._pytree import Scalar
from anchorjax._vector import Vector
from anchorjax.methods._base import Method, Recurrence, counter
from anchorjax.methods._oracle import Oracle


class AGMState(NamedTuple):
    z: Vector  # x_k
    y: Vector
    k: jax.Array
    step_size: jax.Array
    num_calls: jax.Array


def agm(step_size: Scalar = None, momentum: Scalar = 3.0) -> Method:
    """Nesterov's method (AGM), for B = ∇f with f convex. One call of B a step.

    With t_k = (k + a − 1)/a and y_0 = x_0:

        x_{k+1} = J_αA(y_k − αB y_k)
        y_{k+1} = x_{k+1} + (t_k − 1)/t_{k+1} · (x_{k+1} − x_k)

    It is not a minimax method: it diverges on xy. Paths with different a do not merge.

    Args:
        step_size: α; 1/L by default. The proof covers α ≤ 1/L.
        momentum: a. The proof covers a ≥ 2.

    Example:
        >>> problem = ax.inclusion(jax.grad(lambda x: jnp.cosh(x - 2)))
        >>> print(f"{ax.run(ax.agm(0.2), problem, 0.0, num_steps=200).state.z:.3f}")
        2.000

    References:
        Nesterov, 1983. Chambolle and Dossal, "On the convergence of the iterates of
        the fast iterative shrinkage/thresholding algorithm", 2015.
    """
    alpha, a = as_step_size(step_size), as_scalar("momentum", momentum, above=0)
    return Recurrence("agm", _init, _step, step_size=alpha, momentum=a)


def _init(
    problem: Oracle, x0: Vector, step_size: jax.Array | None, **_: jax.Array
) -> AGMState:
    return AGMState(x0, x0, counter(0), problem.step_size(step_size, 1), counter(0))


def _step(
    problem: Oracle, state: AGMState, step_size: jax.Array, momentum: jax.Array
) -> AGMState:
    alpha, k = step_size, problem.real(state.k)
    t = lambda k: (k + momentum - 1) / momentum

    x = problem.prox(state.y - alpha * problem.B(state.y), alpha)
    y = x + (t(k) - 1) / t(k + 1) * (x - state.z)

    return AGMState(x, y, state.k + 1, alpha, state.num_calls + 1)
