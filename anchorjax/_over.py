"""The marker for a named batch axis."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from anchorjax._function import have_same_functions
from anchorjax._labels import LabelError, as_labelled, stack
from anchorjax._modules import hold_modules
from anchorjax._pytree import Node, PyTree, is_numeric, is_traced, static


class Over(Node):
    """`values`, whose leading axis is the batch axis `name`."""

    name: str = static()
    values: PyTree


def over(name: str, values: PyTree) -> Any:
    """Mark the leading axis of `values` as the batch axis `name`.

    The result may stand for a hyperparameter, a start, a problem's data or a whole
    problem. Axes with equal names are zipped and different names form a grid.

    Args:
        name: The axis's name, which the driver's result lists in `.axes`.
        values: An array, or a pytree whose leaves share their leading axis, or a
            list of the batch's members (numbers, random keys, starts or problems).

    Example:
        >>> step_size = ax.over("step_size", [0.1, 0.2, 0.4])
        >>> problem = ax.minimax(lambda x, y: x * y)
        >>> trace = ax.run(ax.feg(step_size), problem, (1.0, 0.0), num_steps=10)
        >>> trace.axes, trace.residual.shape
        (('step_size',), (3, 11))
    """
    if not isinstance(name, str):
        raise TypeError(
            f"`name` must be a string, but it is a {type(name).__name__}. "
            'Write ax.over("step_size", values).'
        )
    refuse_masked(f"The `values` of over({name!r})", values)
    if isinstance(values, list | range) or is_number_sequence(values):
        values = _stack(name, list(values))
    else:
        values = hold_modules(values)
    values = jax.tree.map(lambda x: x if is_numeric(x) else as_labelled(x), values)
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(values)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(values)]
        raise ValueError(
            f"Every array in the `values` of over({name!r}) needs the same, non-empty "
            f"leading axis, but their shapes are {shapes}. Stack the batch's members "
            "along a new first axis, or pass them as a list."
        )
    return Over(name, values)


def refuse_masked(subject: str, tree: PyTree) -> None:
    """NumPy's conversions drop a mask, and would read whatever lies under it."""
    if any(map(np.ma.is_masked, jax.tree.leaves(tree))):
        raise ValueError(
            f"{subject} has masked entries, which have no value. Give them one with "
            "`.filled(value)`, or leave out their rows and columns."
        )


def refuse_lossy(subject: str, tree: PyTree) -> None:
    """JAX also narrows 64-bit integers without a word, and they wrap round."""
    refuse_masked(subject, tree)
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array):
            continue
        if (array := np.asarray(leaf)).dtype.kind in "iu":
            narrow = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
            if (wide := array[(array < narrow.min) | (array > narrow.max)]).size:
                raise ValueError(
                    f"{subject} holds {wide[0]:,}, which does not fit {narrow.dtype}. "
                    'Pass it as a float, or call jax.config.update("jax_enable_x64", '
                    "True)."
                )


def _stack(name: str, members: list[Any]) -> PyTree:
    if not members:
        return np.zeros(0)
    members = [lists_to_arrays(member) for member in members]
    held = hold_modules(members)
    # Modules that differ in a whole number can only have it traced.
    if len(set(map(jax.tree.structure, held))) == 1:
        members = held
    try:
        if not have_same_functions(members):
            raise ValueError
        return jax.tree.map(functools.partial(_stack_leaves, name), *members)
    except LabelError:
        raise
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"The members in the `values` of over({name!r}) differ in shape or "
            "structure. Give them the same shapes and functions, with what differs in "
            "`args`, or run them apart."
        ) from error


def _stack_leaves(name: str, *leaves: Any) -> Any:
    return jnp.stack(leaves) if _needs_jax(leaves) else stack(name, leaves)


def _needs_jax(tree: PyTree) -> bool:
    """Whether `tree` holds something that NumPy cannot."""
    return is_traced(tree) or any(map(is_key, jax.tree.leaves(tree)))


def is_key(leaf: Any) -> bool:
    """Whether `leaf` is an array of typed random keys."""
    return isinstance(leaf, jax.Array) and jnp.issubdtype(
        leaf.dtype, jax.dtypes.prng_key
    )


def is_number_sequence(value: Any) -> bool:
    """Whether `value` is a non-empty plain list or tuple of scalars."""
    return (
        type(value) in (list, tuple)
        and len(value) > 0
        and all(np.isscalar(x) or getattr(x, "shape", None) == () for x in value)
    )


def lists_to_arrays(tree: PyTree) -> PyTree:
    """Read each (nested) list of numbers as one array; other containers stay."""

    def is_array(value: Any) -> bool:
        return type(value) is list and (
            is_number_sequence(value)
            or (all(map(is_array, value)) and len(set(map(len, value))) == 1)
        )

    def convert(value: Any) -> Any:
        if not is_array(value):
            return value
        refuse_masked("A list of numbers", value)
        return jnp.asarray(value) if _needs_jax(value) else np.asarray(value)

    return jax.tree.map(convert, tree, is_leaf=is_array)


def is_over(value: Any) -> bool:
    return isinstance(value, Over)


def map_over(function: Callable[[Any, int], Any], value: Any, rank: int = 0) -> Any:
    """Apply `function(values, number_of_batch_axes)` inside any `over` markers."""
    if isinstance(value, Over):
        return Over(value.name, map_over(function, value.values, rank + 1))
    return function(value, rank)


def member_shape(value: Any) -> tuple[int, ...]:
    """The shape of an array, without the axes that `over` marks."""
    if isinstance(value, Over):
        return member_shape(value.values)[1:]
    return np.shape(value)
