"""One compiled program, called for a slice of time at once.

A running program cannot be interrupted. So it returns when its budget of work is spent,
and is called again with its own carry until it is done.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from anchorjax._pytree import PyTree
from anchorjax.drivers._job import Leaves

_SECONDS, _SECONDS_WATCHED = 0.7, 0.2
_SMALL = 2**14  # entries; larger arrays are handed back and written in place


class Slices:
    """`work(leaves, carry, budget)` gives the carry, the share left and its cost."""

    def __init__(
        self, begin: Callable, work: Callable, finish: Callable, options: dict
    ) -> None:
        self.begin, self.work, self.finish = begin, work, finish
        self.program = jax.jit(self._slice, donate_argnums=2, compiler_options=options)
        self.shapes: Any = None  # of the carry and the result
        self.blank: Leaves = []  # stands in for the carry's small arrays at first
        self.large: Leaves = []  # the shapes of the arrays that are written in place
        self.speed = 0.0  # work a second, as last measured
        self.overhead = 0.0  # the seconds of a slice that does no work

    def _slice(self, leaves: Leaves, small: Leaves, large: Leaves, order: Any) -> Any:
        fresh, budget, watched = order
        carry, result = _join(self.shapes, small, large)
        carry = lax.cond(fresh, lambda: self.begin(leaves), lambda: carry)
        carry, left, spent = self.work(leaves, carry, budget)
        wanted = (left == 0) | (watched > 0)
        result = lax.cond(wanted, lambda: self.finish(leaves, carry), lambda: result)
        news = jnp.stack([left, spent.astype(left.dtype)])
        return _sized(carry, False), _sized(carry, True), result, news

    def __call__(self, leaves: Leaves, watch: Callable | None) -> PyTree:
        if self.shapes is None:
            carry = jax.eval_shape(self.begin, leaves)
            self.blank = list(map(_zeros, _sized(carry, False)))
            self.shapes = carry, jax.eval_shape(self.finish, leaves, carry)
            self.large = _sized(self.shapes, True)
        seconds = _SECONDS if watch is None else _SECONDS_WATCHED
        call: Any = self.program
        small, large = self.blank, list(map(_zeros, self.large))
        while True:
            fresh, started = small is self.blank, time.perf_counter()
            budget = min(max(self.speed * seconds, 1), 2**30) * bool(
                fresh or self.overhead
            )
            order = jax.device_put(
                np.array([fresh, budget, watch is not None], np.int32)
            )
            small, large, result, news = call(leaves, small, large, order)
            left, spent = map(float, jax.device_get(news))
            self._time(time.perf_counter() - started, budget, spent)
            if watch is not None:
                watch(left, result)
            if left == 0:
                return result
            if fresh:
                # `jit` would compile again for arrays that are now on some device.
                call = self.program.lower(
                    leaves, self.blank, self.large, order
                ).compile()
            large += _sized(result, True)
            small, large = jax.device_put((small, large), call.input_shardings[0][1:3])

    def _time(self, seconds: float, budget: float, spent: float) -> None:
        if budget == 0:
            self.overhead = seconds
        elif spent:
            # A costly pause must not pass for slow work, and so come more often.
            self.speed = spent / max(seconds - self.overhead, seconds / 8)


def _sized(tree: PyTree, large: bool) -> Leaves:
    return [x for x in jax.tree.leaves(tree) if (x.size > _SMALL) == large]


def _join(shapes: Any, small: Leaves, large: Leaves) -> Any:
    """The carry and the result. A result's small arrays start as zeros."""
    kept, handed = iter(small), iter(large)
    blank = lambda x: jnp.zeros(x.shape, x.dtype)
    take = lambda other: lambda x: next(handed) if x.size > _SMALL else other(x)
    carry = jax.tree.map(take(lambda _: next(kept)), shapes[0])
    return carry, jax.tree.map(take(blank), shapes[1])


def _zeros(like: Any) -> jax.Array:
    """From the host, since `jnp.zeros` would compile a program for each shape."""
    if jnp.issubdtype(like.dtype, jax.dtypes.extended):
        return jnp.zeros(like.shape, like.dtype)
    return jax.device_put(np.zeros(like.shape, like.dtype), may_alias=False)
