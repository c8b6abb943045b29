"""Instances on which a bound holds with equality, so that no constant can be loose."""

import jax
import numpy as np
import pytest

import anchorjax as ax
from anchorjax import theory

bound = jax.jit(theory.bound)


def test_feg_on_a_rotation():
    problem, z0, solution = ax.gallery.rotation(3.0)
    trace = ax.run(ax.feg(), problem, z0, num_steps=42)
    proven = bound(ax.feg(), problem, trace.steps, z0=z0, solution=solution)
    np.testing.assert_allclose(trace.residual[2::4], proven[2::4], rtol=1e-12)


def test_feg_spends_its_whole_lyapunov_function_on_a_rotation():
    problem, z0, _ = ax.gallery.rotation(3.0)
    method, record = ax.feg(0.2), {"term": theory.summand}
    total = ax.run(method, problem, z0, num_steps=200, record=record).term.sum()
    proven = jax.jit(theory.summability_bound)(method, problem, distance=1)
    np.testing.assert_allclose(total, proven, rtol=1e-10)


def displacement(problem, state):
    return problem.residual(state.half)


@pytest.mark.parametrize("contraction", [1, 0.999, 0.8])
def test_halpern_on_its_worst_case(contraction):
    n = 7
    problem, z0, _ = ax.gallery.worst_case_fixed_point(n, contraction=contraction)
    method, record = ax.oc_halpern(), ("residual", {"half": displacement})
    trace = ax.run(method, problem, z0, num_steps=n + 1, record=record)
    printed = jax.jit(theory.halpern_displacement)(
        n, distance=1, contraction=contraction
    )
    np.testing.assert_allclose(trace.half[n], printed, rtol=1e-10)
    proven = bound(method, problem, n + 1, distance=1)
    np.testing.assert_allclose(trace.residual[n + 1], proven, rtol=1e-10)


@pytest.mark.parametrize(
    ("method", "k"),
    [(ax.ohm(), 8), (ax.dual_ohm(horizon=8), 7), (ax.adaptive_anchoring(), 7)],
)
def test_the_other_optimal_methods_on_that_worst_case(method, k):
    problem, z0, _ = ax.gallery.worst_case_fixed_point(7)
    residual = ax.run(method, problem, z0, num_steps=k).residual[k]
    np.testing.assert_allclose(residual, bound(method, problem, k, distance=1))


def test_lemma_4_5_on_a_scaling():
    problem = ax.fixed_point(lambda z: 0.8 * z, contraction=0.8)
    trace = ax.run(ax.oc_halpern(), problem, 3.0, num_steps=30, record="z")
    one_call = jax.jit(theory.squared_distance_bound)(
        ax.oc_halpern(), problem, trace.steps, distance=3
    )
    plain = jax.jit(theory.halpern_squared_distance)(
        trace.steps, distance=3, contraction=0.8
    )
    np.testing.assert_allclose([one_call, plain], [trace.z**2] * 2, rtol=1e-10)


def test_theorem_4_3_needs_the_first_term_of_its_proof():
    """That term bounds OC-Halpern's distance, and the printed one does not."""
    mu, k = 0.005, np.arange(2001)
    problem, gamma = ax.affine([[mu, 0.01], [-0.01, mu]]), np.sqrt(1 + 2 * mu)
    path = ax.run(ax.oc_halpern(1.0), problem, [1, 0], num_steps=2000, record="z").z
    scaled = np.sum(np.square(path), 1) * gamma ** (2 * k + 2)
    assert (1 + np.sqrt(2 * mu)) ** 2 < scaled.max() <= (1 + gamma) ** 2
