"""Upper bounds on the spectral norm."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from anchorjax._pytree import PyTree
from anchorjax._vector import Vector, safe_divide, safe_sqrt, scalar_dtype
from anchorjax.linalg._lapack import eigenvalue
from anchorjax.linalg._matrix import Dense, Matrix, product

_LARGEST_EXACT = 128
_MARGIN = 0.02  # on the squared norm
_RISK = 1e-6
_POWER_STEPS = 12

Linear = Callable[[PyTree], PyTree]


def matrix_norm(matrix: Matrix) -> jax.Array:
    """‖A‖ from above: to rounding for a small dense matrix, otherwise within 1.1%."""
    dtype = scalar_dtype(jnp.zeros((), matrix.dtype))
    if min(matrix.shape) == 0:
        return jnp.zeros((), dtype)
    if isinstance(matrix, Dense) and min(matrix.shape) <= _LARGEST_EXACT:
        rounding = (16 + max(matrix.shape) ** 0.5) * float(jnp.finfo(dtype).eps)
        return _dense_norm(matrix.array.astype(dtype)) * (1 + rounding)
    domain = jnp.zeros(matrix.shape[1], dtype)
    return operator_norm(matrix.matvec, matrix.rmatvec, domain)


def _dense_norm(array: jax.Array) -> jax.Array:
    """By the smaller Gram matrix: faster than an SVD, and a long side stays sharded."""
    scale = lax.stop_gradient(jnp.abs(array).max())
    array = array * safe_divide(1, scale)
    tall = array if array.shape[0] >= array.shape[1] else array.T
    return scale * safe_sqrt(eigenvalue(product(tall.T, tall), -1))


def operator_norm(matvec: Linear, rmatvec: Linear, domain: PyTree) -> jax.Array:
    """The norm of a linear map on pytrees like `domain`, from above, within 1.1%.

    Lanczos bidiagonalisation approaches the norm from below. After this many steps
    from a random start it is within the margin, whatever the spectrum, except with
    probability `_RISK` (Kuczyński and Woźniakowski, 1992), which we then add.
    """
    leaves, structure = jax.tree.flatten(domain)
    size = max(sum(leaf.size for leaf in leaves), 1)
    steps = math.ceil(math.log(1.648 * size**0.5 / _RISK) / (2 * _MARGIN**0.5) + 0.5)
    keys = jax.random.split(jax.random.key(0), len(leaves))
    noise = [
        jax.random.normal(k, x.shape, x.dtype)
        for k, x in zip(keys, leaves, strict=True)
    ]
    image = jax.eval_shape(matvec, domain)
    forward = lambda v: Vector.of(matvec(v.like(domain)))
    backward = lambda u: Vector.of(Vector.of(rmatvec(u.like(image))).like(domain))

    def unit(vector: Vector) -> tuple[Vector, jax.Array]:
        length = vector.norm()
        return vector * safe_divide(1, length), length

    def step(carry: Any, _: None) -> tuple[Any, Any]:
        u, v, above = carry
        u, diagonal = unit(forward(v) - above * u)
        v, above = unit(backward(u) - diagonal * v)
        return (u, v, above.astype(dtype)), (
            diagonal.astype(dtype),
            above.astype(dtype),
        )

    v, _ = unit(Vector.of(jax.tree.unflatten(structure, noise)))
    u, dtype = Vector.of(jax.tree.map(jnp.zeros_like, image)), v.dtype
    start = u, v, jnp.zeros((), dtype)
    _, (diagonal, above) = lax.scan(step, start, length=min(steps, size + 1))
    bidiagonal = jnp.diag(diagonal) + jnp.diag(above[:-1], 1)
    return _dense_norm(bidiagonal) / math.sqrt(1 - _MARGIN)


def estimate_norm(
    matvec: Callable[[jax.Array], jax.Array],
    rmatvec: Callable[[jax.Array], jax.Array],
    size: int,
    dtype: Any,
) -> jax.Array:
    """A norm from below, by power iteration: rough, since the step size adapts.

    It exceeds half the norm unless the start is almost orthogonal to the top singular
    vector, with a cosine below about 1e-6.
    """
    unit = lambda v: v * safe_divide(1, Vector(v).norm())
    step = lambda _, v: rmatvec(unit(matvec(unit(v))))
    start = _noise(size).astype(jnp.promote_types(dtype, jnp.float32))
    return Vector(lax.fori_loop(0, _POWER_STEPS, step, start)).norm()


def _noise(size: int) -> jax.Array:
    """Hashed indices. `jax.random` is slow to compile."""
    bits = jnp.arange(1, size + 1, dtype=jnp.uint32)
    for _ in range(3):
        bits *= jnp.uint32(2654435761)
        bits ^= bits >> 15
    return lax.bitcast_convert_type(bits, jnp.int32)
