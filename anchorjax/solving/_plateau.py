"""Tells a stall at the rounding error from slow progress."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from anchorjax._pytree import PyTree
from anchorjax._vector import Vector, epsilon, select
from anchorjax.methods._base import counter
from anchorjax.problems._judge import Certified

_PATIENCE = 200  # steps; later, as many as it took to reach the plateau
# A plateau this close to the rounding error is a stall, after one, two or more waits.
_NEAR_ROUNDING = 32.0, 256.0, 2048.0


class Plateau(NamedTuple):
    """Where the certificate last fell by a tenth, or patience last ran out."""

    error: jax.Array
    start: jax.Array
    z: PyTree
    waits: jax.Array  # times that patience has run out since it fell

    def after(self, now: Certified, steps: jax.Array) -> tuple[jax.Array, "Plateau"]:
        """Whether patience has run out, and the plateau from here on."""
        improved = now.error < 0.9 * self.error
        stuck = ~improved & (steps - self.start >= jnp.maximum(_PATIENCE, self.start))
        waiting = Plateau(self.error, steps, now.z, self.waits + 1)
        fresh = Plateau(now.error, steps, now.z, counter(0))
        return stuck, select(improved, fresh, select(stuck, waiting, self))

    def is_stall(
        self, now: Certified, steps: jax.Array, error: jax.Array, noise: jax.Array
    ) -> jax.Array:
        """Near the rounding error, and with z moving no faster than rounding moves it.

        On a slow problem, or one with no solution, z keeps drifting.
        """
        z = Vector.of(now.z)
        creep = 8 * epsilon(now.z) * (steps - self.start).astype(z.dtype)
        settled = (z - Vector.of(self.z)).norm() <= jnp.minimum(creep, 0.2) * z.norm()
        near = jnp.array(_NEAR_ROUNDING, z.dtype)[jnp.minimum(self.waits, 2)]
        return settled & (error <= near * noise)
