"""What begins and what ends a step: its rate, its anchor and the counters."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from anchorjax._pytree import PyTree, Scalar
from anchorjax._vector import Vector, scalar_dtype, select
from anchorjax.optim._arguments import copy_params
from anchorjax.optim._state import ExtragradientState


def first_state(params: optax.Params, *, anchor: bool = True) -> ExtragradientState:
    iterate = copy_params(params)
    return ExtragradientState(
        count=jnp.zeros((), jnp.int32),
        mid_step=jnp.array(False),
        step_size=jnp.zeros((), scalar_dtype(params)),
        iterate=iterate,
        anchor=copy_params(params) if anchor else None,
        anchor_age=jnp.zeros((), jnp.int32),
    )


def begin_step(state: Any, z: Vector, schedule: optax.Schedule) -> Any:
    """Fix z_k, α and the anchor, so that both halves of the step see the same ones."""
    iterate, anchor = z.like(state.iterate), state.anchor
    if anchor is not None:
        anchor = select(state.anchor_age == 0, iterate, anchor)
    return state._replace(
        mid_step=jnp.array(True),
        # A copy, or donating the state would delete the schedule's own array.
        step_size=jnp.array(schedule(state.count), state.step_size.dtype),
        iterate=iterate,
        anchor=anchor,
    )


def end_step(state: Any, restart_every: Scalar) -> Any:
    return state._replace(
        count=optax.safe_increment(state.count),
        mid_step=jnp.array(False),
        anchor_age=older(state.anchor_age, restart_every),
    )


def older(anchor_age: jax.Array, restart_every: Scalar) -> jax.Array:
    """The age after one more step. At 0, the next step moves the anchor."""
    age = optax.safe_increment(anchor_age)
    return age if restart_every is None else jnp.where(age >= restart_every, 0, age)


def terms(state: Any) -> tuple[Vector, Vector, jax.Array, jax.Array]:
    """z_0, z_k, α and k of the step under way, in float32 or wider."""
    z, alpha = Vector.of(state.iterate), state.step_size
    z0 = z if state.anchor is None else Vector.of(state.anchor)
    return z0, z, alpha, state.anchor_age.astype(alpha.dtype)


def as_updates(move: Vector, grads: PyTree) -> optax.Updates:
    """Round once, to the gradients' dtype, as optax's `lax.cond` wrappers require."""
    return jax.tree.map(lambda x, g: x.astype(jnp.result_type(g)), move.tree, grads)
