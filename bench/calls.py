"""Calls of the operator that `ax.solve` needs to cut the residual by 1e8.

    python bench/calls.py [--quick]

The default method sees a black box: the operator, the prox and no constants. Its peer
is extragradient with L and the best step size of a grid or, for a fixed point, plain
iteration. The default is charged every call that `solve` makes, and the peers only
those of their own steps. The method's rules and constants were fitted to the "tuned"
problems and to fixed points of these kinds, and not to the "held out" problems.
"""

import argparse
import bisect
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import anchorjax as ax
from anchorjax import gallery

REDUCTION = 1e-8
GRID = 0.95, 0.85, 0.7, 0.5, 0.25, 1.0, 1.5, 2.0  # αL
PATIENCE = 25  # a peer is stopped at this many times the default's calls
QUICK = {
    "Figure 2's form, condition number 1e5",
    "Traffic on 20 parallel roads",
    "Bellman, 5 successors, discount 0.99",
    "Orthogonal map, d = 60",
}


class Case(NamedTuple):
    name: str
    problem: ax.Problem
    z0: Any


def classification() -> np.ndarray:
    """80 noisy examples of 10 features, each multiplied by its label."""
    normal = np.random.default_rng(0).standard_normal
    features = normal((80, 10))
    return features * np.sign(features[:, :1] + normal((80, 1)))


def tuned() -> Iterator[Case]:
    figure_2 = lambda kappa: gallery.regularized_bilinear(condition_number=kappa)[:2]
    yield Case("Figure 2's form, condition number 1e5", *figure_2(1e5))
    yield Case("Ouyang-Xu, n = 200", *gallery.ouyang_xu(200)[:2])
    yield Case("Gaussian game, 200 x 100", *gallery.gaussian_game(200, 100)[:2])
    yield Case("Huber", *gallery.huber()[:2])
    yield Case("Figure 2's form, condition number 100", *figure_2(100))
    yield Case("Convex quadratic, d = 100", *gallery.convex_quadratic(100)[:2])
    yield Case("Harker-Pang, n = 100", *gallery.harker_pang(100)[:2])

    margins = classification()
    svm = ax.minimax(
        lambda w, a: a @ (1 - margins @ w) + w @ w / 2,
        prox_x=ax.prox.l1(0.5),
        prox_y=ax.prox.box(0, 1),
        lipschitz=np.linalg.norm(margins, 2) + 1,
    )
    yield Case("Elastic-net SVM", svm, (np.zeros(10), np.zeros(80)))


def held_out() -> Iterator[Case]:
    rng = np.random.default_rng(1)
    normal, norm = rng.standard_normal, lambda matrix: np.linalg.norm(matrix, 2)

    for size, kappa in (80, 1e5), (20, 1e3), (30, 30), (30, 3), (30, 1.5):
        instance = gallery.regularized_bilinear(size, condition_number=kappa, seed=1)
        name = f"Figure 2's form, d = {size}, condition number {kappa:,g}"
        yield Case(name, *instance[:2])
    game = gallery.gaussian_game(120, 150, seed=1)
    yield Case("Gaussian game, 120 x 150", *game[:2])
    yield Case("Kuhn poker", *gallery.kuhn_poker()[:2])
    quadratic = gallery.convex_quadratic(200, condition_number=5, seed=1)
    yield Case("Convex quadratic, condition number 5", *quadratic[:2])
    yield Case("Harker-Pang, n = 300", *gallery.harker_pang(300, seed=1)[:2])

    flow = 2 * np.eye(40) - 1.6 * np.eye(40, k=-1) - 0.4 * np.eye(40, k=1)
    obstacle = ax.affine(flow, np.sin(np.arange(40) / 4), prox=ax.prox.nonnegative())
    yield Case("Convection-diffusion with an obstacle", obstacle, np.zeros(40))

    design, target = normal((30, 60)), normal(30)
    sparse = ax.affine(design.T @ design, -design.T @ target, prox=ax.prox.l1_ball(2))
    yield Case("Least squares on an l1 ball", sparse, np.zeros(60))

    margins = classification()
    robust = ax.minimax(
        lambda w, p: p @ jax.nn.softplus(-margins @ w) + 0.05 * w @ w - 5 * p @ p,
        prox_y=ax.prox.simplex(),
        lipschitz=norm(margins) + 10,
    )
    yield Case("Robust logistic regression", robust, (np.zeros(10), np.ones(80) / 80))

    coupling = normal((25, 25))
    smooth = ax.minimax(
        lambda x, y: jax.nn.logsumexp(x) + x @ coupling @ y - jax.nn.logsumexp(y),
        lipschitz=norm(coupling) + 0.5,
    )
    yield Case("Log-sum-exp saddle", smooth, (normal(25), normal(25)))

    free_time, capacity = rng.uniform(1, 2, 20), rng.uniform(0.02, 0.04, 20)
    traffic = ax.inclusion(
        lambda x: free_time * (1 + 0.15 * (x / capacity) ** 4),
        prox=ax.prox.simplex(),
        lipschitz=np.max(0.6 * free_time * 0.05**3 / capacity**4),  # at the start
    )
    yield Case("Traffic on 20 parallel roads", traffic, np.full(20, 0.05))

    # One step of extragradient with α = 1/L is exact here: the default's worst case.
    spiral = ax.affine([[1, 3**0.5], [-(3**0.5), 1]])
    yield Case("2 x 2, eigenvalues at ±60°", spiral, np.ones(2))


