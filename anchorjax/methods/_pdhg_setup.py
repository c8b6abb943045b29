"""What PDHG needs from each bilinear form: the two players, and first step sizes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from anchorjax._inputs import conform
from anchorjax._pytree import PyTree
from anchorjax._vector import Vector, epsilon, safe_divide
from anchorjax.methods._oracle import Oracle
from anchorjax.problems._farkas import escapes
from anchorjax.problems.base import Problem
from anchorjax.problems.bilinear import Bilinear
from anchorjax.problems.game import MatrixGame
from anchorjax.problems.linear_program import LinearProgram

_POWER_STEPS = 12


class Player(NamedTuple):
    """One player's halves of B and of the prox."""

    slope: Callable[[Vector], Vector]  # a function of the opponent's point alone
    prox: Callable[[Vector, jax.Array], Vector]


def players(oracle: Oracle) -> tuple[Player, Player]:
    problem, like = oracle.problem, oracle.like
    slopes: tuple[Callable[[PyTree], PyTree], ...]
    if isinstance(problem, LinearProgram):
        slopes = problem._reduced_costs, problem._slack
    elif isinstance(problem, Bilinear):
        matrix = problem.matrix
        slopes = matrix.matvec, lambda x: (-Vector(matrix.rmatvec(x))).tree
    else:
        raise ValueError(
            "pdhg needs a bilinear coupling: a problem from ax.bilinear, "
            "ax.matrix_game or ax.linear_program. For others use ax.feg."
        )
    proxes: Any = (None, None) if problem.prox is None else problem.prox.proxes  # type: ignore[attr-defined]

    def slope(i: int, opponent: Vector) -> Vector:
        value = slopes[i](opponent.like(like[1 - i]))
        return Vector.of(conform("matrix", value, like[i]))

    def prox(i: int, point: Vector, step_size: jax.Array) -> Vector:
        if proxes[i] is None:
            return Vector.of(point.like(like[i]))
        image = proxes[i](point.like(like[i]), step_size)
        return Vector.of(conform(("prox_x", "prox_y")[i], image, like[i]))

    player = lambda i: Player(functools.partial(slope, i), functools.partial(prox, i))
    return player(0), player(1)


def is_escaping(problem: Problem, state: Any) -> jax.Array:
    """Whether this epoch has moved along a linear program's ray."""
    if not isinstance(problem, LinearProgram):
        return jnp.array(False)
    vectors = state.z, state.operator_value, state.w0, state.w0_value, state.scales
    return escapes(problem, *(vector.tree for vector in vectors))


class Geometry(NamedTuple):
    """The metric that PDHG works in, and the coupling's norm in that metric."""

    scales: Vector | None  # each entry's step is multiplied by this
    norm: jax.Array
    norm_bound: jax.Array
    weight: jax.Array


def geometry(oracle: Oracle) -> Geometry:
    problem, one = oracle.problem, oracle.real(1)
    if isinstance(problem, MatrixGame):
        norm = oracle.real(_game_norm(lax.stop_gradient(problem)))
        return Geometry(None, norm, 2 * norm, one)
    if isinstance(problem, LinearProgram):
        scales, norm, weight = _program_geometry(lax.stop_gradient(problem))
        scales = Vector.of(Vector(scales).like(oracle.like))
        norm = oracle.real(norm)
        return Geometry(scales, norm, 2 * norm, oracle.real(weight))
    norm = oracle.lipschitz()
    return Geometry(None, norm, norm, one)


def _game_norm(game: MatrixGame) -> jax.Array:
    """Moves on a simplex sum to 0, so they feel only the doubly centred matrix."""
    matrix = game.matrix
    centre = lambda v: v - v.mean()
    norm = _estimate_norm(
        lambda y: centre(matrix.matvec(centre(y))),
        lambda x: centre(matrix.rmatvec(centre(x))),
        matrix.shape[1],
        matrix.dtype,
    )
    # That is 0 for a single row or a separable game, where any step is stable.
    norm = jnp.maximum(norm, epsilon(norm) ** 0.5 * game._scale())
    return jnp.where(norm == 0, 1, norm)


def _program_geometry(program: LinearProgram) -> tuple[PyTree, jax.Array, jax.Array]:
    matrix, units = program.matrix, program.units
    rows, columns = units.rows.scales, units.columns.scales
    norm = _estimate_norm(
        lambda x: rows * matrix.matvec(columns * x),
        lambda y: columns * matrix.rmatvec(rows * y),
        matrix.shape[1],
        matrix.dtype,
    )
    # The multipliers are on the scale of c, and x on that of b.
    weight = units.columns.size / units.rows.size
    return (columns**2, rows**2), jnp.where(norm == 0, 1, norm), weight


def _estimate_norm(
    matvec: Callable[[jax.Array], jax.Array],
    rmatvec: Callable[[jax.Array], jax.Array],
    size: int,
    dtype: Any,
) -> jax.Array:
    """A norm from below, by power iteration: rough, since the step size adapts.

    It exceeds half the norm unless the start is almost orthogonal to the top singular
    vector, with a cosine below about 1e-6.
    """
    unit = lambda v: v * safe_divide(1, Vector(v).norm())
    step = lambda _, v: rmatvec(unit(matvec(unit(v))))
    start = _noise(size).astype(jnp.promote_types(dtype, jnp.float32))
    return Vector(lax.fori_loop(0, _POWER_STEPS, step, start)).norm()


def _noise(size: int) -> jax.Array:
    """Hashed indices. `jax.random` is slow to compile."""
    bits = jnp.arange(1, size + 1, dtype=jnp.uint32)
    for _ in range(3):
        bits *= jnp.uint32(2654435761)
        bits ^= bits >> 15
    return lax.bitcast_convert_type(bits, jnp.int32)
