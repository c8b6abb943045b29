"""What the drivers' results share: named batch axes and conversion to xarray."""

import dataclasses
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np

from anchorjax._over import is_key
from anchorjax._pytree import Node, PyTree, static

if TYPE_CHECKING:
    import xarray


class Result(Node, kw_only=True):
    axes: tuple[str, ...] = static(default=())
    coordinates: dict[str, Any] = dataclasses.field(default_factory=dict)

    def select(self, **positions: Any) -> Self:
        """Part of the batch, by a position or a slice along named axes."""
        result = self
        for axis, index in positions.items():
            result = result._indexed(axis, index)
        return result

    def _split(self) -> tuple[Self, dict[str, Any]]:
        """The fields that lead with the batch axes, and those that members share."""
        shared = {k: v for k, v in vars(self).items() if k in ("steps", "coordinates")}
        return self._replace(**dict.fromkeys(shared)), shared

    def _length(self, argument: str, axis: str) -> int:
        if axis not in self.axes:
            raise ValueError(
                f"`{argument}` names {axis!r}, but the batch axes are {self.axes}. Use "
                "a name that was given to ax.over."
            )
        return jax.tree.leaves(self._split()[0])[0].shape[self.axes.index(axis)]

    def _indexed(self, axis: str, index: Any) -> Self:
        length, (batched, shared) = self._length("select", axis), self._split()
        try:  # a JAX array would clamp an index that is out of range
            if range(length)[index] == range(0):
                raise IndexError
        except (IndexError, TypeError):
            raise ValueError(
                f"`select` gives {index!r} for {axis!r}, which has {length} members. "
                "Give a member's position, or a slice of positions."
            ) from None

        axes = tuple(a for a in self.axes if a != axis or isinstance(index, slice))
        shared["coordinates"] = {
            name: values[index] if name == axis else values
            for name, values in self.coordinates.items()
            if name in axes
        }
        where = (slice(None),) * self.axes.index(axis) + (index,)
        return jax.tree.map(lambda x: x[where], batched)._replace(axes=axes, **shared)

    def _dataset(
        self, variables: dict[str, tuple[tuple[str, ...], PyTree]], **coordinates: Any
    ) -> "xarray.Dataset":
        """`variables` maps a name to its own dimensions and its values."""
        try:
            import xarray
        except ImportError as error:
            raise ImportError("`to_xarray` needs xarray: pip install xarray") from error

        arrays = {}
        for name, (dimensions, tree) in variables.items():
            for path, leaf in jax.tree.leaves_with_path(as_numpy(tree)):
                suffix = jax.tree_util.keystr(path, simple=True, separator="_")
                label = f"{name}_{suffix}" if suffix else name
                label = f"{label}_record" if label in self.axes else label
                named = (*self.axes, *dimensions)
                rest = (f"{label}_dim_{i}" for i in range(leaf.ndim - len(named)))
                arrays[label] = (*named, *rest), leaf
        coordinates |= self.coordinates
        return xarray.Dataset(
            arrays, {k: np.asarray(v) for k, v in coordinates.items()}
        )


def as_numpy(tree: PyTree) -> PyTree:
    """With each typed random key as its integers, which NumPy can hold."""
    convert = lambda x: np.asarray(jax.random.key_data(x) if is_key(x) else x)
    return jax.tree.map(convert, tree)


def recorded(result: Result, name: str) -> PyTree:
    """`__getattr__` for a result whose records appear as attributes."""
    records = vars(result).get("records", {})
    if name not in records:
        raise AttributeError(
            f"{name!r} was not recorded; the records are {tuple(records)}. List it in "
            "`record=`, or read the final one from `.state`."
        )
    return records[name]
