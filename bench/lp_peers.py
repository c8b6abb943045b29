"""HiGHS, PDLP and MPAX behind one interface.

Each takes a `Program`, builds its own model outside the timing, and returns a call that
gives (x, y), with y the multipliers of cᵀx + yᵀ(A x − b).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

Answer = tuple[np.ndarray, np.ndarray]


class Program(NamedTuple):
    """Minimise cᵀx with A x ≤ b in the first `inequalities` rows and = in the rest."""

    c: np.ndarray
    A: scipy.sparse.csc_array
    b: np.ndarray
    inequalities: int
    lower: np.ndarray
    upper: np.ndarray

    @property
    def row_lower(self) -> np.ndarray:
        return np.where(np.arange(len(self.b)) < self.inequalities, -np.inf, self.b)


def highs(program: Program, solver: str, presolve: str = "on") -> Callable[[], Answer]:
    import highspy

    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = program.A.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = program.c, program.lower, program.upper
    lp.row_lower_, lp.row_upper_ = program.row_lower, program.b
    lp.a_matrix_.start_, lp.a_matrix_.index_ = program.A.indptr, program.A.indices
    lp.a_matrix_.value_ = program.A.data
    model = highspy.Highs()
    options = {"output_flag": False, "solver": solver, "presolve": presolve}
    # A vertex is not asked for, and finding one would cost the interior point time.
    for name, value in (options | {"run_crossover": "choose"}).items():
        model.setOptionValue(name, value)
    model.passModel(lp)

    def call() -> Answer:
        model.clearSolver()
        model.run()
        solution = model.getSolution()
        return np.array(solution.col_value), -np.array(solution.row_dual)

    return call


def pdlp(program: Program, threads: int, tolerance: float) -> Callable[[], Answer]:
    from ortools.pdlp import solvers_pb2
    from ortools.pdlp.python import pdlp

    lp = pdlp.QuadraticProgram()
    lp.objective_vector, lp.constraint_matrix = (
        program.c,
        scipy.sparse.csc_matrix(program.A),
    )
    lp.constraint_lower_bounds, lp.constraint_upper_bounds = (
        program.row_lower,
        program.b,
    )
    lp.variable_lower_bounds, lp.variable_upper_bounds = program.lower, program.upper
    options = solvers_pb2.PrimalDualHybridGradientParams(num_threads=threads)
    criteria = options.termination_criteria.simple_optimality_criteria
    criteria.eps_optimal_absolute = criteria.eps_optimal_relative = tolerance

    def call() -> Answer:
        result = pdlp.primal_dual_hybrid_gradient(lp, options)
        return result.primal_solution, -result.dual_solution

    return call


def mpax(
    program: Program, method: str, sparse: bool, tolerance: float
) -> Callable[[], Any]:
    import mpax
    from jax.experimental.sparse import BCOO

    rows, A, b = program.inequalities, program.A.tocsr(), program.b
    store = BCOO.from_scipy_sparse if sparse else lambda block: block.toarray()
    blocks = store(A[rows:]), b[rows:], store(-A[:rows]), -b[:rows]
    lp = mpax.create_lp(program.c, *blocks, program.lower, program.upper, sparse)
    solver = getattr(mpax, method)(
        eps_abs=tolerance,
        eps_rel=tolerance,
        optimality_norm=2,
        iteration_limit=2_000_000,
    )
    dynamic = {k: v for k, v in vars(lp).items() if isinstance(v, jax.Array | BCOO)}

    @jax.jit  # or it would compile at every call
    def solve(arrays: dict[str, Any]) -> Any:
        result = solver.optimize(type(lp)(**vars(lp) | arrays))
        equalities, others = jax.numpy.split(result.dual_solution, [len(b) - rows])
        return result.primal_solution, jax.numpy.concatenate([others, -equalities])

    return lambda: solve(dynamic)
