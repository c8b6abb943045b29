"""What the strategies of a game are differentiated through."""

import jax
import jax.numpy as jnp

from anchorjax._pytree import PyTree
from anchorjax._vector import Vector, scalar_dtype
from anchorjax.linalg._face import Face
from anchorjax.linalg._matrix import Matrix
from anchorjax.prox._base import magnitude


class GameFace(Face):
    """w = (x, y, λ, μ), where λ and μ are the multipliers of Σ x = 1 and Σ y = 1."""

    costs: Matrix

    def vector(self, z: PyTree) -> jax.Array:
        x, y = Vector.of(z).tree
        value = jnp.sum(x * self.costs.matvec(y)).astype(x.dtype)
        return jnp.concatenate([x, y, jnp.stack([-value, value])])

    def point(self, w: jax.Array) -> PyTree:
        return tuple(jnp.split(w[:-2], self.costs.shape[:1]))

    def operator(self, w: jax.Array) -> jax.Array:
        x, y = self.point(w)
        rows, columns = self.costs.matvec(y) + w[-2], w[-1] - self.costs.rmatvec(x)
        sums = jnp.stack([1 - x.sum(), 1 - y.sum()])
        return jnp.concatenate([rows, columns, sums]).astype(w.dtype)

    def bounds(self) -> tuple[jax.Array, jax.Array]:
        lower = jnp.zeros(sum(self.costs.shape) + 2, scalar_dtype(self.costs))
        return lower.at[-2:].set(-jnp.inf), jnp.full_like(lower, jnp.inf)

    def units(self, z: PyTree) -> tuple[jax.Array, jax.Array]:
        x, y = Vector.of(z).tree
        terms = self.costs.map_entries(jnp.abs).matvec(y)
        size = jnp.sqrt(x.max() * y.max())
        weight = size * magnitude(jnp.sum(x * terms)).astype(x.dtype)
        return jnp.full(x.size + y.size + 2, size).at[-2:].set(weight), weight
