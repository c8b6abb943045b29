"""Restarted reflected Halpern PDHG, for every problem with a bilinear coupling."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from anchorjax._inputs import as_scalar, as_step_size
from anchorjax._pytree import Scalar
from anchorjax._vector import Vector, epsilon
from anchorjax.methods._anchoring import halpern_weight
from anchorjax.methods._base import Method, Recurrence, counter
from anchorjax.methods._oracle import Oracle
from anchorjax.methods._pdhg_control import Limits, next_step_size, next_weight, watch
from anchorjax.methods._pdhg_setup import geometry, is_escaping, players
from anchorjax.methods.restart import RestartClock


class PDHGState(NamedTuple):
    z: Vector  # T w_{k−1}
    operator_value: Vector
    element: Vector | None  # None where the problem has a certificate of its own
    # B is affine, so its values at w_k and w_0 follow the points and cost no products.
    w: Vector
    w_value: Vector
    w0: Vector
    w0_value: Vector
    scales: Vector | None  # the diagonal preconditioner
    k: jax.Array
    step_size: jax.Array
    primal_weight: jax.Array
    limits: Limits
    clock: RestartClock
    num_calls: jax.Array


def pdhg(step_size: Scalar = None, *, initial_weight: Scalar = None) -> Method:
    """Restarted reflected Halpern PDHG. One product with K and one with Kᵀ a step.

    This is `solve`'s default for `bilinear`, `matrix_game` and `linear_program`. For
    f(x) + xᵀ K y − g(y), with τ = η/ω and σ = ηω, the map T(x, y) = (x⁺, y⁺) is

        x⁺ = prox_τf (x − τ K y)
        y⁺ = prox_σg (y + σ Kᵀ (2x⁺ − x))

    and, with k counted from the last restart,

        z_{k+1} = T w_k
        w_{k+1} = w_0/(k + 2) + (k + 1)/(k + 2) (2 T w_k − w_k)

    `state.z` is z_k, which is feasible. A restart sets w_0 = z_{k+1}. It follows the
    rule of `restart`, with 0.05 for 0.2, on ‖w_k − T w_k‖ in PDHG's own norm, and it
    moves the primal weight ω toward the ratio of y's movement to x's. On a linear
    program τ and σ are diagonal, and ‖K‖ means the norm of the equilibrated matrix.

    Args:
        step_size: A fixed η; the proof covers η < 1/‖K‖. By default η starts near that
            limit, grows at restarts, and falls back when the iteration shows that it
            is too long for the face that it is on.
        initial_weight: The first ω. By default 1, or ‖c‖/‖b‖ on a linear program,
            without the entries that are too large to be likely to bind.

    Example:
        >>> game = ax.matrix_game([[2, -1], [-1, 1]])
        >>> start = np.array([1.0, 0.0]), np.array([1.0, 0.0])
        >>> x, y = ax.run(ax.pdhg(), game, start, num_steps=50).state.z
        >>> print(np.round(x, 3))
        [0.4 0.6]

    References:
        Chambolle and Pock, "A first-order primal-dual algorithm for convex problems
        with applications to imaging", 2011. Lu and Yang, "Restarted Halpern PDHG for
        linear programming", 2024.
    """
    return Recurrence(
        "pdhg",
        _init,
        _step,
        step_size=as_step_size(step_size),
        initial_weight=as_scalar("initial_weight", initial_weight, above=0),
    )


def _init(
    problem: Oracle,
    z0: Vector,
    step_size: jax.Array | None,
    initial_weight: jax.Array | None,
) -> PDHGState:
    players(problem)  # refuses other forms
    scales, norm, norm_bound, weight = geometry(problem)
    omega = weight if initial_weight is None else initial_weight
    if step_size is None:
        eta, limits = 0.998 / norm, Limits(0.998 / norm_bound, problem.real(0.1), omega)
    else:
        eta, limits = step_size, Limits(step_size, problem.real(0), omega)
    value = problem.B(z0)
    return PDHGState(
        z=z0,
        operator_value=value,
        element=value if problem.problem._certificate_name is None else None,
        w=z0,
        w_value=value,
        w0=z0,
        w0_value=value,
        scales=scales,
        k=counter(0),
        step_size=eta,
        primal_weight=omega,
        limits=limits,
        clock=RestartClock.start(z0.dtype),
        num_calls=counter(1),
    )


def _step(
    problem: Oracle, state: PDHGState, step_size: jax.Array, initial_weight: object
) -> PDHGState:
    primal, dual = players(problem)
    tau, sigma = step_size / state.primal_weight, step_size * state.primal_weight
    scale_x, scale_y = (1, 1) if state.scales is None else _halves(state.scales)
    # The slopes are the halves of B: K y and −Kᵀx.
    (x, y), (slope_x, slope_y) = _halves(state.w), _halves(state.w_value)

    u = x - tau * (slope_x * scale_x)
    new_x = primal.prox(u, tau)
    new_slope_y = dual.slope(new_x)
    v = y - sigma * ((2 * new_slope_y - slope_y) * scale_y)
    new_y = dual.prox(v, sigma)
    new_slope_x = primal.slope(new_y)

    value, element = _join(new_slope_x, new_slope_y), None
    if state.element is not None:
        u, v = _halves(Vector.of(_join(u, v).like(problem.like)))  # as each prox saw it
        element = value + _join((u - new_x) / tau, (v - new_y) / sigma)

    # ‖Δx‖²/τ − 2 Δxᵀ K Δy + ‖Δy‖²/σ
    dx, dy = new_x - x, new_y - y
    squared_residual = dx @ (dx / scale_x / tau - 2 * (new_slope_x - slope_x))
    squared_residual += dy @ (dy / scale_y / sigma)
    k, long_step = state.k + 1, step_size > state.limits.shortest_step
    due, unstable, clock = watch(state.clock, squared_residual, k, long_step)

    state = state._replace(
        z=_join(new_x, new_y),
        operator_value=value,
        element=element,
        k=k,
        step_size=step_size,
        clock=clock,
        num_calls=state.num_calls + 1,
    )
    # A branch is faster than selecting: restarts are rare, and their norms cost.
    changes = lax.cond(
        due,
        lambda: _restart(problem, state, unstable),
        lambda: _reflect(problem, state),
    )
    return state._replace(**changes)


def _reflect(problem: Oracle, state: PDHGState) -> dict[str, Any]:
    """The fields that a restart would set, after a Halpern step instead."""
    beta = halpern_weight(problem.real(state.k))
    # β w_0 + (1 − β)(2 T w − w), in differences, which round far less.
    halpern = lambda w0, w, Tw: w0 + (1 - beta) * ((Tw - w) + (Tw - w0))
    kept = "w0", "w0_value", "k", "step_size", "primal_weight", "limits"
    return {name: getattr(state, name) for name in kept} | {
        "w": halpern(state.w0, state.w, state.z),
        "w_value": halpern(state.w0_value, state.w_value, state.operator_value),
    }


def _restart(problem: Oracle, state: PDHGState, unstable: jax.Array) -> dict[str, Any]:
    def lengths(vector: Vector) -> tuple[jax.Array, jax.Array]:
        scaled = vector if state.scales is None else vector / state.scales
        (x, y), (scaled_x, scaled_y) = _halves(vector), _halves(scaled)
        return jnp.sqrt(x @ scaled_x), jnp.sqrt(y @ scaled_y)

    z, value, omega = state.z, state.operator_value, state.primal_weight
    movements, sizes = (lengths(lax.stop_gradient(v)) for v in (z - state.w0, z))
    steps, eps = (state.k, state.clock.num_steps), epsilon(problem.like)
    balanced = next_weight(omega, state.limits, movements, sizes, steps, eps)
    # Movement along a ray tells no distance, and would starve the other side of steps.
    retreat = jnp.sqrt(omega * state.limits.first_weight)
    balanced = jnp.where(is_escaping(problem.problem, state), retreat, balanced)
    eta, limits = next_step_size(state.step_size, state.limits, unstable)
    return {
        "w": z,
        "w_value": value,
        "w0": z,
        "w0_value": value,
        "k": counter(0),
        "step_size": eta,
        "primal_weight": jnp.where(unstable, omega, lax.stop_gradient(balanced)),
        "limits": limits,
    }


def _halves(z: Vector) -> tuple[Vector, Vector]:
    return Vector(z.tree[0]), Vector(z.tree[1])


def _join(x: Vector, y: Vector) -> Vector:
    return Vector((x.tree, y.tree))
