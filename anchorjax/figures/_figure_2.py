"""Figure 2: SM-EAG+ against tuned EG and OG on an ill-conditioned problem."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import anchorjax as ax
from anchorjax.figures._output import (
    print_table,
    save,
    set_title,
    show_progress,
    two_panels,
)

# Where each method stops being stable on a rotation, in units of 1/L.
_STABILITY_LIMITS = {"EG": (ax.eg, 1.0), "OG": (ax.og, 3**-0.5)}
# The best step lies just short of that limit, so the sweep is densest there.
_FRACTIONS = np.array([0.25, 0.5, 0.75, 0.9, 0.97, 0.99, 0.997, 0.999, 0.9999, 1, 1.02])


def figure_2(folder: Path, size: int, condition_number: float, num_steps: int) -> None:
    print(
        f"Figure 2: d = {size}, L/mu = {condition_number:,.0f}, {num_steps:,} steps; "
        f"EG and OG each take the best of {len(_FRACTIONS)} step sizes",
        flush=True,
    )
    problem, z0, solution = ax.gallery.regularized_bilinear(
        size, condition_number=condition_number
    )
    reported = [num_steps // 500, num_steps // 50, num_steps // 5, num_steps]
    every = np.union1d(np.geomspace(1, num_steps, 400).round().astype(int), reported)

    def run(method: ax.Method) -> ax.Trace:
        record = "residual", "step_size", {"distance": _distance_to_zero}
        options: dict = {"every": every.tolist(), "progress": show_progress()}
        return ax.run(
            method, problem, z0, num_steps=num_steps, record=record, **options
        )

    traces = {"SM-EAG+": run(ax.sm_eag())}
    # One step size is tuned for the last step, which flatters SM-EAG+ early on. So the
    # least residual of any step size at each step is reported too.
    envelopes = {}
    for name, (method, limit) in _STABILITY_LIMITS.items():
        sweep = run(
            method(ax.over("step_size", _FRACTIONS * limit / problem.lipschitz))
        )
        traces[name], envelopes[name] = _best(sweep), np.nanmin(sweep.residual, axis=0)
    ours = traces["SM-EAG+"]
    bound = ax.theory.bound(ax.sm_eag(), problem, ours.steps, z0=z0, solution=solution)

    at = np.searchsorted(ours.steps, reported)
    cells = lambda values: [f"{value**2:.1e}" for value in np.asarray(values)[at]]
    steps = [f"k = {k:,}" for k in reported]
    rows = [
        [name, f"{trace.step_size[0] * problem.lipschitz:.5f}", *cells(trace.residual)]
        for name, trace in traces.items()
    ]
    rows += [[name, "best at k", *cells(least)] for name, least in envelopes.items()]
    rows.append(["Theorem 4.2", "", *cells(bound)])
    print_table(
        ["squared residual", "step size * L", *steps],
        rows,
    )
    print_table(
        ["squared distance to the solution", *steps],
        ([name, *cells(trace.distance)] for name, trace in traces.items()),
    )
    print(
        f"\nSM-EAG+ reaches at most {np.max(ours.residual / bound):.2f} of its bound."
    )
    for name, least in envelopes.items():
        print(_verdict(name, least, ours))

    figure, left, right = two_panels()
    ax.plot.residuals(traces, bound={"SM-EAG+": bound}, squared=True, ax=left)
    ax.plot.residuals(traces, record="distance", squared=True, ax=right)
    set_title(left, "Gradient norm")
    set_title(right, "Distance to the solution")
    left.set_ylabel(r"$\|Bz_k\|^2$")
    right.set_ylabel(r"$\|z_k - z_\star\|^2$")
    save(figure, folder / "figure-2.png")


def _distance_to_zero(problem: ax.Problem, state: Any) -> jax.Array:
    return jnp.linalg.norm(jnp.concatenate(state.z))


def _best(sweep: ax.Trace) -> ax.Trace:
    """The run with the least final residual."""
    return sweep.select(step_size=np.nanargmin(sweep.residual[:, -1]))


def _verdict(name: str, residual: np.ndarray, ours: ax.Trace) -> str:
    ratio = (residual / np.asarray(ours.residual)) ** 2
    verdict = f"At its best, {name} has up to {ratio.max():,.0f} times the squared "
    verdict += "residual of SM-EAG+"
    if ratio[-1] >= 1:
        return f"{verdict}, and is still behind at the end."
    overtaken = ours.steps[np.flatnonzero(ratio >= 1).max(initial=0) + 1]
    return f"{verdict}, but is ahead from step {overtaken:,} on."
