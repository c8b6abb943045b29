"""The steps between two of `solve`'s checks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from anchorjax._vector import select
from anchorjax.drivers._certificate import Certified, certify, norm_at_hand
from anchorjax.methods._base import Method, State, cached, counter
from anchorjax.methods.pdhg import PDHGState
from anchorjax.problems.base import Problem

_LONGEST_INTERVAL = 64
_POLISH_EVERY = 32
_POLISH_BELOW = 2e-4  # of the reference: before that, a guess is seldom right


def spacing(count: jax.Array, per_doubling: int) -> jax.Array:
    """The power of two whose multiples come that often around the step `count`."""
    return 1 << jnp.maximum(32 - per_doubling.bit_length() - lax.clz(count), 0)


def advance(
    method: Method,
    problem: Problem,
    state: State,
    steps: tuple[jax.Array, jax.Array],
    errors: tuple[jax.Array, jax.Array],
) -> tuple[jax.Array, State, Certified]:
    """Go from `steps[0]` to the next check, but not past `steps[1]`, and certify.

    Checks fall on multiples of their interval, so that a resumed solve makes the same
    ones. If the certificate is at hand, the loop also ends as it leaves `errors`.
    """
    (start, limit), (tolerance, ceiling) = steps, errors
    value = cached(state, "operator_value")
    nearby = problem._near(state.z, value) if isinstance(state, PDHGState) else None

    undecided: Callable[[State], Any] = lambda _: True
    if nearby is None and norm_at_hand(problem, state) is not None:
        interval = counter(_LONGEST_INTERVAL)
        between = lambda error: (tolerance < error) & (error <= ceiling)
        undecided = lambda state: between(norm_at_hand(problem, state))
    else:  # a check costs a few steps, so they thin out to eight in each doubling
        shortest = 4 if nearby is None else 32
        interval = jnp.clip(spacing(start, 8), shortest, _LONGEST_INTERVAL)
    end = jnp.minimum((start & -interval) + interval, limit)

    def loop(on: Problem) -> tuple[jax.Array, State]:
        def step(carry: tuple[jax.Array, State, Any]) -> tuple[jax.Array, State, Any]:
            count, state = carry[0] + 1, method.step(on, carry[1])
            return count, state, (count < end) & undecided(state)

        return lax.while_loop(lambda carry: carry[2], step, (start, state, True))[:2]

    if nearby is not None and (screening := nearby._screened(value, state.w)):
        safe, screen = screening
        count, state = lax.cond(safe, lambda: loop(screen()), lambda: loop(nearby))
    else:
        count, state = loop(nearby or problem)
    if nearby is not None:
        state = _with_exact_value(problem, state)
    return (
        count,
        state,
        certify(problem, state, cached(state, "operator_value"), stepped=True),
    )


def _with_exact_value(problem: Problem, state: PDHGState) -> PDHGState:
    value, element = problem.operator(state.z), state.element
    if element is not None:
        swap = lambda g, old, new: g - old + new
        element = jax.tree.map(swap, element, state.operator_value, value)
    return state._replace(
        operator_value=value, element=element, num_calls=state.num_calls + 1
    )


def polish(
    problem: Problem,
    state: State,
    now: Certified,
    count: jax.Array,
    tolerance: jax.Array,
    reference: jax.Array,
) -> tuple[State, Certified]:
    """Take the problem's guess at the exact solution, if that certifies better."""
    if not (isinstance(state, PDHGState) and problem._can_guess):
        return state, now

    def attempt() -> Certified:
        z = problem._guess(now.z, now.value, state.step_size)
        value = problem.operator(z)
        error = problem._certificate(z, value)
        guessed = now._replace(z=z, value=value, error=error)
        return select(error < now.error, guessed, now)._replace(calls=now.calls + 1)

    close = (tolerance < now.error) & (now.error <= _POLISH_BELOW * reference)
    # At most eight attempts in each doubling, in case none will ever succeed.
    interval = jnp.maximum(spacing(count, 8), _POLISH_EVERY)
    best = lax.cond(close & (count % interval == 0), attempt, lambda: now)
    # PDHG steps from w, so this changes only what a resumed solve starts by certifying.
    return state._replace(z=best.z, operator_value=best.value), best
