"""Float32 products that keep float64's accuracy near a point where they are known."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from anchorjax._pytree import static
from anchorjax._vector import safe_divide
from anchorjax.problems._linear import Dense, Matrix, product

# Below this a matrix stays in cache, and halving its bytes gains little.
_FEWEST_ENTRIES = 2**18

Pair = tuple[jax.Array, jax.Array]


class Incremental(Matrix):
    """A y = A y₀ + A (y − y₀), with only the second term in float32; likewise Aᵀx.

    Its error is 1e-7 of the movement from (x₀, y₀), which no method notices. A large
    product is bound by memory, so it takes half the time.
    """

    coarse: jax.Array  # A / unit
    unit: jax.Array
    point: Pair | None = None  # (x₀, y₀)
    images: Pair | None = None  # (Aᵀx₀, A y₀)

    @classmethod
    def of(cls, matrix: object) -> "Incremental | None":
        """None where it would not pay."""
        if not isinstance(matrix, Dense) or matrix.dtype != jnp.float64:
            return None
        if matrix.array.size < _FEWEST_ENTRIES:
            return None
        unit = jnp.abs(matrix.array).max()
        return cls((matrix.array * safe_divide(1, unit)).astype(jnp.float32), unit)

    @property
    def shape(self) -> tuple[int, int]:
        return Dense(self.coarse).shape

    def matvec(self, y: jax.Array) -> jax.Array:
        change, scale = self._change(1, y)
        return self._image(1, product(self.coarse, change), scale)

    def rmatvec(self, x: jax.Array) -> jax.Array:
        change, scale = self._change(0, x)
        return self._image(0, product(change, self.coarse), scale)

    def _change(self, player: int, vector: jax.Array) -> Pair:
        """Normalised, since float32 also has the narrower range."""
        assert self.point is not None
        change = vector - self.point[player]
        scale = jnp.abs(change).max()
        return (change * safe_divide(1, scale)).astype(jnp.float32), scale

    def _image(self, player: int, change: jax.Array, scale: jax.Array) -> jax.Array:
        assert self.images is not None
        return self.images[player] + self.unit * scale * change.astype(self.unit.dtype)


class Screened(Matrix):
    """`matrix` with one player's moves confined to the actions `kept`.

    The products of the others stay as they were. That is harmless while those actions
    are too costly to be played, and saves reading their part of the matrix.
    """

    matrix: Incremental  # on the kept actions alone
    player: int = static()
    kept: jax.Array
    place: jax.Array  # each action's position in `kept`; past its end if left out
    frozen: jax.Array

    @classmethod
    def of(cls, full: Incremental, player: int, kept: jax.Array) -> "Screened":
        assert full.point is not None and full.images is not None
        point, images, count = list(full.point), list(full.images), len(kept)
        frozen = images[1 - player]
        point[player], images[1 - player] = point[player][kept], frozen[kept]
        coarse = jnp.take(full.coarse, kept, axis=player, mode="clip")
        part = full._replace(coarse=coarse, point=tuple(point), images=tuple(images))
        place = jnp.full(len(frozen), count).at[kept].set(jnp.arange(count))
        return cls(part, player, kept, place, frozen)

    @property
    def shape(self) -> tuple[int, int]:
        short, long = len(self.kept), len(self.place)
        return (long, short) if self.player == 0 else (short, long)

    def matvec(self, y: jax.Array) -> jax.Array:
        return self._apply(self.matrix.matvec, 1, y)

    def rmatvec(self, x: jax.Array) -> jax.Array:
        return self._apply(self.matrix.rmatvec, 0, x)

    def _apply(self, linear: Callable, player: int, vector: jax.Array) -> jax.Array:
        if player == self.player:
            return linear(vector.at[self.kept].get(mode="clip"))
        image = linear(vector).at[self.place].get(mode="clip")
        return jnp.where(self.place < len(self.kept), image, self.frozen)
