"""The exact equilibrium of a small game, from a guess at its supports."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve

from anchorjax._branch import when
from anchorjax._vector import Vector, select
from anchorjax.linalg._lapack import factorising
from anchorjax.methods._stride import Stride, spacing
from anchorjax.methods.pdhg._players import coupling_of
from anchorjax.problems._judge import Iterate
from anchorjax.problems.base import Problem

_LARGEST_GUESS = 128  # in larger games the supports settle too late to save steps
_CLOSE = 2e-4  # of the payoffs' range: before that, a guess is seldom right

Pair = tuple[jax.Array, jax.Array]


def can_guess(problem: Problem) -> bool:
    coupling = coupling_of(problem)
    costs = coupling.dense() if coupling.on_simplices else None
    return costs is not None and min(costs.shape) <= _LARGEST_GUESS


def with_guess(problem: Problem, state: Any, stride: Stride, taken: jax.Array) -> Any:
    """Move z to the guess if that is better. PDHG steps from w, which stays."""
    if not can_guess(problem):
        return state
    costs: Any = coupling_of(problem).dense()
    judge = problem._judge
    held, alpha = (state.z, state.operator_value), state.step_size
    gap: Any = lambda z, value: judge.at_hand(Iterate(z, alpha, value, feasible=True))

    def attempt() -> Any:
        z, value = Vector.of(held).tree
        z = Vector(_equalising(costs.astype(alpha.dtype), z, value, alpha)).like(
            state.z
        )
        guess = z, problem.operator(z)
        return select(gap(*guess) < gap(*held), guess, held)

    spread = costs.max() - costs.min()
    close = (stride.tolerance < gap(*held)) & (gap(*held) <= _CLOSE * spread)
    # At most eight attempts in each doubling, in case none will ever succeed.
    count = stride.start + taken
    due = (taken > 0) & (count % jnp.maximum(spacing(count, 8), stride.longest) == 0)
    z, value = when(close & due, attempt, held)
    num_calls = state.num_calls + (close & due).astype(jnp.int32)
    return state._replace(z=z, operator_value=value, num_calls=num_calls)


def _equalising(costs: jax.Array, z: Pair, value: Pair, step_size: jax.Array) -> Pair:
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
