"""The loop inside `solve`, for one problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from anchorjax._pytree import PyTree
from anchorjax._vector import Vector, epsilon, scalar_dtype, select
from anchorjax.drivers._certificate import (
    Certified,
    certify,
    is_stale,
    rounding_error,
    step_size,
)
from anchorjax.drivers._start import begin, is_state
from anchorjax.drivers._stepping import advance, polish, spacing
from anchorjax.drivers.solution import Solution, Status
from anchorjax.methods._base import Method, State, add_calls, cached, counter
from anchorjax.problems.base import Problem

_RUNNING = -1
_BLOW_UP = 1e6  # growth of the certificate that counts as divergence
_PATIENCE = 200  # steps; later, as many as it took to reach the plateau
# A plateau this close to the rounding error is a stall, after one, two or more waits.
_NEAR_ROUNDING = 32.0, 256.0, 2048.0


class SolveState(NamedTuple):
    """A method's state, and what the stopping rules must remember to resume."""

    method_state: State
    reference: jax.Array  # what rtol multiplies
    rounding: jax.Array  # the certificate's rounding error at the first start
    num_steps: jax.Array
    certificate_calls: jax.Array

    @property
    def z(self) -> PyTree:
        return self.method_state.z


class _Loop(NamedTuple):
    state: SolveState
    status: jax.Array
    best_z: PyTree
    best_error: jax.Array
    plateau_error: jax.Array  # the certificate when it last fell by a tenth
    plateau_start: jax.Array
    plateau_size: jax.Array  # ‖z‖ then
    waits: jax.Array  # times that patience has run out on this plateau
    earlier: tuple[PyTree, PyTree]  # z and B z at the last landmark
    ray: PyTree


def until_certified(
    method: Method,
    problem: Problem,
    z0: Any,
    tolerances: tuple[jax.Array, jax.Array],
    max_steps: jax.Array,
    on_check: Callable[[jax.Array, jax.Array, jax.Array], None] | None,
) -> tuple[Solution, jax.Array]:
    """The solution, without its details but for a ray; and a step size near 1/L.

    A tolerance that was left out is NaN. `on_check(before, after, error)` sees this
    call's step counts.
    """
    problem, state, first, sound = _enter(method, problem._conditioned(), z0)
    start = state.num_steps
    limit = add_calls(start, max_steps)
    tolerance = _tolerance(state, first.error, *tolerances)
    # The rounding error stands in for the problem's scale when the start is a solution.
    scale = jnp.fmax(state.reference, state.rounding / epsilon(state.z))
    ceiling = _BLOW_UP * jnp.fmax(scale, first.error)
    if problem._certificate_name is not None:
        # On the way to its solution, a badly scaled program's error may rise that much.
        ceiling = jnp.full_like(ceiling, jnp.inf)

    def check(loop: _Loop) -> _Loop:
        state = loop.state
        span, errors = (state.num_steps, limit), (tolerance, ceiling)
        steps, method_state, now = advance(
            method, problem, state.method_state, span, errors
        )
        now = polish(problem, method_state, now, steps, tolerance, state.reference)

        best_error = jnp.fmin(now.error, loop.best_error)
        improved = now.error < 0.9 * loop.plateau_error
        waited = steps - loop.plateau_start
        stuck = ~improved & (waited >= jnp.maximum(_PATIENCE, loop.plateau_start))
        met = now.error <= tolerance
        rounding, calls = lax.cond(
            met | stuck,
            lambda: _as_arrays(*rounding_error(problem, method_state, now)),
            lambda: _as_arrays(jnp.zeros_like(tolerance), 0),
        )
        refuted = problem._refute(now.z, now.value, *loop.earlier)
        infeasible, unbounded, ray = refuted or (False, False, None)
        # With no solution z drifts away, and the rounding error grows along with it.
        size = Vector.of(now.z).norm()
        settled = stuck & (size <= 1.2 * loop.plateau_size)
        near = jnp.array(_NEAR_ROUNDING, rounding.dtype)[jnp.minimum(loop.waits, 2)]
        stalled = met | (settled & (best_error <= near * rounding))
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
            on_check(state.num_steps - start, steps - start, now.error)
        return _Loop(
            state._replace(
                method_state=method_state,
                num_steps=steps,
                certificate_calls=state.certificate_calls + now.calls + calls,
            ),
            status,
            best_z=select(now.error <= best_error, now.z, loop.best_z),
            best_error=best_error,
            plateau_error=jnp.where(improved, now.error, loop.plateau_error),
            plateau_start=jnp.where(improved | stuck, steps, loop.plateau_start),
            plateau_size=jnp.where(improved | stuck, size, loop.plateau_size),
            waits=jnp.where(improved, 0, loop.waits + stuck),
            earlier=select(landmark, (now.z, now.value), loop.earlier),
            ray=ray,
        )

    met = first.error <= tolerance
    exact = (start == 0) & (first.error == 0)
    status = _first_true(
        (~sound, Status.NONFINITE_INPUT),
        (met & ((tolerance >= first.rounding) | exact), Status.CONVERGED),
        (start >= limit, Status.MAX_STEPS),
    )
    earlier = first.z, first.value
    refuted = problem._refute(*earlier, *earlier)
    ray = refuted and jax.tree.map(jnp.zeros_like, refuted[2])
    error = jnp.where(jnp.isnan(first.error), jnp.inf, first.error)
    size = Vector.of(first.z).norm()
    loop = _Loop(
        state, status, first.z, error, error, start, size, counter(0), earlier, ray
    )
    loop = lax.while_loop(lambda loop: loop.status == _RUNNING, check, loop)
    return _solution(loop, tolerance), step_size(problem, loop.state.method_state)


