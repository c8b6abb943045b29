"""Two-player zero-sum matrix games."""

from collections.abc import Callable
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
from jax import lax

from anchorjax._labels import remember
from anchorjax._over import map_over
from anchorjax._pytree import PyTree, static
from anchorjax._vector import Vector, epsilon, scalar_dtype
from anchorjax.problems._alignment import Alignment
from anchorjax.problems._incremental import Incremental, Screened
from anchorjax.problems._linear import Dense, Matrix, as_matrix, matrix_shape
from anchorjax.problems._players import pair_prox
from anchorjax.problems._support import equalising_strategies
from anchorjax.problems.base import Problem
from anchorjax.problems.bilinear import Bilinear
from anchorjax.prox import simplex

# In larger games the supports settle too late for a guess at them to save steps.
_LARGEST_GUESS = 128


class MatrixGame(Bilinear):
    """The row player always minimises `matrix`; `sign` restores the user's payoffs."""

    matrix: Matrix
    sign: int = static()

    _certificate_name: ClassVar[str | None] = "gap"

    def _default_start(self) -> PyTree:
        return tuple(jnp.full(n, 1 / n, self.matrix.dtype) for n in self.matrix.shape)

    def _conditioned(self) -> Bilinear:
        if not isinstance(self.matrix, Dense):
            return self
        # A constant changes no strategy or gap, and would round every product.
        offset = jnp.clip(0, *self.matrix.entry_range())
        shifted = self._replace(matrix=Dense(self.matrix.array - offset))
        return Bilinear._conditioned(shifted)

    def _screened(
        self, value: PyTree, touched: PyTree
    ) -> tuple[jax.Array, Callable[[], Problem]] | None:
        """Some equilibrium uses no more actions than the shorter side has."""
        matrix, (short, long) = self.matrix, sorted(self.matrix.shape)
        if long < 1.5 * short or not isinstance(matrix, Incremental):
            return None
        if jax.typeof(matrix.coarse).sharding.mesh.auto_axes:
            return None  # the kept part of a sharded matrix would be gathered
        player = matrix.shape.index(long)
        in_play = touched[player] != 0

        def screen() -> Problem:
            _, kept = lax.top_k(jnp.where(in_play, jnp.inf, -value[player]), short)
            return self._replace(matrix=Screened.of(matrix, player, kept))

        return in_play.sum() <= 0.95 * short, screen

    @property
    def _can_guess(self) -> bool:
        dense = isinstance(self.matrix, Dense)
        return dense and min(self.matrix.shape) <= _LARGEST_GUESS

    def _guess(self, z: PyTree, value: PyTree, step_size: jax.Array) -> PyTree:
        assert isinstance(self.matrix, Dense)
        costs = self.matrix.array.astype(step_size.dtype)
        wide = Vector.of(z).tree, Vector.of(value).tree
        return Vector(equalising_strategies(costs, *wide, step_size)).like(z)

    def _certificate(self, z: PyTree, value: PyTree) -> jax.Array:
        """The duality gap max(Aᵀx) − min(Ay)."""
        row_costs, column_costs = Vector.of(value).tree
        return jnp.maximum(-column_costs.min() - row_costs.min(), 0)

    def _scale(self) -> jax.Array:
        least, greatest = self.matrix.entry_range()
        return greatest - least

    def _rounding(self, z: PyTree, value: PyTree) -> tuple[jax.Array, int]:
        magnitudes = self.matrix.map_entries(jnp.abs)
        typical = Vector.of(z[0]) @ Vector.of(magnitudes.matvec(z[1]))
        return epsilon(z) / 2 * typical.astype(scalar_dtype(z)), 1

    def _lagrangian(self, z: PyTree) -> jax.Array:
        return self.sign * jnp.sum(z[0] * self.matrix.matvec(z[1]))

    def _answer(self, z: PyTree) -> dict[str, Any]:
        return super()._answer(z) | {"value": self._lagrangian(z)}


def matrix_game(matrix: Any, *, row_player: Literal["min", "max"] = "min") -> Problem:
    """The zero-sum game xᵀ A y over mixed strategies x (rows) and y (columns).

    `solve` returns the strategies as `.x` and `.y`, the game's `.value`, and as
    `.residual` the duality gap: what the two players together could gain by deviating.

    Args:
        matrix: A: an array, a pandas table, SciPy sparse, BCOO or BCSR.
        row_player: "min" if the entries are the row player's costs, "max" if they are
            the row player's payoffs.

    Example:
        >>> solution = ax.solve(ax.matrix_game([[3, 0], [1, 2]], row_player="max"))
        >>> print(f"{solution.x[0]:.3f} {solution.value:.3f}")
        0.250 1.500
    """
    if row_player not in ("min", "max"):
        raise ValueError(f'`row_player` is {row_player!r}. Pass "min" or "max".')
    align = Alignment()
    matrix = as_matrix("matrix", align.matrix("matrix", matrix, "x", "y"))
    if min(matrix_shape(matrix)) == 0:
        raise ValueError("`matrix` is empty. Give each player at least one action.")
    if row_player == "max":
        matrix = map_over(lambda payoffs, _: payoffs.map_entries(jnp.negative), matrix)
    sign = 1 if row_player == "min" else -1
    game = MatrixGame(matrix, sign, prox=pair_prox(simplex(), simplex()))
    return remember(game, align.labels)
