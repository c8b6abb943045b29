"""Paths in the plane."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from anchorjax._pytree import PyTree
from anchorjax.plot import _style
from anchorjax.plot._runs import Results, Select, by_method, curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Beyond this, matplotlib's own arithmetic on the view's limits overflows.
_FARTHEST = 1e100


def paths(
    results: Results,
    *,
    entries: tuple[int, int] = (0, 1),
    solution: PyTree = None,
    record: str = "z",
    by: str | None = None,
    select: Select = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the iterates in the plane, one line for each method and batch member.

    Args:
        results: What `run` or `merging_paths` returned with "z" in `record`, or a dict
            of `run`'s results by name.
        entries: Which two entries of z to draw, counting through its leaves in order.
        solution: A point shaped like z, to mark with a star.
        record: The record that holds the points.
        by: A batch axis whose members each get their own style and label.
        select: A position or a slice for some batch axes, as in `{"start": 0}`.
        ax: The matplotlib axes to draw on; new ones by default.

    Example:
        >>> problem, z0, solution = ax.gallery.rotation()
        >>> trace = ax.run(ax.feg(0.3), problem, z0, num_steps=50, record="z")
        >>> ax.plot.paths(trace, solution=solution).lines[0].get_xydata().shape
        (51, 2)
    """
    lines = [
        (part.name, _plane(part.vectors(record), entries, record))
        for part in curves(by_method(results), select, by)
    ]
    ax = _style.axes(ax)
    first_style = _style.first_free_style(ax)
    for index, (name, points) in enumerate(lines, first_style):
        for member, path in enumerate(points.reshape(-1, *points.shape[-2:])):
            x, y = np.where(np.abs(path) < _FARTHEST, path, np.nan).T
            _style.draw_line(
                ax, index, x, y, _arc_length(x, y), None if member else name
            )

    starts = np.concatenate([points[..., 0, :].reshape(-1, 2) for _, points in lines])
    label = None if first_style else "start"
    x, y = starts.T
    ax.scatter(x, y, s=28, c="white", edgecolors="black", zorder=4, label=label)
    if solution is not None:
        flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(solution)])
        x, y = _plane(flat, entries, "solution")
        ax.scatter(x, y, s=110, c="black", marker="*", zorder=4, label="solution")
    return _style.finish(ax, f"{record}[{entries[0]}]", f"{record}[{entries[1]}]")


def _arc_length(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """With each direction scaled to its own travel, roughly as the axes will be."""
    moves = (np.nan_to_num(np.abs(np.diff(t, prepend=t[0]))) for t in (x, y))
    return np.cumsum(np.hypot(*(move / (move.sum() or 1) for move in moves)))


def _plane(points: np.ndarray, entries: tuple[int, int], name: str) -> np.ndarray:
    size = points.shape[-1]
    if np.shape(entries) != (2,) or any(i not in range(-size, size) for i in entries):
        raise ValueError(
            f"`entries` is {entries!r}, and {name} has {size} of them. Give two "
            "positions within it."
        )
    return points[..., list(entries)]
