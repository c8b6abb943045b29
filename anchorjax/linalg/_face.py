"""The conditions of a skew affine operator on a box: a linear program, or a game.

Such a problem's derivative jumps from one face of the box to the next, and a point
that meets a tolerance may lie on a face that holds no solution. So a few pivots lead
from it to an exact solution, and that is the one that is differentiated.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from anchorjax._pytree import PyTree
from anchorjax.linalg._implicit import Conditions
from anchorjax.linalg._least_squares import Linear, least_squares

_MOST_PIVOTS = 100


class Chart(NamedTuple):
    scales: jax.Array  # of the unknowns; B's are these over `weight`
    weight: jax.Array
    sides: jax.Array  # −1 where an entry is held at its lower bound, 1 upper, else 0
    correction: jax.Array  # from the given point to the exact one


class Face(Conditions):
    """Each entry of a vector w is held at a bound, or else its entry of B w is 0."""

    # What each form fills in.

    def vector(self, z: PyTree) -> jax.Array:
        """The w that stands for z."""
        raise NotImplementedError

    def point(self, w: jax.Array) -> PyTree:
        raise NotImplementedError

    def operator(self, w: jax.Array) -> jax.Array:
        raise NotImplementedError

    def bounds(self) -> tuple[jax.Array, jax.Array]:
        raise NotImplementedError

    def units(self, z: PyTree) -> tuple[jax.Array, jax.Array]:
        """Scales and a weight that bring w and the terms of B w to about 1."""
        raise NotImplementedError

    def chart(self, z: PyTree, valid: jax.Array) -> tuple[Chart, jax.Array]:
        (scales, weight), w = self.units(z), self.vector(z)
        operator = lambda u: scales / weight * self.operator(scales * u)
        lower, upper = (bound.astype(w.dtype) for bound in self.bounds())
        # A solver's last step is a projection, so a bound that holds is met exactly.
        sides = jnp.where(w <= lower, -1, jnp.where(w >= upper, 1, 0))
        start, box = w / scales, (lower / scales, upper / scales)
        sides, exact, found = _pivot(operator, start, sides, *box, valid)
        return Chart(scales, weight, sides, jnp.where(found, exact - start, 0)), found

    def unknown(self, chart: Chart, z: PyTree) -> jax.Array:
        return self.vector(z) / chart.scales + chart.correction

    def evaluate(self, chart: Chart, u: jax.Array) -> tuple[PyTree, jax.Array]:
        free, bound = chart.sides == 0, jnp.where(chart.sides < 0, *self.bounds())
        w = jnp.where(free, chart.scales * u, bound.astype(u.dtype))
        value = chart.scales / chart.weight * self.operator(w)
        residual = jnp.where(free, value, u - bound.astype(u.dtype) / chart.scales)
        return self.point(w), residual


def _pivot(
    operator: Linear,
    w: jax.Array,
    sides: jax.Array,
    lower: jax.Array,
    upper: jax.Array,
    valid: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Newton's method, stopped wherever the face changes (Katzenelson, 1965)."""
    rounding = 4 * float(jnp.finfo(w.dtype).eps)
    value, linear = jax.linearize(operator, w)
    fixed = lower == upper

    def step(carry: Any) -> Any:
        count, _, w, multipliers, sides = carry
        free = sides == 0
        on_face = lambda v: jnp.where(free, linear(jnp.where(free, v, 0)), v)
        error = operator(w) + sides * multipliers
        target = jnp.where(free, -error, 0)
        newton = least_squares(on_face, target)
        # The map is skew, so what it cannot reach is also a direction that it ignores.
        drift = target - on_face(newton)
        drifts = jnp.abs(drift).max() > rounding
        move = jnp.where(
            free, jnp.where(drifts, drift / jnp.abs(drift).max(), newton), 0
        )
        growth = -sides * (linear(move) + jnp.where(drifts, 0, error))

        room = jnp.where(free, jnp.where(move < 0, w - lower, upper - w), multipliers)
        speed = jnp.where(free, jnp.abs(move), -growth)
        limits = (jnp.maximum(room, 0) + rounding) / jnp.where(speed > 0, speed, 1)
        limits = jnp.where((speed > 0) & ~fixed, limits, jnp.inf)
        done = ~drifts & (limits.min() >= 1)
        length = jnp.where(done, 1, limits.min())
        turns = ~done & (jnp.arange(w.size) == limits.argmin())
        sides = jnp.where(turns, jnp.where(free, jnp.where(move < 0, -1, 1), 0), sides)
        w = jnp.where(
            turns & free, jnp.where(move < 0, lower, upper), w + length * move
        )
        multipliers = jnp.where(turns, 0, multipliers + length * growth)
        return count + 1, done, w, multipliers, sides

    def running(carry: Any) -> jax.Array:
        count, done, w, *_ = carry
        return valid & ~done & (count <= _MOST_PIVOTS) & jnp.isfinite(w).all()

    start = 0, jnp.array(False), w, jnp.maximum(-sides * value, 0), sides
    _, done, w, _, sides = lax.while_loop(running, step, start)
    sides = jnp.where(fixed & (operator(w) < 0), 1, sides)
    return sides, w, done & jnp.isfinite(w).all()
