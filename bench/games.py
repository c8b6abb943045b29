"""Matrix games to a duality gap of 1e-6."""

import functools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.sparse
from scipy.optimize import linprog

import anchorjax as ax
from bench import lp_peers
from bench.harness import OURS, Contender, Workload
from bench.loops import TWO_DEVICES, Call

GAP = 1e-6
LADDER = 1e-5, 3e-6, 1e-6, 3e-7, 1e-7, 3e-8, 1e-8
# Compiles a small loop as one kernel, as JAX 0.12 does by itself.
WHOLE_LOOPS = {
    "XLA_FLAGS": "--xla_backend_extra_options="
    "xla_cpu_small_while_loop_byte_threshold=200000"
}
Games = tuple[int, int, int, int]  # count, rows, columns, seed


@functools.cache
def costs(games: Games) -> np.ndarray:
    return np.random.default_rng(games[3]).standard_normal(games[:3])


def check(games: Games, answer: Any) -> dict[str, float]:
    """The largest true gap, once the strategies are made feasible."""
    A = costs(games)
    x, y = (np.maximum(np.reshape(part, (len(A), -1)), 0) for part in answer[:2])
    x, y = x / x.sum(1, keepdims=True), y / y.sum(1, keepdims=True)
    gaps = np.einsum("gi,gij->gj", x, A).max(1) - np.einsum("gij,gj->gi", A, y).min(1)
    return {"error": gaps.max()} | ({"steps": np.sum(answer[2])} if answer[2:] else {})


def _solve(matrix: Any, **layout: int) -> Any:
    solution = ax.solve(ax.matrix_game(matrix), atol=GAP, rtol=0, **layout)
    return solution.x, solution.y, solution.num_steps


def ours(games: Games, **layout: int) -> Call:
    A = jax.device_put(costs(games))
    return partial(_solve, A[0] if len(A) == 1 else ax.over("game", A), **layout)


def one_by_one(games: Games) -> Call:
    """The members' own work: each solved alone, with no Python but the dispatch."""
    matrices, solve = jax.device_put(list(costs(games))), jax.jit(_solve)
    return lambda: tuple(zip(*[solve(matrix) for matrix in matrices], strict=True))


def as_program(A: np.ndarray) -> lp_peers.Program:
    """Minimise v subject to Aᵀx ≤ v, with x on the simplex."""
    rows, columns = A.shape
    matrix = np.block([[A.T, -np.ones((columns, 1))], [np.ones(rows), 0]])
    last = lambda size: np.r_[np.zeros(size), 1.0]
    lower, upper = np.r_[np.zeros(rows), -np.inf], np.full(rows + 1, np.inf)
    sparse = scipy.sparse.csc_array(matrix)
    return lp_peers.Program(last(rows), sparse, last(columns), columns, lower, upper)


def through_lp(games: Games, peer: Callable, *settings: Any) -> Call:
    calls = [peer(as_program(A), *settings) for A in costs(games)]

    def call() -> Any:
        x, y = zip(*[solve() for solve in calls], strict=True)
        return np.array(x)[:, :-1], np.array(y)[:, :-1]

    return call


def linprog_loop(games: Games) -> Call:
    """HiGHS as most people call it, through SciPy."""
    programs = [as_program(A) for A in costs(games)]
    blocks = [
        (p.c, p.A[:-1], p.b[:-1], p.A[-1:], p.b[-1:], np.c_[p.lower, p.upper])
        for p in programs
    ]

    def call() -> Any:
        results = [linprog(*block, options={"presolve": False}) for block in blocks]
        return [r.x[:-1] for r in results], [-r.ineqlin.marginals for r in results]

    return call


def _highs(games: Games, name: str, solvers: tuple[str, ...]) -> list[Contender]:
    # Presolve finds nothing in a dense random game.
    prepare = lambda solver: partial(through_lp, games, lp_peers.highs, solver, "off")
    return [Contender(name, prepare(solver), solver, "highspy") for solver in solvers]


def large_game(quick: bool) -> Iterator[Workload]:
    for seed in range(1 if quick else 3):
        games = (1, 40, 20, seed) if quick else (1, 2000, 1000, seed)
        lp = partial(through_lp, games)
        contenders = [
            Contender(OURS, partial(ours, games)),
            *_highs(games, "HiGHS", ("simplex", "ipm")),
            Contender(
                "PDLP", partial(lp, lp_peers.pdlp, 2), "2 threads", "ortools", LADDER
            ),
            Contender(
                "MPAX",
                partial(lp, lp_peers.mpax, "r2HPDHG", False),
                "r2HPDHG, dense",
                "mpax",
                LADDER,
            ),
        ]
        title, targets = (
            "Figure 3's game to gap 1e-6",
            {"HiGHS": 10.0, "PDLP": 10, "MPAX": 4},
        )
        yield Workload(
            title, contenders, partial(check, games), GAP, targets, f"seed {seed}"
        )


def many_games(quick: bool) -> Iterator[Workload]:
    games = (4, 10, 10, 0) if quick else (1000, 50, 50, 0)
    contenders = [
        Contender(OURS, partial(ours, games)),
        Contender(
            "anchorjax, devices=2",
            partial(ours, games, devices=2),
            environment=TWO_DEVICES,
        ),
        Contender(
            "anchorjax, with the XLA flag",
            partial(ours, games),
            environment=WHOLE_LOOPS,
        ),
        Contender("anchorjax, 100 lanes", partial(ours, games, batch_size=100)),
        Contender("each solved alone", partial(one_by_one, games)),
        Contender("HiGHS loop, SciPy", partial(linprog_loop, games)),
        *_highs(games, "HiGHS loop, prebuilt models", ("simplex", "ipm")),
    ]
    title = "{} games, {} x {}, to gap 1e-6".format(*games)
    targets = {
        "HiGHS loop, SciPy": 1.5,
        "HiGHS loop, prebuilt models": 1.5,
        "each solved alone": 1 / 1.3,
    }
    yield Workload(title, contenders, partial(check, games), GAP, targets)
