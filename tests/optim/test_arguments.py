"""Bad input gets an error that names the argument; loose input is accepted."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from anchorjax import optim

PARAMS = {"x": np.ones(2), "y": np.ones(3)}
FEG = optim.feg(0.1)


def update(tx, **extra_args):
    step = lambda z: tx.update(z, tx.init(z), z, **extra_args)
    return jax.eval_shape(step, PARAMS)


def flip(mask, label=None):
    return update(optim.flip_gradients(mask, label=label))


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("learning_rate", lambda: optim.feg(-0.1)),
        ("learning_rate", lambda: optim.eag(None)),
        ("learning_rate", lambda: optim.aps(np.nan)),
        ("learning_rate", lambda: optim.extragradient([0.1, 0.2])),
        ("learning_rate", lambda: optim.feg("0.1")),
        ("strong_monotonicity", lambda: optim.sm_eag(0.1, -1)),
        ("strong_monotonicity", lambda: optim.sm_eag(0.1, lambda k: 1)),
        ("restart_every", lambda: optim.feg(0.1, restart_every=0)),
        ("restart_every", lambda: optim.anchored(FEG, restart_every=2.5)),
        ("inner", lambda: optim.anchored(optax.adam)),
        ("inner", lambda: update(optim.anchored(optim.aps(0.1)))),
        ("inner", lambda: update(optim.extrapolated(optax.chain(FEG)))),
        ("params", lambda: FEG.init(jnp.arange(2))),
        ("params", lambda: FEG.init(1j)),
        ("params", lambda: optim.get_iterate(PARAMS, FEG.init(PARAMS))),
        ("params", lambda: optim.get_iterate(FEG.init(PARAMS), {"params": PARAMS})),
        ("grad_fn", lambda: update(FEG, grad_fn=PARAMS)),
        ("grad_fn", lambda: update(FEG, grad_fn=lambda z: (0.0, z))),
        ("mask", lambda: flip({"x": "min", "y": "max"})),
        ("mask", lambda: flip({"y": True})),
        ("mask", lambda: flip({"x": False, "y": np.array([True, False])})),
        ("label", lambda: flip({"x": "min", "y": "max"}, label="critic")),
    ],
)
def test_the_error_names_the_argument(name, call):
    with pytest.raises((TypeError, ValueError), match=f"^`{name}`"):
        call()


@pytest.mark.parametrize("rate", [1, np.float64(1), np.int32(1), lambda _: 1])
def test_any_scalar_is_a_learning_rate_and_never_promotes(rate):
    tx, z = optim.extragradient(rate), np.float32([2, 3])
    updates, state = tx.update(z, tx.init(z), z)
    assert updates.tolist() == [-2, -3]
    assert updates.dtype == state.step_size.dtype == np.float32
