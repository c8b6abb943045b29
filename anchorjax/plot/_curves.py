"""Residuals and merging distances along a run, with bands and bounds."""

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal

import numpy as np
from jax.typing import ArrayLike

from anchorjax.drivers.merging import MergingPaths
from anchorjax.plot import _style
from anchorjax.plot._runs import Results, Runs, Select, by_method, curves, has_blown_up

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Bound = ArrayLike | Mapping[str, ArrayLike] | None

# Outside this range the ticks of a logarithmic axis overflow.
_SMALLEST, _LARGEST = 1e-100, 1e100
# A residual that grows by this factor has blown up, as in `sweep` by default.
_GROWTH = 1e3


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

    The legend counts the runs that blew up: they ended as NaN, above 1e100, or with
    over 1000 times their first residual. The vertical axis fits the others. For a
    linear rate, call `.set_xscale("linear")` on the result.

    Args:
        results: What `run` or `merging_paths` returned, or a dict of `run`'s results.
        against: "steps", or "calls" of the operator.
        bound: A bound at each record to draw dashed, as `ax.theory.bound` gives it, or
            a dict of bounds by method name. For a batch, the largest that holds.
        squared: Whether to square the record and its bound, as the paper does.
        record: The record to draw; any that holds one number a step.
        by: A batch axis whose members each get their own curve and bound. A
            method without that axis is drawn once.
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
    parts = _own_bounds(curves(methods, select, by))
    xs = [
        runs.steps if against == "steps" else _median(runs.scalars("num_calls"))
        for runs in parts
    ]
    ax = _style.axes(ax)
    styles = itertools.count(_style.first_free_style(ax))
    # Other records, such as counts and distances between paths, may rightly grow.
    growth = _GROWTH if record == "residual" else None
    _draw(ax, list(zip(styles, xs, parts, strict=False)), 2 if squared else 1, growth)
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
            dict of bounds by method name. For a batch, the largest that holds.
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
    elif bound is None:
        key, bounds = "bound", {}
    else:
        # A swept bound belongs to the first method with as many axes.
        owner = next(
            (r for r in methods if len(r.axes) + 1 >= np.ndim(bound)), methods[0]
        )
        key, bounds = "shared bound", {owner.name: bound}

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


def _own_bounds(parts: list[Runs]) -> list[Runs]:
    """A shared bound that differs between the curves becomes each curve's own."""
    shared = [r.records["shared bound"] for r in parts if "shared bound" in r.records]
    if all(np.array_equal(each, shared[0], equal_nan=True) for each in shared):
        return parts
    own = lambda name: "bound" if name == "shared bound" else name
    return [
        r._replace(records={own(k): v for k, v in r.records.items()}) for r in parts
    ]


def _draw(
    ax: "Axes",
    batches: list[tuple[int, np.ndarray, Runs]],
    power: int,
    growth: float | None = None,
) -> None:
    """Each batch is a style's number, the abscissae and the runs."""
    alive = [_survivors(runs, growth) for _, _, runs in batches]
    # Curves that blow up get the vertical axis only if no median or band needs it.
    needed = ax.has_data() or any(each.mean() > 0.5 or each.sum() > 1 for each in alive)
    for batch, each in zip(batches, alive, strict=True):
        _draw_batch(ax, *batch, power, each, fit=each.mean() > 0.5 or not needed)
    for batch in batches:
        _draw_bound(ax, *batch, power)
    # With nothing positive to show, a logarithmic axis has no limits.
    if any(np.isfinite(line.get_ydata()).any() for line in ax.lines):
        ax.set(xscale="log", yscale="log")


def _survivors(runs: Runs, growth: float | None) -> np.ndarray:
    members = _members(runs.records["value"])
    alive = members[:, -1] < _LARGEST
    return alive if growth is None else alive & ~has_blown_up(members, growth)[:, -1]


def _draw_batch(
    ax: "Axes",
    style: int,
    x: np.ndarray,
    runs: Runs,
    power: int,
    alive: np.ndarray,
    *,
    fit: bool,
) -> None:
    members = _members(runs.records["value"])
    # Runs that blow up would flatten the band, so the legend speaks for them.
    kept, label = members[alive], runs.name
    if blown_up := len(members) - len(kept):
        if len(members) > 1:
            label = f"{label or 'median'} ({blown_up} of {len(members)} blew up)"
        else:
            label = f"{label or 'run'} (blew up)"
    shown = x > 0
    middle = _drawable(_median(members), power)[shown]
    _style.draw_line(ax, style, x[shown], middle, np.log(x[shown]), label, fit=fit)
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
    members = _members(values)
    held = members[np.isfinite(members).any(axis=1)]
    largest = _drawable(held.max(0, initial=0), power)
    if not len(held):
        label += ": none holds"
    elif len(held) < len(members):
        label += f" (holds for {len(held)} of {len(members)})"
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
