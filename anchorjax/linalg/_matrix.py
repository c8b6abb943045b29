"""The linear maps behind the matrix forms: one interface for every storage."""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp

from anchorjax._pytree import Node

_LARGEST_UNROLLED = 16  # entries


class Matrix(Node):
    """A real m x n matrix that is used only through these methods."""

    @property
    def shape(self) -> tuple[int, int]:
        """(m, n), without any batch axes that lead the arrays."""
        raise NotImplementedError

    @property
    def dtype(self) -> jnp.dtype:
        raise NotImplementedError

    def matvec(self, y: jax.Array) -> jax.Array:
        """A y."""
        raise NotImplementedError

    def rmatvec(self, x: jax.Array) -> jax.Array:
        """Aᵀ x."""
        raise NotImplementedError

    def scaled(self, rows: jax.Array, columns: jax.Array) -> "Matrix":
        """diag(rows) A diag(columns)."""
        raise NotImplementedError

    def map_entries(self, function: Callable[[jax.Array], jax.Array]) -> "Matrix":
        """Apply an elementwise function that maps 0 to 0."""
        raise NotImplementedError

    def largest_entries(self) -> tuple[jax.Array, jax.Array]:
        """The largest magnitude in each row and in each column; 0 where empty."""
        raise NotImplementedError

    def entry_range(self) -> tuple[jax.Array, jax.Array]:
        """The least and the greatest entry, zeros that are not stored included."""
        raise NotImplementedError


class Dense(Matrix):
    """A plain array. Accelerators would round its products unless told not to."""

    array: jax.Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[-2], self.array.shape[-1]

    @property
    def dtype(self) -> jnp.dtype:
        return self.array.dtype

    def matvec(self, y: jax.Array) -> jax.Array:
        if 0 < self.array.size <= _LARGEST_UNROLLED:
            return _combination(self.array.T, y)
        return product(self.array, y)

    def rmatvec(self, x: jax.Array) -> jax.Array:
        if 0 < self.array.size <= _LARGEST_UNROLLED:
            return _combination(self.array, x)
        return product(x, self.array)

    def scaled(self, rows: jax.Array, columns: jax.Array) -> "Dense":
        return Dense(rows[:, None] * self.array * columns[None, :])

    def map_entries(self, function: Callable[[jax.Array], jax.Array]) -> "Dense":
        return Dense(function(self.array))

    def largest_entries(self) -> tuple[jax.Array, jax.Array]:
        magnitude = jnp.abs(self.array)
        return magnitude.max(axis=1, initial=0), magnitude.max(axis=0, initial=0)

    def entry_range(self) -> tuple[jax.Array, jax.Array]:
        return self.array.min(), self.array.max()


def _combination(rows: jax.Array, weights: jax.Array) -> jax.Array:
    """`weights @ rows` term by term, which fuses and vectorises across a batch."""
    dtype = product_dtype(rows, weights)
    wide = jnp.promote_types(dtype, jnp.float32)
    terms = map(operator.mul, rows.astype(wide), weights.astype(wide))
    return functools.reduce(operator.add, terms).astype(dtype)


def product_dtype(left: jax.Array, right: jax.Array) -> jnp.dtype:
    """The wider of the two dtypes, whatever JAX's promotion setting."""
    return max(left.dtype, right.dtype, key=lambda dtype: dtype.itemsize)


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    """`left @ right` at full precision, in the wider of the two dtypes."""
    dtype = product_dtype(left, right)
    return jnp.matmul(left.astype(dtype), right.astype(dtype), precision="highest")
