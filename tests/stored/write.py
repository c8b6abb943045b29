"""Write what a release lets users store, with the release itself on the path.

    git archive --prefix release/ d303d62 | tar -x
    PYTHONPATH=release python tests/stored/write.py tests/stored/format_1

Each case holds a result that stopped early, and where that release took it from there.
"""

import gzip
import operator
import pickle
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import optax
import scipy.sparse

import anchorjax as ax

FIRST, SECOND = 5, 6
MATRIX = np.array([[0.3, 2, 0], [-2, 0.3, 1], [0, -1, 0.5]])
START = np.array([1.0, -1, 2])
METHODS = """adaptive_anchoring adaptive_feg adaptive_halpern agm apg aps
dual_extrapolation eag eag_v eg fbf feg gda golden_ratio mirror_prox oc_halpern og ohm
ohm_drs ppm sm_eag""".split()  # noqa: SIM905


def methods():
    named = {name: getattr(ax, name)() for name in METHODS}
    duals = {name: getattr(ax, name)(horizon=20) for name in ("dual_feg", "dual_ohm")}
    return named | duals | {"restart": ax.restart(ax.feg())}


def problems():
    sparse, prox = scipy.sparse.csr_array(MATRIX), ax.prox
    costs = np.random.default_rng(0).standard_normal((8, 9))
    return {
        "inclusion": (ax.inclusion(operator.sub, args=2.0, prox=prox.l1(0.1)), START),
        "minimax": (ax.minimax(operator.mul, prox_x=prox.box(-1, 1)), (1.0, 0.5)),
        "fixed point": ax.gallery.worst_case_fixed_point(20)[:2],
        "affine": (ax.affine(sparse, START, prox=prox.nonnegative()), None),
        "bilinear": (ax.bilinear(MATRIX, prox_y=prox.l2_ball()), (START, START)),
        "matrix-free": ax.gallery.total_variation(MATRIX)[:2],
        "game": (ax.matrix_game(costs, row_player="max"), None),
        "games": (ax.matrix_game(ax.over("game", [costs, -costs])), None),
        "program": (ax.linear_program(START, MATRIX, [4, 6, 1], sparse[:1], [1]), None),
    }


def optimizers():
    optim = ax.optim
    named = {name: getattr(optim, name)(0.1) for name in ("eag", "feg", "aps")}
    return named | {"anchored": optim.anchored(optax.sgd(0.1))}


def train(optimizer, parameters, state, steps):
    for _ in range(steps):
        updates, state = optimizer.update(MATRIX @ parameters, state, parameters)
        parameters = optax.apply_updates(parameters, updates)
    return parameters, state


def cases():
    problem, stored = ax.affine(MATRIX, START), {}
    for name, method in methods().items():
        trace = ax.run(method, problem, START, num_steps=FIRST)
        later = ax.run(method, problem, trace, num_steps=SECOND).state.z
        stored["run", name] = method, problem, trace, later
    for name, (problem, z0) in problems().items():
        early = ax.solve(problem, z0, max_steps=FIRST)
        stored["solve", name] = problem, early, ax.solve(problem, early).z
    for name, optimizer in optimizers().items():
        early = train(optimizer, START, optimizer.init(START), FIRST)
        stored["optim", name] = *early, train(optimizer, *early, SECOND)[0]
    pair, problem = [ax.feg(0.1), ax.ohm(0.1)], ax.affine(MATRIX)
    paths = ax.merging_paths(pair, problem, START, num_steps=20)
    stored["merging", "paths"] = paths, paths.exponent("feg", "ohm")
    stored["other", "things"] = (
        ax.Status.STALLED,
        ax.ConvergenceWarning,
        ax.log_spaced(5),
        ax.pdhg(),
        ax.theory.step_size_range(ax.feg(), problem),
        ax.prox.affine_set(MATRIX[:1], 1),
    )
    return stored


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", ax.ConvergenceWarning)
    # As NumPy arrays, the files do not depend on how a version of JAX pickles.
    to_numpy = lambda x: np.asarray(x) if isinstance(x, jax.Array) else x
    stored, path = jax.tree.map(to_numpy, cases()), Path(sys.argv[1])
    path.with_suffix(".pickle.gz").write_bytes(gzip.compress(pickle.dumps(stored)))
    states = {"run": lambda c: c[2].state, "solve": lambda c: c[1].state}
    states["optim"] = lambda c: c[1]
    leaves = {
        f"{kind}: {name}: {i}": leaf
        for (kind, name), case in stored.items()
        if kind in states
        for i, leaf in enumerate(jax.tree.leaves(states[kind](case)))
    }
    np.savez_compressed(path.with_suffix(".npz"), **leaves)
