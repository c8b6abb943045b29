"""Figure 3: APG* on a matrix game, by steps as printed and by operator calls."""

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


def figure_3(
    folder: Path, rows: int, columns: int, num_steps: int, budget: int
) -> None:
    """`num_steps` is for the left panel, and `budget` calls for the right one."""
    problem, z0, _ = ax.gallery.gaussian_game(rows, columns)
    L = float(problem.lipschitz)
    print(f"Figure 3: a {rows} x {columns} game with L = {L:.1f}", flush=True)
    # The paper gives dual extrapolation no start, only a centre in the feasible set.
    centre = tuple(np.full(n, 1 / n) for n in (rows, columns))
    # Given no step size, `residual` would estimate L again at every record.
    common: Any = jax.tree_util.Partial(_common_residual, 1 / L)
    record = "residual", {"common_residual": common, "gap": _gap}

    def run(name: str, method: ax.Method, length: int) -> ax.Trace:
        print(f"  {name}, {length:,} steps", flush=True)
        spread = np.geomspace(1, length, 120), np.linspace(0, length, 101)
        every = np.union1d(np.concatenate(spread).round(), min(num_steps, length))
        trace = ax.run(
            method,
            problem,
            centre if method.name == "dual_extrapolation" else z0,
            num_steps=length,
            every=every.astype(int).tolist(),
            record=record,
            progress=show_progress(),
        )
        return jax.device_get(trace)

    apg = run("APG*", ax.apg(1 / L), num_steps)
    apg_steps = int(np.interp(budget, apg.num_calls, apg.steps))
    # Each with enough steps to spend the budget.
    rivals = {
        "mirror-prox": (ax.mirror_prox(1 / (2**0.5 * L)), budget // 2),
        "dual extrapolation": (ax.dual_extrapolation(1 / L), budget // 2 - 1),
        "composite FEG": (ax.feg(), (budget - 1) // 2),
        "restarted APG*": (ax.restart(ax.apg(1 / L)), round(1.2 * apg_steps)),
        "restarted FEG": (ax.restart(ax.feg()), (budget - 1) // 2),
        "restarted Halpern PDHG": (ax.pdhg(), budget - 1),
    }
    traces = {"APG*": apg} | {name: run(name, *rest) for name, rest in rivals.items()}
    printed = list(traces.items())[:3]
    by_steps = {name: _part(t, t.steps <= num_steps) for name, t in printed}
    by_calls = {name: _part(t, t.num_calls <= budget) for name, t in traces.items()}

    print_table(
        [f"after {num_steps:,} steps", "calls", "squared residual", "exponent"],
        (
            [name, f"{t.num_calls[-1]:,}", f"{t.residual[-1] ** 2:.1e}", _exponent(t)]
            for name, t in by_steps.items()
        ),
    )
    print_table(
        [
            f"within {budget:,} calls",
            "steps",
            "calls",
            "squared residual",
            "duality gap",
        ],
        ([name, *_last_record(trace)] for name, trace in by_calls.items()),
    )

    print()
    figure, left, right = two_panels()
    ax.plot.residuals(by_steps, squared=True, ax=left)
    ax.plot.residuals(
        by_calls, against="calls", record="common_residual", squared=True, ax=right
    )
    set_title(left, "By steps, as in the paper")
    set_title(right, "By operator calls, with newer methods")
    left.set_ylabel(r"$\|G_\alpha(z_k)\|^2$, each with its own $\alpha$")
    right.set_ylabel(r"$\|G_{1/L}(z_k)\|^2$")
    # A method that reaches rounding level would squash the others into one line.
    least, greatest = right.get_ylim()
    right.set_ylim(max(least, 1e-14), min(greatest, 10 * right.dataLim.ymax))
    save(figure, folder / "figure-3.png")


def _common_residual(step_size: float, problem: ax.Problem, state: Any) -> jax.Array:
    """The forward-backward residual depends on α, so a fair race fixes α = 1/L."""
    return problem.residual(state.z, step_size)


def _gap(problem: ax.Problem, state: Any) -> jax.Array:
    """At the nearest strategies, since some methods' iterates are infeasible."""
    row_costs, column_costs = problem.operator(problem.backward(state.z, 1.0))
    return -jnp.min(row_costs) - jnp.min(column_costs)


def _part(trace: ax.Trace, kept: jax.Array) -> ax.Trace:
    records = {name: values[kept] for name, values in trace.records.items()}
    return ax.Trace(trace.steps[kept], records, None)


def _exponent(trace: ax.Trace) -> str:
    """The p in squared residual ∝ k^p, over the last decade of steps."""
    late = np.asarray(trace.steps >= trace.steps[-1] / 10)
    x, y = np.log(trace.steps[late]), 2 * np.log(trace.residual[late])
    return f"{np.polyfit(x, y, 1)[0]:.2f}"


def _last_record(trace: ax.Trace) -> list[str]:
    return [
        f"{trace.steps[-1]:,}",
        f"{trace.num_calls[-1]:,}",
        f"{trace.common_residual[-1] ** 2:.1e}",
        f"{trace.gap[-1]:.1e}",
    ]
