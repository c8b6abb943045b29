"""Runs a function on every member of a batch: by vmap, in chunks and on devices."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from anchorjax._batch import Batch
from anchorjax._pytree import PyTree
from anchorjax.drivers._layout import Layout

OnLeaves = Callable[[list[Any]], PyTree]


def map_batch(function: Callable[..., PyTree], batch: Batch, layout: Layout) -> PyTree:
    """`function(*arguments)` for each member, stacked along the batch's axes."""
    # Put each leaf's axes in the batch's order, so that the next to map always leads.
    leaf_axes = [tuple(a for a in batch.axes if a in axes) for axes in batch.leaf_axes]
    leaves = [
        jnp.moveaxis(leaf, range(len(old)), tuple(map(new.index, old))) if old else leaf
        for leaf, old, new in zip(batch.leaves, batch.leaf_axes, leaf_axes, strict=True)
    ]

    mapped: OnLeaves = lambda leaves: function(*batch.structure.unflatten(leaves))
    for axis, chunk in reversed(list(zip(batch.axes, layout.chunks, strict=True))):
        varies = [axis in axes for axes in leaf_axes]
        mapped = functools.partial(_map_axis, mapped, varies, chunk)
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in leaves)
    explicit = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if layout.sharded is not None:
        if explicit is not None:
            raise ValueError(
                "`devices` shards the batch itself, but an argument is already on a "
                "mesh. Leave out `devices`, or pass arrays that are not sharded."
            )
        axis, size = batch.axes[layout.sharded], batch.shape[layout.sharded]
        positions = [axes.index(axis) if axis in axes else None for axes in leaf_axes]
        return _map_devices(mapped, leaves, positions, size, layout)
    if explicit is None:
        return mapped(leaves)
    # On an explicit mesh, each sharded product would need its output's sharding.
    with jax.sharding.use_abstract_mesh(explicit):
        return jax.sharding.auto_axes(mapped, out_sharding=PartitionSpec())(leaves)


def _map_axis(
    function: OnLeaves, varies: list[bool], chunk: int, leaves: list
) -> PyTree:
    """Map over the leading axis of the leaves that vary, `chunk` members at a time."""
    size = len(leaves[varies.index(True)])
    together = jax.vmap(function, in_axes=([0 if v else None for v in varies],))
    if chunk >= size > 1:
        return together(leaves)

    def take(index: jax.Array) -> list[Any]:
        pairs = zip(leaves, varies, strict=True)
        return [leaf.at[index].get(mode="clip") if v else leaf for leaf, v in pairs]

    if chunk == 1:  # no vmap at all, so that a member's conds and loops stay its own
        return lax.map(lambda index: function(take(index)), jnp.arange(size))
    indices = jnp.arange(math.ceil(size / chunk) * chunk).reshape(-1, chunk)
    chunks = lax.map(lambda index: together(take(index)), indices)
    return jax.tree.map(lambda x: x.reshape(indices.size, *x.shape[2:])[:size], chunks)


def _map_devices(
    function: OnLeaves,
    leaves: list[Any],
    positions: list[int | None],
    size: int,
    layout: Layout,
) -> PyTree:
    """Give each device a share of one axis; the last member fills any gap."""
    assert layout.sharded is not None
    sharded, count = layout.sharded, len(layout.devices)
    mesh = Mesh(np.array(layout.devices), ("batch",), axis_types=(AxisType.Auto,))

    def spec(position: int | None) -> PartitionSpec:
        return PartitionSpec(
            *(() if position is None else [None] * position + ["batch"])
        )

    if size % count:
        indices = jnp.arange(math.ceil(size / count) * count)
        leaves = [
            leaf if at is None else jnp.take(leaf, indices, axis=at, mode="clip")
            for leaf, at in zip(leaves, positions, strict=True)
        ]
    outputs = jax.shard_map(
        function,
        mesh=mesh,
        in_specs=([spec(at) for at in positions],),
        out_specs=spec(sharded),
        check_vma=False,
    )(leaves)
    outputs = jax.tree.map(
        lambda x: lax.slice_in_dim(x, 0, size, axis=sharded), outputs
    )
    if len({device.process_index for device in layout.devices}) == 1:
        return outputs
    # Every host gets the whole result, so that the same program can go on to read it.
    return lax.with_sharding_constraint(outputs, NamedSharding(mesh, spec(None)))
