"""The optimal Halpern iterations: OHM and OC-Halpern."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from anchorjax._inputs import as_scalar, as_step_size
from anchorjax._pytree import Scalar
from anchorjax._vector import Vector
from anchorjax.methods._anchoring import anchored, halpern_weight
from anchorjax.methods._base import Implicit, Method, add_calls, counter
from anchorjax.methods._oracle import Oracle


class HalpernState(NamedTuple):
    z: Vector  # w_k
    half: Vector  # w_{k+1/2}
    anchor: Vector
    displacement: jax.Array  # ‖w_{k−1/2} − T w_{k−1/2}‖
    k: jax.Array
    step_size: jax.Array | None  # None with the problem's own T
    strong_monotonicity: jax.Array | None  # None for OHM
    num_calls: jax.Array

    def _progress(self) -> jax.Array:
        return self.displacement

    def _restarted(self) -> "HalpernState":
        return self._replace(half=self.z, anchor=self.z, k=counter(0))


def ohm(step_size: Scalar = None) -> Method:
    """The optimized Halpern method (OHM). One evaluation of T a step.

    With β_k = 1/(k + 1):

        w_{k+1/2} = β_k w_0 + (1 − β_k) w_k
        w_{k+1}   = T w_{k+1/2}

    `state.z` is w_k and `state.half` is w_{k+1/2}.

    Args:
        step_size: α in T = J_αB; any α > 0 is proven. By default T is a fixed-point
            problem's own mapping, and on other problems α = 1/L, or 1 without L.

    Example:
        >>> problem = ax.fixed_point(lambda z: -z)  # plain iteration never settles
        >>> print(ax.run(ax.ohm(), problem, 1.0, num_steps=2).state.z == 0)
        True

    References:
        Lieder, "On the convergence rate of the Halpern-iteration", 2021. Kim,
        "Accelerated proximal point method for maximally monotone operators", 2021.
    """
    return Implicit("ohm", _init, _step, step_size=as_step_size(step_size))


def oc_halpern(
    step_size: Scalar = None, *, strong_monotonicity: Scalar = None
) -> Method:
    """OC-Halpern, for a 1/γ-contractive T. It is OHM with β_k = 1/Σ_{j ≤ k} γ^{2j}.

    With T = J_αB, γ² = 1 + 2αμ. With a fixed-point problem's own T, 1/γ is its
    `contraction`.

    Args:
        step_size: As for `ohm`.
        strong_monotonicity: μ; the problem's by default. With the problem's own T it
            stands for 1 − contraction.

    Example:
        >>> problem = ax.fixed_point(lambda z: 1 - 0.9 * z, contraction=0.9)
        >>> print(f"{ax.run(ax.oc_halpern(), problem, 0.0, num_steps=100).state.z:.4f}")
        0.5263

    References:
        Park and Ryu, "Exact optimal accelerated complexity for fixed-point
        iterations", 2022.
    """
    return Implicit(
        "oc_halpern",
        _init_contractive,
        _step,
        step_size=as_step_size(step_size),
        strong_monotonicity=as_scalar(
            "strong_monotonicity", strong_monotonicity, at_least=0
        ),
    )


def log_growth(alpha: jax.Array | None, mu: jax.Array) -> jax.Array:
    """log γ², for T = J_αB or, if α is None, for a (1 − μ)-contraction."""
    if alpha is not None:
        return jnp.log1p(2 * alpha * mu)
    return -2 * jnp.log1p(-jnp.minimum(mu, 1 - jnp.finfo(mu.dtype).eps))


def _init(problem: Oracle, z0: Vector, step_size: jax.Array | None) -> HalpernState:
    problem.refuse_prox("ax.ohm_drs or ax.feg")
    alpha, unknown = problem.mapping_step_size(step_size), problem.real(jnp.inf)
    return HalpernState(z0, z0, z0, unknown, counter(0), alpha, None, counter(0))


def _init_contractive(
    problem: Oracle,
    z0: Vector,
    step_size: jax.Array | None,
    strong_monotonicity: jax.Array | None,
) -> HalpernState:
    mu = problem.strong_monotonicity(strong_monotonicity)
    return _init(problem, z0, step_size)._replace(strong_monotonicity=mu)


def _step(
    problem: Oracle,
    state: HalpernState,
    step_size: jax.Array | None,
    strong_monotonicity: jax.Array | None = None,
) -> HalpernState:
    alpha, mu, k = step_size, strong_monotonicity, state.k + 1
    beta = halpern_weight(
        problem.real(k), None if mu is None else log_growth(alpha, mu)
    )

    w, calls = problem.T(state.half, alpha)
    half = anchored(state.anchor, w, beta)

    displacement, num_calls = (state.half - w).norm(), add_calls(state.num_calls, calls)
    return HalpernState(w, half, state.anchor, displacement, k, alpha, mu, num_calls)
