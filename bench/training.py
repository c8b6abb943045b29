"""Compare ax.optim with optax's optimizers at equal gradient calls and equal tuning.

Prints the tables of docs/optax.md and writes its picture. Needs cvxpy, scikit-learn
and matplotlib.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure
from optax.projections import projection_simplex
from sklearn.datasets import load_breast_cancer

from anchorjax import optim

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "training.png"
RIDGE = 1e-2
BATCH_PER_GROUP = 8
RATES = np.logspace(-4, 1, 21)
# Fixed beforehand, so that every optimizer has one tuned number: its learning rate.
PERIOD = 100


class Optimizer(NamedTuple):
    make: Callable[[optax.ScalarOrSchedule], optax.GradientTransformation]
    calls_per_step: int


def extrapolated_adam(rate: optax.ScalarOrSchedule) -> optax.GradientTransformation:
    return optim.extrapolated(optax.adam(rate))


OPTIMIZERS = {
    "optax.sgd": Optimizer(optax.sgd, 1),
    "optax.adam": Optimizer(optax.adam, 1),
    "optax.optimistic_gradient_descent": Optimizer(
        optax.optimistic_gradient_descent, 1
    ),
    "optax.optimistic_adam_v2": Optimizer(optax.optimistic_adam_v2, 1),
    "extragradient": Optimizer(optim.extragradient, 2),
    "eag": Optimizer(optim.eag, 2),
    "feg": Optimizer(optim.feg, 2),
    "aps": Optimizer(optim.aps, 1),
    "feg, restarted": Optimizer(lambda r: optim.feg(r, restart_every=PERIOD), 2),
    "aps, restarted": Optimizer(lambda r: optim.aps(r, restart_every=PERIOD), 1),
    "extrapolated(adam)": Optimizer(extrapolated_adam, 2),
    "anchored(adam), restarted": Optimizer(
        lambda r: optim.anchored(optax.adam(r), restart_every=PERIOD), 1
    ),
    "anchored(extrapolated(adam)), restarted": Optimizer(
        lambda r: optim.anchored(extrapolated_adam(r), restart_every=PERIOD), 2
    ),
}
# Colour, dashes and marker all differ, for print and for colour-blind readers.
PLOTTED = {
    "optax.sgd": ("#999999", "-", "s"),
    "optax.adam": ("#E69F00", "-.", "v"),
    "extragradient": ("#000000", ":", "^"),
    "feg": ("#0072B2", "-", "o"),
    "feg, restarted": ("#D55E00", "--", "D"),
}


class Game(NamedTuple):
    """A problem whose parameters are (the minimiser's, the maximiser's)."""

    start: Any
    gradient: Callable[[Any, jax.Array], Any]  # of the parameters and a random key
    error: Callable[[Any], jax.Array]
    project: Callable[[Any], Any] = lambda params: params


def trainer(game: Game, name: str, calls: int, records: int) -> Callable[..., Any]:
    """(rates, seeds, decay) -> errors[rate, seed, record], after `calls` gradients."""
    make, calls_per_step = OPTIMIZERS[name]

    def train(rate: jax.Array, seed: jax.Array, decay: jax.Array) -> jax.Array:
        schedule = lambda k: rate * (1 - decay * k * calls_per_step / calls)
        tx = optax.chain(optim.flip_gradients((False, True)), make(schedule))

        def update(carry: Any, call: jax.Array) -> tuple[Any, None]:
            params, state = carry
            # Both halves of a step see one minibatch, as they do with grad_fn.
            key = jax.random.fold_in(jax.random.key(seed), call // calls_per_step)
            updates, state = tx.update(game.gradient(params, key), state, params)
            return (game.project(optax.apply_updates(params, updates)), state), None

        def record(carry: Any, block: jax.Array) -> tuple[Any, jax.Array]:
            (params, state), _ = jax.lax.scan(update, carry, block)
            return (params, state), game.error(optim.get_iterate(state, params))

        blocks = jnp.arange(calls).reshape(records, -1)
        return jax.lax.scan(record, (game.start, tx.init(game.start)), blocks)[1]

    grid = jax.jit(jax.vmap(jax.vmap(train, (None, 0, None)), (0, None, None)))
    return lambda *args: np.nan_to_num(grid(*args), nan=np.inf, posinf=np.inf)


class Tuned(NamedTuple):
    rate: float
    errors: np.ndarray  # [seed, record]

    def cell(self, floor: float) -> str:
        last = self.errors[:, -1]
        error = np.median(last)
        text = f"< {floor:.0e}" if error < floor else f"{error:.1e}"
        if len(last) > 1:
            text += " [{:.1e}, {:.1e}]".format(*np.percentile(last, [25, 75]))
        return f"{text} ({self.rate:.2g})"


def tune(errors: np.ndarray, tuning_seeds: int = 0) -> Tuned:
    """The rate with the least final error; with noise, judged on seeds set aside."""
    judged = errors[:, : tuning_seeds or None, -1]
    best = np.argmin(np.median(judged, axis=1))
    return Tuned(RATES[best], errors[best, tuning_seeds:])


def tumours() -> tuple[np.ndarray, list[np.ndarray]]:
    """Features times ±1 labels, and the rows of each (diagnosis, size) group."""
    raw, benign = load_breast_cancer(return_X_y=True)
    features = np.c_[(raw - raw.mean(0)) / raw.std(0), np.ones(len(raw))]
    group = 2 * benign + (raw[:, 0] > np.median(raw[:, 0]))
    signed = features * (2 * benign - 1)[:, None]
    return signed, [np.flatnonzero(group == g) for g in range(4)]


def convex_optimum(signed: np.ndarray, groups: list[np.ndarray]) -> float:
    w = cp.Variable(signed.shape[1])
    losses = [cp.mean(cp.logistic(-signed[rows] @ w)) for rows in groups]
    objective = cp.maximum(*losses) + RIDGE / 2 * cp.sum_squares(w)
    problem = cp.Problem(cp.Minimize(objective))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    if problem.status != cp.OPTIMAL:
        raise RuntimeError(f"The convex solver ended with status {problem.status}.")
    return problem.value


def worst_group_games() -> tuple[Game, Game, Game, float]:
    """Worst-group logistic regression as three games, and its optimum.

    The first holds group weights on a simplex, where the level t has no effect. Adam's
    scaling does not commute with that projection, so the second only clips the weights
    at 0 and leaves their sum to t. The third is the second, in minibatches.
    """
    signed, groups = tumours()
    optimum = convex_optimum(signed, groups)
    data = [jnp.asarray(signed[rows]) for rows in groups]

    def losses(w: jax.Array, data: list[jax.Array]) -> jax.Array:
        return jnp.stack([jax.nn.softplus(-rows @ w).mean() for rows in data])

    @jax.grad
    def gradient(params: Any, data: list[jax.Array]) -> jax.Array:
        (w, t), multipliers = params
        return t + multipliers @ (losses(w, data) - t) + RIDGE / 2 * w @ w

    def sampled(params: Any, key: jax.Array) -> Any:
        draws = jax.random.uniform(key, (4, BATCH_PER_GROUP))
        pairs = zip(data, draws, strict=True)
        return gradient(params, [x[(u * len(x)).astype(int)] for x, u in pairs])

    def gap(params: Any) -> jax.Array:
        (w, _), _ = params
        return losses(w, data).max() + RIDGE / 2 * w @ w - optimum

    start = (jnp.zeros(signed.shape[1]), jnp.zeros(())), jnp.full(4, 0.25)
    project = lambda params: (params[0], jnp.maximum(params[1], 0))
    full = Game(start, lambda params, _: gradient(params, data), gap, project)
    simplex = lambda params: (params[0], projection_simplex(params[1]))
    on_simplex = full._replace(project=simplex)
    return on_simplex, full, full._replace(gradient=sampled), optimum


def dirac_gan() -> Game:
    gradient = jax.grad(lambda z: jax.nn.log_sigmoid(z[0] * z[1]))
    start = jnp.ones(()), jnp.ones(())
    return Game(start, lambda z, _: gradient(z), lambda z: jnp.hypot(*z))


def noisy_product() -> Game:
    """min max xy from (1, 0), with noise of deviation 0.1 on each gradient entry."""

    def gradient(z: Any, key: jax.Array) -> Any:
        noise = 0.1 * jax.random.normal(key, (2,))
        return z[1] + noise[0], z[0] + noise[1]

    return Game((jnp.ones(()), jnp.zeros(())), gradient, lambda z: jnp.hypot(*z))


def print_table(title: str, header: list[str], rows: dict[str, list[str]]) -> None:
    print(f"\n{title}\n\n| optimizer | {' | '.join(header)} |")
    print("|---" * (len(header) + 1) + "|")
    for name, cells in rows.items():
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def compare_regression(names: list[str], calls: int, seeds: int) -> tuple[dict, dict]:
    simplex_game, full_game, sampled_game, optimum = worst_group_games()
    full, decayed, rows = {}, {}, {}
    for name in names:
        simplex, full[name] = (
            tune(trainer(game, name, calls, 50)(RATES, np.arange(1), 0.0))
            for game in (simplex_game, full_game)
        )
        train = trainer(sampled_game, name, calls, 50)
        constant, decayed[name] = (
            tune(train(RATES, np.arange(3 + seeds), decay), tuning_seeds=3)
            for decay in (0.0, 1.0)
        )
        runs = simplex, full[name], constant, decayed[name]
        rows[name] = [run.cell(1e-8) for run in runs]
    print_table(
        f"Worst-group objective above its optimum {optimum:.8f}, {calls} calls",
        ["full batch, simplex", "full batch", "minibatch", "minibatch, decayed rate"],
        rows,
    )
    return full, decayed


def compare_dirac(names: list[str], calls: int) -> None:
    rows = {}
    for name in names:
        errors = trainer(dirac_gan(), name, calls, 1)(RATES, np.arange(1), 0.0)
        reached = np.sum(errors[:, 0, -1] < 0.1)
        rows[name] = [tune(errors).cell(1e-12), f"{reached} of {len(RATES)}"]
    title = f"Dirac GAN, distance to the equilibrium after {calls} calls"
    print_table(title, ["distance", "rates that end within 0.1"], rows)


def compare_noise(names: list[str], calls: int, seeds: int) -> None:
    marks, rows = [calls // 1000, calls // 100, calls // 10, calls], {}
    for name in names:
        train = trainer(noisy_product(), name, calls, 1000)
        for rate, decay in ((1.0, 0.0), (0.5, 0.0), (0.5, 1.0)):
            errors = train(np.array([rate]), np.arange(seeds), decay)[0]
            spread = np.sqrt(np.mean(errors[:, [0, 9, 99, 999]] ** 2, axis=0))
            label = f"{name}, rate {rate:g}{', decayed' if decay else ''}"
            rows[label] = [f"{value:.2g}" for value in spread]
    title = f"Noisy xy, root mean square distance over {seeds} seeds"
    print_table(title, [f"{mark:,} calls" for mark in marks], rows)


def draw(full: dict, decayed: dict, calls: int, output: Path) -> None:
    figure = Figure(figsize=(10.5, 3.7), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    path_game = dirac_gan()._replace(error=jnp.stack)
    for name in filter(full.__contains__, PLOTTED):
        color, dashes, marker = PLOTTED[name]
        style = {"color": color, "ls": dashes, "marker": marker, "ms": 4, "lw": 1.3}
        for axes, runs in ((left, full), (middle, decayed)):
            errors = np.maximum(np.median(runs[name].errors, axis=0), 1e-8)
            x = np.linspace(0, calls, len(errors) + 1)[1:]
            axes.semilogy(x, errors, markevery=7, label=name, **style)
        if name in ("optax.sgd", "extragradient", "feg"):
            train = trainer(path_game, name, 400, 200)
            path = np.r_[[[1, 1]], train(np.array([0.2]), np.arange(1), 0.0)[0, 0]]
            right.plot(*path.T, markevery=[-1], **style | {"ms": 6})
    left.set(title="Regression, full batch", ylabel="objective above the optimum")
    middle.set(title="Regression, minibatch, decayed rate")
    for axes in (left, middle):
        axes.set(xlabel="gradient calls")
    right.plot(0, 0, "k+", ms=9)
    right.set(title="Dirac GAN, rate 0.2, 400 calls", aspect="equal")
    right.set(xlabel="generator θ", ylabel="discriminator ψ")
    handles, labels = left.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=5, handlelength=4)
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output, dpi=90, metadata={"Software": None})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="one optimizer, short runs"
    )
    parser.add_argument(
        "--output",
        type=Path,
        help="the picture; docs/images/training.png by default, none with --quick",
    )
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    if args.quick:
        names, noisy = ["feg"], ["feg"]
        calls, seeds, noisy_calls = 200, 3, 2000
    else:
        names, noisy = list(OPTIMIZERS), ["extragradient", "feg", "feg, restarted"]
        calls, seeds, noisy_calls = 4000, 9, 100_000
    full, decayed = compare_regression(names, calls, seeds)
    compare_dirac(names, calls // 4)
    compare_noise(noisy, noisy_calls, 200)
    if args.output or not args.quick:
        draw(full, decayed, calls, args.output or PICTURE)


if __name__ == "__main__":
    main()
