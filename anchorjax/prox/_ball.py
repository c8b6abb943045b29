"""The projection onto the Euclidean ball."""

import jax
import jax.numpy as jnp

from anchorjax._pytree import PyTree, Scalar
from anchorjax._vector import Vector, safe_divide
from anchorjax.prox._base import Prox, ProxNode, magnitude
from anchorjax.prox._parameters import as_number


class L2Ball(ProxNode):
    radius: Scalar

    def apply(self, z: PyTree, step_size: PyTree) -> PyTree:
        point = Vector(z)
        radius = jnp.asarray(self.radius, point.dtype)
        sizes = [jnp.abs(leaf).max(initial=0) for leaf in jax.tree.leaves(z)]
        scale = magnitude(jnp.array(sizes, point.dtype))
        direction = point / scale
        length = direction.norm()
        inside = length * scale <= radius
        on_sphere = direction * safe_divide(radius, length)
        return jax.tree.map(lambda *x: jnp.where(inside, *x), z, on_sphere.tree)


def l2_ball(radius: Scalar = 1.0) -> Prox:
    """Project onto the ball {u : ‖u‖ ≤ radius}, which is z min(1, radius / ‖z‖).

    The set is joint: the norm runs over all entries of all leaves.

    Args:
        radius: At least 0.

    Example:
        >>> print(ax.prox.l2_ball(2.5)([3.0, 4.0]))
        [1.5 2. ]
    """
    return L2Ball(as_number("radius", radius, at_least=0))
