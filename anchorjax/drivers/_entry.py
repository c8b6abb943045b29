"""How `solve` begins: afresh, resuming, or from an answer to other data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from anchorjax._pytree import PyTree
from anchorjax._vector import Vector, scalar_dtype, select
from anchorjax.drivers._certificate import (
    Certified,
    cancellation,
    certify,
    is_stale,
    rounding_error,
    step_size,
)
from anchorjax.drivers._start import begin, is_state
from anchorjax.drivers._tolerance import SolveState
from anchorjax.methods._base import Method, State, cached, counter
from anchorjax.problems.base import Problem


class Entry(NamedTuple):
    problem: Problem  # ready for the loop
    state: SolveState
    first: Certified
    rounding: jax.Array
    sound: jax.Array  # whether the start and the data are finite


def enter(method: Method, problem: Problem, z0: Any) -> Entry:
    start = getattr(z0, "method_state", z0)
    resumed = is_state(method, problem, start)
    if method.name == "pdhg":  # another method's step size would not fit the original
        problem = problem._conditioned()
    problem, method_state = begin(method, problem, start)
    z = method_state.z

    # A resumed state may have been made for other data, so its caches are not trusted.
    held = cached(method_state, "operator_value")
    value = problem.operator(z) if resumed or held is None else held
    first = certify(problem, method_state, value, stepped=False)
    # At the start itself: a forward-backward step from it may land where B is huge.
    here = first if problem._certificate_name else first._replace(z=z, value=value)
    rounding, probes = rounding_error(problem, method_state, here)
    if problem.prox is not None and problem._certificate_name is None:
        unmoved = (Vector.of(first.z) - Vector.of(z)).norm() == 0
        rounding += jnp.where(unmoved, cancellation(here), 0)

    def fresh(
        method_state: State, origin: PyTree, value: PyTree, calls: int
    ) -> SolveState:
        reference = problem._scale()
        if reference is None:
            reference = problem._residual(
                origin, value, step_size(problem, method_state)
            )
        reference = jnp.asarray(reference, scalar_dtype(z))
        return SolveState(
            method_state, origin, reference, rounding, counter(0), counter(calls)
        )

    if isinstance(z0, SolveState):
        state = z0._replace(method_state=method_state)
    else:
        state = fresh(method_state, z, value, 0)
    if resumed:
        # A warm start aims for what a cold one from the first start would.
        origin = state.origin
        warm = lambda: fresh(
            method.init(problem, z), origin, problem.operator(origin), 1
        )
        stale = ~(state.reference > 0)
        if held is not None:
            stale |= is_stale(problem, method_state, value, rounding)
        state = lax.cond(stale, warm, lambda: state)
    calls = int(value is not held) + first.calls + probes
    state = state._replace(certificate_calls=state.certificate_calls + calls)

    sound = first.finite & jnp.isfinite(state.reference)
    if not resumed and start is not None:  # `init` may have projected an inf away
        sound &= jnp.isfinite(Vector.of(problem._as_point(start)).norm())
    first = first._replace(z=select(first.finite, first.z, z))
    return Entry(problem, state, first, rounding, sound)
