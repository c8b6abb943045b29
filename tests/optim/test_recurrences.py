"""The iterates, against ax.run, closed forms and loops written out in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import anchorjax as ax
from anchorjax import optim

MATRIX = np.array([[0.2, 1, -0.5], [-1, 0.2, 0.3], [0.5, -0.3, 0.2]])
OFFSET = np.array([0.5, -1, 2])
START = np.array([1, 0.5, 2])
LARGEST = 2**31 - 1


def operator(z):
    return MATRIX @ z + OFFSET


def path(tx, updates, project=lambda z: z, B=operator, **extra_args):
    """The parameters and the iterate after each update."""

    def step(carry, _):
        z, state = carry
        move, state = tx.update(B(z), state, z, **extra_args)
        z = project(z + move)
        return (z, state), (z, optim.get_iterate(state, z))

    run = jax.jit(lambda z: jax.lax.scan(step, (z, tx.init(z)), length=updates)[1])
    return tuple(map(np.asarray, run(START)))


def run(method, steps, prox=None):
    problem = ax.inclusion(operator, prox=prox)
    return np.asarray(ax.run(method, problem, START, num_steps=steps, record=("z",)).z)


@pytest.mark.parametrize(
    ("tx", "method"),
    [
        (optim.extragradient(0.4), ax.eg(0.4)),
        (optim.eag(0.4), ax.eag(0.4)),
        (optim.feg(0.4), ax.feg(0.4)),
        (optim.sm_eag(0.4, 0.2), ax.sm_eag(0.4, strong_monotonicity=0.2)),
    ],
    ids=["extragradient", "eag", "feg", "sm_eag"],
)
def test_two_updates_are_one_step_of_the_method(tx, method):
    z = run(method, 20)
    params, iterates = path(tx, 40)
    assert_allclose(params[1::2], z[1:], atol=1e-13)
    assert_allclose(iterates, np.repeat(z, 2, axis=0)[1:-1], atol=1e-13)


def test_the_iterate_of_aps_is_the_methods():
    assert_allclose(path(optim.aps(0.3), 21)[1], run(ax.aps(0.3), 20), atol=1e-13)


def rate(k):
    return 0.5 / (1 + 0.3 * k)


def written_out(name, steps, period, rate=rate):
    z, v, iterates = START, START, []
    for step in range(steps):
        k, alpha = step % period, rate(step)
        if k == 0:
            anchor = z
        growth = 1 + 2 * alpha * (0.2 if name == "sm_eag" else 0)
        beta = 0 if name == "extragradient" else 1 / sum(growth ** np.arange(k + 1))
        eta = (1 - beta) / growth if name in ("feg", "sm_eag") else 1
        w = beta * anchor + (1 - beta) * z
        v = w - eta * alpha * operator(v if name == "aps" else z)
        z = w - alpha * operator(v)
        iterates.append(z)
    return np.array(iterates)


@pytest.mark.parametrize(
    ("name", "tx"),
    [
        ("extragradient", optim.extragradient(rate)),
        ("extragradient", optim.extrapolated(optax.sgd(rate))),
        ("eag", optim.eag(rate, restart_every=4)),
        ("feg", optim.feg(rate, restart_every=4)),
        ("sm_eag", optim.sm_eag(rate, 0.2, restart_every=4)),
        ("aps", optim.aps(rate, restart_every=4)),
    ],
)
def test_schedules_and_restarts_count_whole_steps(name, tx):
    iterates = path(tx, 11)[1][1:] if name == "aps" else path(tx, 20)[1][1::2]
    # A schedule of an int32 count is evaluated in float32.
    assert_allclose(iterates, written_out(name, 10, 4), atol=2e-6)


def test_an_injected_schedule_gives_both_halves_one_rate():
    tx = optax.inject_hyperparams(optim.feg)(rate)
    expected = written_out("feg", 10, 10, lambda k: rate(2 * k))
    assert_allclose(path(tx, 20)[0][1::2], expected, atol=2e-6)


def test_extrapolated_adam_advances_its_moments_once_a_step():
    z, mean, square, expected = START, 0, 0, []
    for k in range(1, 7):
        point = z
        for _ in range(2):
            g = operator(point)
            m, s = 0.9 * mean + 0.1 * g, 0.999 * square + 0.001 * g**2
            point = z - 0.1 * m / (1 - 0.9**k) / (np.sqrt(s / (1 - 0.999**k)) + 1e-8)
            expected.append(point)
        z, mean, square = point, m, s
    params, _ = path(optim.extrapolated(optax.adam(0.1)), 12)
    assert_allclose(params, expected, atol=1e-5)


@pytest.mark.parametrize("calls", [1, 2])
def test_anchoring_an_affine_map_averages_its_orbit(calls):
    inner = optax.sgd(0.3) if calls == 1 else optim.extragradient(0.3)
    descend = lambda z, at: z - 0.3 * operator(at)
    mapping = lambda z: descend(z, z if calls == 1 else descend(z, z))
    expected = [START]
    for _ in range(3):
        orbit = [expected[-1]]
        for _ in range(4):
            orbit.append(mapping(orbit[-1]))
            expected.append(np.mean(orbit, axis=0))
    params, _ = path(optim.anchored(inner, restart_every=4), 12 * calls)
    assert_allclose(params[calls - 1 :: calls], expected[1:], atol=1e-13)


def clip(z):
    return jnp.maximum(z, 0)


def test_projecting_between_updates_gives_projected_extragradient():
    tx, z = optim.extragradient(0.4), run(ax.eg(0.4), 20, ax.prox.nonnegative())[1:]
    assert (z == 0).any()
    assert_allclose(path(tx, 40, clip)[0][1::2], z, atol=1e-13)
    whole = path(tx, 20, clip, grad_fn=lambda z: operator(clip(z)))[0]
    assert_allclose(whole, z, atol=1e-13)


@pytest.mark.parametrize("factory", [optim.eag, optim.feg, optim.aps])
def test_projected_iterates_solve_the_complementarity_problem(factory):
    z = path(factory(0.3, restart_every=20), 2000, clip)[1][-1]
    assert operator(z).max() > 0.1  # a bound is active
    assert_allclose(np.minimum(z, operator(z)), 0, atol=1e-9)


def test_the_anchor_is_where_training_starts_not_what_init_saw():
    tx = optim.feg(0.4)
    loaded = optax.GradientTransformation(lambda z: tx.init(0 * z), tx.update)
    assert_allclose(path(loaded, 6)[0], path(tx, 6)[0], atol=0)


def test_grad_fn_finishes_a_half_done_step():
    tx, z = optim.eag(0.4), jnp.asarray(START)
    update = jax.jit(tx.update, static_argnames="grad_fn")
    state = tx.init(z)
    for grad_fn in (None, operator, operator):
        move, state = update(operator(z), state, z, grad_fn=grad_fn)
        z = z + move
    assert_allclose(z, written_out("eag", 2, 2, lambda k: 0.4)[-1], atol=1e-13)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float32])
@pytest.mark.parametrize(
    ("tx", "shift"),
    [
        (optim.eag(0.5), 1),
        (optim.feg(0.5), 1),
        (optim.sm_eag(0.5, 0), 1),
        (optim.aps(0.5), 1),
        (optim.anchored(optax.sgd(0.5)), 2),
    ],
    ids=["eag", "feg", "sm_eag", "aps", "anchored"],
)
def test_late_weights_are_accurate_and_counters_never_wrap(tx, shift, dtype):
    @jax.vmap
    def pull(age):
        """With z = B z = 0 and z_0 = 1, the update is the anchor's weight."""
        zero = jnp.zeros((), dtype)
        late = lambda x: age if x.dtype == jnp.int32 else x
        state = jax.tree.map(late, tx.init(zero))._replace(anchor=zero + 1)
        move, after = tx.update(zero, state, zero)
        return move, tx.update(zero, after, zero + move)[1].anchor_age

    ages = np.array([256, 258, 1001, 2**24, 2**24 + 1, LARGEST - 1, LARGEST])
    moves, after = jax.jit(pull)(ages.astype(np.int32))
    exact = 1 / (ages + shift)
    if dtype == jnp.bfloat16:
        np.testing.assert_array_equal(moves, exact.astype(dtype))
    else:
        assert_allclose(moves, exact, rtol=3e-7)
    assert (np.asarray(after) >= np.minimum(ages + 1, LARGEST)).all()


def test_restarts_go_on_after_the_count_saturates():
    tx = optim.feg(0.4, restart_every=4)
    init = lambda z: tx.init(z)._replace(count=jnp.int32(LARGEST - 2))
    params, _ = path(optax.GradientTransformation(init, tx.update), 20)
    assert_allclose(params[1::2], written_out("feg", 10, 4, lambda k: 0.4), atol=1e-13)


def test_a_run_is_differentiable_in_its_learning_rate():
    @jax.jit
    @jax.grad
    def slope(alpha):
        tx = optim.sm_eag(alpha, 0.2)

        def step(_, carry):
            move, state = tx.update(operator(carry[0]), carry[1], carry[0])
            return carry[0] + move, state

        return jax.lax.fori_loop(0, 10, step, (START, tx.init(START)))[0][0]

    end = lambda alpha: written_out("sm_eag", 5, 5, lambda k: alpha)[-1, 0]
    assert_allclose(slope(0.4), (end(0.4 + 1e-6) - end(0.4 - 1e-6)) / 2e-6, rtol=1e-6)
