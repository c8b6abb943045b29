"""A driver's compiled program, and how it is called.

A running program cannot be interrupted. So outside any JAX transformation it works for
a slice of time and returns, and is called again with its own carry until it is done.
"""

import time
import weakref
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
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

_SECONDS, _SECONDS_WITH_BAR = 0.7, 0.2  # a slice
_SMALL = 2**12  # entries


class Driver(Task, Protocol):
    """A task that is hashable, and what belongs to the batch as a whole."""

    def compiler_options(self) -> dict[str, Any]:
        """For XLA. Only an outermost `jit` can take them."""

    def at_once(self, batch: Batch, layout: Layout, token: Any) -> PyTree:
        """Every member's result, in a way that JAX can transform."""

    def labelled(self, results: PyTree, batch: Batch) -> Any:
        """What the user gets."""

    def gauge(self, done: Any, steps: Any, result: Any, batch: Batch) -> Gauge:
        """For the bar, when `steps` have done the share `done` of the work."""


_programs: dict[Any, "_Program"] = {}


def execute(driver: Driver, batch: Batch, layout: Layout, progress: bool) -> Any:
    versions: list = [function.version for function in batch.functions]
    shapes = batch.structure, batch.leaf_axes, *map(jax.typeof, batch.leaves)
    key = driver, layout, shapes, jnp.result_type(float), *(v.serial for v in versions)
    if (program := _programs.get(key)) is None:
        blank = batch._replace(leaves=None, functions=())
        program = _programs[key] = _Program(driver, blank, layout)
        for version in versions:  # JAX's caches let go of a function that has died
            weakref.finalize(version, _programs.pop, key, None)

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
    alone = layout.local_devices >= len(layout.devices)
    return local and alone and explicit_mesh(batch) is None


class _Program:
    def __init__(self, driver: Driver, batch: Batch, layout: Layout) -> None:
        self.driver, self.layout = driver, layout
        self.batch = lambda leaves: batch._replace(leaves=leaves)
        self.job = for_each(Job.of(driver, batch.structure), layout.levels)
        self.at_once = jax.jit(self._at_once)
        self.slice = jax.jit(self._slice, compiler_options=driver.compiler_options())
        self.blank: Any = None  # a carry to stand in before there is one
        self.speed = 0.0  # in steps a second, as last measured

    def _at_once(self, leaves: Leaves, token: Any) -> Any:
        batch = self.batch(leaves)
        return self.driver.labelled(
            self.driver.at_once(batch, self.layout, token), batch
        )

    def _slice(self, leaves: Leaves, carry: Leaves, order: jax.Array) -> Any:
        """`order` says whether to begin, and how many steps to take."""

        def work(leaves: Leaves, flat: Leaves) -> Any:
            begin = lambda: jax.tree.leaves(self.job.begin(leaves))
            flat = lax.cond(order[0], begin, lambda: flat)
            structure: Any = jax.tree.structure(jax.eval_shape(self.job.begin, leaves))
            carry, steps = self.job.work(leaves, structure.unflatten(flat), order[1])
            news = jnp.stack([self.job.left(carry).mean(), steps.astype(jnp.float32)])
            return self.job.finish(leaves, carry), (jax.tree.leaves(carry), news)

        batch = self.batch(leaves)
        results, (carry, news) = spread(work, batch, self.layout, carry)
        return self.driver.labelled(results, batch), carry, news

    def in_slices(self, batch: Batch, token: Any) -> Any:
        if self.blank is None:
            begin = lambda leaves, _: (None, jax.tree.leaves(self.job.begin(leaves)))
            shapes = lambda leaves: spread(begin, self.batch(leaves), self.layout)[1]
            self.blank = list(map(_zeros, jax.eval_shape(shapes, batch.leaves)))
        seconds = _SECONDS if token is None else _SECONDS_WITH_BAR
        call: Any = self.slice
        carry, before = self.blank, 1.0
        while True:
            budget = min(max(self.speed * seconds, 1), 2**30)
            order = np.array([carry is self.blank, budget], np.int32)
            started = time.perf_counter()
            result, carry, news = call(batch.leaves, carry, order)
            left, steps = np.asarray(news, float).reshape(-1, 2).T
            self.speed = steps.max() / (time.perf_counter() - started) or self.speed
            if token is not None:
                gauge = self.driver.gauge(before - left.mean(), steps[0], result, batch)
                _progress.advance(token, gauge, not left.any(), parts=1)
                before = left.mean()
            if not left.any():
                return result
            del result
            if call is self.slice:
                # `jit` would compile again for a carry that is now on some device.
                call = self.slice.lower(batch.leaves, self.blank, order).compile()
            carry = jax.device_put(carry, call.input_shardings[0][1])


def _zeros(like: jax.ShapeDtypeStruct) -> Any:
    if jnp.issubdtype(like.dtype, jax.dtypes.extended):
        return jnp.zeros(like.shape, like.dtype)
    if like.size <= _SMALL:
        return jax.device_put(np.zeros(like.shape, like.dtype))
    # Untouched zeros take no memory, and a CPU reads an aligned array where it lies.
    size = like.size * like.dtype.itemsize
    raw = np.zeros(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(like.dtype).reshape(like.shape)
