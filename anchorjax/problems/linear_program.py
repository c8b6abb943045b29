"""Linear programs."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from anchorjax._labels import remember
from anchorjax._over import member_shape
from anchorjax._pytree import PyTree
from anchorjax._vector import epsilon
from anchorjax.linalg._norm import estimate_norm
from anchorjax.problems._alignment import Alignment
from anchorjax.problems._judge import Certified, GapJudge, Refuted, Rounding
from anchorjax.problems._players import Coupling, Geometry, pair_prox
from anchorjax.problems._programs._base import Program
from anchorjax.problems._programs._face import ProgramFace, lagrangian
from anchorjax.problems._programs._farkas import escapes, refute
from anchorjax.problems._programs._kkt import kkt_error, kkt_rounding
from anchorjax.problems._programs._reading import (
    as_bounds,
    as_constraints,
    as_flat,
)
from anchorjax.problems._programs._units import units_of
from anchorjax.problems.base import Problem
from anchorjax.prox._box import Box


class LinearProgram(Program):
    _structure: ClassVar[str] = "coupling"

    @property
    def _judge(self) -> "_KKTError":
        return _KKTError(self)

    @property
    def _coupling(self) -> Coupling:
        return _Constraints(self)


class _KKTError(GapJudge):
    name = "kkt_error"

    def prepared(self) -> Program:
        return self.problem._replace(_units=units_of(self.problem))

    def error(self, z: PyTree, value: PyTree) -> jax.Array:
        return kkt_error(self.problem, z, value)

    def scale(self, *_: Any) -> jax.Array:
        return jnp.ones((), self.problem.c.dtype)

    def rounding(self, now: Certified) -> Rounding:
        level = kkt_rounding(self.problem, now.z, now.value).astype(now.error.dtype)
        # More than this is due to a far start, which must not loosen the tolerance.
        return Rounding(level, jnp.minimum(level, 4 * epsilon(now.z)), 1)

    def refute(self, now: Certified, earlier: tuple[PyTree, PyTree]) -> Refuted:
        return Refuted(*refute(self.problem, now.z, now.value, *earlier))

    def lagrangian(self, z: PyTree) -> jax.Array:
        return lagrangian(self.problem, z)

    def conditions(self, z: PyTree, step_size: jax.Array) -> ProgramFace:
        return ProgramFace(self.problem)

    def answer(self, z: PyTree) -> dict[str, Any]:
        (x, y), program = z, self.problem
        y_ub, y_eq = jnp.split(y, [0 if program.b_ub is None else program.b_ub.size])
        return {
            "x": x,
            "value": jnp.sum(program.c * x),
            "multipliers_ub": y_ub,
            "multipliers_eq": y_eq,
            "reduced_costs": program._reduced_costs(y),
        }


class _Constraints(Coupling):
    def slopes(self) -> tuple[Callable[[PyTree], PyTree], ...]:
        return self.problem._reduced_costs, self.problem._slack

    def geometry(self) -> Geometry:
        matrix, units = (
            jax.lax.stop_gradient(self.problem.matrix),
            units_of(self.problem),
        )
        rows, columns = units.rows.scales, units.columns.scales
        norm = estimate_norm(
            lambda x: rows * matrix.matvec(columns * x),
            lambda y: columns * matrix.rmatvec(rows * y),
            matrix.shape[1],
            matrix.dtype,
        )
        norm = jnp.where(norm == 0, 1, norm)
        # The multipliers are on the scale of c, and x on that of b.
        weight = units.columns.size / units.rows.size
        return Geometry((columns**2, rows**2), norm, 2 * norm, weight)

    def escapes(self, *epoch: PyTree) -> jax.Array:
        return escapes(self.problem, *epoch)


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
