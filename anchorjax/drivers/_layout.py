"""How a batch is laid out: how many members run at once, and on which devices."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax

from anchorjax._batch import Batch
from anchorjax._inputs import as_count

# On a CPU, members that run together should keep their own arrays in cache.
_CACHE_BYTES = 750_000
# Past this much data of its own, a member gains nothing from company.
_SOLITARY_BYTES = 2**13
# An accelerator needs many lanes, but a solve's lanes all wait for the slowest.
_ACCELERATOR_SOLVE_LANES = 1024

Devices = int | Sequence[Any] | None


@dataclasses.dataclass(frozen=True)
class Layout:
    """For each batch axis, the members run together; and the axis that is sharded."""

    chunks: tuple[int, ...]
    passes: int  # chunks run in all, on this host's devices
    devices: tuple[Any, ...] = ()
    sharded: int | None = None

    @property
    def members(self) -> int:
        """The members that this host runs, with those that fill a last chunk."""
        return self.passes * math.prod(self.chunks)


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
    passes = math.prod(math.ceil(n / c) for n, c in zip(shape, chunks, strict=True))
    local = sum(device.process_index == jax.process_index() for device in devices)
    return Layout(tuple(chunks), passes * max(local, 1), devices, sharded)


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
