"""Derivatives of a solution with respect to its problem's data."""

from typing import Any

import jax
import jax.numpy as jnp

from anchorjax._pytree import PyTree
from anchorjax.drivers.solution import Solution, Status
from anchorjax.linalg._implicit import as_solution_of, nan_unless
from anchorjax.problems.base import Problem


def differentiable(problem: Problem, solution: Solution, alpha: jax.Array) -> Solution:
    """Give `solution.z` its derivative, and add the details that follow from z."""
    problem, status, state = (
        problem._shaped(solution.z),
        solution.status,
        solution.state,
    )
    # A stall is as accurate as the precision allows, unless B jumps there.
    near = solution.residual <= jnp.fmax(state.reference / 100, 100 * state.rounding)
    valid = solution.converged | ((status == int(Status.STALLED)) & near)

    z = as_solution_of(problem._conditions(solution.z, alpha), solution.z, valid)
    details = solution.details | problem._answer(z)
    if problem._certificate_name is not None:
        value = _optimal_value(problem, z, valid)
        value = jnp.where(status == int(Status.INFEASIBLE), jnp.inf, value)
        details["value"] = jnp.where(status == int(Status.UNBOUNDED), -jnp.inf, value)
        details[problem._certificate_name] = solution.residual
    return solution._replace(z=z, details=details)


@jax.custom_jvp
def _optimal_value(problem: Problem, z: PyTree, valid: jax.Array) -> jax.Array:
    return problem._answer(z)["value"]


@_optimal_value.defjvp
def _envelope(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """The envelope theorem: z's own movement drops out, so z need not be unique."""
    problem, z, valid = primals
    value = _optimal_value(*primals)
    _, change = jax.jvp(lambda p: p._lagrangian(z), (problem,), tangents[:1])
    return value, nan_unless(valid, change.astype(value.dtype))
