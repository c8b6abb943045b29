"""Named, seeded problems with their constants and, where known, their solutions.

Arrays have JAX's default float dtype. Instances of one kind and size share their
functions, so they share compiled code and stack: `ax.over("problem", [p, q])`.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from anchorjax import prox
from anchorjax._inputs import as_array, as_count, as_point, as_scalar
from anchorjax._pytree import PyTree
from anchorjax.linalg._matrix import product
from anchorjax.problems.affine import affine
from anchorjax.problems.base import Problem
from anchorjax.problems.bilinear import bilinear
from anchorjax.problems.functional import fixed_point, inclusion, minimax
from anchorjax.problems.game import matrix_game

__all__ = [
    "Instance",
    "convex_quadratic",
    "gaussian_game",
    "harker_pang",
    "huber",
    "kuhn_poker",
    "ouyang_xu",
    "quadratic_over_linear",
    "regularized_bilinear",
    "rotation",
    "total_variation",
    "worst_case_fixed_point",
]


class Instance(NamedTuple):
    """A problem, its customary start, and the solution nearest that start if known."""

    problem: Problem
    z0: PyTree
    solution: PyTree | None


def _instance(problem: Problem, z0: PyTree, solution: PyTree = None) -> Instance:
    solution = None if solution is None else as_point("solution", solution)
    return Instance(problem, as_point("z0", z0), solution)


def _size(size: int, name: str = "size") -> int:
    return as_count(name, size, at_least=1)


def quadratic_over_linear() -> Instance:
    """Figure 1 of the paper: minimise 4x₁²/x₂ from (−2, 3).

    Every (0, x₂) with x₂ > 0 is a solution. L holds where |x₁| ≤ 2 and x₂ ≥ 3.
    """
    problem = inclusion(_quadratic_over_linear_gradient, lipschitz=104 / 27)
    return _instance(problem, [-2, 3], [0, 3])


_quadratic_over_linear_gradient = jax.grad(lambda x: 4 * x[0] ** 2 / x[1])


def regularized_bilinear(
    size: int = 50, *, condition_number: float = 1e5, seed: int = 0
) -> Instance:
    """Figure 2 of the paper: μ/2 ‖x‖² + xᵀAy − μ/2 ‖y‖², with A from N(0, 1000²).

    Args:
        size: The length of x and of y.
        condition_number: L/μ, above 1.
        seed: For A and the Gaussian start.
    """
    rng, size = np.random.default_rng(seed), _size(size)
    kappa = as_scalar("condition_number", condition_number, above=1)
    matrix = 1e3 * rng.standard_normal((size, size))
    mu = np.linalg.norm(matrix, 2) / np.sqrt(kappa**2 - 1)  # L² = ‖A‖² + μ²
    problem = minimax(
        _regularized_bilinear,
        args=(matrix, np.asarray(mu)),
        lipschitz=kappa * mu,
        strong_monotonicity=mu,
    )
    start = rng.standard_normal((2, size))
    return _instance(problem, tuple(start), tuple(np.zeros_like(start)))


def _regularized_bilinear(x: jax.Array, y: jax.Array, args: Any) -> jax.Array:
    matrix, mu = args
    return mu / 2 * (jnp.sum(x**2) - jnp.sum(y**2)) + jnp.sum(product(x, matrix) * y)


def gaussian_game(rows: int = 2000, columns: int = 1000, *, seed: int = 0) -> Instance:
    """Figure 3 of the paper: a game with N(0, 1) costs, from an N(0, 0.05²) start."""
    rng, shape = (
        np.random.default_rng(seed),
        (_size(rows, "rows"), _size(columns, "columns")),
    )
    problem = matrix_game(rng.standard_normal(shape))
    return _instance(problem, tuple(0.05 * rng.standard_normal(n) for n in shape))


def rotation(lipschitz: float = 1.0) -> Instance:
    """L·xy from (1, 0), where FEG with α = 1/L attains its bound at k = 4l + 2."""
    problem = minimax(_rotation, args=np.asarray(lipschitz, float), lipschitz=lipschitz)
    return _instance(problem, (1, 0), (0, 0))


def _rotation(x: jax.Array, y: jax.Array, lipschitz: jax.Array) -> jax.Array:
    return lipschitz * x * y


def worst_case_fixed_point(
    num_steps: int = 10, *, contraction: float = 1.0
) -> Instance:
    """The mapping on which OHM and OC-Halpern attain their bounds after `num_steps`.

    T(x) = (b − x_d, x_1, ..., x_{d−1})/γ with d = `num_steps` + 1, 1/γ = `contraction`
    and b such that the solution is 1 away from the start, 0 (Park and Ryu, 2022).
    """
    size = as_count("num_steps", num_steps, at_least=0) + 1
    factor = as_scalar("contraction", contraction, above=0, at_most=1)
    solution = factor ** np.arange(size)
    solution /= np.linalg.norm(solution)
    offset = np.asarray(solution[0] / factor + solution[-1])
    problem = fixed_point(_shift, args=(offset, factor), contraction=factor)
    return _instance(problem, np.zeros(size), solution)


def _shift(x: jax.Array, args: Any) -> jax.Array:
    offset, contraction = args
    return contraction * jnp.concatenate([offset - x[-1:], x[:-1]])


def ouyang_xu(size: int = 200) -> Instance:
    """½xᵀHx − hᵀx − ⟨Ax − b, y⟩, which is hard for every first-order method.

    H = 2AᵀA, and A passes information one coordinate a step (Ouyang and Xu, 2021).
    """
    size = _size(size)
    matrix = np.fliplr(np.eye(size) - np.eye(size, k=1)) / 4
    norm = np.linalg.norm(matrix, 2)
    # B's Jacobian splits into blocks [[2σ², −σ], [σ, 0]] over A's singular values σ.
    lipschitz = norm**2 + norm * np.hypot(norm, 1)
    problem = minimax(_ouyang_xu, args=matrix, lipschitz=lipschitz)
    solution = np.arange(1, size + 1), np.full(size, -0.5)
    return _instance(problem, tuple(np.zeros((2, size))), solution)


def _ouyang_xu(x: jax.Array, y: jax.Array, matrix: jax.Array) -> jax.Array:
    image = product(matrix, x)
    return jnp.sum(image**2) - x[-1] / 4 - jnp.sum((image - 1 / 4) * y)


def huber() -> Instance:
    """0.99 f(x) + 0.01 xy − 0.99 f(y), with f Huber's function at threshold 5e-5."""
    return _instance(minimax(_huber_saddle, lipschitz=1), (1, 0), (0, 0))


