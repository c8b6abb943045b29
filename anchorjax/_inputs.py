"""Checks and conversions for what users pass in. Each sees through `over`."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from anchorjax._modules import hold_modules, is_module, restore_modules
from anchorjax._over import (
    is_key,
    lists_to_arrays,
    map_over,
    member_shape,
    refuse_lossy,
    refuse_masked,
)
from anchorjax._pytree import PyTree, Scalar, is_numeric, is_traced, layout


def as_array(name: str, value: Any, ndim: int | None = None) -> Any:
    """A real floating JAX array. Floats keep their dtype; the rest get the default."""
    array = map_over(lambda values, _: _as_float(name, values), value)
    if ndim is not None and len(member_shape(array)) != ndim:
        raise ValueError(
            f"`{name}` must have {ndim} dimension(s), but its shape is "
            f"{member_shape(array)}. Reshape it, or mark a batch axis with "
            f'ax.over("name", {name}).'
        )
    return array


def _as_float(name: str, value: Any) -> jax.Array:
    if not isinstance(value, jax.Array):
        traced = is_traced(value)
        value = jnp.asarray(value) if traced else _as_numpy(name, value)
    if is_key(value):
        raise TypeError(
            f"`{name}` holds a random key where numbers belong. Pass it in `args`, "
            "or as a hyperparameter of your ax.Method."
        )
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(
            f"`{name}` is complex, but only real problems are supported. Hold the "
            "real and imaginary parts as separate real arrays."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        return jnp.asarray(value, dtype=float)
    if isinstance(value, jax.Array) and not value.weak_type:
        return value
    # Naming the dtype drops the weak type, which would otherwise force a new trace.
    return jnp.asarray(value, dtype=jax.dtypes.canonicalize_dtype(value.dtype))


def _as_numpy(name: str, value: Any) -> np.ndarray:
    refuse_masked(f"`{name}`", value)
    try:
        array = np.asarray(value)
        if value is None or array.dtype.kind in "SUMm":
            raise TypeError
        # pandas hands over its nullable columns as Python objects.
        if array.dtype in (object, np.longdouble):
            return array.astype(float)
        # A copy, since the caller may go on to change theirs.
        return array.astype(array.dtype.newbyteorder("="))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must be a rectangular array of real numbers, but this "
            f"{type(value).__name__} is not. Convert it with np.asarray(..., float), "
            "after moving any column of labels to the index with `set_index`."
        ) from error


def as_point(name: str, point: PyTree) -> PyTree:
    """A pytree of real floating arrays, with lists of numbers read as arrays."""
    point = restore_modules(point)
    for module in filter(is_module, jax.tree.leaves(point, is_leaf=is_module)):
        if any(type(x) is bool or not is_numeric(x) for x in jax.tree.leaves(module)):
            raise TypeError(
                f"`{name}` holds a module with fields that are not arrays. Split it "
                "with eqx.partition(module, eqx.is_inexact_array), pass the arrays, "
                "and eqx.combine the two parts inside your function."
            )
    point = jax.tree.map(lambda leaf: _as_float(name, leaf), lists_to_arrays(point))
    if not jax.tree.leaves(point):
        raise ValueError(
            f"`{name}` holds no arrays. Pass an array or a pytree of them."
        )
    return point


def as_vector(name: str, value: Any, length: int) -> jax.Array:
    """A floating vector that a matrix with `length` columns can multiply."""
    vector = _as_float(name, value)
    if vector.shape != (length,):
        raise ValueError(
            f"`{name}` has the shape {vector.shape}, but the matrix needs {(length,)}. "
            'Reshape it, or mark a batch of starts with ax.over("start", starts).'
        )
    return vector


def as_data(name: str, data: PyTree) -> PyTree:
    """A pytree of traceable leaves. Integers stay integers: they may be indices."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array | float):
            return leaf
        if is_numeric(leaf) or hasattr(leaf, "__array__"):
            array = _as_numpy(name, leaf)
            refuse_lossy(f"`{name}`", array)
            return leaf if isinstance(leaf, int) else jnp.asarray(array)
        raise TypeError(
            f"`{name}` holds a {type(leaf).__name__}, but it may hold only numbers and "
            "arrays. Bind anything else to your function with functools.partial."
        )

    return jax.tree.map(convert, hold_modules(data))


def as_scalar(
    name: str,
    value: Scalar,
    *,
    above: float | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
) -> Scalar:
    """A finite real scalar in range; None passes. Traced values cannot be checked.

    Every concrete number becomes a NumPy float64, so that they all share one trace.
    """

    def convert(values: Any, batch_rank: int) -> Any:
        if callable(values):
            raise TypeError(
                f"`{name}` must be a number, but it is a function. Schedules are for "
                "the transformations in ax.optim."
            )
        traced = isinstance(values, jax.core.Tracer)
        array = values if traced else _as_numpy(name, values)
        if array.ndim != batch_rank:
            raise ValueError(
                f"`{name}` must be one number, but its shape is "
                f"{array.shape[batch_rank:]}. To run several, pass "
                f'ax.over("{name}", values).'
            )
        if jnp.issubdtype(array.dtype, jnp.complexfloating):
            raise TypeError(f"`{name}` is complex. Pass a real number.")
        if traced:
            return array.astype(float)
        array = array.astype(np.float64)
        _check_range(name, array, above, at_least, at_most)
        return array

    return None if value is None else map_over(convert, value)


def as_step_size(step_size: Scalar) -> Scalar:
    return as_scalar("step_size", step_size, above=0)


def _check_range(
    name: str,
    array: np.ndarray,
    above: float | None,
    at_least: float | None,
    at_most: float | None,
) -> None:
    valid, wanted = np.isfinite(array), "a finite number"
    for limit, holds, words in (
        (above, operator.gt, "above"),
        (at_least, operator.ge, "of at least"),
        (at_most, operator.le, "and at most"),
    ):
        if limit is not None:
            valid, wanted = valid & holds(array, limit), f"{wanted} {words} {limit:g}"
    if not valid.all():
        raise ValueError(f"`{name}` is {array[~valid].flat[0]:g}. Pass {wanted}.")


def as_count(name: str, value: Any, *, at_least: int, at_most: int = 10**9) -> int:
    """A concrete whole number in range; 1e6 counts as one."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"`{name}` fixes the shape of the program, so it cannot be traced. Pass a "
            "Python integer (under jax.jit, list it in static_argnames)."
        )
    if not (is_numeric(value) and np.ndim(value) == 0 and float(value).is_integer()):
        raise TypeError(f"`{name}` is {value!r}. Pass a whole number.")
    if not at_least <= int(value) <= at_most:
        raise ValueError(
            f"`{name}` is {int(value):,}. Pass a number from {at_least} to {at_most:,}."
        )
    return int(value)


def conform(name: str, output: PyTree, z: PyTree) -> PyTree:
    """What the function `name` returned at `z`, checked against z and cast like it."""
    if layout(output) != layout(z):
        output = lists_to_arrays(output)
    if layout(output) != layout(z):
        shapes, wanted = (jax.tree.map(jnp.shape, tree) for tree in (output, z))
        raise ValueError(
            f"`{name}` must return the shape and structure of its input z, {wanted}, "
            f"but it returned {shapes}. Change its output, or the start `z0`, to match."
        )
    if any(map(jnp.iscomplexobj, jax.tree.leaves(output))):
        raise TypeError(f"`{name}` returned complex values. Return real arrays.")
    return jax.tree.map(
        lambda x, like: jnp.asarray(x, jnp.result_type(like)), output, z
    )
