"""Where the iterates go (Corollaries 3.3 and 5.2), and what APG* pays on the way."""

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import anchorjax as ax

NORMALS = np.array([[0, 1.0], [1, 1]])
L = np.linalg.norm(NORMALS, 2) ** 2
STARTS = np.array([[-0.5, 4, 1.0], [0.5, 3, -2], [-1, 3, 0.5]])


def operator(z, offset):
    """Zero on the cone NORMALS x ≤ 0, and at z_3 = −offset."""
    return jnp.append(NORMALS.T @ jnp.maximum(NORMALS @ z[:2], 0), z[2] + offset)


def nearest_solutions():
    # Moreau: a point is the sum of its projections onto a cone and onto its polar.
    polar = [NORMALS.T @ scipy.optimize.nnls(NORMALS.T, z[:2])[0] for z in STARTS]
    return np.c_[STARTS[:, :2] - polar, np.zeros(len(STARTS))]


def error(method, problem, num_steps):
    starts = ax.over("start", STARTS)
    trace = ax.run(method, problem, starts, num_steps=num_steps, every=num_steps)
    assert np.max(trace.residual[:, -1]) < 5e-3
    return np.linalg.norm(trace.state.z - nearest_solutions(), axis=1)


def test_anchored_methods_find_the_nearest_solution_and_extragradient_does_not():
    problem = ax.inclusion(operator, args=0.0, lipschitz=L)
    for method in ax.feg(0.9 / L), ax.eag(), ax.aps():
        assert error(method, problem, 100_000).max() < 5e-3
    assert error(ax.eg(0.05), problem, 4000).max() > 0.1


def test_apg_finds_the_nearest_solution():
    # B z* = (0, 0, 1) at every solution, so the fixed points of the Douglas-Rachford
    # operator are the solutions shifted at right angles to their set.
    prox = ax.prox.box(np.array([-np.inf, -np.inf, 0]), np.inf)
    problem = ax.inclusion(operator, args=1.0, prox=prox, lipschitz=L)
    assert error(ax.apg(), problem, 4000).max() < 1e-2


def test_apg_inner_cost_is_logarithmic():
    problem, z0, _ = ax.gallery.gaussian_game(8, 6)
    lipschitz = float(problem.lipschitz)
    alpha, k = 0.9 / lipschitz, np.arange(1, 3001)
    size_of_b = lambda problem, state: jnp.linalg.norm(
        jnp.concatenate(problem.operator(state.xi))
    )
    trace = ax.run(ax.apg(alpha), problem, z0, num_steps=3000, record={"b": size_of_b})
    calls, b = np.diff(trace.num_calls), np.asarray(trace.b)

    # Theorem 4.2 for I + αB − ξ_k, whose zero is within α‖Bξ_k‖ of ξ_k.
    tolerance = (1 + b[0] / lipschitz) / ((k + 1) ** 2 * (k + 2))
    inner_step = (np.hypot(1.9, 1) + 1) / 1.9**2
    enough = 2 * np.log1p(2 * alpha * b[1:] / tolerance) / np.log1p(2 * inner_step)
    assert np.all(calls <= 1 + 2 * np.ceil(enough))

    # Each tenfold in k adds the same number of calls: it is neither flat nor a power.
    per_decade = np.diff([calls[n - n // 4 : n].mean() for n in (30, 300, 3000)])
    assert per_decade.min() > 5
    assert 0.8 < per_decade[1] / per_decade[0] < 1.25
