"""The adapter for `optax.projections`."""

from collections.abc import Callable
from typing import Any

from anchorjax._callables import as_callable
from anchorjax._inputs import as_data, conform
from anchorjax._modules import restore_modules
from anchorjax._over import lists_to_arrays
from anchorjax._pytree import PyTree
from anchorjax.prox._base import Prox, ProxNode


class FromOptax(ProxNode):
    projection: Callable[..., PyTree]
    args: tuple[PyTree, ...]
    kwargs: dict[str, PyTree]

    def apply(self, z: PyTree, step_size: PyTree) -> PyTree:
        args, kwargs = restore_modules((self.args, self.kwargs))
        return conform("projection", self.projection(z, *args, **kwargs), z)


def from_optax(projection: Callable[..., PyTree], *args: Any, **kwargs: Any) -> Prox:
    """The prox z ↦ projection(z, *args, **kwargs), for a projection onto a convex set.

    optax's sets are joint: `projection_simplex` makes one simplex of all the leaves,
    so the two players of a game need a `product`.

    Args:
        projection: A function from `optax.projections`, or one like them.
        *args: Its arguments after the point: numbers, arrays or pytrees of them.
        **kwargs: Likewise.

    Example:
        >>> import optax
        >>> prox = ax.prox.from_optax(optax.projections.projection_linf_ball, scale=2)
        >>> print(prox([3.0, -1.0]))
        [ 2. -1.]
    """
    return FromOptax(
        as_callable("projection", projection),
        as_data("args", lists_to_arrays(args)),
        as_data("kwargs", lists_to_arrays(kwargs)),
    )
