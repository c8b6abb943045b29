"""What every prox shares: its calling convention, and its view of the pytree z."""

from collections.abc import Callable
from typing import ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from anchorjax._inputs import as_point
from anchorjax._over import is_over
from anchorjax._pytree import Node, PyTree
from anchorjax._vector import Vector
from anchorjax.prox._parameters import as_parameter

# prox(z, step_size) = argmin over u of f(u) + ‖u − z‖² / (2 step_size).
Prox: TypeAlias = Callable[..., PyTree]


class ProxNode(Node):
    """A prox whose numbers are pytree leaves. Subclasses write `apply`."""

    # Whether `apply` is also the prox in a diagonal metric: a step size per entry.
    takes_array_step: ClassVar[bool] = False

    def __call__(self, z: PyTree, step_size: PyTree = 1.0) -> PyTree:
        refuse_over((self, z, step_size))
        if not jax.tree.leaves(z):
            return z
        z, step_size = as_point("z", z), as_step_size(step_size)
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(step_size)]
        if shapes != [()] and not self.takes_array_step:
            raise ValueError(
                f"`step_size` has shapes {shapes}, but {type(self).__name__} couples "
                "the entries of z, so they must share a step size. Pass one number."
            )
        return Vector(self.apply(Vector.of(z).tree, step_size)).like(z)

    def apply(self, z: PyTree, step_size: PyTree) -> PyTree:
        """The prox at a pytree of float32 or float64 arrays."""
        raise NotImplementedError


def as_step_size(step_size: PyTree) -> PyTree:
    return as_parameter("step_size", 1 if step_size is None else step_size, at_least=0)


def refuse_over(tree: PyTree) -> None:
    if any(map(is_over, jax.tree.leaves(tree, is_leaf=is_over))):
        raise TypeError(
            "This prox, or its argument, holds ax.over(...), which only a driver "
            "unpacks. Put it in a problem for ax.run or ax.solve, or use jax.vmap."
        )


def flatten(z: PyTree) -> tuple[jax.Array, Callable[[jax.Array], PyTree]]:
    """All of z's entries as one vector of the widest dtype, and the way back."""
    leaves, structure = jax.tree.flatten(z)
    dtype = Vector(z).dtype
    ends = np.cumsum([leaf.size for leaf in leaves])

    def unflatten(vector: jax.Array) -> PyTree:
        parts = (
            vector[end - leaf.size : end].reshape(leaf.shape)
            for leaf, end in zip(leaves, ends, strict=True)
        )
        return jax.tree.unflatten(structure, parts)

    return jnp.concatenate([x.ravel().astype(dtype) for x in leaves]), unflatten


def magnitude(array: jax.Array, axis: int | None = None) -> jax.Array:
    """A constant to divide by, so that squares neither overflow nor vanish."""
    largest = jnp.abs(jax.lax.stop_gradient(array)).max(axis, initial=0)
    return jnp.where(largest == 0, 1, largest)
