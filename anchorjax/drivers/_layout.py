"""How a batch is laid out: how many members run at once, and on which devices."""

import dataclasses
import math
import os
from collections.abc import Sequence
from typing import Any

import jax

from anchorjax._batch import Batch
from anchorjax._inputs import as_count

# On a CPU, members that run together should keep their own arrays in cache.
_CACHE_BYTES = 750_000
# Past this much data of its own, a member gains nothing from company.
_SOLITARY_BYTES = 2**13
# Enough to fill an accelerator. More would only lengthen the wait for the last.
_ACCELERATOR_SOLVE_LANES = 1024

Devices = int | Sequence[Any] | None


@dataclasses.dataclass(frozen=True)
class Level:
    """One batch axis, as one device sees it."""

    axis: str
    size: int
    lanes: int  # the members that run together
    in_axes: list[int | None] = dataclasses.field(compare=False)  # for each leaf

    def with_more(self, count: int) -> "Level":
        """For so many further leaves, which vary along every axis."""
        return dataclasses.replace(self, in_axes=self.in_axes + [0] * count)

    def take(self, leaves: list[Any], members: Any) -> list[Any]:
        """The last member stands in for any past it."""
        pairs = zip(leaves, self.in_axes, strict=True)
        return [x if at is None else x.at[members].get(mode="clip") for x, at in pairs]


@dataclasses.dataclass(frozen=True)
class Layout:
    """The axes from the outermost loop inward, and the one that is sharded."""

    levels: tuple[Level, ...]
    devices: tuple[Any, ...] = ()
    sharded: str | None = None

    @property
    def local_devices(self) -> int:
        return max(sum(d.process_index == jax.process_index() for d in self.devices), 1)

    @property
    def passes(self) -> int:
        """The chunks that run in all, on this host's devices."""
        counts = (math.ceil(level.size / level.lanes) for level in self.levels)
        return self.local_devices * math.prod(counts)

    @property
    def memory(self) -> float:
        """The bytes that the devices in use have; infinite if that is not known."""
        devices = [d for d in self.devices if d in jax.local_devices()]
        statistics = (devices or jax.local_devices())[0].memory_stats() or {}
        if "bytes_limit" in statistics:
            # Across hosts, every device ends up with the whole result.
            shared = len(devices) == len(self.devices) > 0
            return statistics["bytes_limit"] * (len(devices) if shared else 1)
        try:  # a CPU's devices all draw on the same memory
            return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        except (AttributeError, ValueError):
            return math.inf


def plan(
    batch: Batch,
    batch_size: int | None,
    devices: Devices,
    *,
    point_bytes: int = 0,
    stops_early: bool = False,
) -> Layout:
    """Choose a layout. `stops_early` says that members finish at different times."""
    devices, shape, sharded = _as_devices(devices), list(batch.shape), None
    if devices:
        if not shape:
            raise ValueError(
                "`devices` shards a batch, but no argument is `ax.over` one. To spread "
                "one large problem, shard its matrix with jax.device_put instead."
            )
        sharded = shape.index(max(shape))
        shape[sharded] = math.ceil(shape[sharded] / len(devices))

    data_bytes = [batch.member_bytes(axis) for axis in batch.axes]
    on_cpu = (devices[0].platform if devices else jax.default_backend()) == "cpu"
    limits = list(shape)
    if batch_size is not None:
        lanes = as_count("batch_size", batch_size, at_least=1)
    elif not on_cpu:
        lanes = _ACCELERATOR_SOLVE_LANES if stops_early else batch.size
    elif stops_early:
        lanes = 1
    else:
        shared = [size <= _SOLITARY_BYTES for size in data_bytes]
        limits = [
            n if together else 1 for n, together in zip(shape, shared, strict=True)
        ]
        own_bytes = sum(size for size in data_bytes if size <= _SOLITARY_BYTES)
        lanes = max(_CACHE_BYTES // (4 * point_bytes + own_bytes + 1), 1)

    # Axes that share their data get the lanes first: their products become one.
    chunks = [1] * len(shape)
    for i in sorted(range(len(shape)), key=data_bytes.__getitem__):
        count = math.ceil(shape[i] / min(lanes, limits[i]))
        chunks[i] = math.ceil(shape[i] / count)
        lanes //= chunks[i]
    in_axes = lambda axis: [0 if axis in own else None for own in batch.leaf_axes]
    levels = map(Level, batch.axes, shape, chunks, map(in_axes, batch.axes))
    # Loops go outside lanes, or every lane would have to wait for each of them.
    order = sorted(
        levels, key=lambda level: (level.lanes > 1, level.lanes == level.size > 1)
    )
    return Layout(
        tuple(order), devices, None if sharded is None else batch.axes[sharded]
    )


def _as_devices(devices: Devices) -> tuple[Any, ...]:
    if devices is None:
        return ()
    if isinstance(devices, int):
        count = as_count("devices", devices, at_least=1, at_most=jax.device_count())
        return tuple(jax.devices()[:count])
    listed = isinstance(devices, Sequence) and len(devices) > 0
    if not listed or not all(isinstance(device, jax.Device) for device in devices):
        raise TypeError(f"`devices` is {devices!r}. Pass a count, or jax.devices().")
    return tuple(devices)
