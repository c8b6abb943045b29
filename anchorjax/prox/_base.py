"""What every prox shares: its calling convention and the handling of parameters."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from anchorjax._inputs import as_point, as_scalar
from anchorjax._over import is_over, lists_to_arrays, map_over
from anchorjax._pytree import Node, PyTree, Scalar
from anchorjax._vector import Vector

# prox(z, step_size) = argmin over u of f(u) + ‖u − z‖² / (2 step_size).
Prox: TypeAlias = Callable[..., PyTree]


class ProxNode(Node):
    """A prox whose numbers are pytree leaves. Subclasses write `apply`."""

    def __call__(self, z: PyTree, step_size: Any = 1.0) -> PyTree:
        if not jax.tree.leaves(z):
            return z
        if any(map(is_over, jax.tree.leaves((self, z, step_size), is_leaf=is_over))):
            raise TypeError(
                "This prox, or its argument, holds ax.over(...), which only a driver "
                "unpacks. Pass it to ax.run or ax.solve in a problem, or use jax.vmap."
            )
        z = as_point("z", z)
        step_size = as_parameter("step_size", step_size, at_least=0)
        return Vector(self.apply(Vector.of(z).tree, step_size)).like(z)

    def apply(self, z: PyTree, step_size: PyTree) -> PyTree:
        """The prox at a pytree of float32 or float64 arrays."""
        raise NotImplementedError


def as_parameter(
    name: str, value: PyTree, *, at_least: float | None = None, finite: bool = True
) -> PyTree:
    """A pytree of real arrays, checked where they are not traced.

    Concrete values are held in float64, so that their type never forces a new trace.
    """

    def convert(leaf: Any) -> Any:
        if jnp.iscomplexobj(leaf) if hasattr(leaf, "dtype") else type(leaf) is complex:
            raise TypeError(f"`{name}` is complex. Pass real numbers.")
        if isinstance(leaf, jax.core.Tracer):
            return leaf
        try:
            array = np.asarray(leaf, np.float64)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"`{name}` holds a {type(leaf).__name__}. Pass a number, an array or "
                "a pytree of them."
            ) from error
        valid = np.isfinite(array) if finite else ~np.isnan(array)
        wanted = "finite numbers" if finite else "numbers"
        if at_least is not None:
            valid, wanted = (
                valid & (array >= at_least),
                f"{wanted} of at least {at_least}",
            )
        if not valid.all():
            raise ValueError(f"`{name}` holds {array[~valid][0]:g}. Pass {wanted}.")
        return array

    def convert_all(values: PyTree, _: int) -> PyTree:
        return jax.tree.map(convert, lists_to_arrays(values))

    return map_over(convert_all, value)


def as_size(name: str, value: Scalar) -> Scalar:
    """A required number that is not negative."""
    return as_scalar(name, required(name, value), at_least=0)


def required(name: str, value: Any) -> Any:
    if value is None:
        raise TypeError(f"`{name}` is None. Pass a number.")
    return value


def is_none(value: Any) -> bool:
    return value is None


def spread(name: str, parameter: PyTree, z: PyTree, default: float = 0) -> PyTree:
    """A parameter that is a prefix of z, as one array a leaf, in that leaf's dtype."""

    def fit(value: Any, leaf: jax.Array) -> jax.Array:
        value = jnp.asarray(default if value is None else value, leaf.dtype)
        try:
            return jnp.broadcast_to(value, leaf.shape)
        except ValueError as error:
            raise ValueError(
                f"`{name}` has shape {value.shape}, which does not broadcast to the "
                f"shape {leaf.shape} in z. Reshape it, or give a pytree like z."
            ) from error

    values, structure = jax.tree.flatten(parameter, is_leaf=is_none)
    return structure.unflatten(
        jax.tree.map(lambda leaf, value=value: fit(value, leaf), part)
        for value, part in zip(values, split(name, structure, z), strict=True)
    )


def split(name: str, structure: Any, z: PyTree) -> list[PyTree]:
    """The parts of z that lie under the leaves of `structure`."""
    try:
        return structure.flatten_up_to(z)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"`{name}` has the structure {structure}, which is not a prefix of z's, "
            f"{jax.tree.structure(z)}. Nest it as z is nested, and write an array as "
            "a list or an array, not a tuple."
        ) from error


def flatten(z: PyTree) -> tuple[jax.Array, Callable[[jax.Array], PyTree]]:
    """All of z's entries as one vector, and the way back."""
    leaves, structure = jax.tree.flatten(z)
    dtype = Vector(z).dtype
    ends = np.cumsum([leaf.size for leaf in leaves])

    def unflatten(vector: jax.Array) -> PyTree:
        return structure.unflatten(
            vector[end - leaf.size : end].reshape(leaf.shape)
            for leaf, end in zip(leaves, ends, strict=True)
        )

    return jnp.concatenate([x.ravel().astype(dtype) for x in leaves]), unflatten
