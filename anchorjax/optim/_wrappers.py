"""Anchoring and extrapolation around any optax optimizer."""

from typing import Any

import jax.numpy as jnp
import optax

from anchorjax._vector import Vector, select
from anchorjax.methods import _anchoring
from anchorjax.optim._arguments import (
    as_period,
    as_transformation,
    copy_params,
    require_params,
)
from anchorjax.optim._state import (
    LOOKAHEAD_STATES,
    AnchoredState,
    APSState,
    ExtrapolatedState,
    find,
    is_mid_step,
)
from anchorjax.optim._step import as_updates, older
from anchorjax.optim._whole_steps import whole_steps


def anchored(
    inner: optax.GradientTransformation, *, restart_every: int | None = None
) -> optax.GradientTransformationExtraArgs:
    """Pull each step of an optimizer toward an anchor: Halpern's iteration.

    With T z the point that a whole step of `inner` reaches from z:

        z_{k+1} = z_0/(k + 2) + (k + 1)/(k + 2) T z_k

    If `inner` takes two updates a step, so does the result. The proof needs one fixed,
    nonexpansive T; around Adam, or descent-ascent on a game, this is a heuristic.

    Args:
        inner: An optimizer, learning rate included. Restarts leave its state alone.
        restart_every: Move z_0 to z_k and set k to 0 after this many whole steps.

    Example:
        >>> import optax
        >>> tx, z = ax.optim.anchored(optax.sgd(1.0), restart_every=100), jnp.array(4.0)
        >>> updates, state = tx.update(z, tx.init(z), z)  # T z = 0
        >>> print(z + updates)
        2.0

    References:
        Halpern, "Fixed points of nonexpanding maps", 1967. Lieder, "On the convergence
        rate of the Halpern-iteration", 2021.
    """
    inner, period = as_transformation(inner), as_period(restart_every)

    def init(params: optax.Params) -> AnchoredState:
        anchor, inner_state = copy_params(params), inner.init(params)
        if find(APSState, inner_state):
            raise ValueError(
                "`inner` holds aps, whose parameters are not its iterate. It has an "
                "anchor already: pass `restart_every` to aps and drop the wrapper."
            )
        return AnchoredState(anchor, jnp.zeros((), jnp.int32), inner_state)

    def update(
        updates: optax.Updates,
        state: AnchoredState,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, AnchoredState]:
        require_params(params, updates)
        z, age = Vector.of(params), state.anchor_age
        restart = (age == 0) & ~is_mid_step(state.inner_state)
        anchor = select(restart, z.like(state.anchor), state.anchor)

        step, inner_state = inner.update(
            updates, state.inner_state, params, **extra_args
        )
        done = ~is_mid_step(inner_state)
        beta = jnp.where(done, _anchoring.halpern_weight(age.astype(z.dtype) + 1), 0)
        # With z as the origin, so that a small step is not rounded against z.
        move = _anchoring.anchored(Vector.of(anchor) - z, Vector.of(step), beta)

        age = jnp.where(done, older(age, period), age)
        return as_updates(move, updates), AnchoredState(anchor, age, inner_state)

    return optax.GradientTransformationExtraArgs(init, update)


def extrapolated(
    inner: optax.GradientTransformation,
) -> optax.GradientTransformationExtraArgs:
    """Extragradient with any optimizer. Two updates a step, or one with `grad_fn=`.

    With U(g, s) the update of `inner` for the gradient g in the state s:

        z_{k+1/2} = z_k + U(B z_k, s_k)
        z_{k+1}   = z_k + U(B z_{k+1/2}, s_k)

    Only the second line advances the state, so the schedules in `inner` count whole
    steps, and `extrapolated(optax.sgd(rate))` is `extragradient(rate)`. For an anchor
    and restarts as well, wrap the result in `anchored`.

    Args:
        inner: An optimizer that takes one gradient a step, learning rate included.

    Example:
        >>> import optax
        >>> B = lambda z: jnp.array([z[1], -z[0]])  # min over x, max over y of xy
        >>> tx, z = ax.optim.extrapolated(optax.adam(0.1)), jnp.array([1.0, 0.0])
        >>> updates, state = tx.update(B(z), tx.init(z), z, grad_fn=B)
        >>> print("{:.2f} {:.2f}".format(*(z + updates)))
        0.90 0.10

    References:
        Gidel, Berard, Vignoud, Vincent and Lacoste-Julien, "A variational inequality
        perspective on generative adversarial networks", 2019. Their Extra-Adam differs
        in that it advances the moments in both lines.
    """
    inner = as_transformation(inner)

    def init(params: optax.Params) -> ExtrapolatedState:
        iterate, inner_state = copy_params(params), inner.init(params)
        if find(LOOKAHEAD_STATES, inner_state):
            raise ValueError(
                "`inner` extrapolates already. Use it without this wrapper, or wrap a "
                "plain optimizer such as optax.adam."
            )
        return ExtrapolatedState(jnp.array(False), iterate, inner_state)

    def update(
        updates: optax.Updates,
        state: ExtrapolatedState,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, ExtrapolatedState]:
        require_params(params, updates)
        here, second = Vector.of(params), state.mid_step
        iterate = select(second, state.iterate, here.like(state.iterate))

        step, advanced = inner.update(updates, state.inner_state, params, **extra_args)
        move = Vector.of(iterate) - here + Vector.of(step)

        kept = select(second, advanced, state.inner_state)
        state = ExtrapolatedState(jnp.logical_not(second), iterate, kept)
        return as_updates(move, updates), state

    return whole_steps(optax.GradientTransformationExtraArgs(init, update))
