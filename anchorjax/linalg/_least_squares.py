"""The linear solver behind implicit derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from anchorjax._vector import Vector, scalar_dtype
from anchorjax.linalg._lapack import factorising

_LARGEST_DENSE = 512
_MAX_ITERATIONS = 200_000

Linear = Callable[[jax.Array], jax.Array]


def least_squares(linear: Linear, b: jax.Array) -> jax.Array:
    """The x of least norm that minimises ‖linear(x) − b‖, for a square map of norm ~1.

    The systems are often singular and nearly skew, which restarted GMRES and BiCGSTAB
    do not survive.
    """
    wide = scalar_dtype(b)
    widened = lambda x: linear(x.astype(b.dtype)).astype(wide)
    solver = _by_pseudoinverse if b.size <= _LARGEST_DENSE else _by_normal_equations
    with jax.default_matmul_precision("highest"):
        return solver(widened, b.astype(wide)).astype(b.dtype)


def _by_pseudoinverse(linear: Linear, b: jax.Array) -> jax.Array:
    matrix = jax.vmap(linear, out_axes=1)(jnp.eye(b.size, dtype=b.dtype))
    cutoff = 4 * b.size**0.5 * float(jnp.finfo(b.dtype).eps)
    return factorising(lambda m: jnp.linalg.pinv(m, rtol=cutoff), matrix) @ b


def _by_normal_equations(linear: Linear, b: jax.Array) -> jax.Array:
    """CGLS (Hestenes and Stiefel, 1952). NaN if it does not converge."""
    transpose = jax.linear_transpose(linear, b)
    tolerance = 16 * float(jnp.finfo(b.dtype).eps)
    squared = lambda x: Vector(x) @ Vector(x)

    def converged(residual: jax.Array, slope: jax.Array) -> jax.Array:
        solved = squared(residual) <= tolerance**2 * squared(b)
        return solved | (slope <= tolerance**2 * squared(residual))

    def running(carry: Any) -> jax.Array:
        count, _, residual, _, slope = carry
        pending = ~converged(residual, slope) & jnp.isfinite(slope)
        return pending & (count < _MAX_ITERATIONS)

    def step(carry: Any) -> Any:
        count, x, residual, direction, slope = carry
        image = linear(direction)
        length = slope / squared(image)
        x, residual = x + length * direction, residual - length * image
        (gradient,) = transpose(residual)
        direction = gradient + squared(gradient) / slope * direction
        return count + 1, x, residual, direction, squared(gradient)

    (gradient,) = transpose(b)
    start = 0, jnp.zeros_like(b), b, gradient, squared(gradient)
    _, x, residual, _, slope = lax.while_loop(running, step, start)
    return jnp.where(converged(residual, slope), x, jnp.nan)