class _Entry(NamedTuple):
    z: PyTree
    value: PyTree
    error: jax.Array
    rounding: jax.Array


def _enter(
    method: Method, problem: Problem, z0: Any
) -> tuple[Problem, SolveState, _Entry, jax.Array]:
    """The prepared problem, the first state, its certificate, and if all is finite."""
    start = getattr(z0, "method_state", z0)
    resumed = is_state(method, problem, start)
    problem, method_state = begin(method, problem, start)
    z = method_state.z

    # A resumed state may have been made for other data, so its caches are not trusted.
    value = None if resumed else cached(method_state, "operator_value")
    calls: Any = int(value is None)
    value = problem.operator(z) if value is None else value
    first: Certified = certify(problem, method_state, value, stepped=False)
    # At the start itself: a forward-backward step from it may land where B is huge.
    here = first if problem._certificate_name else first._replace(z=z, value=value)
    rounding, probes = rounding_error(problem, method_state, here)

    if isinstance(z0, SolveState):
        state = z0._replace(method_state=method_state)
    else:
        reference = problem._scale()
        if reference is None:
            reference = problem._residual(z, value, step_size(problem, method_state))
        reference = jnp.asarray(reference, scalar_dtype(z))
        state = SolveState(method_state, reference, rounding, counter(0), counter(0))
    calls += first.calls + probes
    if resumed and cached(method_state, "operator_value") is not None:
        stale = is_stale(problem, method_state, value, rounding)
        afresh = lambda: method.init(problem, z)
        state = state._replace(
            method_state=lax.cond(stale, afresh, lambda: method_state)
        )
        calls += jnp.where(stale, method_state.num_calls, 0)
    state = state._replace(certificate_calls=state.certificate_calls + calls)

    sound = first.finite & jnp.isfinite(state.reference)
    if not resumed and start is not None:  # `init` may have projected an inf away
        sound &= jnp.isfinite(Vector.of(problem._as_point(start)).norm())
    return problem, state, _Entry(first.z, first.value, first.error, rounding), sound


def _tolerance(
    state: SolveState, first_error: jax.Array, atol: jax.Array, rtol: jax.Array
) -> jax.Array:
    """atol + rtol · reference, with the defaults that `solve` documents."""
    eps, no_atol, no_rtol = epsilon(state.z), jnp.isnan(atol), jnp.isnan(rtol)
    default_rtol = 1e-8 if eps < 1e-10 else 1e-5 if eps < 1e-5 else 5e-2
    rtol = jnp.where(no_rtol, jnp.where(no_atol, default_rtol, 0), rtol)
    asked = jnp.where(no_atol, 0, atol) + rtol * state.reference
    # No relative gain can be asked of a start that is a solution to rounding level.
    noise = 16 * state.rounding
    solved = (state.num_steps == 0) & (first_error <= noise) & (rtol >= eps)
    floor = jnp.where(no_atol & (no_rtol | solved), noise, 0)
    return jnp.maximum(asked, floor).astype(state.reference.dtype)


def _first_true(*cases: tuple[Any, Status]) -> jax.Array:
    status = counter(_RUNNING)
    for condition, code in reversed(cases):
        status = jnp.where(condition, counter(int(code)), status)
    return status


def _as_arrays(level: jax.Array, calls: int) -> tuple[jax.Array, jax.Array]:
    return level, counter(calls)


def _solution(loop: _Loop, tolerance: jax.Array) -> Solution:
    state, status = loop.state, loop.status
    calls = getattr(state.method_state, "num_calls", None)
    if calls is not None:
        calls = add_calls(counter(calls), state.certificate_calls)
    refuted = (status == int(Status.INFEASIBLE)) | (status == int(Status.UNBOUNDED))
    ray = jax.tree.map(lambda x: jnp.where(refuted, x, 0), loop.ray)
    details = {} if ray is None else {"ray": ray}
    answer = loop.best_z, loop.best_error, tolerance, status
    return Solution(*answer, state.num_steps, calls, state, details)
