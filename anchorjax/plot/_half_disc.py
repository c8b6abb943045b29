"""The distance between two paths over the half disc of eigenvalues."""

from typing import TYPE_CHECKING

import numpy as np

from anchorjax.drivers._worst_paths import WorstMerging
from anchorjax.plot import _style
from anchorjax.plot._runs import Select

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DECADES_OF_COLOUR = 8


def eigenvalues(
    worst: WorstMerging,
    first: str,
    second: str,
    *,
    select: Select = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw two methods' last squared distance at each eigenvalue λ, and star the worst.

    The radius is logarithmic. Rotations lie on the straight edge, and gradients of
    convex functions on the horizontal. With μ > 0 the picture is of λ − μ.

    Args:
        worst: What `worst_merging` returned, with no batch axis left after `select`.
        first: One method's name.
        second: The other's.
        select: A position for each batch axis, as in `{"step_size": 0}`.
        ax: The matplotlib axes to draw on; new ones by default.

    Example:
        >>> worst = ax.worst_merging([ax.feg(0.5), ax.ohm(0.5)], num_steps=200)
        >>> ax.plot.eigenvalues(worst, "feg", "ohm").get_legend_handles_labels()[1]
        ['worst: λ = 0 ± 0.2i']
    """
    if not isinstance(worst, WorstMerging):
        raise TypeError(
            f"`worst` is a {type(worst).__name__}. Pass what ax.worst_merging returned."
        )
    worst = worst.select(**select or {})
    if worst.axes:
        raise ValueError(
            f"`worst` has the batch axes {worst.axes}. Fix each with "
            "`select={name: position}`."
        )
    values = np.asarray(worst.by_eigenvalue[worst._index(first), worst._index(second)])
    grid = np.asarray(worst.eigenvalues, complex)
    mu = grid.real.min()
    # The last ray is vertical, so its moduli have lost nothing to the rounding of μ.
    fractions, rim = grid[:, -1].imag, grid[-1] - mu
    if not fractions[0] > 0:
        raise ValueError("`worst` has μ = L, so one eigenvalue. Lower μ to see a disc.")
    moduli = np.outer(fractions / fractions[-1], abs(rim))
    centre = np.log10(moduli.min())
    points = (np.log10(moduli) - centre) * rim / abs(rim)

    ax = _style.axes(ax)
    title = f"squared distance, {first} to {second}, at step {worst.steps[-1]:,}"
    mirrored = lambda upper, lower: np.hstack([lower[:, :0:-1], upper])
    _paint(ax, mirrored(points, points.conj()), mirrored(values, values), title)
    at = np.unravel_index(values.argmax(), values.shape)
    label = f"worst: λ = {grid[at].real:.2g} ± {grid[at].imag:.2g}i"
    x, y = points[at].real, points[at].imag
    star: dict = {"s": 130, "c": "white", "edgecolors": "black", "marker": "*"}
    ax.scatter([x, x], [y, -y], **star, clip_on=False, zorder=4, label=label)

    powers = np.arange(np.floor(np.log10(moduli.max()) + 0.01), centre + 0.5, -2)
    labels = [f"$10^{{{power:.0f}}}$" for power in powers]
    ax.set_xticks(powers - centre, labels)
    ax.set_yticks([*(powers - centre), *(centre - powers)], labels * 2)
    name = "λ − μ" if mu > 0 else "λ"
    ax.set(xlabel=f"|{name}|, real", ylabel=f"|{name}|, imaginary", aspect="equal")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(
        loc="lower left", bbox_to_anchor=(-0.1, 1), fontsize="small", frameon=False
    )
    return ax


def _paint(ax: "Axes", points: np.ndarray, values: np.ndarray, title: str) -> None:
    from matplotlib.colors import LogNorm

    high = float(values[values < 1e30].max(initial=0)) or 1.0
    low = high / 10**_DECADES_OF_COLOUR
    mesh = ax.pcolormesh(
        points.real,
        points.imag,
        np.clip(values.astype(float), low, high),
        norm=LogNorm(low, high),
        cmap="viridis",
        shading="gouraud",
        rasterized=True,
    )
    extend = "both" if values.max() > high else "min"
    ax.figure.colorbar(mesh, ax=ax, label=title, extend=extend)
