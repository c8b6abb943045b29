"""Figure 1: AGM's paths part, and the anchored methods' paths merge."""

import itertools
from pathlib import Path

import numpy as np

import anchorjax as ax
from anchorjax.figures._output import print_table, save, set_title, two_panels

_MOMENTA = [2.0, 3.0, 5.0, 10.0]


def figure_1(folder: Path, num_steps: int) -> None:
    print(
        f"Figure 1: minimise 4 x1^2 / x2 from (-2, 3), {num_steps:,} steps", flush=True
    )
    problem, z0, solution = ax.gallery.quadratic_over_linear()
    every = sorted({*range(50), *np.geomspace(50, num_steps, 300).astype(int)} | {50})
    options: dict = {"num_steps": num_steps, "every": every, "record": "z"}
    agm = ax.run(ax.agm(0.025, ax.over("a", _MOMENTA)), problem, z0, **options)
    methods = [ax.eag(0.1), ax.feg(0.1), ax.aps(0.1), ax.ohm(0.1)]
    named = {method.name.upper(): method for method in methods}
    anchored = ax.merging_paths(named, problem, z0, **options)

    names = [*(f"AGM, a = {a:g}" for a in _MOMENTA), *named]
    points = np.concatenate([agm.z, anchored.z])
    print_table(
        ["method", "z at step 50", f"z at step {num_steps:,}"],
        (
            [name, *(f"({x:8.5f}, {y:.5f})" for x, y in path[[50, -1]])]
            for name, path in zip(names, points, strict=True)
        ),
    )
    at_50 = np.asarray(anchored.z[:, 50])
    spread = max(np.linalg.norm(a - b) for a, b in itertools.combinations(at_50, 2))
    remaining = np.linalg.norm(at_50 - np.asarray(solution), axis=-1).min()
    print(
        f"\nAt step 50 the anchored methods are within {spread:.4f} of one another, "
        f"and {remaining:.2f} from their limit."
    )

    figure, left, right = two_panels()
    ax.plot.paths(agm, by="a", ax=left)
    ax.plot.paths(anchored, solution=solution, ax=right)
    set_title(left, "AGM, α = 0.025: each momentum has its own limit")
    set_title(right, "Anchored methods, α = 0.1: one path")
    right.sharex(left)
    right.sharey(left)
    for axes in left, right:
        axes.set(xlabel="$x_1$", ylabel="$x_2$")
    left.autoscale()
    save(figure, folder / "figure-1.png")
