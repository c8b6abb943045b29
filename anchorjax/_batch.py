"""A driver's arguments with their `over` markers taken out and noted."""

import math
from typing import Any

import jax
import numpy as np

from anchorjax._function import Function, without_functions
from anchorjax._over import is_key, is_over
from anchorjax._pytree import Node, PyTree, static


class Batch(Node):
    """The leaves of the arguments, and the batch axes that lead each of them."""

    leaves: list[Any]
    structure: Any = static()
    leaf_axes: tuple[tuple[str, ...], ...] = static()
    axes: tuple[str, ...] = static()  # in order of first appearance
    shape: tuple[int, ...] = static()
    functions: tuple[Function, ...] = static()  # `structure` has only their handles

    @classmethod
    def of(cls, arguments: PyTree) -> "Batch":
        leaf_axes: list[tuple[str, ...]] = []
        arguments, functions = without_functions(arguments)
        leaves, structure = jax.tree.flatten(_unmark(arguments, (), leaf_axes))
        sizes: dict[str, int] = {}
        for leaf, axes in zip(leaves, leaf_axes, strict=True):
            if len(set(axes)) < len(axes) or (axes and np.ndim(leaf) < len(axes)):
                raise ValueError(
                    f"The nested `over` names {axes} need an axis each, but an array "
                    f"has the shape {np.shape(leaf)}. Give each its own name and axis."
                )
            for name, size in zip(axes, np.shape(leaf) if axes else (), strict=False):
                if sizes.setdefault(name, size) != size:
                    raise ValueError(
                        f"`over({name!r})` is used with the lengths {sizes[name]} and "
                        f"{size}. Equal names are zipped: give them one length, or use "
                        "two names for a grid."
                    )
        axes, shape = tuple(sizes), tuple(sizes.values())
        return cls(leaves, structure, tuple(leaf_axes), axes, shape, tuple(functions))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def member_bytes(self, axis: str) -> int:
        """The size of the data that belongs to one member alone along `axis`."""
        return sum(
            math.prod(leaf.shape[len(axes) :]) * leaf.dtype.itemsize
            for leaf, axes in zip(self.leaves, self.leaf_axes, strict=True)
            if axis in axes
        )

    def coordinates(self) -> dict[str, Any]:
        """For each axis along which a number varies, the first such number's values."""
        found: dict[str, Any] = {}
        for leaf, axes in zip(self.leaves, self.leaf_axes, strict=True):
            if len(axes) == 1 and leaf.ndim == 1 and not is_key(leaf):
                found.setdefault(axes[0], leaf)
        return found


def _unmark(tree: PyTree, axes: tuple[str, ...], leaf_axes: list) -> PyTree:
    def visit(node: Any) -> Any:
        if is_over(node):
            return _unmark(node.values, (*axes, node.name), leaf_axes)
        leaf_axes.append(axes)
        return node

    return jax.tree.map(visit, tree, is_leaf=is_over)
