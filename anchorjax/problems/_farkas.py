"""Rays that prove a linear program infeasible or unbounded.

Every test is entry by entry, relative to the terms of the sum that it tests. So no
choice of units, and no solution however large, makes a solvable program pass.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from anchorjax._vector import epsilon

if TYPE_CHECKING:
    from anchorjax.problems.linear_program import LinearProgram

Pair = tuple[jax.Array, jax.Array]


class _Drift(NamedTuple):
    x: jax.Array
    y: jax.Array
    push: jax.Array  # A dx
    pull: jax.Array  # Aᵀ dy

    @classmethod
    def between(cls, z: Pair, value: Pair, old_z: Pair, old_value: Pair) -> "_Drift":
        push, pull = old_value[1] - value[1], value[0] - old_value[0]
        return cls(z[0] - old_z[0], z[1] - old_z[1], push, pull)


def refute(
    program: "LinearProgram", z: Pair, value: Pair, earlier_z: Pair, earlier_value: Pair
) -> tuple[jax.Array, jax.Array, Pair]:
    """(infeasible, unbounded, ray). With no solution, z drifts along a ray."""
    (x, y), (lower, upper) = z, program.bounds
    drift = _Drift.between(z, value, earlier_z, earlier_value)
    dx, dy = drift.x, drift.y
    # This costs no product, and spares almost every check the real tests.
    no_point, no_floor = _suspicions(program, z, drift)

    fail = lambda ray: lambda: (jnp.array(False), jnp.zeros_like(ray))
    infeasible, dual_ray = lax.cond(no_point, lambda: _dual_ray(program, dy), fail(y))
    unbounded, primal_ray = lax.cond(
        no_floor, lambda: _primal_ray(program, dx, x, value[1]), fail(x)
    )
    crossed = jnp.any(lower > upper)
    unbounded &= ~infeasible & ~crossed
    ray = jnp.where(unbounded, primal_ray, 0), jnp.where(infeasible, dual_ray, 0)
    return infeasible | crossed, unbounded, ray


def escapes(
    program: "LinearProgram",
    z: Pair,
    value: Pair,
    earlier_z: Pair,
    earlier_value: Pair,
    scales: Pair,
) -> jax.Array:
    """Whether z has moved along a ray to within 1%, in a preconditioner's metric."""
    drift = _Drift.between(z, value, earlier_z, earlier_value)
    no_point, no_floor = _suspicions(program, z, drift)

    def straight(
        move: jax.Array, kept: jax.Array, error: jax.Array, i: int
    ) -> jax.Array:
        lost = jnp.sum((move - kept) ** 2 / scales[i]) + jnp.sum(
            error**2 * scales[1 - i]
        )
        return lost < 1e-4 * jnp.sum(move**2 / scales[i])

    excess = program._violation(drift.push)
    _, unsupported = _farkas_gain(program, drift.y, drift.pull)
    primal = straight(drift.x, _recession(program, drift.x), excess, 0)
    dual = straight(drift.y, program._violation(drift.y), unsupported, 1)
    return (no_floor & primal) | (no_point & dual)


def _suspicions(program: "LinearProgram", z: Pair, drift: _Drift) -> Pair:
    """Of (infeasible, unbounded). Neither survives z being as large as a solution."""
    gain, unsupported = _farkas_gain(program, drift.y, drift.pull)
    fall = -jnp.sum(program.c * _recession(program, drift.x))
    return (
        gain > 2 * jnp.sum(jnp.abs(unsupported * z[0])),
        fall > 2 * jnp.sum(jnp.abs(program._violation(drift.push) * z[1])),
    )


def _dual_ray(program: "LinearProgram", dy: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A y such that yᵀ(A x − b) > 0 for every x within the bounds."""
    matrix, tolerance = program.matrix, _tolerance(dy)
    y = _clean(program._violation(dy), matrix.largest_entries()[0])
    terms = matrix.map_entries(jnp.abs).rmatvec(jnp.abs(y))
    pull = matrix.rmatvec(y)
    gain, unsupported = _farkas_gain(program, y, pull)
    supported = jnp.all(jnp.abs(unsupported) <= tolerance * terms)
    bounds = program._binding_bounds(pull)
    doubt = jnp.sum(jnp.abs(program.b * y)) + jnp.sum(terms * jnp.abs(bounds))
    return supported & (gain > 4 * tolerance * doubt), y.astype(dy.dtype)


def _primal_ray(
    program: "LinearProgram", dx: jax.Array, x: jax.Array, slack: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A direction from the feasible point x that stays feasible and lowers cᵀx."""
    matrix, tolerance = program.matrix, _tolerance(dx)
    magnitudes = matrix.map_entries(jnp.abs)
    d = _clean(_recession(program, dx), matrix.largest_entries()[1])
    drift = jnp.abs(program._violation(matrix.matvec(d)))
    stays = jnp.all(drift <= tolerance * magnitudes.matvec(jnp.abs(d)))
    falls = -jnp.sum(program.c * d) > 4 * tolerance * jnp.sum(jnp.abs(program.c * d))
    # Far along the ray every point looks feasible, so this allows only rounding.
    rounding = 8 * epsilon(x) * magnitudes.matvec(jnp.abs(x))
    allowed = rounding + tolerance * (1 + jnp.abs(program.b))
    feasible = jnp.all(jnp.abs(program._violation(-slack)) <= allowed)
    return stays & falls & feasible, d.astype(dx.dtype)


def _farkas_gain(program: "LinearProgram", y: jax.Array, pull: jax.Array) -> Pair:
    """min yᵀ(A x − b) over the bounds, and the part of `pull` = Aᵀy that none holds."""
    lower, upper = program.bounds
    gain = jnp.sum(pull * program._binding_bounds(pull)) - jnp.sum(program.b * y)
    return gain, jnp.where(jnp.isinf(jnp.where(pull > 0, lower, upper)), pull, 0)


def _recession(program: "LinearProgram", d: jax.Array) -> jax.Array:
    """`d` without the entries that run into a bound."""
    lower, upper = program.bounds
    return jnp.where(jnp.isinf(jnp.where(d > 0, upper, lower)), d, 0)


def _clean(ray: jax.Array, sizes: jax.Array) -> jax.Array:
    """Scale to a largest entry of 1, and drop the entries that are mere noise."""
    largest = jnp.abs(ray).max(initial=0)
    ray = ray / jnp.where(largest == 0, 1, largest)
    effect = jnp.abs(ray) * jnp.where(sizes == 0, 1, sizes)
    return jnp.where(effect > _tolerance(ray) * effect.max(initial=0), ray, 0)


def _tolerance(like: jax.Array) -> float:
    return max(1e-10, 16 * epsilon(like))
