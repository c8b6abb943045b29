"""Anchored Douglas-Rachford splitting, with an exact or an inexact resolvent."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from anchorjax._autodiff import bounded_while
from anchorjax._inputs import as_step_size
from anchorjax._pytree import Scalar
from anchorjax._vector import Vector, epsilon
from anchorjax.methods._anchoring import (
    anchored,
    anchored_extragradient,
    halpern_weight,
    sm_eag_weights,
)
from anchorjax.methods._base import Implicit, Method, Recurrence, add_calls, counter
from anchorjax.methods._oracle import Oracle
from anchorjax.methods.eag import EAGState
from anchorjax.methods.sm_eag import longest_step

# At αL ≤ 1 the inner loop reaches float64's rounding in under 80 steps.
_MAX_INNER_STEPS = 128


def _anchored_splitting(
    problem: Oracle, state: Any, forward: Vector, alpha: jax.Array
) -> tuple[Vector, jax.Array]:
    """The line that both methods share, given `forward` = αB z; also α‖G_α(z)‖."""
    v = problem.prox(state.z - forward, alpha)
    beta = halpern_weight(problem.real(state.k + 1))
    return anchored(state.anchor, v + forward, beta), (state.z - v).norm()


class DRSState(NamedTuple):
    z: Vector  # w_k
    u: Vector
    anchor: Vector
    displacement: jax.Array  # ‖u_{k−1} − T_DRS u_{k−1}‖
    k: jax.Array
    step_size: jax.Array
    num_calls: jax.Array

    def _progress(self) -> jax.Array:
        return self.displacement

    def _restarted(self) -> "DRSState":
        return self._replace(anchor=self.u, k=counter(0))


def ohm_drs(step_size: Scalar = None) -> Method:
    """OHM on the Douglas-Rachford operator. One resolvent of B and one prox a step.

    With β_k = 1/(k + 2) and u_0 the start:

        w_k     = J_αB u_k
        u_{k+1} = β_k u_0 + (1 − β_k)(J_αA(w_k − αB w_k) + αB w_k)

    `state.z` is w_k, which is feasible only in the limit, and `state.u` is u_k.

    Args:
        step_size: α; any α > 0 is proven. The default is `apg`'s, or 1 without L.

    Example:
        >>> problem = ax.affine([[1, 1], [-1, 1]], [-1, 3], prox=ax.prox.nonnegative())
        >>> trace = ax.run(ax.ohm_drs(), problem, [0, 0], num_steps=1000)
        >>> print(f"{trace.state.z[0]:.2f}")
        1.00

    References:
        Yoon and Ryu, "Accelerated minimax algorithms flock together", 2025.
    """
    return Implicit("ohm_drs", _init_drs, _step_drs, step_size=as_step_size(step_size))


def _init_drs(problem: Oracle, u0: Vector, step_size: jax.Array | None) -> DRSState:
    alpha, unknown = problem.implicit_step_size(step_size, 0.99), problem.real(jnp.inf)
    w, calls = problem.resolvent(u0, alpha)
    return DRSState(w, u0, u0, unknown, counter(0), alpha, counter(calls))


def _step_drs(problem: Oracle, state: DRSState, step_size: jax.Array) -> DRSState:
    forward = state.u - state.z  # αB w_k, at no cost
    u, displacement = _anchored_splitting(problem, state, forward, step_size)
    w, calls = problem.resolvent(u, step_size)

    num_calls = add_calls(state.num_calls, calls)
    return DRSState(w, u, state.anchor, displacement, state.k + 1, step_size, num_calls)


class APGState(NamedTuple):
    z: Vector
    xi: Vector
    anchor: Vector
    forward: Vector  # αB z_k
    displacement: jax.Array  # α‖G_α(z_{k−1})‖
    tolerance: jax.Array  # ε_k (k + 1)²(k + 2)
    k: jax.Array
    step_size: jax.Array
    lipschitz: jax.Array
    num_calls: jax.Array

    def _progress(self) -> jax.Array:
        return self.displacement

    def _restarted(self) -> "APGState":
        # ε_k starts afresh with k, so it must start from the accuracy reached.
        tolerance = jnp.minimum(self.tolerance, self.displacement)
        return self._replace(anchor=self.xi, tolerance=tolerance, k=counter(0))


def apg(step_size: Scalar = None) -> Method:
    """Anchored proximal gradient (APG*). One prox and O(log k) calls of B a step.

    It is `ohm_drs` with the resolvent computed by SM-EAG+ to the tolerance
    ε_k = (1 + ‖Bξ_0‖/L)/((k + 1)²(k + 2)), or to rounding level if that is larger:

        z_k     ≈ J_αB ξ_k
        ξ_{k+1} = β_k ξ_0 + (1 − β_k)(J_αA(z_k − αB z_k) + αB z_k)

    `state.z` is z_k, which is feasible only in the limit, and `state.xi` is ξ_k. It
    needs L.

    Args:
        step_size: α; 0.99/L by default. The proof covers α < 1/L.

    Example:
        >>> game = ax.matrix_game([[3, 0], [1, 2]])
        >>> trace = ax.run(ax.apg(), game, ([1, 0], [1, 0]), num_steps=1000)
        >>> print(np.round(trace.state.z[0], 2))
        [0.25 0.75]

    References:
        Yoon and Ryu, "Accelerated minimax algorithms flock together", 2025.
    """
    return Recurrence("apg", _init_apg, _step_apg, step_size=as_step_size(step_size))


def _inexact_resolvent(
    problem: Oracle,
    xi: Vector,
    forward: Vector,
    alpha: jax.Array,
    L: jax.Array,
    tolerance: jax.Array,
) -> tuple[Vector, Vector, jax.Array]:
    """SM-EAG+ on I + αB − ξ from ξ, given `forward` = αBξ: z, αBz and all the calls."""
    F: Callable[[Vector], Vector] = lambda z: z - xi + alpha * problem.B(z)
    inner_step = longest_step(1 + alpha * L, 1)
    floor = 4 * epsilon(problem.like) * (xi.norm() + forward.norm())

    def step(inner: EAGState) -> EAGState:
        weights = sm_eag_weights(problem.real(inner.k), inner_step, 1)
        return anchored_extragradient(F, inner, inner_step, weights)

    inner = bounded_while(
        lambda inner: inner.operator_value.norm() > jnp.maximum(tolerance, floor),
        step,
        EAGState(xi, xi, forward, counter(0), inner_step, counter(1)),
        _MAX_INNER_STEPS,
    )
    return inner.z, inner.operator_value - (inner.z - xi), inner.num_calls


def _init_apg(problem: Oracle, xi: Vector, step_size: jax.Array | None) -> APGState:
    L = problem.lipschitz(cure="use ax.feg with a `step_size`")
    alpha = 0.99 / L if step_size is None else step_size
    value = problem.B(xi)
    scale, unknown = 1 + value.norm() / L, problem.real(jnp.inf)
    z, forward, calls = _inexact_resolvent(
        problem, xi, alpha * value, alpha, L, scale / 2
    )
    return APGState(z, xi, xi, forward, unknown, scale, counter(0), alpha, L, calls)


def _step_apg(problem: Oracle, state: APGState, step_size: jax.Array) -> APGState:
    alpha, k = step_size, problem.real(state.k + 1)
    tolerance = state.tolerance / ((k + 1) ** 2 * (k + 2))

    xi, displacement = _anchored_splitting(problem, state, state.forward, alpha)
    z, forward, calls = _inexact_resolvent(
        problem, xi, alpha * problem.B(xi), alpha, state.lipschitz, tolerance
    )

    return state._replace(
        z=z,
        xi=xi,
        forward=forward,
        displacement=displacement,
        k=state.k + 1,
        step_size=alpha,
        num_calls=add_calls(state.num_calls, calls),
    )