def fixed_points() -> Iterator[Case]:
    rng = np.random.default_rng(1)
    normal = rng.standard_normal

    def bellman(values: jax.Array, model: Any) -> jax.Array:
        rewards, chances, successors = model
        return (rewards + (chances * values[successors]).sum(-1)).max(-1)

    for width, discount in (5, 0.9), (5, 0.99), (5, 0.999), (1, 0.99):
        chances = discount * rng.dirichlet(np.ones(width), (100, 4))
        model = normal((100, 4)), chances, rng.integers(100, size=chances.shape)
        name = f"Bellman, {width} successor{'s' * (width > 1)}, discount {discount}"
        yield Case(name, ax.fixed_point(bellman, args=model), np.zeros(100))

    def linear(z: jax.Array, data: Any) -> jax.Array:
        return data[0] @ z + data[1]

    orthogonal, gaussian = np.linalg.qr(normal((60, 60)))[0], normal((60, 60))
    spectrum = np.linspace(-0.99, 0.99, 60)
    for name, matrix in {
        "Symmetric contraction by 0.99": orthogonal * spectrum @ orthogonal.T,
        "Orthogonal map times 0.99": 0.99 * orthogonal,
        "Gaussian matrix, spectral radius 0.98": (
            0.98 * gaussian / np.abs(np.linalg.eigvals(gaussian)).max()
        ),
        "Orthogonal map, d = 60": orthogonal,
        "Undiscounted chain of 60 states": np.eye(60, k=1),
    }.items():
        solution = normal(60)
        problem = ax.fixed_point(linear, args=(matrix, solution - matrix @ solution))
        yield Case(name, problem, np.zeros(60))

    rows, cost = normal((20, 50)), rng.uniform(size=50)
    target, inverse = rows @ np.maximum(normal(50), 0), np.linalg.pinv(rows)

    def reflections(u: jax.Array) -> jax.Array:
        v = 2 * jnp.maximum(u - cost, 0) - u
        return v - 2 * inverse @ (rows @ v - target)

    averaged = lambda u: (u + reflections(u)) / 2
    for name, mapping in ("Douglas", averaged), ("Peaceman", reflections):
        name = f"{name}-Rachford on a linear program"
        yield Case(name, ax.fixed_point(mapping), np.zeros(50))


def against_extragradient(case: Case) -> list[str]:
    problem, lipschitz = case.problem, float(case.problem.lipschitz)
    z0 = problem.backward(case.z0, 1e-30)
    atol = REDUCTION * float(problem.residual(z0, 1 / lipschitz))
    black_box = ax.inclusion(
        lambda z, hidden: hidden.operator(z), args=problem, prox=problem.prox
    )
    calls = default_calls(ax.solve(black_box, z0, atol=atol))

    best, winner = PATIENCE * calls, None
    for scale in GRID:
        method = ax.eg(scale / lipschitz)
        solve = functools.partial(ax.solve, black_box, z0, method, atol=atol)
        if (peer := solve(max_steps=best // 2)).converged:
            # `solve` looks only now and then, which must not count against the peer.
            steps = range(max(int(peer.num_steps) - 32, 0), int(peer.num_steps) + 1)
            enough = lambda n, solve=solve: bool(solve(max_steps=n).converged)
            needed = 2 * steps[bisect.bisect(steps, False, key=enough)] + 1
            best, winner = (needed, scale) if needed < best else (best, winner)
    return [*compared(calls, best, winner is not None), f"{winner or ''}"]


def against_plain_iteration(case: Case) -> list[str]:
    calls = default_calls(ax.solve(case.problem, case.z0, rtol=REDUCTION))
    limit = PATIENCE * calls
    residual = np.asarray(  # z − (z − T z) is T z
        ax.run(ax.gda(1.0), case.problem, case.z0, num_steps=limit - 1).residual
    )
    (met,) = np.nonzero(residual <= REDUCTION * residual[0])
    return compared(calls, met[0] + 1 if met.size else limit, met.size > 0)


def default_calls(solution: ax.Solution) -> int:
    if not solution.converged:
        raise RuntimeError(f"The default method failed. {solution.message}")
    return int(solution.num_calls)


def compared(calls: int, peer_calls: int, finished: bool) -> list[str]:
    more, less = ("", "") if finished else ("> ", "< ")
    return [f"{calls:,}", f"{more}{peer_calls:,}", f"{less}{calls / peer_calls:.2f}"]


def print_table(
    header: list[str], cases: Iterator[Case], measure: Callable, quick: bool
) -> None:
    print("|", " | ".join(header), "|")
    print("|---|" + "---:|" * (len(header) - 1))
    for case in cases:
        if case.name in QUICK or not quick:
            print("|", " | ".join([case.name, *measure(case)]), "|", flush=True)
    print()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="only four problems")
    quick = parser.parse_args().quick
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", ax.ConvergenceWarning)  # most of the grid loses

    columns = ["default", "best EG", "ratio", "EG's αL"]
    print_table(["tuned", *columns], tuned(), against_extragradient, quick)
    print_table(["held out", *columns], held_out(), against_extragradient, quick)
    header = ["fixed point", "default", "plain iteration", "ratio"]
    print_table(header, fixed_points(), against_plain_iteration, quick)


if __name__ == "__main__":
    main()
