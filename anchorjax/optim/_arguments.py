"""Checks of what users pass to the transformations.

`optax.inject_hyperparams` calls a factory again at each update, with every number as
a traced array, so no check here may need a concrete value.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from anchorjax._inputs import as_count, as_scalar
from anchorjax._pytree import Scalar, is_numeric

_FILTER = (
    "Pass only the arrays to train: of an Equinox module, "
    "eqx.filter(model, eqx.is_inexact_array)."
)


def as_nonnegative(name: str, value: Scalar) -> Scalar:
    if value is None or callable(value) or np.ndim(value):
        raise TypeError(
            f"`{name}` is {value!r}. Pass one number. To vary it between leaves, use "
            "optax.multi_transform; between runs, jax.vmap."
        )
    return as_scalar(name, value, at_least=0)


def as_schedule(learning_rate: optax.ScalarOrSchedule) -> optax.Schedule:
    if callable(learning_rate):
        return learning_rate
    rate = as_nonnegative("learning_rate", learning_rate)
    return lambda _: rate


def as_period(restart_every: Scalar) -> Scalar:
    if restart_every is None or isinstance(restart_every, jax.core.Tracer):
        return restart_every
    return as_count("restart_every", restart_every, at_least=1, at_most=2**31 - 1)


def as_transformation(inner: Any) -> optax.GradientTransformationExtraArgs:
    if not (hasattr(inner, "init") and hasattr(inner, "update")):
        raise TypeError(
            f"`inner` is a {type(inner).__name__}. Pass an optax transformation, such "
            "as optax.adam(1e-3)."
        )
    if isinstance(inner, optax.MultiSteps):  # takes keywords, but does not declare it
        return optax.GradientTransformationExtraArgs(inner.init, inner.update)
    return optax.with_extra_args_support(inner)


def require_params(params: optax.Params | None, grads: optax.Updates) -> None:
    if params is None:
        raise ValueError(
            "`params` is missing, but this transformation needs the current "
            "parameters. Call tx.update(grads, state, params)."
        )
    if len(jax.tree.leaves(params)) > len(jax.tree.leaves(grads)):
        raise ValueError(f"`params` has leaves that the gradients lack. {_FILTER}")


def copy_params(params: optax.Params) -> optax.Params:
    """A copy in new buffers, so that donating the parameters leaves a state whole."""

    def copy(leaf: Any) -> jax.Array:
        if isinstance(leaf, int) or not is_numeric(leaf):
            raise TypeError(f"`params` holds {leaf!r}, which is no float. {_FILTER}")
        dtype = jnp.result_type(leaf)
        if not jnp.issubdtype(dtype, jnp.floating):
            raise TypeError(
                f"`params` holds a leaf of dtype {dtype}, but only real floats can be "
                "trained. Convert it, or leave it out with optax.masked or eqx.filter."
            )
        # Naming the dtype drops the weak type, which would force a second trace.
        return jnp.array(leaf, dtype, copy=True)

    return jax.tree.map(copy, params)
