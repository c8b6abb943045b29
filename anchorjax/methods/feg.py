"""Fast extragradient, for smooth and for composite problems."""

from typing import NamedTuple

import jax

from anchorjax._inputs import as_scalar, as_step_size
from anchorjax._pytree import Scalar
from anchorjax._vector import Vector
from anchorjax.methods._anchoring import feg_weights, full_step, half_step
from anchorjax.methods._base import Method, Recurrence, counter
from anchorjax.methods._oracle import Oracle


class FEGState(NamedTuple):
    z: Vector
    anchor: Vector
    operator_value: Vector
    element: Vector | None  # g_k; None without a prox, where it is B z_k
    k: jax.Array
    step_size: jax.Array
    num_calls: jax.Array


def feg(step_size: Scalar = None, *, comonotonicity: Scalar = 0.0) -> Method:
    """Fast extragradient (FEG). Two calls of B and one prox a step.

    With β_k = 1/(k + 1) and w = β_k z_0 + (1 − β_k) z_k:

        z_{k+1/2} = w − (1 − β_k)(α + 2ρ) g_k
        u         = w − α B z_{k+1/2} − 2ρ (1 − β_k) g_k
        z_{k+1}   = J_αA u
        g_{k+1}   = B z_{k+1} + (u − z_{k+1})/α

    Without a prox, z_{k+1} = u and g_k = B z_k. With one, z_{k+1/2} may be infeasible,
    so B must be defined everywhere.

    Args:
        step_size: α; 1/L by default. The proof covers max(0, −2ρ) < α ≤ 1/L.
        comonotonicity: A ρ with ⟨Δg, Δz⟩ ≥ ρ‖Δg‖² on the graph of A + B: 0 if monotone,
            positive if cocoercive, and negative for some nonconvex problems.

    Example:
        >>> problem = ax.minimax(lambda x, y: x * y, lipschitz=1)
        >>> x, y = ax.run(ax.feg(), problem, (1.0, 0.0), num_steps=10).state.z
        >>> print(f"{y:.3f}")
        0.200

    References:
        Lee and Kim, "Fast extra gradient methods for smooth structured
        nonconvex-nonconcave minimax problems", 2021. Cai, Oikonomou and Zheng,
        "Accelerated algorithms for constrained nonconvex-nonconcave min-max
        optimization and comonotone inclusion", 2024.
    """
    return Recurrence(
        "feg",
        _init,
        _step,
        step_size=as_step_size(step_size),
        comonotonicity=as_scalar("comonotonicity", comonotonicity),
    )


def _init(
    problem: Oracle, z0: Vector, step_size: jax.Array | None, **_: jax.Array
) -> FEGState:
    alpha = problem.step_size(step_size, 1)
    g = None if problem.problem.prox is None else z0.zeros()
    return FEGState(z0, z0, problem.B(z0), g, counter(0), alpha, counter(1))


def _step(
    problem: Oracle, state: FEGState, step_size: jax.Array, comonotonicity: jax.Array
) -> FEGState:
    alpha, rho, z0 = step_size, comonotonicity, state.anchor
    g = state.operator_value if state.element is None else state.element
    weights = feg_weights(problem.real(state.k))

    half = half_step(z0, state.z, g, alpha + 2 * rho, weights)
    u = full_step(z0, state.z, problem.B(half), alpha, weights)
    u = u - 2 * rho * weights.eta * g
    z, value, g = problem.backward_step(u, alpha)

    element = None if state.element is None else g
    return FEGState(z, z0, value, element, state.k + 1, alpha, state.num_calls + 2)
