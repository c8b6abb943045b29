"""A job for each member along the batch's axes: side by side, and from a queue."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from anchorjax._branch import group_size
from anchorjax._pytree import Node, PyTree, static
from anchorjax.drivers._job import Job, Leaves
from anchorjax.drivers._layout import Level


def for_each(job: Job, levels: tuple[Level, ...]) -> Job:
    for level in reversed(levels):
        job = _alone(job, level) if level.lanes == 1 else _together(job, level)
        if level.lanes < level.size:
            job = _queued(job, level)
    return job


class _Lanes(Node):
    """The lanes' carries: leaves with a lane axis, and those that the lanes share."""

    own: Any
    shared: Any
    in_phase: bool = static()  # whether they all finish at the same step


def _alone(job: Job, level: Level) -> Job:
    """One lane and no `vmap`, so that a member's branches and loops stay its own."""
    first = lambda leaves: level.take(leaves, 0)

    def turn(leaves: Leaves, lanes: _Lanes, budget: jax.Array) -> Any:
        carry, steps = job.turn(first(leaves), lanes.shared, budget)
        return _Lanes(None, carry, True), steps

    def finish(leaves: Leaves, lanes: _Lanes) -> PyTree:
        return jax.tree.map(lambda x: x[None], job.finish(first(leaves), lanes.shared))

    begin = lambda leaves: _Lanes(None, job.begin(first(leaves)), True)
    return Job(begin, turn, lambda lanes: job.left(lanes.shared).mean()[None], finish)


def _together(job: Job, level: Level) -> Job:
    """Lanes under `vmap`. What stays the same in all of them is carried once."""
    known: list[Any] = []  # which leaves of the carry, and whether `left`, differ

    def settled(leaves: Leaves) -> Any:
        turn = lambda _, carry: job.turn(leaves, carry, jnp.int32(1))[0]
        carry = lax.fori_loop(0, 2, turn, job.begin(leaves))
        return carry, job.left(carry)

    def split(carry: Any) -> _Lanes:
        own = jax.tree.map(lambda differs, x: x if differs else None, known[0], carry)
        shared = jax.tree.map(
            lambda differs, x: None if differs else x, known[0], carry
        )
        return _Lanes(own, shared, not known[1])

    def join(lanes: _Lanes) -> Any:
        choose = lambda differs, own, shared: own if differs else shared
        return jax.tree.map(choose, known[0], lanes.own, lanes.shared)

    axes = lambda: _Lanes(0, None, not known[1])

    def begin(leaves: Leaves) -> _Lanes:
        known[:] = known or _varying(settled, level.in_axes, leaves)
        return jax.vmap(lambda x: split(job.begin(x)), (level.in_axes,), axes())(leaves)

    def turn(leaves: Leaves, lanes: _Lanes, budget: jax.Array) -> Any:
        def one(leaves: Leaves, lanes: _Lanes) -> Any:
            carry, steps = job.turn(leaves, join(lanes), budget)
            return split(carry), steps

        mapped = jax.vmap(one, (level.in_axes, axes()), (axes(), 0))
        lanes, steps = mapped(leaves, lanes)
        return lanes, steps.max()

    def left(lanes: _Lanes) -> jax.Array:
        one = lambda lanes: job.left(join(lanes)).mean()
        return jax.vmap(one, (axes(),), axis_size=level.lanes)(lanes)

    def finish(leaves: Leaves, lanes: _Lanes) -> PyTree:
        one = lambda leaves, lanes: job.finish(leaves, join(lanes))
        return jax.vmap(one, (level.in_axes, axes()))(leaves, lanes)

    return Job(begin, turn, left, finish)


def _varying(function: Callable[[Leaves], Any], in_axes: Any, leaves: Leaves) -> Any:
    """For each leaf of the function's result, whether `vmap` finds that it varies."""
    found, watch = [], custom_vmap(lambda *_: ())

    @watch.def_vmap
    def note(_: int, batched: Any, *__: Any) -> tuple:
        found.append(batched[0])
        return (), ()

    jax.eval_shape(jax.vmap(lambda x: watch(function(x), x), (in_axes,)), leaves)
    return found[0]


class _Queue(NamedTuple):
    lanes: _Lanes
    members: jax.Array  # which one each lane holds; past the last if it is idle
    started: jax.Array
    results: PyTree


def _queued(job: Job, level: Level) -> Job:
    """More members than lanes. A lane that has finished takes the next member."""
    size, count = level.size, level.lanes

    def begin(leaves: Leaves) -> _Queue:
        idle = jnp.full(count, size, jnp.int32)
        lanes = jax.eval_shape(job.begin, level.take(leaves, idle))
        result = jax.eval_shape(job.finish, level.take(leaves, idle), lanes)
        lanes = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), lanes)
        stack = lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype)
        return _Queue(lanes, idle, jnp.int32(0), jax.tree.map(stack, result))

    def turn(leaves: Leaves, queue: _Queue, budget: jax.Array) -> Any:
        in_phase = queue.lanes.in_phase
        group = count if in_phase else group_size(count)

        def refill(queue: _Queue) -> _Queue:
            (free,) = jnp.nonzero(queue.members >= size, size=group, fill_value=count)
            members = queue.started + jnp.arange(group, dtype=jnp.int32)
            fresh = job.begin(level.take(leaves, members))
            if not in_phase:
                place = lambda old, new: old.at[free].set(new, mode="drop")
                old = queue.lanes.own, queue.members
                own, members = jax.tree.map(place, old, (fresh.own, members))
                fresh = fresh._replace(own=own)
            return _Queue(fresh, members, queue.started + group, queue.results)

        # Waiting for a whole group wastes less than starting members one by one.
        room = lambda q: (jnp.sum(q.members >= size) >= group) & (q.started < size)
        lanes, members, started, results = lax.while_loop(room, refill, queue)

        own = level.take(leaves, members)
        lanes, steps = (job.work if in_phase else job.turn)(own, lanes, budget)
        store = lambda old, new: old.at[members].set(new, mode="drop")
        results = jax.tree.map(store, results, job.finish(own, lanes))
        members = jnp.where(job.unfinished(lanes), members, size)
        return _Queue(lanes, members, started, results), steps + 1

    def left(queue: _Queue) -> jax.Array:
        running = jnp.where(queue.members < size, job.left(queue.lanes), 0).sum()
        return (
            jnp.maximum(size - queue.started, 0).astype(running.dtype) + running
        ) / size

    return Job(begin, turn, left, lambda _, queue: queue.results)
