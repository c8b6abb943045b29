"""The classical baselines, none of them anchored. Each takes a prox."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from anchorjax._inputs import as_step_size
from anchorjax._pytree import Scalar
from anchorjax._vector import Vector
from anchorjax.methods._base import Implicit, Method, Recurrence, add_calls, counter
from anchorjax.methods._oracle import Oracle


class ForwardState(NamedTuple):
    z: Vector
    operator_value: Vector
    step_size: jax.Array
    num_calls: jax.Array


def gda(step_size: Scalar = None) -> Method:
    """Gradient descent-ascent, z_{k+1} = J_αA(z_k − αB z_k). One call of B a step.

    It diverges on most problems that are merely monotone, such as xy.

    Args:
        step_size: α. The default is μ/L² if μ > 0. Otherwise it is 1/L, which is proven
            only for a cocoercive B, such as a convex function's gradient.

    Example:
        >>> problem = ax.minimax(lambda x, y: x * y)
        >>> trace = ax.run(ax.gda(1.0), problem, (1.0, 0.0), num_steps=4, every=2)
        >>> print(trace.residual)
        [1. 2. 4.]
    """
    return Recurrence("gda", _init_gda, _step_gda, step_size=as_step_size(step_size))


def _init_gda(problem: Oracle, z0: Vector, step_size: jax.Array | None) -> ForwardState:
    if step_size is None:
        L, mu = problem.lipschitz(), problem.strong_monotonicity()
        step_size = jnp.where(mu > 0, mu / L, 1) / L
    return ForwardState(z0, problem.B(z0), step_size, counter(1))


def _step_gda(
    problem: Oracle, state: ForwardState, step_size: jax.Array
) -> ForwardState:
    z = problem.prox(state.z - step_size * state.operator_value, step_size)
    return ForwardState(z, problem.B(z), step_size, state.num_calls + 1)


def eg(step_size: Scalar = None) -> Method:
    """Extragradient (EG). Two calls of B and two proxes a step.

        z_{k+1/2} = J_αA(z_k − αB z_k)
        z_{k+1}   = J_αA(z_k − αB z_{k+1/2})

    Args:
        step_size: α; 0.9/L by default. The proof covers α < 1/L.

    Example:
        >>> problem = ax.minimax(lambda x, y: x * y, lipschitz=1)
        >>> print(ax.solve(problem, (1.0, 0.0), ax.eg()).converged)
        True

    References:
        Korpelevich, "The extragradient method for finding saddle points and other
        problems", 1976.
    """
    return Recurrence("eg", _init_eg, _step_eg, step_size=as_step_size(step_size))


def _init_eg(problem: Oracle, z0: Vector, step_size: jax.Array | None) -> ForwardState:
    alpha = problem.step_size(step_size, 0.9)
    return ForwardState(z0, problem.B(z0), alpha, counter(1))


def extragradient(
    problem: Oracle, z: Vector, value: Vector, alpha: jax.Array
) -> Vector:
    """z_{k+1} from z_k and `value` = B z_k."""
    half = problem.prox(z - alpha * value, alpha)
    return problem.prox(z - alpha * problem.B(half), alpha)


def _step_eg(
    problem: Oracle, state: ForwardState, step_size: jax.Array
) -> ForwardState:
    z = extragradient(problem, state.z, state.operator_value, step_size)
    return ForwardState(z, problem.B(z), step_size, state.num_calls + 2)


def fbf(step_size: Scalar = None) -> Method:
    """Forward-backward-forward splitting. Two calls of B and one prox a step.

        y       = J_αA(z_k − αB z_k)
        z_{k+1} = y − α(B y − B z_k)

    Args:
        step_size: α; 0.9/L by default. The proof covers α < 1/L.

    Example:
        >>> print(ax.solve(ax.matrix_game([[3, 0], [1, 2]]), method=ax.fbf()).converged)
        True

    References:
        Tseng, "A modified forward-backward splitting method for maximal monotone
        mappings", 2000.
    """
    return Recurrence("fbf", _init_eg, _step_fbf, step_size=as_step_size(step_size))


def _step_fbf(
    problem: Oracle, state: ForwardState, step_size: jax.Array
) -> ForwardState:
    y = problem.prox(state.z - step_size * state.operator_value, step_size)
    z = y - step_size * (problem.B(y) - state.operator_value)
    return ForwardState(z, problem.B(z), step_size, state.num_calls + 2)


class OGState(NamedTuple):
    z: Vector
    operator_value: Vector
    previous_value: Vector  # B z_{k−1}
    step_size: jax.Array
    num_calls: jax.Array


def og(step_size: Scalar = None) -> Method:
    """Optimistic gradient (OG), with z_{−1} = z_0. One call of B a step.

        z_{k+1} = J_αA(z_k − αB z_k − α(B z_k − B z_{k−1}))

    Args:
        step_size: α; 0.45/L by default. The proof covers α < 1/(2L).

    Example:
        >>> problem = ax.minimax(lambda x, y: x * y, lipschitz=1)
        >>> print(ax.solve(problem, (1.0, 0.0), ax.og()).converged)
        True

    References:
        Popov, "A modification of the Arrow-Hurwicz method for search of saddle
        points", 1980. Malitsky and Tam, "A forward-backward splitting method for
        monotone inclusions without cocoercivity", 2020.
    """
    return Recurrence("og", _init_og, _step_og, step_size=as_step_size(step_size))


def _init_og(problem: Oracle, z0: Vector, step_size: jax.Array | None) -> OGState:
    alpha, value = problem.step_size(step_size, 0.45), problem.B(z0)
    return OGState(z0, value, value, alpha, counter(1))


def _step_og(problem: Oracle, state: OGState, step_size: jax.Array) -> OGState:
    alpha, value = step_size, state.operator_value
    z = problem.prox(state.z - alpha * (2 * value - state.previous_value), alpha)
    return OGState(z, problem.B(z), value, alpha, state.num_calls + 1)


class PPMState(NamedTuple):
    z: Vector
    step_size: jax.Array
    num_calls: jax.Array


def ppm(step_size: Scalar = None) -> Method:
    """The proximal point method, z_{k+1} = J_α(A+B) z_k. One resolvent a step.

    With a prox, the resolvent always comes from an inner solve.

    Args:
        step_size: α; any α > 0 is proven. The default is 1/L, or 1 without L.

    Example:
        >>> print(ax.run(ax.ppm(1.0), ax.affine([[1]]), [8], num_steps=3).residual)
        [8. 4. 2. 1.]

    References:
        Rockafellar, "Monotone operators and the proximal point algorithm", 1976.
    """
    return Implicit("ppm", _init_ppm, _step_ppm, step_size=as_step_size(step_size))


def _init_ppm(problem: Oracle, z0: Vector, step_size: jax.Array | None) -> PPMState:
    return PPMState(z0, problem.implicit_step_size(step_size), counter(0))


def _step_ppm(problem: Oracle, state: PPMState, step_size: jax.Array) -> PPMState:
    z, calls = problem.full_resolvent(state.z, step_size)
    return PPMState(z, step_size, add_calls(state.num_calls, calls))
