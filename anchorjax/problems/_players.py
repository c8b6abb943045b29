"""What the two-player forms share: z = (x, y), with a prox for each."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from anchorjax._pytree import PyTree
from anchorjax.problems.base import as_prox
from anchorjax.prox import product


def as_pair(z: PyTree) -> tuple[PyTree, PyTree]:
    """`z` as the tuple (x, y). The list [-1, 1] has become an array by now."""
    unpacks = isinstance(z, tuple | list) or (isinstance(z, jax.Array) and z.ndim > 0)
    if not unpacks or len(z) != 2:
        raise ValueError(
            "`z0` must be a pair with one entry for each player, but its shape is "
            f"{jax.tree.map(jnp.shape, z)}. Pass (x0, y0)."
        )
    return z[0], z[1]


def pair_prox(prox_x: Any, prox_y: Any) -> Callable[..., PyTree] | None:
    """The prox of z = (x, y), or None if neither player has one."""
    if prox_x is None and prox_y is None:
        return None
    return product((as_prox("prox_x", prox_x), as_prox("prox_y", prox_y)))
