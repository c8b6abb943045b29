"""The loop inside `solve`, for one problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from anchorjax._pytree import PyTree
from anchorjax._vector import epsilon, select
from anchorjax.drivers._certificate import rounding_error, step_size
from anchorjax.drivers._entry import enter
from anchorjax.drivers._plateau import Plateau
from anchorjax.drivers._stepping import advance, polish, spacing
from anchorjax.drivers._tolerance import SolveState, Tolerances, without_steepness
from anchorjax.drivers.solution import Solution, Status
from anchorjax.methods._base import Method, add_calls, counter
from anchorjax.problems.base import Problem

_RUNNING = -1
_BLOW_UP = 1e6  # growth of the certificate that counts as divergence


class _Loop(NamedTuple):
    state: SolveState
    status: jax.Array
    tolerance: jax.Array
    best_z: PyTree
    best_error: jax.Array
    plateau: Plateau
    earlier: tuple[PyTree, PyTree]  # z and B z at the last landmark
    ray: PyTree


def until_certified(
    method: Method,
    problem: Problem,
    z0: Any,
    tolerances: Tolerances,
    max_steps: jax.Array,
    on_check: Callable[..., None] | None,
) -> tuple[Solution, jax.Array]:
    """The solution, without its details but for a ray; and a step size near 1/L.

    `on_check(before, after, error, last)` sees this call's step counts.
    """
    problem, state, first, first_rounding, sound = enter(method, problem, z0)
    start = state.num_steps
    limit = add_calls(start, max_steps)
    tolerance = tolerances.level(state, first.error)
    # The rounding error stands in for the problem's scale when the start is a solution.
    scale = jnp.fmax(state.reference, state.rounding / epsilon(state.z))
    ceiling = _BLOW_UP * jnp.fmax(scale, first.error)
    if problem._certificate_name is not None:
        # On the way to its solution, a badly scaled program's error may rise that much.
        ceiling = jnp.full_like(ceiling, jnp.inf)

    def check(loop: _Loop) -> _Loop:
        state, tolerance = loop.state, loop.tolerance
        span, errors = (state.num_steps, limit), (tolerance, ceiling)
        steps, method_state, now = advance(
            method, problem, state.method_state, span, errors
        )
        method_state, now = polish(
            problem, method_state, now, steps, tolerance, state.reference
        )

        best_error = jnp.fmin(now.error, loop.best_error)
        stuck, plateau = loop.plateau.after(now, steps)
        met = now.error <= tolerance
        rounding, calls = lax.cond(
            met | stuck,
            lambda: _as_arrays(*rounding_error(problem, method_state, now)),
            lambda: _as_arrays(jnp.zeros_like(tolerance), 0),
        )
        state = state._replace(
            method_state=method_state,
            num_steps=steps,
            certificate_calls=state.certificate_calls + now.calls + calls,
        )
        if not problem._is_linear:
            lower = lambda: without_steepness(problem, state, now, rounding)
            state = lax.cond(met & tolerances.are_default, lower, lambda: state)
            tolerance = jnp.minimum(tolerance, tolerances.level(state, now.error))
            met = now.error <= tolerance
        refuted = problem._refute(now.z, now.value, *loop.earlier)
        infeasible, unbounded, ray = refuted or (False, False, None)
        stalled = met | (
            stuck & loop.plateau.is_stall(now, steps, best_error, rounding)
        )
        blown_up = ~now.finite | (jnp.isfinite(now.error) & (now.error > ceiling))

        status = _first_true(
            (met & (tolerance >= rounding), Status.CONVERGED),
            (infeasible, Status.INFEASIBLE),
            (unbounded, Status.UNBOUNDED),
            (blown_up, Status.DIVERGED),
            (stalled, Status.STALLED),
            (steps >= limit, Status.MAX_STEPS),
        )
        # A drift seen over a quarter of a doubling stands out from rounding.
        landmark = steps % spacing(steps, 4) == 0
        if on_check is not None:
            before, after = loop.state.num_steps - start, steps - start
            on_check(before, after, now.error, status != _RUNNING)
        return _Loop(
            state,
            status,
            tolerance,
            best_z=select(now.error <= best_error, now.z, loop.best_z),
            best_error=best_error,
            plateau=plateau,
            earlier=select(landmark, (now.z, now.value), loop.earlier),
            ray=ray,
        )

    met = first.error <= tolerance
    exact = (start == 0) & (first.error == 0)
    status = _first_true(
        (~sound, Status.NONFINITE_INPUT),
        (met & ((tolerance >= first_rounding) | exact), Status.CONVERGED),
        (start >= limit, Status.MAX_STEPS),
    )
    earlier = first.z, first.value
    refuted = problem._refute(*earlier, *earlier)
    ray = refuted and jax.tree.map(jnp.zeros_like, refuted[2])
    error = jnp.where(jnp.isnan(first.error), jnp.inf, first.error)
    plateau = Plateau(error, start, first.z, counter(0))
    loop = _Loop(state, status, tolerance, first.z, error, plateau, earlier, ray)
    loop = lax.while_loop(lambda loop: loop.status == _RUNNING, check, loop)
    return _solution(loop), step_size(problem, loop.state.method_state)


def _first_true(*cases: tuple[Any, Status]) -> jax.Array:
    status = counter(_RUNNING)
    for condition, code in reversed(cases):
        status = jnp.where(condition, counter(int(code)), status)
    return status


def _as_arrays(level: jax.Array, calls: int) -> tuple[jax.Array, jax.Array]:
    return level, counter(calls)


def _solution(loop: _Loop) -> Solution:
    state, status = loop.state, loop.status
    calls = getattr(state.method_state, "num_calls", None)
    if calls is not None:
        calls = add_calls(counter(calls), state.certificate_calls)
    refuted = (status == int(Status.INFEASIBLE)) | (status == int(Status.UNBOUNDED))
    ray = jax.tree.map(lambda x: jnp.where(refuted, x, 0), loop.ray)
    details = {} if ray is None else {"ray": ray}
    answer = loop.best_z, loop.best_error, loop.tolerance, status
    return Solution(*answer, state.num_steps, calls, state, details)
