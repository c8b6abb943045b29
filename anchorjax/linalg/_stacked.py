"""One matrix on top of another."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from anchorjax.linalg._matrix import Matrix


class Stacked(Matrix):
    """The rows of `top`, then those of `bottom`. Each keeps its own storage."""

    top: Matrix
    bottom: Matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self.top.shape[0] + self.bottom.shape[0], self.top.shape[1]

    @property
    def dtype(self) -> jnp.dtype:
        return jnp.promote_types(self.top.dtype, self.bottom.dtype)

    def matvec(self, y: jax.Array) -> jax.Array:
        return jnp.concatenate([self.top.matvec(y), self.bottom.matvec(y)])

    def rmatvec(self, x: jax.Array) -> jax.Array:
        top, bottom = jnp.split(x, self.top.shape[:1])
        return self.top.rmatvec(top) + self.bottom.rmatvec(bottom)

    def scaled(self, rows: jax.Array, columns: jax.Array) -> "Stacked":
        top, bottom = jnp.split(rows, self.top.shape[:1])
        return Stacked(
            self.top.scaled(top, columns), self.bottom.scaled(bottom, columns)
        )

    def map_entries(self, function: Callable[[jax.Array], jax.Array]) -> "Stacked":
        return Stacked(
            self.top.map_entries(function), self.bottom.map_entries(function)
        )

    def largest_entries(self) -> tuple[jax.Array, jax.Array]:
        top, bottom = self.top.largest_entries(), self.bottom.largest_entries()
        return jnp.concatenate([top[0], bottom[0]]), jnp.maximum(top[1], bottom[1])
