"""SM-EAG+, the anchored method for strongly monotone problems."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from anchorjax._inputs import as_scalar, as_step_size
from anchorjax._pytree import Scalar
from anchorjax._vector import Vector
from anchorjax.methods._anchoring import anchored_extragradient, sm_eag_weights
from anchorjax.methods._base import Method, Recurrence, counter
from anchorjax.methods._oracle import Oracle


class SMEAGState(NamedTuple):
    z: Vector
    anchor: Vector
    operator_value: Vector
    k: jax.Array
    step_size: jax.Array
    strong_monotonicity: jax.Array
    num_calls: jax.Array


def sm_eag(step_size: Scalar = None, *, strong_monotonicity: Scalar = None) -> Method:
    """SM-EAG+, for μ-strongly monotone B. Two calls of B a step; FEG at μ = 0.

    With β_k = 1/Σ_{j ≤ k} (1 + 2αμ)^j, η_k = (1 − β_k)/(1 + 2αμ) and
    w = β_k z_0 + (1 − β_k) z_k:

        z_{k+1/2} = w − η_k α B z_k
        z_{k+1}   = w − α B z_{k+1/2}

    Args:
        step_size: α; by default the largest that is proven, (√(L² + μ²) + μ)/L².
        strong_monotonicity: μ; the problem's by default.

    Example:
        >>> problem = ax.affine([[0.1, 1], [-1, 0.1]])
        >>> trace = ax.run(ax.sm_eag(), problem, [1, 0], num_steps=100)
        >>> print(trace.residual[-1] < 1e-4)
        True

    References:
        Yoon and Ryu, "Accelerated minimax algorithms flock together", 2025.
    """
    mu = as_scalar("strong_monotonicity", strong_monotonicity, at_least=0)
    alpha = as_step_size(step_size)
    return Recurrence("sm_eag", _init, _step, step_size=alpha, strong_monotonicity=mu)


def longest_step(L: Scalar, mu: Scalar) -> jax.Array:
    """(√(L² + μ²) + μ)/L², without squaring L."""
    return (jnp.hypot(1, mu / L) + mu / L) / L


def _init(
    problem: Oracle,
    z0: Vector,
    step_size: jax.Array | None,
    strong_monotonicity: jax.Array | None,
) -> SMEAGState:
    problem.refuse_prox("ax.feg or ax.apg")
    mu = problem.strong_monotonicity(strong_monotonicity)
    alpha = longest_step(problem.lipschitz(), mu) if step_size is None else step_size
    return SMEAGState(z0, z0, problem.B(z0), counter(0), alpha, mu, counter(1))


def _step(
    problem: Oracle,
    state: SMEAGState,
    step_size: jax.Array,
    strong_monotonicity: jax.Array,
) -> SMEAGState:
    weights = sm_eag_weights(problem.real(state.k), step_size, strong_monotonicity)
    return anchored_extragradient(problem.B, state, step_size, weights)
