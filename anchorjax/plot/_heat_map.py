"""A heat map of a sweep."""

from typing import TYPE_CHECKING, Any

import numpy as np

from anchorjax.drivers.run import Trace
from anchorjax.plot import _style
from anchorjax.plot._runs import Runs, Select, by_method, has_blown_up

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# About as many labels as fit along an axis.
_TICKS = 10


def sweep(
    trace: Trace,
    *,
    record: str = "residual",
    blow_up: float = 1e3,
    select: Select = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the final residual over two batch axes, or the residual over one and time.

    The first batch axis runs across. Colours are logarithmic and span the runs that
    survive. Cells that blew up are hatched.

    Args:
        trace: What `run` returned, with one or two batch axes left after `select`.
        record: The record to draw; any that holds one positive number a step.
        blow_up: A run has blown up where it is not finite, or is more than this many
            times its first positive value.
        select: A position or a slice for some batch axes, as in `{"start": 0}`.
        ax: The matplotlib axes to draw on; new ones by default.

    Example:
        >>> problem, z0, _ = ax.gallery.rotation()
        >>> method = ax.eg(ax.over("step_size", [0.5, 1.0, 2.0]))
        >>> axes = ax.plot.sweep(ax.run(method, problem, z0, num_steps=20))
        >>> print(axes.collections[0].get_array().mask[-1])
        [False False  True]
    """
    if not isinstance(trace, Trace):
        raise TypeError(
            f"`trace` is a {type(trace).__name__}. Pass what ax.run returned."
        )
    if not blow_up > 1:
        raise ValueError(f"`blow_up` is {blow_up!r}. Pass a factor above 1.")
    runs = by_method(trace)[0].selected(select)
    if len(runs.axes) not in (1, 2):
        raise ValueError(
            f"`trace` has the batch axes {runs.axes}, and a heat map needs one or two. "
            "Sweep with ax.over, or fix the others with `select={name: position}`."
        )
    values = runs.scalars(record)
    values = np.ma.masked_where(has_blown_up(values, blow_up), values)

    x, title = _positions(runs, runs.axes[0]), record.replace("_", " ")
    if len(runs.axes) == 2:
        y, ylabel = _positions(runs, runs.axes[1]), runs.axes[1]
        values, title = values[..., -1], f"{title} after {runs.steps[-1]:,} steps"
    else:
        y, ylabel = runs.steps, "step k"
        if _is_geometric(y[1:]):
            y, values = y[1:], values[:, 1:]
    # A run on its way to blowing up must not use up the colours.
    lasting = (
        values if len(runs.axes) == 2 else values[~np.ma.getmaskarray(values)[:, -1]]
    )
    high = lasting.filled(0).max(initial=0) or values.filled(0).max(initial=0)
    cells = values[np.argsort(x)][:, np.argsort(y)].T

    ax = _style.axes(ax)
    _paint(ax, np.sort(x), np.sort(y), cells, high if high > 0 else 1.0, title)
    _mark_values(ax.xaxis, np.sort(x))
    if len(runs.axes) == 2:
        _mark_values(ax.yaxis, np.sort(y))
    ax.set(xlabel=runs.axes[0].replace("_", " "), ylabel=ylabel.replace("_", " "))
    return ax


def _paint(
    ax: "Axes", x: np.ndarray, y: np.ndarray, cells: Any, high: float, title: str
) -> None:
    from matplotlib.colors import LogNorm
    from matplotlib.patches import Rectangle

    shown = cells.compressed()
    positive = shown[shown > 0]
    # A few cells that happen to hit the solution must not use up the colours.
    floor = np.quantile(np.append(positive, high), 0.02) / 10
    low = min(max(positive.min(initial=high), floor), high / 2)
    mesh = ax.pcolormesh(
        _edges(x),
        _edges(y),
        np.ma.where(cells > 0, cells, low),
        norm=LogNorm(low, high),
        cmap="viridis",
        rasterized=True,
    )
    ax.set_xscale("log" if _is_geometric(x) else "linear")
    ax.set_yscale("log" if _is_geometric(y) else "linear")
    below, above = (shown < low).any(), (shown > high).any()
    extend = ("both" if above else "min") if below else ("max" if above else "neither")
    ax.figure.colorbar(mesh, ax=ax, label=title, extend=extend)
    if np.ma.is_masked(cells):
        # Masked cells are transparent, so this shows through them.
        hatching = Rectangle(
            (0, 0), 1, 1, transform=ax.transAxes, zorder=0, label="blew up"
        )
        hatching.set(facecolor="white", edgecolor="0.45", hatch="xxx", linewidth=0)
        ax.add_artist(hatching)
        ax.legend(handles=[hatching], loc="upper right", fontsize="small", framealpha=1)


def _mark_values(axis: "Axis", values: np.ndarray) -> None:
    """Tick the swept values, unless they are many and even enough to read off."""
    t = np.log(values) if _is_geometric(values) else values.astype(float)
    if len(t) > _TICKS and np.allclose(np.diff(t), t[1] - t[0], rtol=0.05, atol=0):
        return
    kept = [0]
    for index in range(1, len(t)):
        if t[index] - t[kept[-1]] >= (t[-1] - t[0]) / (_TICKS + 2):  # or labels collide
            kept.append(index)
    ticks = values[kept]
    for digits in range(3, 18):
        labels = [f"{tick:.{digits}g}" for tick in ticks]
        if len(set(labels)) == len(labels):
            break
    axis.set_ticks(ticks, labels)
    axis.set_ticks([], minor=True)


def _positions(runs: Runs, axis: str) -> np.ndarray:
    """The swept values, or the members' numbers if those do not tell them apart."""
    numbers = np.arange(runs._length("trace", axis))
    values = runs.coordinates.get(axis, numbers)
    distinct = len(np.unique(values)) == len(values) and np.isfinite(values).all()
    return values if distinct else numbers


def _is_geometric(values: np.ndarray) -> bool:
    """Whether the values are more evenly spaced on a logarithmic axis."""
    if len(values) < 3 or values.min() <= 0:
        return False
    unevenness = lambda gaps: gaps.std() / gaps.mean()
    values = np.sort(values).astype(float)
    return bool(unevenness(np.diff(np.log(values))) < unevenness(np.diff(values)))


def _edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres[0] + np.array([-0.5, 0.5]) * (abs(centres[0]) or 1)
    geometric = _is_geometric(centres)
    t = np.log(centres) if geometric else centres.astype(float)
    padded = np.concatenate([[2 * t[0] - t[1]], t, [2 * t[-1] - t[-2]]])
    edges = (padded[:-1] + padded[1:]) / 2
    if geometric:
        return np.exp(edges)
    # Positive values, such as step sizes, get no negative stretch of axis.
    return np.maximum(edges, 0) if centres[0] > 0 else edges
