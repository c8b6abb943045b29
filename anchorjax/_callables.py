"""Whatever a user passes as a function, as a pytree."""

from typing import Any

import jax

from anchorjax._function import Function, Handle
from anchorjax._modules import is_module, partition, restore_modules
from anchorjax._over import refuse_lossy
from anchorjax._pytree import Node, is_numeric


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
    if not callable(function):  # `over` may have held a module
        function = restore_modules(function)
    if not callable(function):
        raise TypeError(
            f"`{name}` must be a function, but it is a {type(function).__name__}. "
            "Pass the function itself, not its value."
        )
    if isinstance(function, Node | Function | Handle):
        return function
    if not is_module(function) and not all(map(is_numeric, jax.tree.leaves(function))):
        return Function(function)
    leaves, skeleton = partition(function)
    refuse_lossy(f"`{name}`", leaves)
    return _Callable(leaves, Function(skeleton, owner=function))
