"""The drivers' results as labelled NumPy arrays, one for each curve."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from anchorjax.drivers.merging import MergingPaths
from anchorjax.drivers.run import Trace

Results = Trace | MergingPaths | Mapping[str, Trace]
Select = Mapping[str, int | slice] | None


@dataclasses.dataclass(frozen=True)
class Runs:
    """One method's batch. Each leaf of `records` is [*axes, record, ...]."""

    name: str
    steps: np.ndarray
    records: dict[str, Any]
    axes: tuple[str, ...]
    coordinates: dict[str, np.ndarray]

    @classmethod
    def of(cls, name: str, result: Trace | MergingPaths, records: Any) -> "Runs":
        records, coordinates = jax.tree.map(
            np.asarray, (records, result.coordinates or {})
        )
        return cls(name, np.asarray(result.steps), records, result.axes, coordinates)

    def vectors(self, record: str) -> np.ndarray:
        """A record's leaves side by side, as [*axes, record, entry]."""
        if record not in self.records:
            cure = f'Pass record=("residual", "{record}") to the driver.'
            if record == "num_calls":
                cure = "Count them in a field `num_calls` of the method's state."
            raise ValueError(
                f"{record!r} was not recorded; the records are {tuple(self.records)}. "
                + cure
            )
        rank = len(self.axes) + 1
        leaves = jax.tree.leaves(self.records[record])
        flat = [leaf.reshape(*leaf.shape[:rank], -1) for leaf in leaves]
        return np.concatenate(flat, axis=-1, dtype=float)

    def scalars(self, record: str) -> np.ndarray:
        """A record of one number a step, as [*axes, record]."""
        values = self.vectors(record)
        if values.shape[-1] != 1:
            raise ValueError(
                f"`record` names {record!r}, which holds {values.shape[-1]} numbers a "
                "step. Name a record that holds one."
            )
        return values[..., 0]

    def length(self, argument: str, axis: str) -> int:
        if axis not in self.axes:
            raise ValueError(
                f"`{argument}` names {axis!r}, but the batch axes are {self.axes}. Use "
                "a name that was given to ax.over."
            )
        return jax.tree.leaves(self.records)[0].shape[self.axes.index(axis)]

    def selected(self, select: Select) -> "Runs":
        runs = self
        for axis, index in (select or {}).items():
            length = runs.length("select", axis)
            is_position = isinstance(index, int | np.integer)
            if not (
                -length <= index < length  # type: ignore[operator]
                if is_position
                else isinstance(index, slice) and range(length)[index]
            ):
                raise ValueError(
                    f"`select` gives {index!r} for {axis!r}, which has {length} "
                    "members. Give a member's position, or a slice of positions."
                )
            runs = runs._indexed(axis, index)
        return runs

    def split(self, by: str | None) -> list["Runs"]:
        """One labelled batch for each position along the axis `by`."""
        if by is None:
            return [self]
        parts = []
        for index in range(self.length("by", by)):
            value = self.coordinates[by][index] if by in self.coordinates else index
            name = ", ".join(filter(None, [self.name, f"{by} = {value:.3g}"]))
            parts.append(dataclasses.replace(self._indexed(by, index), name=name))
        return parts

    def _indexed(self, axis: str, index: int | slice) -> "Runs":
        where = (slice(None),) * self.axes.index(axis) + (index,)
        kept = tuple(a for a in self.axes if a != axis or isinstance(index, slice))
        coordinates = {
            name: values[index] if name == axis else values
            for name, values in self.coordinates.items()
            if name in kept
        }
        records = jax.tree.map(lambda leaf: leaf[where], self.records)
        return Runs(self.name, self.steps, records, kept, coordinates)


def by_method(results: Results) -> list[Runs]:
    if isinstance(results, Trace):
        return [Runs.of("", results, results.records)]
    if isinstance(results, MergingPaths):
        whole = Runs.of("", results, results.records)
        methods = dataclasses.replace(whole, axes=(*whole.axes, " method"))
        return [
            dataclasses.replace(methods._indexed(" method", index), name=name)
            for index, name in enumerate(results.names)
        ]
    is_table = isinstance(results, Mapping) and len(results) > 0
    if not is_table or not all(isinstance(x, Trace) for x in results.values()):
        raise TypeError(
            f"`results` is a {type(results).__name__}. Pass what ax.run or "
            'ax.merging_paths returned, or named runs such as {"FEG": trace}.'
        )
    return [Runs.of(name, trace, trace.records) for name, trace in results.items()]
