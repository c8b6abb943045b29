"""Linear programs, as the saddle problem of their Lagrangian."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from anchorjax._inputs import as_point, as_vector
from anchorjax._labels import remember
from anchorjax._over import member_shape
from anchorjax._pytree import PyTree, Scalar
from anchorjax.problems._alignment import Alignment
from anchorjax.problems._farkas import refute
from anchorjax.problems._kkt import kkt_error, kkt_rounding
from anchorjax.problems._linear import Dense, Matrix
from anchorjax.problems._norm import matrix_norm
from anchorjax.problems._players import pair_prox
from anchorjax.problems._program_input import (
    INFINITE,
    as_bounds,
    as_constraints,
    as_flat,
)
from anchorjax.problems._stacked import Stacked
from anchorjax.problems._units import Units, find_units
from anchorjax.problems.base import Problem
from anchorjax.prox._box import Box

_FAR = 1e3  # a bound this many times larger than x is not what holds it


class LinearProgram(Problem):
    """min over x, max over y of cᵀx + yᵀ(A x − b). The prox holds the bounds on both.

    The rows of A are those of `top`, then those of `bottom`; the inequalities come
    first. The fields are in the arguments' order, which is that of the batch axes.
    """

    c: jax.Array
    top: Matrix | None
    b_ub: jax.Array | None
    bottom: Matrix | None
    b_eq: jax.Array | None
    _units: Units | None = None  # within a solve

    _certificate_name: ClassVar[str | None] = "kkt_error"
    _is_linear: ClassVar[bool] = True

    @property
    def matrix(self) -> Matrix:
        blocks = [block for block in (self.top, self.bottom) if block is not None]
        if not blocks:
            return Dense(jnp.zeros((0, self.c.size), self.c.dtype))
        return Stacked(*blocks) if len(blocks) == 2 else blocks[0]

    @property
    def _limits(self) -> jax.Array:
        blocks = [block for block in (self.b_ub, self.b_eq) if block is not None]
        return jnp.concatenate(blocks) if blocks else jnp.zeros(0, self.c.dtype)

    @property
    def _switched_off(self) -> jax.Array:
        """The rows that constrain nothing. Each acts as 0ᵀx ≤ 1, which is finite."""
        # In float32 the norm of the slack would overflow before that.
        huge = INFINITE if self.c.dtype == jnp.float64 else 1e17
        return (self._limits >= huge) & (self._least_multipliers == 0)

    @property
    def _least_multipliers(self) -> jax.Array:
        return self.prox.proxes[1].lower  # type: ignore[union-attr]

    @property
    def b(self) -> jax.Array:
        return jnp.where(self._switched_off, 1, self._limits)

    @property
    def units(self) -> Units:
        return find_units(self) if self._units is None else self._units

    @property
    def bounds(self) -> tuple[jax.Array, jax.Array]:
        box = self.prox.proxes[0]  # type: ignore[union-attr]
        return box.lower, box.upper

    @property
    def lipschitz(self) -> Scalar:
        return matrix_norm(self.matrix)

    def _as_point(self, z: PyTree) -> PyTree:
        z, (rows, columns) = as_point("z0", z), self.matrix.shape
        if isinstance(z, jax.Array):  # x alone
            return as_vector("z0", z, columns), jnp.zeros(rows, z.dtype)
        if not isinstance(z, tuple | list) or len(z) != 2:
            raise ValueError("`z0` must be the vector x or the pair (x, multipliers).")
        x, y = as_vector("z0[0]", z[0], columns), as_vector("z0[1]", z[1], rows)
        return x, jnp.where(self._switched_off, 0, y)

    def _default_start(self) -> PyTree:
        x = jnp.clip(jnp.zeros_like(self.c), *self.bounds)
        return x, jnp.zeros_like(self.b)

    def _reduced_costs(self, y: jax.Array) -> jax.Array:
        return self.c + self.matrix.rmatvec(y)

    def _slack(self, x: jax.Array) -> jax.Array:
        return self.b - jnp.where(self._switched_off, 0, self.matrix.matvec(x))

    def _evaluate(self, z: PyTree) -> PyTree:
        return self._reduced_costs(z[1]), self._slack(z[0])

    def _violation(self, excess: jax.Array) -> jax.Array:
        """The part of A x − b that breaks the constraints."""
        broken = jnp.maximum(excess, self._least_multipliers.astype(excess.dtype))
        return jnp.where(self._switched_off, 0, broken)

    def _binding_bounds(self, costs: jax.Array) -> jax.Array:
        """The bound that each reduced cost pushes x against; 0 if there is none."""
        bounds = jnp.where(costs > 0, *self.bounds)
        return jnp.where(jnp.isinf(bounds), 0, bounds)

    def _bound_multipliers(self, x: jax.Array, costs: jax.Array) -> jax.Array:
        """The reduced costs that a bound absorbs. The others are a dual residual.

        A bound such as 1e9 would otherwise multiply their rounding error into the gap.
        """
        bounds = jnp.where(costs > 0, *self.bounds)
        return jnp.where(jnp.abs(bounds) <= _FAR * (1 + jnp.abs(x).max()), costs, 0)

    def _conditioned(self) -> "LinearProgram":
        return self._replace(_units=self.units)

    def _certificate(self, z: PyTree, value: PyTree) -> jax.Array:
        return kkt_error(self, z, value)

    def _scale(self) -> jax.Array:
        return jnp.ones((), self.c.dtype)

    def _rounding(self, z: PyTree, value: PyTree) -> tuple[jax.Array, int]:
        return kkt_rounding(self, z, value), 1

    def _refute(
        self, z: PyTree, value: PyTree, earlier_z: PyTree, earlier_value: PyTree
    ) -> tuple[jax.Array, jax.Array, PyTree]:
        return refute(self, z, value, earlier_z, earlier_value)

    def _lagrangian(self, z: PyTree) -> jax.Array:
        x, y = z
        costs = self._reduced_costs(y)
        held = jax.lax.stop_gradient(self._bound_multipliers(x, costs))
        at_bounds = jnp.sum(held * (self._binding_bounds(held) - x))
        return jnp.sum(costs * x) - jnp.sum(self.b * y) + at_bounds

    def _answer(self, z: PyTree) -> dict[str, Any]:
        x, y = z
        y_ub, y_eq = jnp.split(y, [0 if self.b_ub is None else self.b_ub.size])
        return {
            "x": x,
            "value": jnp.sum(self.c * x),
            "multipliers_ub": y_ub,
            "multipliers_eq": y_eq,
            "reduced_costs": self._reduced_costs(y),
        }


def linear_program(
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = (0, None),
) -> Problem:
    """Minimise cᵀx subject to A_ub x ≤ b_ub, A_eq x = b_eq and lower ≤ x ≤ upper.

    The arguments are those of `scipy.optimize.linprog`, and each may be `ax.over` a
    batch. The unknown is z = (x, y), where y holds the multipliers of the Lagrangian
    cᵀx + yᵀ(A x − b), the inequalities' first. A start may be x alone.

    `solve` returns `.x`, the objective `.value`, `.multipliers_ub` (never negative),
    `.multipliers_eq` and `.reduced_costs` = c + Aᵀy. The multipliers are −∂value/∂b,
    the negatives of SciPy's marginals. `.residual`, or `.kkt_error`, is the largest of
    the relative primal residual, dual residual and duality gap, and of an error that
    judges each row and column in its own units. If the status is infeasible or
    unbounded, `.ray`, a pair like z, proves it.

    pandas arguments are matched by label. The variables keep the order of the first
    argument that labels them, and `solution.to_pandas()` labels the answer.

    Args:
        c: The costs.
        A_ub: The inequalities' matrix: an array, a pandas table, SciPy sparse, BCOO
            or BCSR.
        b_ub: Their right-hand side. From 1e20 on, inf included, it switches a row off.
        A_eq: The equalities' matrix, likewise.
        b_eq: Their right-hand side.
        bounds: One (lower, upper) pair for all variables, one pair for each, or a
            `scipy.optimize.Bounds`. None, NaN and magnitudes from 1e20 mean no bound.

    Example:
        >>> program = ax.linear_program([-1, -2], [[1, 1], [1, 3]], [4, 6])
        >>> solution = ax.solve(program)
        >>> print(np.round(solution.x, 2), f"{solution.value:.2f}")
        [3. 1.] -5.00
    """
    align = Alignment()
    c = as_flat("c", align.vector("c", c, "x"))
    A_ub = align.matrix("A_ub", A_ub, "multipliers_ub", "x")
    b_ub = align.vector("b_ub", b_ub, "multipliers_ub")
    A_eq = align.matrix("A_eq", A_eq, "multipliers_eq", "x")
    b_eq = align.vector("b_eq", b_eq, "multipliers_eq")
    (size,) = member_shape(c)
    if size == 0:
        raise ValueError("`c` is empty. Give the program at least one variable.")
    data = c, *as_constraints(A_ub, b_ub, A_eq, b_eq, size)

    is_float = lambda x: jnp.issubdtype(x.dtype, jnp.floating)
    dtype = jnp.result_type(jnp.float32, *filter(is_float, jax.tree.leaves(data)))
    data = jax.tree.map(lambda x: x.astype(dtype) if is_float(x) else x, data)

    counts = [0 if b is None else member_shape(b)[0] for b in (data[2], data[4])]
    signs = Box(jnp.asarray(np.repeat([0, -np.inf], counts), dtype), None)
    prox = pair_prox(Box(*as_bounds(bounds, size, dtype, align)), signs)
    labels = align.labels | {"reduced_costs": align.labels.get("x")}
    blocks = zip(("multipliers_ub", "multipliers_eq"), counts, strict=True)
    rows: list[Any] = [labels.get(name) for name, count in blocks if count]
    if rows and all(index is not None for index in rows):
        labels["y"] = rows[0].append(rows[1:])  # for a start
    return remember(LinearProgram(*data, prox=prox), labels)
