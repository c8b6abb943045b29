"""Projections onto the simplex and the l1 ball, by a threshold and without sorting."""

import jax
import jax.numpy as jnp

from anchorjax._pytree import PyTree, Scalar
from anchorjax.prox._base import Prox, ProxNode, as_size, flatten


class Simplex(ProxNode):
    total: Scalar

    def apply(self, z: PyTree, step_size: PyTree) -> PyTree:
        vector, unflatten = flatten(z)
        return unflatten(_project(vector, jnp.asarray(self.total, vector.dtype)))


def simplex(total: Scalar = 1.0) -> Prox:
    """Project onto {u : u ≥ 0, Σ u = total}."""
    return Simplex(as_size("total", total))


@jax.custom_jvp
def _project(z: jax.Array, total: jax.Array) -> jax.Array:
    z = z - z.max()

    def improve(state: tuple) -> tuple:
        threshold, _ = state
        kept = z >= threshold
        new = (jnp.where(kept, z, 0).sum() - total) / kept.sum(dtype=z.dtype)
        return jnp.maximum(new, threshold), threshold

    start = -total, jnp.full_like(total, -jnp.inf)
    threshold, _ = jax.lax.while_loop(lambda s: s[0] > s[1], improve, start)
    return jnp.maximum(z - threshold, 0)


@_project.defjvp
def _project_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    u, (dz, dtotal) = _project(*primals), tangents
    kept = u > 0
    shift = (jnp.where(kept, dz, 0).sum() - dtotal) / kept.sum(dtype=u.dtype)
    return u, jnp.where(kept, dz - shift, 0)
