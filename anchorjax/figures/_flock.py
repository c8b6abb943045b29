"""`anchorjax flock`: which methods merge, in the worst case and on a family of runs."""

import contextlib
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import anchorjax as ax
from anchorjax.figures import _output
from anchorjax.figures._families import RECORDS, Family

# Each flag's word, with the method's name in the paper and its constructor.
METHODS: dict[str, tuple[str, Callable[[Any], ax.Method]]] = {
    "eag": ("EAG", ax.eag),
    "feg": ("FEG", ax.feg),
    "aps": ("APS", ax.aps),
    "arg": ("ARG", ax.arg),
    "ohm": ("OHM", ax.ohm),
    "sm_eag": ("SM-EAG+", ax.sm_eag),
    "oc_halpern": ("OC-Halpern", ax.oc_halpern),
    "apg": ("APG*", ax.apg),
    "ohm_drs": ("OHM-DRS", ax.ohm_drs),
    "fast_ogda": ("Fast OGDA", ax.fast_ogda),
    "fast_km": ("Fast KM", ax.fast_km),
}
CONTROLS: dict[str, tuple[str, Callable[[Any], ax.Method]]] = {
    "eg": ("EG (no anchor)", ax.eg),
    "og": ("OG (no anchor)", ax.og),
    "gda": ("GDA (no anchor)", ax.gda),
}
_WITH_PROX = "feg", "aps", "arg", "apg", "ohm_drs"
_STARTS_DRAWN = 4
_BLOWN_UP = 1e100  # as in the picture's legend


def flock(
    family: Family,
    methods: Sequence[str] | None,
    control: str,
    step_sizes: Sequence[float],
    num_steps: int,
    folder: Path,
) -> None:
    """Run, print and draw. The step sizes are in units of 1/L."""
    methods = _suitable(methods, family.problems[0])
    lipschitz = max(float(problem.lipschitz) for problem in family.problems)
    alpha = ax.over("step_size", np.sort(step_sizes) / lipschitz)
    chosen = [*(METHODS[word] for word in methods), CONTROLS[control]]
    named = {name: method(alpha) for name, method in chosen}
    problems = ax.over("problem", family.problems)
    starts = ax.over("start", family.starts)

    counts = len(family.problems), len(family.starts), len(step_sizes)
    print(
        "{} x {} x {} runs (problems, starts, step sizes)".format(*counts),
        f"of {len(named)} methods, {num_steps:,} steps each, in one compiled call",
        flush=True,
    )
    worst = _worst_case(dict(chosen), max(step_sizes))
    solutions = family.solutions and ax.over("problem", family.solutions)
    paths = ax.merging_paths(
        named,
        problems,
        starts,
        num_steps=num_steps,
        every=ax.log_spaced(RECORDS),
        record={"plane": _plane},
        solution=solutions,
        progress=_output.show_progress(),
    )
    print("\n2. Do their paths merge on these problems, before they converge?")
    print(paths.verdict(to=paths.names[-2]))
    _print_pairs(paths)
    if not _output.can_draw():
        print(f"No picture was saved. For that, {_output.GET_MATPLOTLIB}.")
        return
    bound = None
    if solutions is not None:
        ends = {"z0": starts, "solution": solutions}
        bound = _tightest_bound(named, problems, paths.steps, ends)
    _draw(paths, bound, folder / "flock.png")
    _draw_worst(worst, folder / "worst-case.png")


def _worst_case(methods: dict[str, Callable], step_size: float) -> ax.WorstMerging:
    """It is the same for any problem, and takes the steps that its verdict needs."""
    print(f"\n1. Which methods flock, at the step size {step_size:g}/L?")
    num_steps = round(10 / np.clip(step_size, 0.01, 0.1) ** 2)
    named = {name: method(step_size) for name, method in methods.items()}
    worst = ax.worst_merging(named, num_steps=num_steps)
    print(worst.verdict(to=worst.names[-2]), flush=True)
    return worst


