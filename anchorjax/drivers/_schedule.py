"""When records are taken, and the loop that takes them."""

import dataclasses
import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from anchorjax._autodiff import bounded_while
from anchorjax._inputs import as_count
from anchorjax._pytree import PyTree
from anchorjax.drivers._progress import report


@dataclasses.dataclass(frozen=True)
class LogSpaced:
    num_records: int


def log_spaced(num_records: int = 100) -> LogSpaced:
    """For `every=`: records evenly spaced in log k, to suit a log-log plot.

    Args:
        num_records: How many at most. Early ones that fall on the same step merge.

    Example:
        >>> problem, every = ax.affine([[1.0]]), ax.log_spaced(5)
        >>> print(ax.run(ax.feg(), problem, [1.0], num_steps=1000, every=every).steps)
        [   0    1   10  100 1000]
    """
    return LogSpaced(as_count("num_records", num_records, at_least=2, at_most=10**6))


Every = int | LogSpaced | Sequence[int]


@dataclasses.dataclass(frozen=True)
class Schedule:
    """Records every so many steps, or at listed steps; always at both ends."""

    num_steps: int
    every: int | tuple[int, ...]

    @classmethod
    def of(cls, num_steps: int, every: Every) -> "Schedule":
        num_steps = as_count("num_steps", num_steps, at_least=0)
        listed: Any = every
        if isinstance(every, LogSpaced):
            listed = np.geomspace(max(num_steps, 1), 1, every.num_records - 1).round()
            listed = np.minimum(listed, num_steps)
        if np.ndim(listed) == 0:
            return cls(num_steps, as_count("every", every, at_least=1))
        steps = {as_count("every", k, at_least=0, at_most=num_steps) for k in listed}
        return cls(num_steps, tuple(sorted(steps | {0, num_steps})))

    @property
    def num_records(self) -> int:
        if isinstance(self.every, tuple):
            return len(self.every)
        return 1 + math.ceil(self.num_steps / self.every)

    def steps(self) -> jax.Array:
        if isinstance(self.every, tuple):
            return jnp.array(self.every, jnp.int32)
        multiples = jnp.arange(self.num_records, dtype=jnp.int32) * self.every
        return jnp.minimum(multiples, self.num_steps)


def recorded_loop(
    step: Callable[[PyTree], PyTree],
    observe: Callable[[PyTree], PyTree],
    state: PyTree,
    schedule: Schedule,
    batch_size: int,
    progress: tuple[jax.Array | None, int],
) -> tuple[PyTree, PyTree]:
    """The final state and the stacked records. `progress` is (token, passes)."""
    first = jax.tree.map(jnp.asarray, observe(state))
    _check_memory(first, schedule.num_records, batch_size)
    token, passes = progress

    def counted_step(carry: tuple[Any, PyTree]) -> tuple[Any, PyTree]:
        count, state = carry
        if token is not None:
            count = count + 1
            _report(token, count, schedule.num_steps, passes)
        return count, step(state)

    def advance(carry: Any, length: Any) -> tuple[Any, PyTree]:
        if not isinstance(length, int):
            carry = bounded_while(
                lambda c: c[0] < length,
                lambda c: (c[0] + 1, counted_step(c[1])),
                (jnp.int32(0), carry),
                int(gaps.max()),
            )[1]
        elif length == 1:
            carry = counted_step(carry)
        else:
            carry = lax.fori_loop(0, length, lambda _, c: counted_step(c), carry)
        return carry, observe(carry[1])

    carry = None if token is None else jnp.int32(0), state
    parts = [jax.tree.map(lambda x: x[None], first)]
    if isinstance(schedule.every, int):
        count, remainder = divmod(schedule.num_steps, schedule.every)
        for repeats, length in (count, schedule.every), (1, remainder):
            if repeats and length:
                body = lambda carry, _, length=length: advance(carry, length)
                carry, records = lax.scan(body, carry, length=repeats)
                parts.append(records)
    elif schedule.num_steps:
        gaps = np.diff(schedule.every).astype(np.int32)
        carry, records = lax.scan(advance, carry, gaps)
        parts.append(records)
    return carry[1], jax.tree.map(lambda *xs: jnp.concatenate(xs), *parts)


def _report(token: jax.Array, count: jax.Array, num_steps: int, passes: int) -> None:
    stride = math.ceil(num_steps / max(200 // passes, 1))
    amount = (count - 1) % stride + 1
    tick = lambda: report(token, amount, num_steps * passes, "step")
    lax.cond((amount == stride) | (count == num_steps), tick, lambda: None)


def _check_memory(record: PyTree, num_records: int, batch_size: int) -> None:
    one = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(record))
    needed = (one * batch_size + 4) * num_records
    # Joining and transposing the records takes up to two more copies.
    limit = _memory() / 3
    if needed > limit:
        raise ValueError(
            f"{num_records:,} records of {batch_size:,} run(s) need "
            f"{needed / 1e9:,.1f} GB, and the limit here is {limit / 1e9:,.1f} GB. "
            "Record less often, with a larger `every=` or `every=ax.log_spaced()`, or "
            "leave something out of `record=`."
        )


def _memory() -> float:
    """The bytes that the default device has; infinite if the system does not say."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return math.inf
