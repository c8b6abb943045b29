"""Derivatives by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from anchorjax._autodiff import _hoist
from anchorjax._pytree import PyTree
from anchorjax.linalg._least_squares import least_squares


def as_root_of(
    equation: Callable[[PyTree], PyTree], z: PyTree, valid: jax.Array
) -> PyTree:
    """Return `z` with the derivative that it has as a solution of `equation(z) = 0`.

    Where the Jacobian is singular this is the derivative of least norm, and where
    `valid` is false it is NaN. The equation should be scaled to a Jacobian near 1.
    """
    hoisted, constants = _hoist(equation, z)

    @jax.custom_jvp
    def root(z: PyTree, valid: jax.Array, constants: list) -> PyTree:
        return z

    @root.defjvp
    def root_jvp(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
        z, (_, valid, constants) = root(*primals), primals
        flat, unravel = ravel_pytree(z)
        flat_equation = lambda c, flat: ravel_pytree(hoisted(c, unravel(flat)))[0]
        _, change = jax.jvp(
            lambda c: flat_equation(c, flat), (constants,), tangents[2:]
        )
        _, jacobian = jax.linearize(lambda flat: flat_equation(constants, flat), flat)
        tangent = lax.custom_linear_solve(
            jacobian, -change, least_squares, transpose_solve=least_squares
        )
        return z, unravel(nan_unless(valid, tangent))

    return root(z, valid, constants)


def nan_unless(valid: jax.Array, tangent: jax.Array) -> jax.Array:
    """Make a tangent NaN where it is not `valid`, but leave its zeros.

    So a failed batch member that the loss masks out does not spoil the gradient. The
    map is its own transpose, which posing it as a linear solve tells JAX.
    """
    spoil = lambda _, x: jnp.where(valid | (x == 0), x, jnp.nan)
    return lax.custom_linear_solve(lambda x: x, tangent, spoil, symmetric=True)