def _suitable(methods: Sequence[str] | None, problem: ax.Problem) -> Sequence[str]:
    if problem.prox is None:
        return methods or ["eag", "feg", "aps", "ohm"]
    if unsuitable := [word for word in methods or () if word not in _WITH_PROX]:
        raise ValueError(
            f"--methods lists {unsuitable[0]}, which cannot handle this problem's "
            f"constraints. Choose from {', '.join(_WITH_PROX)}."
        )
    return methods or ["apg", "ohm_drs"]


def _plane(problem: ax.Problem, state: Any) -> jax.Array:
    """Two entries of z, so that no whole path is stored: x_1 and y_1 for a pair."""
    if isinstance(state.z, tuple):
        return jnp.stack([player.ravel()[0] for player in state.z])
    return jnp.append(state.z, 0)[:2]


def _print_pairs(paths: ax.MergingPaths) -> None:
    *anchored, control = paths.names
    rows, blown_up = [], False
    for first, second in [
        *itertools.combinations(anchored, 2),
        (control, anchored[-1]),
    ]:
        final = np.asarray(paths.between(first, second))[..., -1].ravel()
        finite = final < _BLOWN_UP
        exponents = np.asarray(paths.exponent(first, second)).ravel()[finite]
        exponents = exponents[np.isfinite(exponents)]
        row = [f"{first} - {second}", "-", "-", "-", "-", f"{np.sum(~finite)}"]
        if finite.any():
            row[1:3] = (f"{f(final[finite]):.1e}" for f in (np.median, np.max))
        if exponents.size:
            row[3:5] = (f"{f(exponents):+.2f}" for f in (np.median, np.max))
        rows.append(row)
        blown_up |= not finite.all()
    header = ["pair", "squared distance", "worst", "exponent", "worst", "runs blown up"]
    shown = slice(None if blown_up else -1)
    print("\nEach pair, on these problems:")
    _output.print_table(header[shown], (row[shown] for row in rows))
    print(
        "\nMedian and worst over the runs: the squared distance at the last step, and\n"
        "the p that fits it to k^p over the last decade of steps, or - at rounding\n"
        "level. This p is no verdict: paths that only share a limit can have p = -2."
    )


def _tightest_bound(
    methods: dict[str, ax.Method], problem: ax.Problem, steps: jax.Array, ends: dict
) -> dict[str, np.ndarray] | None:
    """Of the theorems that cover every run, one: more would crowd the picture."""
    *others, (_, reference), _ = methods.items()
    bounds, squared_bound = {}, jax.jit(ax.theory.squared_merging_bound)
    for name, method in others:
        with contextlib.suppress(ValueError):  # no theorem joins these two
            bounds[name] = np.asarray(
                squared_bound(method, reference, problem, steps, **ends)
            )
    final = {name: bound[..., -1].max() for name, bound in bounds.items()}
    proven = sorted(
        (value, name) for name, value in final.items() if np.isfinite(value)
    )
    return {name: bounds[name] for _, name in proven[:1]} or None


def _draw(paths: ax.MergingPaths, bound: dict | None, file: Path) -> None:
    figure, left, right = _output.two_panels()
    shown: dict = {"step_size": 0, "problem": 0, "start": slice(_STARTS_DRAWN)}
    ax.plot.paths(paths, record="plane", select=shown, ax=left)
    left.set(xlabel="one entry of $z_k$", ylabel="another entry of $z_k$")
    ax.plot.distances(paths, to=paths.names[-2], bound=bound, ax=right)
    runs = np.prod(paths.squared_distance.shape[:-3])
    _output.set_title(left, "Paths on one problem")
    _output.set_title(right, f"Distance between paths: median and range of {runs} runs")
    _output.save(figure, file)


def _draw_worst(worst: ax.WorstMerging, file: Path) -> None:
    figure, left, right = _output.two_panels(widths=(3, 1))
    to = worst.names[-2]
    ax.plot.distances(worst, to=to, ax=left)
    first = next(name for name in worst.names if name != to)
    ax.plot.eigenvalues(worst, first, to, ax=right)
    _output.set_title(left, "The worst case over linear problems")
    _output.save(figure, file)
