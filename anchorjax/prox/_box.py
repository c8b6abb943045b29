"""Projections onto boxes."""

import jax
import jax.numpy as jnp
import numpy as np

from anchorjax._pytree import PyTree
from anchorjax.prox._base import Prox, ProxNode, as_parameter, spread


class Box(ProxNode):
    lower: PyTree
    upper: PyTree

    def apply(self, z: PyTree, step_size: PyTree) -> PyTree:
        # Unlike jnp.clip, whose derivative on a bound is 1/2, this counts the bound
        # as active; and NaN fails both comparisons, so it passes through.
        def clip(x: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
            return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))

        lower = spread("lower", self.lower, z, -np.inf)
        upper = spread("upper", self.upper, z, np.inf)
        return jax.tree.map(clip, z, lower, upper)


def box(lower: PyTree = None, upper: PyTree = None) -> Prox:
    """Project onto {u : lower ≤ u ≤ upper}."""
    lower = as_parameter("lower", lower, finite=False)
    upper = as_parameter("upper", upper, finite=False)
    return Box(lower, upper)


def nonnegative() -> Prox:
    """Project onto {u : u ≥ 0}."""
    return box(0.0, None)
