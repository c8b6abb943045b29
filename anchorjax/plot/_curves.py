"""Residuals and merging distances along a run, with bands and bounds."""

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal

import numpy as np
from jax.typing import ArrayLike

from anchorjax.drivers.merging import MergingPaths
from anchorjax.plot import _style
from anchorjax.plot._runs import Results, Runs, Select, by_method

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Bound = ArrayLike | Mapping[str, ArrayLike] | None

# Outside this range the ticks of a logarithmic axis overflow.
_SMALLEST, _LARGEST = 1e-100, 1e100


def residuals(
    results: Results,
    *,
    against: Literal["steps", "calls"] = "steps",
    bound: Bound = None,
    squared: bool = False,
    record: str = "residual",
    by: str | None = None,
    select: Select = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw residuals on log-log axes: a batch as its median, in a band over its range.

    The legend counts the runs that ended as NaN or above 1e100. For a linear rate,
    call `.set_xscale("linear")` on the result.

    Args:
        results: What `run` or `merging_paths` returned, or a dict of `run`'s results.
        against: "steps", or "calls" of the operator.
        bound: A bound at each record to draw dashed, as `ax.theory.bound` gives it, or
            a dict of bounds by method name. For a batch, the largest is drawn.
        squared: Whether to square the record and its bound, as the paper does.
        record: The record to draw; any that holds one number a step.
        by: A batch axis whose members each get their own curve.
        select: A position or a slice for some batch axes, as in `{"start": 0}`.
        ax: The matplotlib axes to draw on; new ones by default.

    Example:
        >>> problem, z0, _ = ax.gallery.rotation()
        >>> trace = ax.run(ax.feg(), problem, z0, num_steps=100)
        >>> bound = ax.theory.bound(ax.feg(), problem, trace.steps, distance=1)
        >>> axes = ax.plot.residuals({"FEG": trace}, against="calls", bound=bound)
        >>> axes.get_legend_handles_labels()[1]
        ['FEG', 'bound']
    """
    if against not in ("steps", "calls"):
        raise ValueError(f'`against` is {against!r}. Pass "steps" or "calls".')
    methods = _with_bounds(by_method(results), record, bound)
    parts = [part for runs in methods for part in runs.selected(select).split(by)]
    xs = [
        runs.steps if against == "steps" else _median(runs.scalars("num_calls"))
        for runs in parts
    ]
    ax = _style.axes(ax)
    styles = itertools.count(_style.first_free_style(ax))
    _draw(ax, list(zip(styles, xs, parts, strict=False)), 2 if squared else 1)
    name = record.replace("_", " ")
    xlabel = "step k" if against == "steps" else "operator calls"
    return _style.finish(ax, xlabel, f"squared {name}" if squared else name)


def distances(
    paths: MergingPaths,
    *,
    to: str | None = None,
    bound: Bound = None,
    select: Select = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each method's squared distance to one of them, on log-log axes.

    A batch is drawn as its median, in a band over its range. Each method keeps the
    style that it has in the other pictures of the same result.

    Args:
        paths: What `merging_paths` returned.
        to: The name of the method to measure from; the last by default.
        bound: What `ax.theory.squared_merging_bound` returned, to draw dashed, or a
            dict of bounds by method name. For a batch, the largest is drawn.
        select: A position or a slice for some batch axes, as in `{"start": 0}`.
        ax: The matplotlib axes to draw on; new ones by default.

    Example:
        >>> problem, z0 = ax.affine([[0, 1], [-1, 0]]), [1, 0]
        >>> alpha = ax.over("step_size", [0.1, 0.2, 0.4])
        >>> methods = {"FEG": ax.feg(alpha), "EG": ax.eg(alpha), "OHM": ax.ohm(alpha)}
        >>> paths = ax.merging_paths(methods, problem, z0, num_steps=100)
        >>> ax.plot.distances(paths).get_legend_handles_labels()[1]
        ['FEG', 'EG']
    """
    if not isinstance(paths, MergingPaths):
        raise TypeError(
            f"`paths` is a {type(paths).__name__}. Pass what ax.merging_paths returned."
        )
    to = paths.names[-1] if to is None else to
    others = [name for name in paths.names if name != to]
    if to not in paths.names or not others:
        raise ValueError(
            f"`to` is {to!r}, and the methods are {paths.names}. Run two or more, and "
            "name one of them."
        )
    methods = [Runs.of(n, paths, {"distance": paths.between(n, to)}) for n in others]
    parts = [runs.selected(select) for runs in _with_bounds(methods, "distance", bound)]
    ax = _style.axes(ax)
    first = _style.first_free_style(ax)
    _draw(ax, [(first + paths.names.index(r.name), r.steps, r) for r in parts], 1)
    return _style.finish(ax, "step k", f"squared distance to {to}")


def _with_bounds(methods: list[Runs], record: str, bound: Bound) -> list[Runs]:
    """Each with the records "value" and, if it has one, "bound" or "shared bound"."""
    names = [runs.name for runs in methods]
    if isinstance(bound, Mapping):
        key, bounds = "bound", bound
        if unknown := [name for name in bounds if name not in names]:
            raise ValueError(f"`bound` names {unknown[0]!r}. Choose from {names}.")
    else:
        key, bounds = "shared bound", {} if bound is None else {names[0]: bound}

    result = []
    for runs in methods:
        records = runs.records | {"value": runs.scalars(record)}
        if runs.name in bounds:
            given, shape = np.asarray(bounds[runs.name], float), records["value"].shape
            try:
                records[key] = np.broadcast_to(given, shape)
            except ValueError:
                raise ValueError(
                    f"`bound` has the shape {given.shape}, and the records {shape}. "
                    "Work it out at the result's `.steps`, with the same batch axes."
                ) from None
        result.append(runs._replace(records=records))
    return result


def _draw(ax: "Axes", curves: list[tuple[int, np.ndarray, Runs]], power: int) -> None:
    """Each curve is a style's number, the abscissae and the runs."""
    for curve in curves:
        _draw_batch(ax, *curve, power)
    for curve in curves:
        _draw_bound(ax, *curve, power)
    # With nothing positive to show, a logarithmic axis has no limits.
    if any(np.isfinite(line.get_ydata()).any() for line in ax.lines):
        ax.set(xscale="log", yscale="log")


def _draw_batch(ax: "Axes", style: int, x: np.ndarray, runs: Runs, power: int) -> None:
    members = _members(runs.records["value"])
    # Runs that blow up would flatten the band, so the legend speaks for them.
    kept, label = members[members[:, -1] < _LARGEST], runs.name
    if blown_up := len(members) - len(kept):
        count = f"{blown_up} of {len(members)} " if len(members) > 1 else ""
        label = f"{label} ({count}blew up)".strip()
    shown = x > 0
    middle = _drawable(_median(members), power)[shown]
    _style.draw_line(ax, style, x[shown], middle, np.log(x[shown]), label)
    if len(kept) > 1:
        # Exact zeros have no place on the axis, so the band ends at the least other.
        low, high = (
            f.reduce(_drawable(kept, power))[shown] for f in (np.fmin, np.fmax)
        )
        colour = _style.colour(style)
        ax.fill_between(x[shown], low, high, color=colour, alpha=0.16, linewidth=0)


def _draw_bound(ax: "Axes", style: int, x: np.ndarray, runs: Runs, power: int) -> None:
    if "bound" in runs.records:
        values, label = runs.records["bound"], f"{runs.name} bound"
        colour = _style.colour(style)
    elif "shared bound" in runs.records:
        values, label, colour = runs.records["shared bound"], "bound", "black"
    else:
        return
    largest = _drawable(_members(values).max(0), power)
    if np.isnan(largest).all():
        label += ": none holds"
    if label in ax.get_legend_handles_labels()[1]:
        label = ""
    ax.plot(x[x > 0], largest[x > 0], "--", color=colour, linewidth=1.2, label=label)


def _members(values: np.ndarray) -> np.ndarray:
    """As [member, record], with NaN ranked above every number."""
    values = values.reshape(-1, values.shape[-1])
    return np.where(np.isnan(values), np.inf, values)


def _median(values: np.ndarray) -> np.ndarray:
    return np.median(_members(values), axis=0)


def _drawable(values: np.ndarray, power: int) -> np.ndarray:
    inside = (values > _SMALLEST ** (1 / power)) & (values < _LARGEST ** (1 / power))
    return np.where(inside, values, np.nan) ** power
