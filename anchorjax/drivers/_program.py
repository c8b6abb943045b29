"""A driver's compiled program, and the way in which it is called."""

import weakref
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state

from anchorjax._batch import Batch
from anchorjax._pytree import PyTree
from anchorjax.drivers import _progress
from anchorjax.drivers._job import Job, Leaves, Task
from anchorjax.drivers._lanes import for_each
from anchorjax.drivers._layout import Layout
from anchorjax.drivers._manual import within_shard_map
from anchorjax.drivers._mapping import explicit_mesh, spread
from anchorjax.drivers._progress import Gauge
from anchorjax.drivers._slices import Slices


class Driver(Task, Protocol):
    """A task that is hashable, and what belongs to the batch as a whole."""

    def compiler_options(self, batch: Batch) -> dict[str, Any]:
        """For XLA. Only an outermost `jit` can take them."""

    def at_once(self, batch: Batch, layout: Layout, token: Any) -> PyTree:
        """Every member's result, in a way that JAX can transform."""

    def labelled(self, results: PyTree, batch: Batch) -> Any:
        """What the user gets."""

    def gauge(self, done: Any, result: Any, batch: Batch) -> Gauge:
        """For the bar, when another share of the work is `done`."""


# On a CPU each takes some 250 memory maps, and Linux aborts a process at 65,530.
_MOST_PROGRAMS = 128
_programs: dict[Any, "_Program"] = {}  # the most recently used comes last


def _forget(key: Any) -> None:
    if (program := _programs.pop(key, None)) is not None:
        compiled: Any  # JAX's annotations leave out `clear_cache`
        for compiled in (program.at_once, program.slices.program):
            compiled.clear_cache()


def execute(driver: Driver, batch: Batch, layout: Layout, progress: bool) -> Any:
    versions: list = [function.version for function in batch.functions]
    shapes = batch.structure, batch.leaf_axes, *map(jax.typeof, batch.leaves)
    key = driver, layout, shapes, jnp.result_type(float), *(v.serial for v in versions)
    if (program := _programs.pop(key, None)) is None:
        program = _Program(driver, batch, layout)
        for version in versions:
            weakref.finalize(version, _forget, key)
    _programs[key] = program
    if len(_programs) > _MOST_PROGRAMS:
        _forget(next(iter(_programs)))

    token = _progress.new_token(progress)
    if jax.sharding.get_abstract_mesh().manual_axes:
        return within_shard_map(program.at_once, batch.leaves, token)
    if _is_transformed() or not _can_pause(batch, layout):
        return program.at_once(batch.leaves, token)
    try:
        return program.in_slices(batch, token)
    finally:
        _progress.close(token)


def _is_transformed() -> bool:
    now = get_opaque_trace_state()
    with jax.core.eval_context():
        return now != get_opaque_trace_state() or jax.config.jax_disable_jit  # type: ignore[attr-defined]


def _can_pause(batch: Batch, layout: Layout) -> bool:
    """Hosts would have to agree on each slice; an explicit mesh gathers the carry."""
    local = all(getattr(leaf, "is_fully_addressable", True) for leaf in batch.leaves)
    explicit = jax.sharding.get_abstract_mesh().explicit_axes or explicit_mesh(batch)
    return local and layout.local_devices >= len(layout.devices) and not explicit


class _Program:
    def __init__(self, driver: Driver, batch: Batch, layout: Layout) -> None:
        self.driver, self.layout = driver, layout
        empty = batch._replace(leaves=None, functions=())  # so that they can be freed
        self.batch = lambda leaves: empty._replace(leaves=leaves)
        self.job = for_each(Job.of(driver, batch.structure), layout.levels)
        self.at_once = jax.jit(self._at_once)
        self.slices = Slices(
            self._begin, self._work, self._finish, driver.compiler_options(batch)
        )

    def _at_once(self, leaves: Leaves, token: Any) -> Any:
        batch = self.batch(leaves)
        results = self.driver.at_once(batch, self.layout, token)
        return self.driver.labelled(results, batch)

    def _on_devices(self, function: Any, leaves: Leaves, carry: Any = None) -> Any:
        return spread(function, self.batch(leaves), self.layout, carry)

    def _begin(self, leaves: Leaves) -> Any:
        return self._on_devices(lambda xs, _: (None, self.job.begin(xs)), leaves)[1]

    def _work(self, leaves: Leaves, carry: Any, budget: jax.Array) -> Any:
        def work(leaves: Leaves, carry: Any) -> Any:
            carry, spent = self.job.work(leaves, carry, budget)
            return None, (carry, self.job.left(carry).mean(), spent)

        carry, left, spent = self._on_devices(work, leaves, carry)[1]
        return carry, left.mean(), spent.max()

    def _finish(self, leaves: Leaves, carry: Any) -> Any:
        finish = lambda leaves, carry: (self.job.finish(leaves, carry), None)
        results = self._on_devices(finish, leaves, carry)[0]
        return self.driver.labelled(results, self.batch(leaves))

    def in_slices(self, batch: Batch, token: Any) -> Any:
        before = 1.0

        def watch(left: float, result: Any) -> None:
            nonlocal before
            gauge, before = self.driver.gauge(before - left, result, batch), left
            _progress.advance(token, gauge, left == 0, parts=1)

        watched = token is not None
        return self.slices(batch.leaves, watch if watched else None)
