"""Prints the table of docs/flocking.md and draws its picture."""

from pathlib import Path

import jax
from matplotlib.figure import Figure

import anchorjax as ax

ALPHA, STEPS = 0.05, 10_000
PICTURE = Path(__file__).parent / "images" / "flocking.png"
IMPLICIT = "ohm", "oc_halpern", "ohm_drs", "fast_km", "dual_ohm", "ppm"
DRAWN = (
    "feg",
    "eag",
    "fast_km, a = 2",
    "fast_ogda, a = 2",
    "fast_ogda, a = 4",
    "dual_feg",
    "eg",
)


def methods() -> dict[str, ax.Method]:
    plain = lambda names: {name: getattr(ax, name)(ALPHA) for name in names.split()}
    return {
        **plain("ohm oc_halpern ohm_drs feg sm_eag eag aps arg apg"),
        "fast_km, a = 2": ax.fast_km(ALPHA, momentum=2),
        "fast_ogda, a = 2": ax.fast_ogda(ALPHA, momentum=2),
        "fast_km, a = 4": ax.fast_km(ALPHA, momentum=4),
        "fast_ogda, a = 4": ax.fast_ogda(ALPHA, momentum=4),
        "eag_v": ax.eag_v(ALPHA),
        "dual_ohm": ax.dual_ohm(ALPHA, horizon=STEPS + 1),
        "dual_feg": ax.dual_feg(ALPHA, horizon=STEPS),
        **plain("mirror_prox dual_extrapolation eg fbf og ppm gda agm"),
    }


def print_table(worst: ax.WorstMerging) -> None:
    print("| Method | Calls a step | Worst residual | Exponent | Verdict |")
    print("|---|---|---:|---:|---|")
    verdicts = ["is the reference", *worst.verdict("ohm").splitlines()[1:]]
    for index, (name, line) in enumerate(zip(worst.names, verdicts, strict=True)):
        calls = f"{worst.num_calls[index, -1] / STEPS:.0f}"
        residual = float(ALPHA * STEPS * worst.residual[index, -1])
        exponent = round(float(worst.exponent(name, "ohm")), 2) + 0.0  # never −0
        cells = [
            "`{}`{}{}".format(*name.partition(",")),
            "one resolvent" if name.startswith(IMPLICIT) else calls,
            f"{residual:.2f}" if residual < 1e3 else "",
            f"{exponent:.2f}".replace("-", "−") if abs(exponent) < 3 else "",
            line.strip().removeprefix(name).strip(),
        ]
        print(f"| {' | '.join(cells)} |")


def draw(worst: ax.WorstMerging) -> None:
    figure = Figure(figsize=(13, 4.6), layout="constrained")
    left, *discs = figure.subplots(1, 3, width_ratios=(3, 1, 1))
    shown = {name: methods()[name] for name in (*DRAWN, "ohm")}
    some = ax.worst_merging(shown, num_steps=STEPS, every=ax.log_spaced(200))
    bound = ax.theory.feg_squared_merging(
        some.steps, distance=1, step_size=ALPHA, lipschitz=1
    )
    ax.plot.distances(some, bound={"feg": bound}, ax=left)
    left.set(ylabel="worst squared distance to ohm", ylim=(1e-10, 10))
    left.legend(loc="lower left", fontsize="small", ncols=4)
    for name, axes in zip(("feg", "eg"), discs, strict=True):
        ax.plot.eigenvalues(worst, name, "ohm", ax=axes)
    figure.savefig(PICTURE, dpi=110)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    result = ax.worst_merging(methods(), num_steps=STEPS)
    print_table(result)
    draw(result)
