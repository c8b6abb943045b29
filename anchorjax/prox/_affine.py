"""Projections onto a halfspace and onto the solutions of a linear system."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from anchorjax._inputs import as_array
from anchorjax._over import is_over, map_over, member_shape
from anchorjax._pytree import PyTree, Scalar, is_traced
from anchorjax._vector import safe_divide, scalar_dtype
from anchorjax.linalg._lapack import pseudoinverse
from anchorjax.prox._base import Prox, ProxNode, flatten, magnitude
from anchorjax.prox._parameters import as_number, as_parameter, spread


class Halfspace(ProxNode):
    normal: PyTree
    offset: Scalar

    def apply(self, z: PyTree, step_size: PyTree) -> PyTree:
        vector, unflatten = flatten(z)
        normal, _ = flatten(spread("normal", self.normal, z))
        scale = magnitude(normal)
        normal, offset = normal / scale, jnp.asarray(self.offset, vector.dtype) / scale
        excess = jnp.sum(normal * vector) - offset
        excess = jnp.where(excess <= 0, 0, excess)
        return unflatten(vector - safe_divide(excess, jnp.sum(normal**2)) * normal)


def halfspace(normal: PyTree, offset: Scalar) -> Prox:
    """Project onto the halfspace {u : ⟨normal, u⟩ ≤ offset}.

    The answer is z − max(⟨normal, z⟩ − offset, 0) normal / ‖normal‖². The set is
    joint: the inner product runs over all entries of all leaves.

    Args:
        normal: A number, an array that broadcasts, or a pytree prefix of z made of
            those, in which None stands for zeros.
        offset: A number.

    Example:
        >>> print(ax.prox.halfspace([1, 1], 1)([2.0, 1.0]))
        [1. 0.]
    """
    normal, offset = as_parameter("normal", normal), as_number("offset", offset)
    if not is_traced((normal, offset)):
        is_zero = not any(np.any(np.asarray(x)) for x in jax.tree.leaves(normal))
        if is_zero and np.any(jax.tree.leaves(offset)[0] < 0):
            raise ValueError(
                "`normal` is zero and `offset` is negative, so the halfspace is "
                "empty. Pass a normal that is not zero."
            )
    return Halfspace(normal, offset)


class AffineSet(ProxNode):
    matrix: Any
    inverse: Any
    offset: Any

    def apply(self, z: PyTree, step_size: PyTree) -> PyTree:
        vector, unflatten = flatten(z)
        if vector.size != self.matrix.shape[1]:
            raise ValueError(
                f"`matrix` has {self.matrix.shape[1]} columns, but z has "
                f"{vector.size} entries. Give it one column for each entry."
            )
        excess = _times(self.matrix, vector) - jnp.asarray(self.offset, vector.dtype)
        return unflatten(vector - _times(self.inverse, excess))


def affine_set(matrix: Any, offset: Any) -> Prox:
    """Project onto {u : matrix @ u = offset}, as z − matrix⁺ (matrix @ z − offset).

    The pseudoinverse is computed here, once; a call costs two products. Rows may be
    dependent, and there may be none. Equations that contradict each other are
    refused, or, when traced or batched, met in the least-squares sense after each
    row is divided by its largest magnitude.

    The set is joint: u is all leaves, flattened, in the order of `jax.tree.leaves`.

    Args:
        matrix: A dense m × n array.
        offset: m numbers, or one for all rows.

    Example:
        >>> print(ax.prox.affine_set([[1, 1], [2, 2]], [1, 2])([2.0, 0.0]).round(4))
        [ 1.5 -0.5]
    """
    matrix = as_parameter("matrix", as_array("matrix", matrix, ndim=2))
    offset = as_parameter("offset", as_array("offset", offset))
    rows = member_shape(matrix)[0]
    if member_shape(offset) not in ((), (rows,)):
        raise ValueError(
            f"`offset` has shape {member_shape(offset)}, but `matrix` has {rows} "
            "rows. Pass one number for each row."
        )
    prox = AffineSet(matrix, map_over(lambda x, _: _invert(x), matrix), offset)
    if not (is_traced(prox) or is_over(matrix) or is_over(offset)):
        _check_consistent(prox)
    return prox


@jax.jit
def _invert(matrix: jax.Array) -> jax.Array:
    matrix = matrix.astype(scalar_dtype(matrix))
    # Rows of equal size, so that a small row is not taken for a dependent one.
    scale = magnitude(matrix, axis=-1)
    each = jnp.vectorize(pseudoinverse, signature="(m,n)->(n,m)")
    inverse = each(matrix / scale[..., None])
    return inverse / scale[..., None, :]


def _check_consistent(prox: AffineSet) -> None:
    arrays = prox.matrix, prox.inverse, prox.offset
    matrix, inverse, offset = (np.asarray(x, np.float64) for x in arrays)
    offset = np.broadcast_to(offset, len(matrix))
    solution = inverse @ offset
    size = np.linalg.norm(matrix, axis=1) * np.linalg.norm(solution) + np.abs(offset)
    unit = max(float(jnp.finfo(x.dtype).eps) for x in arrays)
    if np.any(np.abs(matrix @ solution - offset) > unit**0.5 * size):
        raise ValueError(
            "No u solves `matrix` @ u = `offset`, so the set is empty. Remove the "
            "rows that contradict the others."
        )


def _times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return jnp.matmul(matrix.astype(vector.dtype), vector, precision="highest")
