"""Projections and proximal maps, each called as `prox(z, step_size)`."""

from anchorjax.prox._base import Prox
from anchorjax.prox._box import box, nonnegative
from anchorjax.prox._calculus import product
from anchorjax.prox._simplex import simplex

__all__ = ["Prox", "box", "nonnegative", "product", "simplex"]
