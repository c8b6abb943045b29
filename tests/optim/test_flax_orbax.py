"""Flax models train, and a checkpoint between two half steps resumes exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from anchorjax import optim

FEATURES = np.random.default_rng(0).normal(size=(32, 3))
WEIGHTS = np.array([[1.0], [-2.0], [0.5]])
TARGETS = FEATURES @ WEIGHTS + 0.25
FLIP = optim.flip_gradients({"model": False, "critic": True})


def moment_game(predictions, critic):
    """The critic hunts for a linear trend in the errors: descent-ascent diverges."""
    return jnp.mean(critic * (predictions - TARGETS))


def test_a_linen_model_trains_against_a_critic():
    linen = pytest.importorskip("flax.linen")
    layer = linen.Dense(1, kernel_init=linen.initializers.ones)
    params = dict.fromkeys(["model", "critic"], layer.init(jax.random.key(0), FEATURES))
    tx = optim.whole_steps(optax.chain(FLIP, optim.feg(0.5, restart_every=20)))

    @jax.grad
    def grad_fn(params):
        model, critic = params["model"], params["critic"]
        return moment_game(layer.apply(model, FEATURES), layer.apply(critic, FEATURES))

    def step(_, carry):
        params, state = carry
        updates, state = tx.update(grad_fn(params), state, params, grad_fn=grad_fn)
        return optax.apply_updates(params, updates), state

    params, _ = jax.lax.fori_loop(0, 300, step, (params, tx.init(params)))
    np.testing.assert_allclose(params["model"]["params"]["kernel"], WEIGHTS, atol=1e-4)


def test_an_nnx_model_trains_against_a_critic():
    nnx = pytest.importorskip("flax.nnx")

    class Players(nnx.Module):
        def __init__(self, rngs):
            ones = nnx.initializers.ones
            self.model = nnx.Linear(3, 1, kernel_init=ones, rngs=rngs)
            self.critic = nnx.Linear(3, 1, kernel_init=ones, rngs=rngs)

    tx = optax.chain(FLIP, optim.feg(0.5, restart_every=20))
    players = Players(nnx.Rngs(0))
    optimizer = nnx.Optimizer(players, tx, wrt=nnx.Param)

    def step(_, carry):
        players, optimizer = carry
        loss = lambda p: moment_game(p.model(FEATURES), p.critic(FEATURES))
        optimizer.update(players, nnx.grad(loss)(players))
        return carry

    nnx.fori_loop(0, 601, step, (players, optimizer))
    iterate = optim.get_iterate(optimizer.opt_state, nnx.state(players, nnx.Param))
    kernel = iterate["model"]["kernel"][...]
    np.testing.assert_allclose(kernel, WEIGHTS, atol=1e-4)


@pytest.mark.parametrize("name", ["nnx.State", "core.FrozenDict"])
def test_a_dict_mask_fits_other_mappings_by_key(name):
    module, kind = name.split(".")
    mapping = getattr(pytest.importorskip(f"flax.{module}"), kind)
    grads = mapping({"g": {"w": 1.0, "b": 2.0}, "d": {"w": 3.0}})
    flip = optim.flip_gradients({"g": {"w": False, "b": True}, "d": True})
    flipped, _ = flip.update(grads, flip.init(grads))
    assert flipped == mapping({"g": {"w": 1.0, "b": -2.0}, "d": {"w": -3.0}})
    assert type(flipped) is mapping
    with pytest.raises(ValueError, match="`mask` does not fit"):
        optim.flip_gradients({"d": True}).update(grads, optax.EmptyState())


@pytest.mark.parametrize("masked", [False, True])
def test_get_iterate_reads_an_nnx_optimizer_between_half_steps(masked):
    nnx = pytest.importorskip("flax.nnx")
    model = nnx.Linear(1, 1, kernel_init=nnx.initializers.ones, rngs=nnx.Rngs(0))
    tx = optim.extragradient(0.5)
    if masked:
        tx = optax.masked(tx, lambda tree: jax.tree.map(lambda x: x.ndim == 2, tree))
    optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)
    optimizer.update(model, jax.tree.map(jnp.ones_like, nnx.state(model, nnx.Param)))
    params = nnx.state(model, nnx.Param)
    iterate = optim.get_iterate(optimizer.opt_state, params)
    assert jax.tree.structure(iterate) == jax.tree.structure(params)
    assert (iterate["kernel"][0, 0], model.kernel[0, 0]) == (1, 0.5)
    assert iterate["bias"][0] == (1 if masked else 0)
    with pytest.raises(ValueError, match="`params` differs"):
        optim.get_iterate(optimizer.opt_state, nnx.State({"bias": params["bias"]}))


@pytest.mark.parametrize(
    "inner",
    [
        optim.extragradient(0.3),
        optim.feg(optax.linear_schedule(0.3, 0.1, 8), restart_every=3),
        optim.aps(0.2, restart_every=3),
        optim.anchored(optim.extrapolated(optax.adam(0.1)), restart_every=3),
    ],
    ids=["extragradient", "feg", "aps", "wrappers"],
)
def test_a_checkpoint_between_half_steps_resumes_to_the_same_bits(inner, tmp_path):
    orbax = pytest.importorskip("orbax.checkpoint")
    tx = optax.chain(FLIP, inner)
    loss = lambda z: moment_game(FEATURES @ z["model"], FEATURES @ z["critic"])

    @jax.jit
    def five_updates(params, state):
        def step(_, carry):
            params, state = carry
            updates, state = tx.update(jax.grad(loss)(params), state, params)
            return optax.apply_updates(params, updates), state

        return jax.lax.fori_loop(0, 5, step, (params, state))

    params = dict.fromkeys(["model", "critic"], jnp.ones((3, 1), jnp.float32))
    fresh = params, tx.init(params)
    saved = five_updates(*fresh)
    assert optax.tree.get(saved[1], "mid_step")
    with orbax.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "step", saved)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "step", fresh)
    resumed, unbroken = five_updates(*restored), five_updates(*saved)
    jax.tree.map(np.testing.assert_array_equal, resumed, unbroken)
