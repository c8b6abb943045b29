"""The answer's fields, and its derivatives with respect to the problem's data."""

import jax

from anchorjax.linalg._implicit import as_solution_of
from anchorjax.problems._judge import Outcome
from anchorjax.problems.base import Problem
from anchorjax.solving.solution import Solution, Status


def differentiable(problem: Problem, solution: Solution, alpha: jax.Array) -> Solution:
    """Give `solution.z` its derivative, and add the details that follow from z."""
    judge = problem._shaped(solution.z)._judge
    ended = lambda status: solution.status == int(status)
    # A stall is as accurate as the precision allows, unless B jumps there.
    accurate = solution.converged | (ended(Status.STALLED) & ~solution._is_stuck)
    z = as_solution_of(judge.conditions(solution.z, alpha), solution.z, accurate)
    proofs = ended(Status.INFEASIBLE), ended(Status.UNBOUNDED)
    fields = judge.fields(z, Outcome(solution.residual, accurate, *proofs))
    return solution._replace(z=z, details=solution.details | fields)
