"""Halpern iteration whose anchor weight adapts to the iterates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from anchorjax._inputs import as_step_size
from anchorjax._pytree import Scalar
from anchorjax._vector import Vector, safe_divide
from anchorjax.methods._anchoring import anchored
from anchorjax.methods._base import Implicit, Method, add_calls, counter
from anchorjax.methods._oracle import Oracle


class AdaptiveAnchoringState(NamedTuple):
    z: Vector
    image: Vector  # T z
    anchor: Vector
    phi: jax.Array
    k: jax.Array
    step_size: jax.Array | None
    num_calls: jax.Array

    def _progress(self) -> jax.Array:
        return (self.z - self.image).norm()


def adaptive_anchoring(step_size: Scalar = None) -> Method:
    """Halpern iteration with adaptive anchoring. One evaluation of T a step.

    With s = x_{k−1} − T x_{k−1}:

        φ_k = 1 + 2⟨s, x_0 − x_{k−1}⟩/‖s‖²
        x_k = (x_0 + φ_k T x_{k−1})/(φ_k + 1)

    For nonexpansive T, φ_k ≥ k and ‖x_k − T x_k‖ ≤ 2‖x_0 − x*‖/(φ_k + 1), so it
    keeps OHM's worst case and is often much faster.

    Args:
        step_size: As for `ohm`.

    Example:
        >>> problem = ax.fixed_point(jnp.cos)
        >>> trace = ax.run(ax.adaptive_anchoring(), problem, 1.0, num_steps=30)
        >>> print(f"{trace.state.z:.4f}")
        0.7391

    References:
        Suh, Park and Ryu, "Continuous-time analysis of anchor acceleration", 2023.
        He, Xu, Dong and Mei, arXiv:2505.10807, 2025.
    """
    alpha = as_step_size(step_size)
    return Implicit("adaptive_anchoring", _init, _step, step_size=alpha)


def _init(
    problem: Oracle, z0: Vector, step_size: jax.Array | None
) -> AdaptiveAnchoringState:
    problem.refuse_prox("ax.ohm_drs or ax.feg")
    alpha, phi = problem.mapping_step_size(step_size), problem.real(0)
    image, calls = problem.T(z0, alpha)
    return AdaptiveAnchoringState(z0, image, z0, phi, counter(0), alpha, counter(calls))


def _step(
    problem: Oracle, state: AdaptiveAnchoringState, step_size: jax.Array | None
) -> AdaptiveAnchoringState:
    x0, k, s = state.anchor, state.k + 1, state.z - state.image

    phi = 1 + 2 * safe_divide(s @ (x0 - state.z), s @ s, jnp.inf)
    phi = jnp.maximum(phi, problem.real(k))  # a theorem, which rounding can break
    x = anchored(x0, state.image, 1 / (phi + 1))

    image, calls = problem.T(x, step_size)
    num_calls = add_calls(state.num_calls, calls)
    return AdaptiveAnchoringState(x, image, x0, phi, k, step_size, num_calls)
