"""Equinox modules, which hold more than arrays."""

import sys
from typing import Any

import jax

from anchorjax._pytree import Node, PyTree, Skeleton, static


def is_module(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("equinox"), "Module", ()))


def partition(tree: PyTree) -> tuple[list[Any], Skeleton]:
    """In a module, sizes and switches are held too, since its code branches on them."""
    return Skeleton.split(tree, whole_numbers=not is_module(tree), keep=Node)


class _Held(Node):
    leaves: list[Any]
    skeleton: Skeleton = static()


def hold_modules(tree: PyTree) -> PyTree:
    """`tree`, with what its modules hold besides numbers out of JAX's sight."""

    if "equinox" not in sys.modules:
        return tree

    def hold(node: Any) -> Any:
        if not is_module(node):
            return node
        leaves, skeleton = partition(node)
        return node if len(leaves) == len(skeleton.held) else _Held(leaves, skeleton)

    return jax.tree.map(hold, tree, is_leaf=is_module)


def restore_modules(tree: PyTree) -> PyTree:
    if "equinox" not in sys.modules:
        return tree
    is_held = lambda node: isinstance(node, _Held)
    restore = lambda node: node.skeleton.fill(node.leaves) if is_held(node) else node
    return jax.tree.map(restore, tree, is_leaf=is_held)
