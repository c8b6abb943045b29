"""Puts the labelled arguments of a matrix form, and its start, in one order."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from anchorjax._labels import (
    Index,
    axes_of,
    in_order,
    is_numbering,
    matching,
    recall,
    stack,
)
from anchorjax._over import Over, is_over


class Alignment:
    """The labels met so far, each under the name of the solution's field that has them.

    The first argument to label an axis fixes its order, and so that of the arguments
    without labels. A batch axis has the key ("over", its name).
    """

    def __init__(self) -> None:
        self.seen: dict[Any, tuple[str, Index]] = {}

    @property
    def labels(self) -> dict[Any, Index]:
        return {key: index for key, (_, index) in self.seen.items()}

    def matrix(self, name: str, value: Any, rows: str, columns: str) -> Any:
        if type(value) in (list, tuple) and any(map(axes_of, value)):
            value = stack(name, value)
        return self._aligned(name, value, lambda s: (rows, columns) * (len(s) == 2))

    def vector(self, name: str, value: Any, key: str) -> Any:
        """A table with a single row or column is a vector too."""
        keys = lambda s: [
            key if n == np.prod(s) > 1 or len(s) == 1 else None for n in s
        ]
        return self._aligned(name, value, keys)

    def pairs(self, name: str, value: Any, key: str) -> Any:
        """A table of two columns; or, inside `over`, a tuple of two vectors."""
        if is_over(value) and type(value.values) is tuple:
            sides = (self.vector(name, Over(value.name, x), key) for x in value.values)
            return Over(value.name, tuple(side.values for side in sides))
        keys = lambda s: (key,) * (len(s) == 2 and s[0] > 1 and s[1] == 2)
        return self._aligned(name, value, keys)

    def covers(self, key: str, axes: Sequence[Index]) -> bool:
        """Whether `axes` are those of a vector with the labels of `key`."""
        known = self.labels.get(key)
        if len(axes) != 1 or known is None or is_numbering(axes[0]):
            return False
        return set(axes[0]) == set(known)

    def pairing(self, name: str, rows: str, columns: str) -> np.ndarray | None:
        """The order that pairs each row with its column, if they share labels."""
        first, second = self.labels.get(columns), self.labels.get(rows)
        if first is None or second is None or set(first).isdisjoint(second):
            return None
        return matching((f"the columns of `{name}`", "its rows"), first, second)

    def _aligned(
        self, name: str, value: Any, keys: Callable[..., Sequence], batch: tuple = ()
    ) -> Any:
        """`keys` names the axes of one member, given its shape."""
        if is_over(value):
            batch = *batch, ("over", value.name)
            return Over(value.name, self._aligned(name, value.values, keys, batch))
        if not axes_of(value):
            return value
        own = keys(value.shape[len(batch) :])
        return in_order(f"`{name}`", value, (*batch, *own), self.seen)


def aligned_start(problem: Any, z0: Any) -> Any:
    """`z0` in the order of the problem's labels."""
    if not (labels := recall(problem)):
        return z0
    align = Alignment()
    align.seen = {key: ("the problem", index) for key, index in labels.items()}

    def visit(start: Any, key: str, batch: tuple) -> Any:
        if is_over(start):
            batch = *batch, ("over", start.name)
            return Over(start.name, visit(start.values, key, batch))
        if type(start) in (tuple, list) and len(start) == 2 and key != "z":
            x, y = start
            return type(start)((visit(x, "x", batch), visit(y, "y", batch)))
        return align._aligned("z0", start, lambda s: (key,) * (len(s) == 1), batch)

    return visit(z0, "z" if "z" in labels else "x", ())
