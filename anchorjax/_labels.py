"""The labels of pandas data: reading them, matching them, and giving them back.

Labels are no part of any pytree. So new ones never force a compilation, and a compiled
program cannot hand back old ones.
"""

import sys
from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

Index: TypeAlias = Any  # a pandas Index, or None for an axis without labels
Holder = TypeVar("Holder")


class LabelError(ValueError):
    """Two arguments label one axis differently."""


class _Labelled(np.ndarray):
    """An array that has kept a table's labels. Arrays derived from it have none."""

    axes: Sequence[Index] = ()


def axes_of(value: Any) -> Sequence[Index]:
    """The labels along each axis; empty if `value` has none."""
    data_array: Any = getattr(sys.modules.get("xarray"), "DataArray", ())
    if isinstance(value, data_array):
        return [value.indexes.get(dimension) for dimension in value.dims]
    pandas = sys.modules.get("pandas")  # if nobody imported it, this is not a table
    tables = (pandas.Series, pandas.DataFrame) if pandas else ()
    labelled: Any = _Labelled, *tables
    return value.axes if isinstance(value, labelled) else ()


def is_missing(value: Any) -> bool:
    """Whether `value` is None, NaN or pd.NA."""
    absent = getattr(sys.modules.get("pandas"), "NA", None)
    nan = isinstance(value, float | np.floating) and np.isnan(value)
    return value is None or value is absent or bool(nan)


def as_labelled(value: Any, axes: Sequence[Index] = ()) -> np.ndarray:
    """`value` as an array that keeps its labels, or takes the given ones."""
    array, axes = np.asarray(value), axes or axes_of(value)
    if any(index is not None for index in axes):
        array = array.view(_Labelled)
        array.axes = axes  # type: ignore[attr-defined]
    return array


def matching(names: tuple[str, str], known: Index, index: Index) -> np.ndarray | None:
    """Where each of the labels `known` is in `index`; None if their order stands.

    pandas numbers an axis that was given no labels, so those conflict with nothing.
    """
    if index.equals(known):
        return None
    if index.is_unique and known.is_unique and len(index) == len(known):
        order = index.get_indexer(known) if index.nlevels == known.nlevels else [-1]
        if np.min(order) >= 0:
            return np.asarray(order)
    if is_numbering(index) or is_numbering(known):
        return None
    odd = [*(set(known) ^ set(index))]
    fault = f"only one has {min(odd, key=repr)!r}" if odd else "some are repeated"
    raise LabelError(
        f"The labels of {names[1]} do not match those of {names[0]}: {fault}. Give "
        "both the same labels with `.reindex`, or pass `.to_numpy()` to go by position."
    )


def is_numbering(index: Index) -> bool:
    return index.dtype.kind == "i" and np.array_equal(index, np.arange(len(index)))


def in_order(
    name: str, value: Any, keys: Sequence[Any], seen: dict[Any, tuple[str, Index]]
) -> Any:
    """`value`, with each axis in the order of the labels first `seen` for its key.

    The key None skips an axis. Labels that are new are added to `seen`.
    """
    for axis, (key, index) in enumerate(zip(keys, axes_of(value), strict=False)):
        if key is None or index is None:
            continue
        source, known = seen.setdefault(key, (name, index))
        if (order := matching((source, name), known, index)) is not None:
            axes = [known if i == axis else x for i, x in enumerate(axes_of(value))]
            value = as_labelled(np.asarray(value).take(order, axis), axes)
        elif is_numbering(known) and len(known) == len(index):
            seen[key] = name, index
    return value


def stack(name: str, members: Sequence[Any]) -> np.ndarray:
    """`np.stack`, with every member in the order of the first that has labels."""
    if not any(map(axes_of, members)):
        return np.stack(members)
    seen: dict[Any, tuple[str, Index]] = {}
    keys = range(np.ndim(members[0]))
    array = np.stack(
        [
            in_order(f"member {i} of `{name}`", x, keys, seen)
            for i, x in enumerate(members)
        ]
    )
    return as_labelled(array, [None, *(seen.get(k, (name, None))[1] for k in keys)])


def remember(holder: Holder, labels: dict[Any, Index]) -> Holder:
    """Note, on a problem or a solution, the labels of the solution's fields."""
    if labels := {key: index for key, index in labels.items() if index is not None}:
        vars(holder)["_labels"] = labels
    return holder


def recall(holder: Any) -> dict[Any, Index]:
    return getattr(holder, "__dict__", {}).get("_labels", {})


def to_pandas(
    name: str, array: np.ndarray, members: list[tuple[Any, Any]], labels: Index
) -> Any:
    """A series or, given each batch axis's name and values, a table."""
    import pandas as pd

    if not members:
        return pd.Series(array, labels, name=name, copy=True)
    names, values = zip(*members, strict=True)
    rows = pd.MultiIndex.from_product([np.asarray(v) for v in values], names=names)
    rows = rows if len(names) > 1 else rows.get_level_values(0)
    return pd.DataFrame(
        array.reshape(len(rows), array.shape[-1]), rows, labels, copy=True
    )
