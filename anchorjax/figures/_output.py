"""Tables for the terminal, and pictures for files."""

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

GET_MATPLOTLIB = 'pip install matplotlib (the "plot" extra of anchorjax)'


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = [header, *rows]
    print()
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for name, *cells in table:
        numbers = (cell.rjust(w) for cell, w in zip(cells, widths[1:], strict=True))
        print("  " + "   ".join([name.ljust(widths[0]), *numbers]).rstrip())
    sys.stdout.flush()


def show_progress() -> bool:
    """Bars are for a person watching; in a log they are clutter."""
    return sys.stderr.isatty()


def can_draw() -> bool:
    try:
        import matplotlib.figure  # noqa: F401
    except ImportError:
        return False
    return True


def two_panels(widths: Sequence[float] = (1, 1)) -> tuple["Figure", Any, Any]:
    # Not through pyplot, which would look for a screen and keep the figure alive.
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10.5, 4.2), layout="constrained")
    left, right = figure.subplots(
        1, 2, width_ratios=widths, gridspec_kw={"wspace": 0.05}
    )
    return figure, left, right


def set_title(axes: Any, title: str) -> None:
    axes.set_title(title, loc="left", fontsize="medium", fontweight="bold")


def save(figure: "Figure", path: Path) -> None:
    figure.savefig(path, dpi=140)
    print(f"Saved {path}", flush=True)
