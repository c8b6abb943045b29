"""Pytrees, such as Equinox modules, that hold more than arrays."""

import sys
from typing import Any

import jax

from anchorjax._function import Function, Handle
from anchorjax._over import Over
from anchorjax._pytree import Node, PyTree, Skeleton, is_numeric, static


def _partition(tree: PyTree) -> tuple[list[Any], Skeleton]:
    """In a module, sizes and switches are held too, since its code branches on them."""
    return Skeleton.split(tree, whole_numbers=not is_module(tree), keep=Over)


def is_module(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("equinox"), "Module", ()))


class _Data(Node):
    leaves: list[Any]
    skeleton: Skeleton = static()


def hold_modules(tree: PyTree) -> PyTree:
    """`tree`, with what its modules hold besides numbers out of JAX's sight."""

    def hold(node: Any) -> Any:
        if not is_module(node):
            return node
        leaves, skeleton = _partition(node)
        return node if len(leaves) == len(skeleton.held) else _Data(leaves, skeleton)

    return jax.tree.map(hold, tree, is_leaf=is_module)


def restore_modules(tree: PyTree) -> PyTree:
    is_held = lambda node: isinstance(node, _Data)
    restore = lambda node: node.skeleton.fill(node.leaves) if is_held(node) else node
    return jax.tree.map(restore, tree, is_leaf=is_held)


class _Callable(Node):
    """A callable pytree: its numbers are traced, and the rest is a `Function`."""

    leaves: list[Any]
    function: Function

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(self.leaves, *args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        """The user's own fields, as in `problem.prox.radius`."""
        if name.startswith("__") or "function" not in vars(self):
            raise AttributeError(name)
        function: Any = self.function
        function = function.function() if isinstance(function, Handle) else function
        return getattr(function.function.fill(self.leaves), name)


def as_callable(name: str, function: Any) -> Any:
    """`function` as a pytree: its arrays, if it has any, traced and the rest static."""
    if not callable(function):
        raise TypeError(
            f"`{name}` must be a function, but it is a {type(function).__name__}. "
            "Pass the function itself, not its value."
        )
    if isinstance(function, Node | Function | Handle):
        return function
    if not is_module(function) and not all(map(is_numeric, jax.tree.leaves(function))):
        return Function(function)
    leaves, skeleton = _partition(function)
    return _Callable(leaves, Function(skeleton, owner=function))
