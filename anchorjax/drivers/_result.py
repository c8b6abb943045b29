"""What the drivers' results share: named batch axes and conversion to xarray."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from anchorjax._pytree import Node, PyTree, static

if TYPE_CHECKING:
    import xarray


class Result(Node, kw_only=True):
    axes: tuple[str, ...] = static(default=())
    coordinates: dict[str, jax.Array] | None = None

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
            for path, leaf in jax.tree.leaves_with_path(tree):
                suffix = jax.tree_util.keystr(path, simple=True, separator="_")
                label = f"{name}_{suffix}" if suffix else name
                label = f"{label}_record" if label in self.axes else label
                named = (*self.axes, *dimensions)
                rest = (f"{label}_dim_{i}" for i in range(leaf.ndim - len(named)))
                arrays[label] = (*named, *rest), np.asarray(leaf)
        coordinates |= self.coordinates or {}
        return xarray.Dataset(
            arrays, {k: np.asarray(v) for k, v in coordinates.items()}
        )


def recorded(result: Result, name: str) -> PyTree:
    """`__getattr__` for a result whose records appear as attributes."""
    records = vars(result).get("records", {})
    if name not in records:
        raise AttributeError(
            f"{name!r} was not recorded; the records are {tuple(records)}. List it in "
            "`record=`, or read the final one from `.state`."
        )
    return records[name]
