"""`merging_paths` on a nonlinear problem, against the first release of this package.

anchorjax is imported only inside each contender's process, which chooses its copy.
"""

import functools
import importlib
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.special import expit

from bench.harness import OURS, Contender, Workload

RELEASE = "d303d62"
SIZE, STARTS, RECORDS = 20, 32, 10  # each player has SIZE unknowns


@functools.cache
def saddle() -> tuple[np.ndarray, float, np.ndarray]:
    """The coupling A, a Lipschitz constant, and the starts as rows (x, y)."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((SIZE, SIZE)) / np.sqrt(SIZE)
    return A, np.linalg.norm(A, 2) + 0.25, rng.standard_normal((STARTS, 2 * SIZE))


def objective(x: jax.Array, y: jax.Array, A: jax.Array) -> jax.Array:
    return jax.nn.softplus(x).sum() + x @ A @ y - jax.nn.softplus(y).sum()


def paths(
    folder: str | None, names: tuple[str, ...], alphas: np.ndarray, steps: int
) -> Callable[[], Any]:
    """The squared distances, by the copy of the package in `folder` or else by ours."""
    if folder is not None:
        sys.path.insert(0, folder)
    ax = importlib.import_module("anchorjax")
    assert folder is None or Path(str(ax.__file__)).is_relative_to(folder)
    A, L, starts = saddle()
    problem = ax.minimax(objective, args=A, lipschitz=L)
    methods = [getattr(ax, name)(ax.over("step_size", alphas)) for name in names]
    z0 = ax.over("start", (starts[:, :SIZE], starts[:, SIZE:]))
    options = {"num_steps": steps, "every": steps // RECORDS}
    return lambda: ax.merging_paths(methods, problem, z0, **options).squared_distance


def numpy_path(name: str, z0: np.ndarray, alpha: float, steps: int) -> Iterator:
    """The recorded iterates after z_0. Resolvents are by Newton's method."""
    A = saddle()[0]
    skew = np.block([[0 * A, A], [-A.T, 0 * A]])
    B = lambda z: expit(z) + skew @ z
    z = v = z0
    for k in range(steps):
        w = z + (z0 - z) / (k + 1)
        if name in ("ohm", "ppm"):
            u = w if name == "ohm" else z
            for _ in range(12):
                slope = np.diag(1 + alpha * expit(z) * expit(-z)) + alpha * skew
                z = z - np.linalg.solve(slope, z + alpha * B(z) - u)
        else:
            weight = k / (k + 1) if name == "feg" else 1
            v = w - weight * alpha * B(v if name == "aps" else z)
            z = w - alpha * B(v)
        if (k + 1) % (steps // RECORDS) == 0:
            yield z


def check(
    names: tuple[str, ...], alphas: np.ndarray, steps: int, answer: Any
) -> dict[str, float]:
    """The largest relative error in a distance, at two corners of the batch.

    A distance below 1e-6 of the start's length has no six digits, so it counts as that.
    """
    errors, pairs = [], np.triu_indices(len(names), 1)
    for i in 0, -1:
        start = saddle()[2][i]
        z = np.array([list(numpy_path(n, start, alphas[i], steps)) for n in names])
        expected = np.linalg.norm(z[:, None] - z, axis=-1)[pairs]
        error = np.sqrt(np.asarray(answer)[i, i][pairs][:, 1:]) - expected
        errors.append(error / np.maximum(expected, 1e-6 * np.linalg.norm(start)))
    return {"error": float(np.abs(errors).max())}


def unpack_release(folder: str) -> bool:
    """Whether the repository's history is at hand, and the release now in `folder`."""
    archive, root = f"{folder}/release.zip", Path(__file__).parents[1]
    try:
        command = ["git", "archive", "-o", archive, RELEASE, "anchorjax"]
        subprocess.run(command, cwd=root, check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        return False
    shutil.unpack_archive(archive, folder)
    return True


def inner_solves(quick: bool) -> Iterator[Workload]:
    family = "eag", "feg", "aps", "ohm"
    jobs = [
        ("Four merging paths", family, 0.01, 0.05, 1000, 3),
        ("Four merging paths", family, 0.05, 0.5, 1000, 3),
        ("OHM and PPM", ("ohm", "ppm"), 3, 30, 20, 1),
    ]
    with tempfile.TemporaryDirectory() as folder:
        # No such module exists, so without the history the peer is reported missing.
        needs = "numpy" if unpack_release(folder) else f"anchorjax_{RELEASE}"
        for title, names, shortest, longest, steps, target in jobs:
            alphas = np.linspace(shortest, longest, 2 if quick else 8) / saddle()[1]
            job = names, alphas, RECORDS if quick else steps
            peer = f"release {RELEASE}"
            contenders = [
                Contender(OURS, partial(paths, None, *job)),
                Contender(peer, partial(paths, folder, *job), needs=needs),
            ]
            title = f"{title}, αL from {shortest} to {longest}"
            yield Workload(
                title, contenders, partial(check, *job), 2e-7, {peer: target}
            )
