"""The drivers' results as labelled NumPy arrays, one for each curve."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from anchorjax._pytree import static
from anchorjax.drivers._result import Result, as_numpy
from anchorjax.drivers.merging import MergingPaths
from anchorjax.drivers.run import Trace

Results = Trace | MergingPaths | Mapping[str, Trace]
Select = Mapping[str, int | slice] | None


class Runs(Result):
    """One method's batch. Each leaf of `records` is [*axes, record, ...]."""

    name: str = static()
    steps: np.ndarray
    records: dict[str, Any]

    @classmethod
    def of(cls, name: str, result: Trace | MergingPaths, records: Any) -> "Runs":
        records, coordinates = as_numpy((records, result.coordinates))
        steps = np.asarray(result.steps)
        return cls(name, steps, records, axes=result.axes, coordinates=coordinates)

    def vectors(self, record: str) -> np.ndarray:
        """A record's leaves side by side, as [*axes, record, entry]."""
        if record not in self.records:
            names = (*(name for name in self.records if name != "num_calls"), record)
            cure = f"Add it to the driver's `record`, as in record={names}."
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

    def selected(self, select: Select) -> "Runs":
        return self.select(**select or {})

    def split(self, by: str | None) -> list["Runs"]:
        """One labelled batch for each position along the axis `by`."""
        if by is None:
            return [self]
        parts = []
        for index in range(self._length("by", by)):
            value = self.coordinates[by][index] if by in self.coordinates else index
            name = ", ".join(filter(None, [self.name, f"{by} = {value:.3g}"]))
            parts.append(self._indexed(by, index)._replace(name=name))
        return parts


def curves(methods: list[Runs], select: Select, by: str | None) -> list[Runs]:
    """Select, then split. A method without an axis that another has is left whole."""

    def applies(axis: str | None, runs: Runs) -> bool:
        # An axis that no method has is passed on, to be refused.
        return axis in runs.axes or all(axis not in other.axes for other in methods)

    methods = [
        runs.selected({k: v for k, v in (select or {}).items() if applies(k, runs)})
        for runs in methods
    ]
    return [
        p for runs in methods for p in runs.split(by if applies(by, runs) else None)
    ]


def has_blown_up(values: np.ndarray, factor: float) -> np.ndarray:
    """Where [..., record] is not finite, or over `factor` times its first positive."""
    first = np.take_along_axis(values, np.argmax(values > 0, -1, keepdims=True), -1)
    return ~np.isfinite(values) | (values / factor > first)


def by_method(results: Results) -> list[Runs]:
    if isinstance(results, Trace):
        return [Runs.of("", results, results.records)]
    if isinstance(results, MergingPaths):
        whole = Runs.of("", results, results.records)
        methods = whole._replace(axes=(*whole.axes, " method"))
        return [
            methods._indexed(" method", index)._replace(name=name)
            for index, name in enumerate(results.names)
        ]
    is_table = isinstance(results, Mapping) and len(results) > 0
    if not is_table or not all(isinstance(x, Trace) for x in results.values()):
        raise TypeError(
            f"`results` is a {type(results).__name__}. Pass what ax.run or "
            'ax.merging_paths returned, or named runs such as {"FEG": trace}.'
        )
    return [Runs.of(name, trace, trace.records) for name, trace in results.items()]