def _huber_saddle(x: jax.Array, y: jax.Array) -> jax.Array:
    threshold, coupling = 5e-5, 1e-2

    def f(t: jax.Array) -> jax.Array:
        linear = threshold * (jnp.abs(t) - threshold / 2)
        return jnp.where(jnp.abs(t) < threshold, t**2 / 2, linear)

    return (1 - coupling) * (f(x) - f(y)) + coupling * x * y


def harker_pang(size: int = 100, *, seed: int = 0) -> Instance:
    """A monotone linear complementarity problem (Harker and Pang, 1990), from ones."""
    rng, size = np.random.default_rng(seed), _size(size)
    factor, upper = rng.uniform(-5, 5, (2, size, size))
    skew = np.triu(upper, 1) - np.triu(upper, 1).T
    matrix = factor @ factor.T + skew + np.diag(rng.uniform(0, 0.3, size))
    problem = affine(matrix, rng.uniform(-500, 0, size), prox=prox.nonnegative())
    return _instance(problem, np.ones(size))


def convex_quadratic(
    size: int = 100, *, condition_number: float = 1e3, seed: int = 0
) -> Instance:
    """The gradient of a quadratic whose eigenvalues are log-spaced up to 1, from 0."""
    rng, size = np.random.default_rng(seed), _size(size)
    kappa = as_scalar("condition_number", condition_number, at_least=1)
    basis, _ = np.linalg.qr(rng.standard_normal((size, size)))
    matrix = basis * np.geomspace(1, 1 / kappa, size) @ basis.T
    solution = rng.standard_normal(size)
    problem = affine(
        matrix, -matrix @ solution, lipschitz=1, strong_monotonicity=1 / kappa
    )
    return _instance(problem, np.zeros(size), solution)


def total_variation(image: Any, weight: float = 0.1) -> Instance:
    """Denoise by minimising ½‖x − image‖² + weight · TV(x), matrix-free.

    TV is isotropic, with forward differences (Rudin, Osher and Fatemi, 1992). The
    denoised image is `solution.x`.

    Args:
        image: A 2-D array.
        weight: How much to smooth.
    """
    image = as_array("image", image, ndim=2)
    problem = bilinear(
        _gradient_transpose,
        prox_x=prox.add_linear(prox.squared_l2(), -image),
        prox_y=prox.conjugate(prox.group_l2(weight, axis=0)),
        lipschitz=8**0.5,
    )
    return _instance(problem, (image, jnp.zeros((2, *image.shape), image.dtype)))


def _gradient_transpose(field: jax.Array) -> jax.Array:
    down = jnp.pad(field[0, :-1, :], ((1, 1), (0, 0)))
    right = jnp.pad(field[1, :, :-1], ((0, 0), (1, 1)))
    return down[:-1, :] - down[1:, :] + right[:, :-1] - right[:, 1:]


def kuhn_poker() -> Instance:
    """Kuhn's three-card poker (1950) as a 27 x 64 game, whose value is −1/18.

    A row is the first player's plan: for each of jack, queen and king, whether to check
    and fold, check and call, or bet. A column says for each card whether to bet after a
    check, and whether to call a bet. The last card varies fastest.
    """
    plans = list(itertools.product(("fold", "call", "bet"), repeat=3))
    replies = list(
        itertools.product(itertools.product((False, True), repeat=2), repeat=3)
    )
    payoffs = np.zeros((len(plans), len(replies)))
    for (i, plan), (j, reply) in itertools.product(
        enumerate(plans), enumerate(replies)
    ):
        for first, second in itertools.permutations(range(3), 2):
            showdown, (bets, calls) = np.sign(first - second), reply[second]
            if plan[first] == "bet":
                payoffs[i, j] += 2 * showdown if calls else 1
            elif bets:
                payoffs[i, j] += 2 * showdown if plan[first] == "call" else -1
            else:
                payoffs[i, j] += showdown
    problem = matrix_game(payoffs / 6, row_player="max")
    return _instance(problem, problem._default_start())
