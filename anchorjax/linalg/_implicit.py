"""Derivatives by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from anchorjax._autodiff import hoist
from anchorjax._pytree import Node, PyTree
from anchorjax.linalg._least_squares import least_squares


class Conditions(Node):
    """Equations that determine a solution z, in an unknown u from which z follows.

    The methods run only when a derivative is taken, and then perhaps long after the
    solve was traced. So a user's function must be hoisted before it becomes a field.
    """

    def chart(self, z: PyTree, valid: jax.Array) -> tuple[Any, jax.Array]:
        """Choices made at z and then held fixed, and whether z is still `valid`."""
        return None, valid

    def unknown(self, chart: Any, z: PyTree) -> PyTree:
        """The u that gives z."""
        return z

    def evaluate(self, chart: Any, u: PyTree) -> tuple[PyTree, PyTree]:
        """The z that u gives, and a residual like u that is 0 at a solution."""
        raise NotImplementedError


class Root(Conditions):
    """equation(z) = 0."""

    equation: Callable[[PyTree], PyTree]

    def evaluate(self, chart: Any, u: PyTree) -> tuple[PyTree, PyTree]:
        return u, self.equation(u)


def as_root_of(
    equation: Callable[[PyTree], PyTree], z: PyTree, valid: jax.Array
) -> PyTree:
    """`as_solution_of` the condition `equation(z) = 0`."""
    return as_solution_of(Root(hoist(equation, z)), z, valid)


@jax.custom_jvp
def as_solution_of(conditions: Conditions, z: PyTree, valid: jax.Array) -> PyTree:
    """Return `z` with the derivative that it has as a solution of `conditions`.

    Where their Jacobian is singular this is the derivative of least norm, and where
    `valid` is false it is NaN.
    """
    return z


@as_solution_of.defjvp
def _implicit_jvp(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
    (conditions, _, valid), z = primals, as_solution_of(*primals)
    chart, valid = lax.stop_gradient(conditions).chart(lax.stop_gradient(z), valid)
    u, unravel = ravel_pytree(conditions.unknown(chart, z))

    def evaluate(conditions: Conditions, u: jax.Array) -> list[jax.Array]:
        return [ravel_pytree(x)[0] for x in conditions.evaluate(chart, unravel(u))]

    _, (shift, change) = jax.jvp(lambda c: evaluate(c, u), primals[:1], tangents[:1])
    _, linear = jax.linearize(lambda u: evaluate(conditions, u), u)
    move = lax.custom_linear_solve(
        lambda u: linear(u)[1], -change, least_squares, transpose_solve=least_squares
    )
    flat, like_z = ravel_pytree(z)
    tangent = (shift + linear(move)[0]).astype(flat.dtype)
    # After a failure z may depend on any of the data, whatever the chart holds fixed.
    data = (x for x in jax.tree.leaves(tangents[0]) if x.dtype != jax.dtypes.float0)
    tangent += jnp.where(valid, 0, sum(x.sum().astype(flat.dtype) for x in data))
    return z, like_z(nan_unless(valid, tangent))


def nan_unless(valid: jax.Array, tangent: jax.Array) -> jax.Array:
    """Make a tangent NaN where it is not `valid`, but leave its zeros.

    So a failed batch member that the loss masks out does not spoil the gradient. The
    map is its own transpose, which posing it as a linear solve tells JAX.
    """
    spoil = lambda _, x: jnp.where(valid | (x == 0), x, jnp.nan)
    return lax.custom_linear_solve(lambda x: x, tangent, spoil, symmetric=True)
