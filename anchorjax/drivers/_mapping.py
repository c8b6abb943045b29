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
from anchorjax.drivers._layout import Layout, Level

# From the leaves and what a device keeps to itself, to the results and the same.
OnDevice = Callable[[list[Any], PyTree], tuple[PyTree, PyTree]]


def map_batch(function: Callable[..., PyTree], batch: Batch, layout: Layout) -> PyTree:
    """`function(*arguments)` for each member, stacked along the batch's axes."""
    member = lambda leaves: function(*batch.structure.unflatten(leaves))
    mapped = map_levels(member, layout.levels)
    return spread(lambda leaves, _: (mapped(leaves), None), batch, layout)[0]


def map_levels(function: Callable, levels: tuple[Level, ...]) -> Callable:
    for level in reversed(levels):
        function = functools.partial(_map_level, function, level)
    return function


def _map_level(function: Callable, level: Level, leaves: list) -> PyTree:
    size, lanes = level.size, level.lanes
    together = jax.vmap(function, (level.in_axes,))
    if lanes == 1:  # no vmap at all, so that a member's conds and loops stay its own
        return lax.map(lambda i: function(level.take(leaves, i)), jnp.arange(size))
    if lanes == size:
        return together(leaves)
    indices = jnp.arange(math.ceil(size / lanes) * lanes).reshape(-1, lanes)
    chunks = lax.map(lambda i: together(level.take(leaves, i)), indices)
    return jax.tree.map(lambda x: x.reshape(indices.size, *x.shape[2:])[:size], chunks)


def spread(
    function: OnDevice, batch: Batch, layout: Layout, private: PyTree = None
) -> tuple[PyTree, PyTree]:
    """Call `function` on each device's share, with the axes in the layout's order."""
    order = [level.axis for level in layout.levels]
    leaf_axes = [[axis for axis in order if axis in own] for own in batch.leaf_axes]
    leaves = list(map(_reorder, batch.leaves, batch.leaf_axes, leaf_axes))
    mesh = explicit_mesh(batch)
    if layout.sharded is not None:
        if mesh is not None:
            raise ValueError(
                "`devices` shards the batch itself, but an argument is already on a "
                "mesh. Leave out `devices`, or pass arrays that are not sharded."
            )
        size = batch.shape[batch.axes.index(layout.sharded)]
        function = _on_devices(function, layout, [*leaf_axes, order], size)
    if mesh is None:
        results, private = function(leaves, private)
    else:  # each sharded product would need its output's sharding
        with jax.sharding.use_abstract_mesh(mesh):
            automatic = jax.sharding.auto_axes(function, out_sharding=PartitionSpec())
            results, private = automatic(leaves, private)
    return jax.tree.map(lambda x: _reorder(x, order, batch.axes), results), private


def explicit_mesh(batch: Batch) -> Any:
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in batch.leaves)
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def _reorder(array: Any, old: Any, new: Any) -> Any:
    if list(old) == list(new):
        return array
    return jnp.moveaxis(array, range(len(old)), tuple(map(new.index, old)))


def _on_devices(function: OnDevice, layout: Layout, axes: list, size: int) -> OnDevice:
    """`axes` has each leaf's and then the results'. The last member fills any gap."""
    name, count = layout.sharded, len(layout.devices)
    mesh = Mesh(np.array(layout.devices), (name,), axis_types=(AxisType.Auto,))
    *specs, result = (
        PartitionSpec(*(a if a == name else None for a in x)) for x in axes
    )

    def padded(leaf: jax.Array, own: list[str]) -> jax.Array:
        if size % count == 0 or name not in own:
            return leaf
        indices = jnp.arange(math.ceil(size / count) * count)
        return jnp.take(leaf, indices, axis=own.index(name), mode="clip")

    def share(leaves: list[Any], private: PyTree) -> Any:
        results, private = function(leaves, jax.tree.map(lambda x: x[0], private))
        return results, jax.tree.map(lambda x: x[None], private)

    def whole(leaves: list[Any], private: PyTree) -> Any:
        own = PartitionSpec(name)
        results, private = jax.shard_map(
            share,
            mesh=mesh,
            in_specs=(specs, own),
            out_specs=(result, own),
            check_vma=False,
        )(list(map(padded, leaves, axes)), private)
        cut = lambda x: lax.slice_in_dim(x, 0, size, axis=axes[-1].index(name))
        results = jax.tree.map(cut, results)
        if layout.local_devices < count:
            # Every host gets the whole result, so that its program can read it.
            everywhere = NamedSharding(mesh, PartitionSpec())
            results = lax.with_sharding_constraint(results, everywhere)
        return results, private

    return whole
