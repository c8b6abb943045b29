"""What the pictures share: the axes, the palette and the legend."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette for colour-blind readers, without its faint yellow. Its length
# shares no factor with the number of markers, so the pairs do not soon repeat.
_COLOURS = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#222222", "#56B4E9", "#D55E00"
_MARKERS = "os^DvPX*"
_MARKERS_A_LINE = 3
_TAG = "anchorjax-style-"


def axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Drawing needs matplotlib, which the `plot` extra brings: "
            'pip install "anchorjax[plot]", or pip install matplotlib.'
        ) from error
    return pyplot.subplots(figsize=(6, 4), layout="constrained")[1]


def first_free_style(ax: "Axes") -> int:
    """So that a second call on the same axes does not repeat the first one's styles."""
    tags = (line.get_gid() or "" for line in ax.lines)
    used = [int(tag.split("-")[2]) for tag in tags if tag.startswith(_TAG)]
    return max(used, default=-1) + 1


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def draw_line(
    ax: "Axes",
    index: int,
    x: np.ndarray,
    y: np.ndarray,
    progress: np.ndarray,
    label: str | None,
    *,
    fit: bool = True,
) -> None:
    """The markers are evenly spaced in `progress`, which rises along the line.

    Without `fit`, the vertical axis does not grow to hold the line.
    """
    # Merged paths hide one another, so their markers take turns.
    turn = (0.3 + 0.4 * index + 0.05 * (index // 5)) % 1
    fractions = (turn + np.arange(_MARKERS_A_LINE)) / _MARKERS_A_LINE
    visible = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    if visible.size:
        along = progress[visible]
        targets = along[0] + fractions * (along[-1] - along[0])
        visible = visible[np.abs(along[:, None] - targets).argmin(axis=0)]
    (line,) = ax.plot(
        x,
        y if fit else np.full_like(y, np.nan),
        label=label,
        color=colour(index),
        linewidth=1.5,
        marker=_MARKERS[index % len(_MARKERS)],
        markevery=visible,
        markersize=6.5,
        markeredgecolor="white",
        markeredgewidth=0.6,
        gid=f"{_TAG}{index}-{len(ax.lines)}",
    )
    if not fit:
        # Unlike set_ylim, this leaves the axes free to grow for later drawings.
        line.set_ydata(y)
        ax.update_datalim(np.column_stack([x, y]), updatey=False)


def finish(ax: "Axes", xlabel: str, ylabel: str) -> "Axes":
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.grid(color="0.92", linewidth=0.8)
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="best", fontsize="small", edgecolor="none", framealpha=0.85)
    return ax
