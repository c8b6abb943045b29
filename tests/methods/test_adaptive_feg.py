"""adaptive_feg step by step: its formulas, its certificate and its step size."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import anchorjax as ax
from tests.cases import MATRIX, OFFSET, START, nonlinear_problem, numpy_operator


@jax.jit
def step(method, problem, state):
    return method.step(problem, state)


def states(method, problem, z0, num_steps):
    path = [method.init(problem, z0)]
    for _ in range(num_steps):
        path.append(step(method, problem, path[-1]))
    return jax.tree.map(np.asarray, path)


def test_each_step_follows_the_documented_formulas():
    shrink = lambda u, t: np.sign(u) * np.maximum(np.abs(u) - 0.4 * t, 0)
    problem = nonlinear_problem(prox=ax.prox.l1(0.4))
    path = states(ax.adaptive_feg(20.0), problem, START, 30)
    outcomes = set()
    for old, new in itertools.pairwise(path):
        z, z0, g, k, alpha = old.z, old.anchor, old.element, old.k, old.step_size
        phi = max(k, 2 * g @ (z0 - z) / (alpha * g @ g)) if k else 1
        beta = (k / phi) ** 2 / (phi + 1)
        w = beta * z0 + (1 - beta) * z
        half = shrink(w - (1 - beta) * alpha * numpy_operator(z), (1 - beta) * alpha)
        after = shrink(w - alpha * numpy_operator(half), alpha)
        free = (z != half) | (half != after)
        slope = max(
            np.linalg.norm((numpy_operator(a) - numpy_operator(b))[free])
            / np.linalg.norm(a - b)
            for a, b in ((z, half), (half, after))
        )
        accepted = alpha * slope <= 1
        np.testing.assert_allclose(new.z, after if accepted else z, atol=1e-12)
        expected = np.clip(0.7 / slope, alpha / 4, 2 * alpha)
        np.testing.assert_allclose(new.step_size, expected, rtol=1e-6)
        outcomes.add("rejected" if not accepted else "anchored" if beta else "plain")
    assert outcomes == {"rejected", "anchored", "plain"}


def test_element_is_a_subgradient_or_else_infinite():
    problem = nonlinear_problem(prox=ax.prox.l1(0.4))
    path = states(ax.adaptive_feg(1e3), problem, START, 40)
    assert np.isinf(path[1].element).all()  # a rejected first trial certifies nothing
    for state in path[10:]:
        subgradient, moving = state.element - numpy_operator(state.z), state.z != 0
        assert np.all(np.abs(subgradient) <= 0.4 + 1e-12)
        np.testing.assert_allclose(subgradient[moving], 0.4 * np.sign(state.z[moving]))


def test_every_call_is_counted_and_feasible():
    seen = []

    def operator(z):
        jax.debug.callback(lambda point: seen.append(np.array(point)), z)
        return MATRIX @ z + OFFSET

    problem = ax.inclusion(operator, prox=ax.prox.box(0, 1))
    path = states(ax.adaptive_feg(), problem, 5 * START, 30)
    jax.effects_barrier()
    assert len(seen) == path[-1].num_calls
    assert np.min(seen) == 0 and np.max(seen) <= 1


@pytest.mark.parametrize("first", [1e-9, 1e9])
def test_step_size_recovers_from_a_bad_first_one(first):
    problem = ax.affine([[0, 5], [-5, 0]])
    path = states(ax.adaptive_feg(first), problem, [1, 0], 35)
    assert path[-1].step_size == pytest.approx(0.7 / 5)


def test_step_size_stays_put_at_a_vertex_solution():
    problem = ax.inclusion(lambda z: jnp.arange(3.0), prox=ax.prox.simplex())
    state = ax.run(ax.adaptive_feg(), problem, np.ones(3), num_steps=2000).state
    np.testing.assert_array_equal(state.z, [1, 0, 0])
    assert state.step_size < 100
