"""How far each path still is from its limit, judged from its recent movement.

Between two marks a path moves by Δz and changes its residual by ΔG. At that rate,
removing a residual G takes the distance ‖G‖ ‖Δz‖/‖ΔG‖. This secant is exact for a 1/k
tail, and for one eigenvalue of a linear problem whether the path creeps, spirals or
converges geometrically. It misses directions in which the path has hardly moved yet.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from anchorjax._pytree import PyTree
from anchorjax._vector import Vector, safe_divide
from anchorjax.drivers._records import residual
from anchorjax.methods._base import State, cached, step_size_of
from anchorjax.problems.base import Problem

# A residual that stays constant gives no rate, so extrapolate this many moves at most.
_FARTHEST = 100


class Trail(NamedTuple):
    """The paths' last marks. They are about 10 log₁₀ k in all, so they cost little."""

    due: jax.Array  # the step of the next marks
    marks: PyTree  # z and G, with leaves shaped [method, ...]
    squared_rate: jax.Array  # ‖Δz‖²/‖ΔG‖²
    squared_size: jax.Array  # ‖z‖²

    @classmethod
    def of(cls, problems: Sequence[Problem], states: Sequence[State]) -> "Trail":
        marks = _marks(problems, states)
        size = _squares(marks[0])
        return cls(jnp.int32(1), marks, jnp.zeros_like(size), size)

    def at(
        self, k: jax.Array, problems: Sequence[Problem], states: Sequence[State]
    ) -> "Trail":
        def renew(trail: Trail) -> Trail:
            z, g = _marks(problems, states)
            moved, change = _squares(z - trail.marks[0]), _squares(g - trail.marks[1])
            rate = safe_divide(moved, jnp.maximum(change, _squares(g) / _FARTHEST**2))
            return Trail(k + 1 + k // 4, (z, g), rate, _squares(z))

        return lax.cond(k == self.due, renew, lambda same: same, self)

    def squared_remaining(
        self, problems: Sequence[Problem], states: Sequence[State]
    ) -> jax.Array:
        residuals = jnp.stack([*map(residual, problems, states)])
        return self.squared_rate * residuals**2


def _marks(problems: Sequence[Problem], states: Sequence[State]) -> PyTree:
    return jax.tree.map(lambda *xs: jnp.stack(xs), *map(_mark, problems, states))


def _mark(problem: Problem, state: State) -> tuple[Vector, Vector]:
    """z, and the vector G whose norm is the residual."""
    z, value = Vector.of(state.z), cached(state, "operator_value")
    value = Vector.of(problem.operator(state.z) if value is None else value)
    if problem.prox is None:
        return z, value
    alpha = problem._step_or_default(state.z, step_size_of(state))
    image = problem.backward((z - value * alpha).like(state.z), alpha)
    return z, (z - Vector.of(image)) / alpha


_squares = jax.vmap(lambda vector: vector @ vector)
