"""Each form's operator, constants and resolvent, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import anchorjax as ax
from tests.cases import MATRIX, OFFSET, START, nonlinear_problem, numpy_operator

RNG = np.random.default_rng(1)
A, X, Y = RNG.standard_normal((3, 4)), RNG.standard_normal(3), RNG.standard_normal(4)
lipschitz_of = jax.jit(lambda matrix: ax.bilinear(matrix).lipschitz)


@pytest.mark.parametrize(
    "problem",
    [
        ax.minimax(lambda x, y, A: x @ A @ y, args=A),
        ax.minimax(lambda x, y: x @ A @ y),
        ax.bilinear(A),
        ax.bilinear(lambda y, A: A @ y, args=A),
        ax.matrix_game(A),
        ax.matrix_game(-A, row_player="max"),
    ],
)
def test_saddle_operator(problem):
    descent, ascent = problem.operator((X, Y))
    np.testing.assert_allclose(descent, A @ Y, rtol=1e-5)
    np.testing.assert_allclose(ascent, -A.T @ X, rtol=1e-5)


def test_fixed_point_operator_and_constants():
    problem = ax.fixed_point(lambda z, c: c * jnp.cos(z), args=0.5, contraction=0.5)
    np.testing.assert_allclose(problem.operator(X), X - 0.5 * np.cos(X))
    assert (problem.lipschitz, problem.strong_monotonicity) == (1.5, 0.5)


@pytest.mark.parametrize("shape", [(1, 7), (30, 20), (300, 200)])
def test_norm_is_bounded_from_above(shape, dtype):
    rng = np.random.default_rng(2)
    gaussian = rng.standard_normal(shape)
    u, _, vt = np.linalg.svd(gaussian, full_matrices=False)
    clustered = u * np.linspace(1, 0.97, len(vt)) @ vt
    rank_one = np.outer(u[:, 0], vt[0])
    for matrix in (
        gaussian,
        clustered,
        rank_one,
        np.eye(*shape),
        1e-9 * gaussian,
        0 * gaussian,
    ):
        matrix = matrix.astype(dtype)
        norm = np.linalg.norm(matrix.astype(float), 2)
        assert norm <= lipschitz_of(matrix) <= 1.011 * norm


def test_matrix_free_problem_learns_its_norm_from_the_start():
    problem = ax.bilinear(lambda y: {"image": A @ y[0] + A @ y[1]})
    state = jax.jit(ax.feg().init)(problem, ({"image": X}, (Y, Y)))
    assert 1 <= 1 / state.step_size / (2**0.5 * np.linalg.norm(A, 2)) <= 1.011


def test_affine_constants_and_exact_resolvent():
    problem = ax.affine(MATRIX, OFFSET)
    assert problem.strong_monotonicity == pytest.approx(0.1)
    expected = np.linalg.solve(np.eye(4) + 3 * MATRIX, START - 3 * OFFSET)
    np.testing.assert_allclose(problem.resolvent(START, 3), expected)


@pytest.mark.parametrize(
    "method", [ax.ohm(1), ax.ppm(1), ax.restart(ax.ohm_drs(1))], ids=repr
)
def test_affine_is_factorised_outside_the_loop(method):
    run = lambda m: ax.run(method, ax.affine(m), START, num_steps=5).residual
    (call,) = [e for e in jax.make_jaxpr(run)(MATRIX).eqns if "jaxpr" in e.params]
    loops = [str(e) for e in call.params["jaxpr"].eqns if e.primitive.name == "scan"]
    assert " lu" in str(call)
    assert loops
    assert not any(" = lu " in loop or " = lu[" in loop for loop in loops)


def test_inner_resolvent_reaches_rounding_level_without_a_constant(dtype):
    problem = nonlinear_problem(lipschitz=None)
    resolvent = jax.jit(problem.resolvent)
    for alpha in 1e-4, 1.0, 300.0:
        z = np.asarray(resolvent(START.astype(dtype), alpha), float)
        error = np.linalg.norm(z + alpha * numpy_operator(z) - START)
        assert error < 300 * (1 + alpha) * np.finfo(dtype).eps


def test_inner_resolvent_copes_with_steep_and_undefined_operators():
    z = ax.inclusion(lambda z: z**3).resolvent(1e3, 50.0)
    assert z + 50 * z**3 == pytest.approx(1e3, rel=1e-12)
    z = ax.inclusion(jnp.log).resolvent(20.0, 100.0)
    assert z + 100 * np.log(z) == pytest.approx(20, rel=1e-12)
    assert np.isnan(ax.inclusion(jnp.log).resolvent(-1.0, 1.0))


def test_inner_resolvent_ends_when_rounding_cycles():
    with jax.enable_x64(False):
        problem, z0, _ = ax.gallery.rotation()
        method = ax.ohm(ax.over("step_size", np.linspace(0.1, 0.5, 41)))
        trace = ax.run(method, problem, z0, num_steps=100)
    assert np.diff(trace.num_calls).max() < 100


def test_a_users_resolvent_is_used_with_its_args():
    resolvent = lambda z, alpha, c: z / (1 + alpha * c)
    problem = ax.inclusion(lambda z, c: c * z, args=3.0, resolvent=resolvent)
    trace = ax.run(ax.ppm(1.0), problem, 16.0, num_steps=2)
    assert (trace.state.z, trace.state.num_calls) == (1, 2)


def test_constructors_work_under_jit_and_vmap():
    def residual(matrix, lipschitz):
        return ax.affine(matrix, [1, 0, 0, 0], lipschitz=lipschitz).residual(START)

    found = jax.jit(jax.vmap(residual))(np.stack([MATRIX, 2 * MATRIX]), np.ones(2))
    expected = [np.linalg.norm(c * MATRIX @ START + np.eye(4)[0]) for c in (1, 2)]
    np.testing.assert_allclose(found, expected)


def test_a_callable_pytree_has_its_arrays_traced():
    problem = ax.inclusion(jax.tree_util.Partial(jnp.matmul, MATRIX))
    assert any(np.shape(leaf) == (4, 4) for leaf in jax.tree.leaves(problem))
