"""Other libraries' keywords and models pass through the transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from anchorjax import optim

Z = np.array([1.0, -2.0])
KEEP = optim.flip_gradients(False)


def gradient(z):
    return z**3


def sam(optimizer):
    return optax.contrib.sam(optimizer, optax.sgd(0.05), opaque_mode=True)


def sharp(z):
    return gradient(z + 0.05 * gradient(z))


DESCENT = Z - 0.1 * sharp(Z)
EXTRAGRADIENT = Z - 0.1 * sharp(DESCENT)
SAM = sam(optax.sgd(0.1))


@pytest.mark.parametrize(
    ("tx", "count", "expected"),
    [
        (optim.anchored(SAM), 1, (Z + DESCENT) / 2),
        (optim.extrapolated(SAM), 2, EXTRAGRADIENT),
        (optax.chain(KEEP, SAM), 1, DESCENT),
        (optim.whole_steps(optax.chain(KEEP, SAM)), 1, DESCENT),
        (
            optax.chain(sam(optax.identity()), optim.extragradient(0.1)),
            2,
            EXTRAGRADIENT,
        ),
        (sam(optim.extragradient(0.1)), 2, EXTRAGRADIENT),
    ],
)
def test_sam_gets_its_own_grad_fn(tx, count, expected):
    grad_fn = jax.grad(lambda z, _: jnp.sum(z**4) / 4)
    z, state = Z, tx.init(Z)
    for _ in range(count):
        updates, state = tx.update(gradient(z), state, z, grad_fn=grad_fn)
        z = z + updates
    np.testing.assert_allclose(z, expected)


@pytest.mark.parametrize(
    ("wrap", "calls"),
    [
        (optim.anchored, 1),
        (optim.whole_steps, 1),
        (optim.extrapolated, 2),
        (lambda x: optim.whole_steps(optax.chain(KEEP, optim.extrapolated(x))), 2),
    ],
)
def test_every_keyword_reaches_the_inner_optimizer(wrap, calls):
    seen = []

    def update(updates, state, params=None, *, value, grad_fn, **extra_args):
        seen.append((value, grad_fn(2)))
        return updates, state

    tx = wrap(optax.GradientTransformationExtraArgs(optax.identity().init, update))
    tx.update(Z, tx.init(Z), Z, value=3, grad_fn=gradient)
    assert seen == [(3, 8)] * calls


def test_donating_a_state_leaves_the_schedules_array():
    rate = jnp.asarray(np.float64(0.5))
    tx = optim.aps(lambda _: rate)
    _, state = tx.update(Z, tx.init(Z), Z)
    jax.jit(lambda state: tx.update(Z, state, Z), donate_argnums=0)(state)
    assert state.step_size.is_deleted()
    assert rate == 0.5


@pytest.mark.parametrize(
    "tx",
    [
        optim.extragradient(0.1),
        optim.aps(0.1),
        optim.anchored(optim.extrapolated(optax.adam(0.1))),
    ],
)
def test_an_equinox_module_is_told_to_filter_and_then_trains(tx):
    eqx = pytest.importorskip("equinox")
    layers = [eqx.nn.Linear(2, 1, key=jax.random.key(0)), eqx.nn.Lambda(jnp.tanh)]
    model = eqx.nn.Sequential([*layers, eqx.nn.Dropout(inference=True)])
    params = eqx.filter(model, eqx.is_inexact_array)
    grads = eqx.filter_grad(lambda model: model(Z).sum())(model)
    with pytest.raises(TypeError, match=r"^`params`.*eqx\.filter"):
        tx.init(model)
    with pytest.raises(ValueError, match=r"^`params`.*eqx\.filter"):
        tx.update(grads, tx.init(params), model)

    updates, state = tx.update(grads, tx.init(params), params)
    half = eqx.apply_updates(model, updates)
    assert half(Z) < model(Z) == optim.get_iterate(state, half)(Z)
