"""Pictures of the drivers' results. matplotlib is imported on the first drawing.

Each function draws on `ax`, or on a new figure, and returns the axes. Curves differ in
marker as well as in colour, so they survive greyscale printing; only bounds are dashed.
"""

from anchorjax.plot._curves import distances, residuals
from anchorjax.plot._half_disc import eigenvalues
from anchorjax.plot._heat_map import sweep
from anchorjax.plot._plane import paths

__all__ = ["distances", "eigenvalues", "paths", "residuals", "sweep"]
