"""Two players under one optimizer: the flip, and the second gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import anchorjax as ax
from anchorjax import optim

MASK = {"x": False, "y": True}
LABELS = {"x": "min", "y": "max"}


@pytest.mark.parametrize(
    ("mask", "label"),
    [
        (MASK, None),
        ({"x": np.False_, "y": {"w": True, "b": None}}, None),
        (lambda tree: {name: name == "y" for name in tree}, None),
        (LABELS, "max"),
        (lambda _: {"x": 1, "y": 0}, 0),
    ],
)
def test_flip_negates_the_maximiser(mask, label):
    grads = {"x": jnp.float32(1), "y": {"w": jnp.ones(2, jnp.bfloat16), "b": None}}
    tx = optim.flip_gradients(mask, label=label)
    flipped, _ = jax.jit(tx.update)(grads, tx.init(grads), value=1.0)
    assert flipped["x"] == 1
    assert flipped["y"]["w"].tolist() == [-1, -1]
    assert flipped["y"]["w"].dtype == jnp.bfloat16


def test_flip_splits_one_array_with_an_injected_mask():
    tx = optax.inject_hyperparams(optim.flip_gradients)(np.array([False, True]))
    z = jnp.ones(2)
    assert jax.jit(tx.update)(z, tx.init(z), z)[0].tolist() == [1, -1]


def objective(x, y):
    return jnp.sin(x) * y + x**2 / 4


FLIP = optim.flip_gradients(MASK)
gradient = jax.grad(lambda z: objective(z["x"], z["y"]))


def whole_steps(tx, steps):
    def step(_, carry):
        z, state = carry
        updates, state = tx.update(gradient(z), state, z, grad_fn=gradient)
        return optax.apply_updates(z, updates), state

    z = {"x": 1.0, "y": 0.5}
    z, _ = jax.lax.fori_loop(0, steps, step, (z, tx.init(z)))
    return z["x"], z["y"]


EG = optim.extragradient(0.5)
BY_PLAYER = optax.multi_transform(
    {"min": EG, "max": optax.chain(optax.scale(-1), EG)}, LABELS
)


@pytest.mark.parametrize(
    "tx",
    [
        optim.whole_steps(optax.chain(FLIP, EG)),
        optim.whole_steps(BY_PLAYER),
        optim.extrapolated(optax.chain(FLIP, optax.sgd(0.5))),
    ],
    ids=["chain", "multi_transform", "extrapolated"],
)
def test_the_second_gradient_is_flipped_too(tx):
    trace = ax.run(ax.eg(0.5), ax.minimax(objective), (1.0, 0.5), num_steps=8)
    np.testing.assert_allclose(whole_steps(tx, 8), trace.state.z, atol=1e-13)


@pytest.mark.parametrize(
    "tx",
    [optax.chain(FLIP, EG), optim.anchored(optax.chain(FLIP, EG)), BY_PLAYER],
    ids=["chain", "anchored", "multi_transform"],
)
def test_a_second_gradient_that_would_go_astray_is_refused(tx):
    with pytest.raises(ValueError, match=r"`grad_fn`.*whole_steps"):
        whole_steps(tx, 1)


def test_whole_steps_of_a_one_call_optimizer_are_single_updates():
    tx = optim.whole_steps(optax.chain(FLIP, optax.sgd(0.5)))
    expected = 1 - 0.5 * (0.5 * np.cos(1) + 0.5), 0.5 + 0.5 * np.sin(1)
    np.testing.assert_allclose(whole_steps(tx, 1), expected)
