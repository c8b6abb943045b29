"""Families of gallery problems, with starts, for `anchorjax flock`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from anchorjax._pytree import PyTree
from anchorjax.drivers._layout import Layout
from anchorjax.linalg._matrix import product
from anchorjax.problems import gallery
from anchorjax.problems.base import Problem
from anchorjax.problems.functional import inclusion
from anchorjax.problems.gallery import Instance

RECORDS = 300  # of each run


class Family(NamedTuple):
    """Every problem is run from every start."""

    problems: list[Problem]
    starts: list[PyTree]
    solutions: list[PyTree] | None  # for each problem, the one nearest every start


def _quadratic_over_linear(size: int, seed: int) -> Instance:
    """Figure 1's 4x²/t widened to xᵀHx/t, for a random H with eigenvalues in [1, 4].

    The unknown is (x_1, t, x_2, ...), so that the first two entries are Figure 1's
    plane. Its L holds here too, where ‖x‖ ≤ 2 and t ≥ 3.
    """
    paper, z0, solution = gallery.quadratic_over_linear()
    rng = np.random.default_rng(seed)
    basis, _ = np.linalg.qr(rng.standard_normal((size, size)))
    matrix = basis * np.append(4, rng.uniform(1, 4, size - 1)) @ basis.T
    problem = inclusion(_gradient, args=matrix, lipschitz=paper.lipschitz)
    widened = lambda z: np.pad(z, (0, size - 1))
    return Instance(problem, widened(z0), widened(solution))


@jax.grad
def _gradient(z: jax.Array, matrix: jax.Array) -> jax.Array:
    x = jnp.delete(z, 1)
    return (x * product(matrix, x)).sum() / z[1]


def _starts_in_the_smooth_region(
    z0: np.ndarray, count: int, rng: np.random.Generator
) -> list[PyTree]:
    """t = 3 and ‖x‖ ≤ 2, with x_1 fanned out so that the picture's paths stay apart."""
    starts = []
    for index, distance in enumerate(np.linspace(1.9, 0.8, count)):
        rest = rng.uniform(-1, 1, len(z0) - 2) * 0.6 / np.sqrt(len(z0))
        starts.append(np.append([-distance * (-1) ** index, z0[1]], rest))
    return starts


def _starts_nearby(z0: PyTree, count: int, rng: np.random.Generator) -> list[PyTree]:
    """The customary start, then Gaussian points about 1 away from it."""
    scale = sum(leaf.size for leaf in jax.tree.leaves(z0)) ** -0.5
    nudge = lambda leaf: leaf + scale * rng.standard_normal(leaf.shape)
    return [z0, *(jax.tree.map(nudge, z0) for _ in range(count - 1))]


class _Kind(NamedTuple):
    instance: Callable[[int, int], Instance]  # of a size and a seed
    is_random: bool = True
    has_size: bool = True
    starts: Callable[..., list[PyTree]] = _starts_nearby


KINDS = {
    "quadratic_over_linear": _Kind(
        _quadratic_over_linear, starts=_starts_in_the_smooth_region
    ),
    "regularized_bilinear": _Kind(lambda n, s: gallery.regularized_bilinear(n, seed=s)),
    "convex_quadratic": _Kind(lambda n, s: gallery.convex_quadratic(n, seed=s)),
    "gaussian_game": _Kind(lambda n, s: gallery.gaussian_game(n, n, seed=s)),
    "harker_pang": _Kind(lambda n, s: gallery.harker_pang(n, seed=s)),
    "ouyang_xu": _Kind(lambda n, _: gallery.ouyang_xu(n), is_random=False),
    "rotation": _Kind(lambda *_: gallery.rotation(), is_random=False, has_size=False),
    "huber": _Kind(lambda *_: gallery.huber(), is_random=False, has_size=False),
    "kuhn_poker": _Kind(
        lambda *_: gallery.kuhn_poker(), is_random=False, has_size=False
    ),
}


def check_fits(
    name: str, size: int, problems: int, starts: int, methods: int, step_sizes: int
) -> None:
    """Refuse what the memory cannot hold, before any of it is built."""
    kind = KINDS[name]
    size, problems = size if kind.has_size else 64, problems if kind.is_random else 1
    runs = problems * starts * step_sizes
    # In float64. Matrices are stacked, sent to the device and inverted; records joined.
    needs = {
        f"--size {size:,} with {problems:,} problem(s)": 8
        * size**2
        * (4 * problems + 4),
        f"--problems, --starts and --step-sizes, {runs:,} runs in all,": 24
        * runs
        * (RECORDS * methods * (methods + 6) + size),
    }
    if (needed := sum(needs.values())) > Layout(()).memory:
        raise ValueError(
            f"{max(needs, key=needs.__getitem__)} would need {needed / 1e9:,.0f} GB of "
            f"memory, and there are {Layout(()).memory / 1e9:,.0f} GB. Ask for less."
        )


def family(name: str, size: int, problems: int, starts: int, seed: int) -> Family:
    """A kind that is not random has one problem, however many are asked for."""
    kind, rng = KINDS[name], np.random.default_rng(seed)
    seeds = rng.integers(2**31, size=problems if kind.is_random else 1)
    instances = [kind.instance(size, int(s)) for s in seeds]
    solutions = [instance.solution for instance in instances]
    return Family(
        [instance.problem for instance in instances],
        kind.starts(instances[0].z0, starts, rng),
        None if solutions[0] is None else solutions,
    )
