"""Two-player zero-sum matrix games."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import lax

from anchorjax._labels import remember
from anchorjax._over import map_over
from anchorjax._pytree import PyTree, static
from anchorjax._vector import Vector, epsilon
from anchorjax.linalg._implicit import Conditions
from anchorjax.linalg._matrix import Dense, Matrix
from anchorjax.linalg._norm import estimate_norm
from anchorjax.linalg._reading import as_matrix, matrix_shape
from anchorjax.problems._alignment import Alignment
from anchorjax.problems._game_face import GameFace
from anchorjax.problems._judge import Certified, GapJudge, Iterate, Rescaled, Rounding
from anchorjax.problems._players import Geometry, pair_prox
from anchorjax.problems.base import Problem
from anchorjax.problems.bilinear import Bilinear, Product
from anchorjax.prox import simplex


class MatrixGame(Bilinear):
    """The row player always minimises `matrix`; `sign` restores the user's payoffs."""

    matrix: Matrix
    sign: int = static()

    def _default_start(self) -> PyTree:
        return tuple(jnp.full(n, 1 / n, self.matrix.dtype) for n in self.matrix.shape)

    @property
    def _judge(self) -> "DualityGap":
        return DualityGap(self)

    @property
    def _coupling(self) -> Product:
        return _Payoffs(self)


class DualityGap(GapJudge):
    name = "gap"

    def error(self, z: PyTree, value: PyTree) -> jax.Array:
        """max(Aᵀx) − min(Ay)."""
        row_costs, column_costs = Vector.of(value).tree
        return jnp.maximum(-column_costs.min() - row_costs.min(), 0)

    def at_hand(self, point: Iterate) -> jax.Array | None:
        known = point.feasible and point.value is not None
        return self.error(point.z, point.value) if known else None

    def scale(self, *_: Any) -> jax.Array:
        return _range(self.problem.matrix)

    def rescaled(self, now: Certified, origin: PyTree, scale: jax.Array) -> Rescaled:
        """A huge payoff that is never played, such as a penalty, sets no scale."""
        typical = self._typical(now)
        scale = jnp.where(scale > 1000 * typical, 10 * typical, scale)
        return Rescaled.unchanged(scale)._replace(calls=jnp.int32(1))

    def rounding(self, now: Certified) -> Rounding:
        level = epsilon(now.z) / 2 * self._typical(now)
        return Rounding(level, level, 1)

    def _typical(self, now: Certified) -> jax.Array:
        (x, y), magnitudes = now.z, self.problem.matrix.map_entries(jnp.abs)
        return (Vector.of(x) @ Vector.of(magnitudes.matvec(y))).astype(now.error.dtype)

    def conditions(self, z: PyTree, step_size: jax.Array) -> Conditions:
        return GameFace(self.problem._coupling.centred().matrix)

    def lagrangian(self, z: PyTree) -> jax.Array:
        return self.problem.sign * jnp.sum(z[0] * self.problem.matrix.matvec(z[1]))

    def answer(self, z: PyTree) -> dict[str, Any]:
        return {"x": z[0], "y": z[1], "value": self.lagrangian(z)}


class _Payoffs(Product):
    on_simplices = True

    def geometry(self) -> Geometry:
        """Moves on a simplex sum to 0, so they feel only the doubly centred matrix."""
        matrix, centre = lax.stop_gradient(self.problem.matrix), lambda v: v - v.mean()
        norm = estimate_norm(
            lambda y: centre(matrix.matvec(centre(y))),
            lambda x: centre(matrix.rmatvec(centre(x))),
            matrix.shape[1],
            matrix.dtype,
        )
        # That is 0 for a single row or a separable game, where any step is stable.
        norm = jnp.maximum(norm, epsilon(norm) ** 0.5 * _range(matrix))
        norm = jnp.where(norm == 0, 1, norm)
        return Geometry(None, norm, 2 * norm, 1)

    def centred(self) -> MatrixGame:
        """A constant changes no strategy or gap, and would round every product."""
        if (costs := self.dense()) is None:
            return self.problem
        offset = jnp.clip(0, costs.min(), costs.max())
        return self.problem._replace(matrix=Dense(costs - offset))


def _range(matrix: Matrix) -> jax.Array:
    least, greatest = matrix.entry_range()
    return greatest - least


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
