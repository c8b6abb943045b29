"""The Lyapunov functions of FEG, SM-EAG+, EAG and APS, as a statistic of a run."""

from typing import Any

import jax
import jax.numpy as jnp

from anchorjax._inputs import as_scalar
from anchorjax._pytree import Node, PyTree, Scalar
from anchorjax._series import decaying_sum
from anchorjax._vector import Vector
from anchorjax.methods._base import State, with_vectors
from anchorjax.methods._oracle import Oracle
from anchorjax.methods.aps import APSState
from anchorjax.methods.eag import EAGState
from anchorjax.methods.feg import FEGState
from anchorjax.methods.sm_eag import SMEAGState
from anchorjax.problems.base import Problem
from anchorjax.theory._coefficients import eag_weight
from anchorjax.theory._setting import as_optional_point, as_solution, distance_between


class Lyapunov(Node):
    """A pytree, so that a new solution or distance does not recompile a run."""

    distance: Scalar
    solution: PyTree
    comonotonicity: Scalar

    def __call__(self, problem: Problem, state: State) -> jax.Array:
        oracle, vectors = unwrap("lyapunov", problem, state)
        if self.solution is None:
            D = oracle.real(self.distance)
        else:
            D = distance_between(state.anchor, as_solution(problem, self.solution))
        if isinstance(state, FEGState):
            return _feg(oracle, vectors, D, oracle.real(self.comonotonicity))
        if isinstance(state, SMEAGState):
            return _sm_eag(oracle, vectors, D)
        return _small_step(oracle, vectors, D)


def lyapunov(
    *, distance: Scalar = None, solution: PyTree = None, comonotonicity: Scalar = 0.0
) -> Lyapunov:
    """V_k of `feg`, `sm_eag`, `eag` or `aps`, as a statistic for a driver's `record`.

        V_k = p_k ‖B z_k‖² + q_k ⟨B z_k − μ (z_k − z_0), z_k − z_0⟩ + (1/(2α) + μ) D²

    - FEG: μ = 0, q_k = k and p_k = αk²/2. With a prox, g_k stands for B z_k. With a
      comonotonicity ρ, α + 2ρ stands for α, and p_k is smaller by kρ.
    - SM-EAG+: q_k = Σ_{j < k} (1 + 2αμ)^−j and p_k = α (1 + 2αμ)^{k−1} q_k²/2.
    - EAG: μ = 0, q_k = k and, with r = αL, p_k = α (k + 1)(k + r (k − 1))/(2 (1 + r)),
      except that p_0 = α (1 − 3r + 6r² − 2r⁴)/(2 (1 − r)² (1 + r)(2 + r)).
    - APS: EAG's, plus p_k L² ‖z_k − v_k‖².

    In the proven range V_k never rises and is never negative, until p_k magnifies the
    rounding error in B z_k. It is a measurement, so it is recorded outside the range
    too. EAG's and APS's read L at each record: give a large matrix its `lipschitz=`.

    Args:
        distance: D = ‖z_0 − z*‖. It only shifts V_k.
        solution: z*, in place of `distance`. Either may be `ax.over` a batch.
        comonotonicity: The ρ that was given to `feg`.

    Example:
        >>> problem, z0, solution = ax.gallery.rotation()
        >>> record = {"V": ax.theory.lyapunov(solution=solution)}
        >>> print(ax.run(ax.feg(0.5), problem, z0, num_steps=1, record=record).V)
        [1.     0.8125]

    References:
        Yoon and Ryu, "Accelerated minimax algorithms flock together", Lemma 4.4 and
        appendices B and E.
    """
    if (distance is None) == (solution is None):
        raise ValueError("V_k needs ‖z0 − z*‖. Pass either `distance` or `solution`.")
    return Lyapunov(
        as_scalar("distance", distance, at_least=0),
        as_optional_point("solution", solution),
        as_scalar("comonotonicity", comonotonicity),
    )


def unwrap(name: str, problem: Problem, state: State) -> tuple[Oracle, Any]:
    """A problem and a state as the formulas see them."""
    if not isinstance(state, FEGState | SMEAGState | EAGState | APSState):
        raise ValueError(
            f"`record` holds ax.theory.{name}, which is not defined for a "
            f"{type(state).__name__}. Run ax.feg, ax.sm_eag, ax.eag or ax.aps, without "
            "restarts."
        )
    oracle = Oracle(problem._shaped(state.z), state.z, f"ax.theory.{name}")
    return oracle, with_vectors(state)


def weighted_square(log_weight: jax.Array, vector: Vector) -> jax.Array:
    """exp(log_weight) ‖vector‖², where the weight alone may overflow."""
    squared = vector @ vector
    product = jnp.exp(log_weight + jnp.log(jnp.where(squared == 0, 1, squared)))
    return jnp.where(squared == 0, 0, product)


def _feg(problem: Oracle, state: FEGState, D: jax.Array, rho: jax.Array) -> jax.Array:
    k, alpha = problem.real(state.k), state.step_size + 2 * rho
    g = state.operator_value if state.element is None else state.element
    p = alpha * k**2 / 2 - k * rho
    return p * (g @ g) + k * (g @ (state.z - state.anchor)) + D**2 / (2 * alpha)


def _sm_eag(problem: Oracle, state: SMEAGState, D: jax.Array) -> jax.Array:
    k, alpha, mu = problem.real(state.k), state.step_size, state.strong_monotonicity
    g, moved = state.operator_value, state.z - state.anchor
    log_growth = jnp.log1p(2 * alpha * mu)
    q = decaying_sum(log_growth, k)
    first = alpha / 2 * q**2 * weighted_square((k - 1) * log_growth, g)
    return first + q * ((g - mu * moved) @ moved) + (1 / (2 * alpha) + mu) * D**2


def _small_step(problem: Oracle, state: EAGState | APSState, D: jax.Array) -> jax.Array:
    k, alpha = problem.real(state.k), state.step_size
    L = problem.lipschitz(cure="record something else")
    if isinstance(state, APSState):
        g, lag = problem.B(state.z), L * (state.z - state.v).norm()
    else:
        g, lag = state.operator_value, problem.real(0)
    p = alpha * eag_weight(k, alpha * L)
    return (
        p * (g @ g + lag**2) + k * (g @ (state.z - state.anchor)) + D**2 / (2 * alpha)
    )
