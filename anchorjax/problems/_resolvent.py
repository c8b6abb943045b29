"""Resolvents by an inner solve, for problems that have no closed form."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from anchorjax._autodiff import without_derivative
from anchorjax._pytree import PyTree, Scalar
from anchorjax._vector import Vector, epsilon, safe_divide, select
from anchorjax.linalg._implicit import as_root_of

_MAX_ITERATIONS = 200_000
_NEAR = 1024


class _Search(NamedTuple):
    z: Vector
    value: Vector  # B z
    t: jax.Array
    polish: jax.Array  # about the log of the gain since the movement became tiny
    done: jax.Array
    iterations: jax.Array


def solve_resolvent(
    operator: Callable[[PyTree], PyTree],
    prox: Callable[[PyTree, Scalar], PyTree],
    point: PyTree,
    step_size: Scalar,
) -> tuple[PyTree, jax.Array]:
    """Solve 0 ∈ z − point + α(A + B) z to rounding level; also return the calls of B.

    This is extragradient with the term z − point taken implicitly, so its step t can
    be as long as 1/(αL) and an iteration gains a factor near 1 + t. The step adapts,
    so L need not be known. The result is NaN if the iteration fails.
    """
    u = Vector.of(point)
    alpha = jnp.asarray(step_size, u.dtype)
    eps = epsilon(point)
    B = lambda z: Vector.of(operator(z.like(point)))

    def move(z: Vector, value: Vector, t: jax.Array) -> Vector:
        weight = t / (1 + t)
        target = z + weight * (u - z - alpha * value)
        return Vector.of(prox(target.like(point), weight * alpha))

    def iterate(search: _Search) -> _Search:
        z, value, t = search.z, search.value, search.t
        half = move(z, value, t)
        half_value = B(half)
        new = move(z, half_value, t)
        new_value = B(new)

        movement, change = (half - z).norm(), alpha * (half_value - value).norm()
        longest = safe_divide(movement, change, jnp.inf)  # the local 1/(αL)
        defined = jnp.isfinite(change + new_value.norm())
        accepted = defined & (t <= 0.95 * longest)
        rounding = eps * (z.norm() + t / (1 + t) * u.norm())
        # A small movement means nothing if the step is far shorter than it could be.
        exact = (movement <= rounding) & (t >= jnp.minimum(longest / 8, 1))
        # Rounding can also keep it above that for ever. So once it is near, go on only
        # until the iteration would have gained that last factor.
        polish = jnp.where(movement <= _NEAR * rounding, search.polish + t / (1 + t), 0)
        next_t = jnp.where(defined, jnp.clip(0.7 * longest, t / 16, 4 * t), t / 4)
        return _Search(
            z=select(accepted, new, z),
            value=select(accepted, new_value, value),
            t=jnp.minimum(next_t, 1 / eps),
            polish=polish,
            done=defined & (exact | (polish >= 8)),
            iterations=search.iterations + 1,
        )

    def running(search: _Search) -> jax.Array:
        alive = jnp.isfinite(search.value.norm()) & (search.t > eps**2)
        return alive & ~search.done & (search.iterations < _MAX_ITERATIONS)

    def solve() -> _Search:
        one, z = jnp.ones((), u.dtype), Vector.of(prox(point, alpha))
        start = _Search(z, B(z), one, 0 * one, jnp.array(False), jnp.int32(0))
        return lax.while_loop(running, iterate, start)

    def equation(tree: PyTree) -> PyTree:
        z = Vector.of(tree)
        return (z - move(z, B(z), found.t)).like(point)

    found = without_derivative(solve)
    z = (found.z * jnp.where(found.done, 1, jnp.nan)).like(point)
    return as_root_of(equation, z, found.done), 1 + 2 * found.iterations
