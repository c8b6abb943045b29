"""The adaptive golden ratio algorithm."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from anchorjax._inputs import as_step_size
from anchorjax._pytree import Scalar
from anchorjax._vector import Vector, safe_divide
from anchorjax.methods._base import Method, Recurrence, counter
from anchorjax.methods._oracle import Oracle

_PHI = 1.5


class GoldenRatioState(NamedTuple):
    z: Vector
    average: Vector  # z̄_{k−1}
    operator_value: Vector
    theta: jax.Array
    step_size: jax.Array  # α_k
    num_calls: jax.Array


def golden_ratio(step_size: Scalar = None) -> Method:
    """The adaptive golden ratio algorithm. One call of B a step; it needs no L.

    With φ = 1.5, θ_0 = 1, z̄_{−1} = z_0, and Δ the change over the last step:

        z̄_k     = ((φ − 1) z_k + z̄_{k−1})/φ
        z_{k+1} = J_{α_k A}(z̄_k − α_k B z_k)
        α_{k+1} = min{(1/φ + 1/φ²) α_k, φ θ_k ‖Δz‖²/(4 α_k ‖ΔB‖²)}
        θ_{k+1} = φ α_{k+1}/α_k

    Args:
        step_size: α_0; any is proven. The default is 1/(2L) or, without L, a step that
            moves the start by a thousandth of its length.

    Example:
        >>> problem = ax.minimax(lambda x, y: x * y)
        >>> print(ax.solve(problem, (1.0, 0.0), ax.golden_ratio()).converged)
        True

    References:
        Malitsky, "Golden ratio algorithms for variational inequalities", 2020.
    """
    return Recurrence("golden_ratio", _init, _step, step_size=as_step_size(step_size))


def _init(problem: Oracle, z0: Vector, step_size: jax.Array | None) -> GoldenRatioState:
    value = problem.B(z0)
    if step_size is None and problem.problem.lipschitz is None:
        length = jnp.where(z0.norm() == 0, 1, z0.norm())
        step_size = safe_divide(1e-3 * length, value.norm(), 1)
    alpha = problem.step_size(step_size, 0.5)
    return GoldenRatioState(z0, z0, value, problem.real(1), alpha, counter(1))


def _step(problem: Oracle, state: GoldenRatioState, **_: jax.Array) -> GoldenRatioState:
    alpha, phi = state.step_size, _PHI

    average = state.z + (state.average - state.z) / phi
    z = problem.prox(average - alpha * state.operator_value, alpha)
    value = problem.B(z)

    movement, change = (
        (z - state.z).norm(),
        alpha * (value - state.operator_value).norm(),
    )
    curvature_limit = phi * state.theta / 4 * safe_divide(movement, change, 2) ** 2
    growth = jnp.minimum(1 / phi + 1 / phi**2, curvature_limit)
    # Where B does not change, the step would grow until it overflows.
    growth = jnp.where(
        alpha > jnp.finfo(alpha.dtype).max ** 0.25, jnp.minimum(growth, 1), growth
    )
    num_calls = state.num_calls + 1
    return GoldenRatioState(z, average, value, phi * growth, growth * alpha, num_calls)
