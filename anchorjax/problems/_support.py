"""The exact equilibrium of a small game, from a guess at its supports."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve

from anchorjax.linalg._lapack import factorising

Pair = tuple[jax.Array, jax.Array]


def equalising_strategies(
    costs: jax.Array, z: Pair, value: Pair, step_size: jax.Array
) -> Pair:
    """Strategies that leave the opponent indifferent on the likeliest supports.

    The supports are the actions that a gradient step from z would keep, cut to one
    size. This is a Newton step: if they are right and the game is not degenerate, the
    result is the equilibrium. If not, it is only a pair of strategies, or NaN.
    """
    size = min(costs.shape)
    scores = (
        p - step_size * (g - jnp.sum(p * g)) for p, g in zip(z, value, strict=True)
    )
    (row_scores, rows), (column_scores, columns) = (lax.top_k(s, size) for s in scores)
    used = row_scores + column_scores > 0

    # [[A, 1], [1ᵀ, 0]] on the supports, and the identity off them.
    block, border = step_size * costs[rows][:, columns], used.astype(costs.dtype)
    block = jnp.where(used[:, None] & used[None, :], block, jnp.diag(1 - border))
    system = jnp.block([[block, border[:, None]], [border, jnp.zeros(1, block.dtype)]])

    def solve(system: jax.Array) -> Pair:
        factors, last = lu_factor(system), jnp.eye(size + 1, dtype=system.dtype)[-1]
        return lu_solve(factors, last, trans=1), lu_solve(factors, last)

    def spread(weights: jax.Array, actions: jax.Array, like: jax.Array) -> jax.Array:
        weights = jnp.maximum(weights[:-1], 0)
        return (
            jnp.zeros_like(like)
            .at[actions]
            .set((weights / weights.sum()).astype(like.dtype))
        )

    x, y = factorising(solve, system)
    return spread(x, rows, z[0]), spread(y, columns, z[1])
