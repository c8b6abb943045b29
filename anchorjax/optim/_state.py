"""The transformations' states, and how to read them inside any optax state.

Checkpoints hold these layouts. No field shares a name with a hyperparameter, so
`optax.tree.get(state, "learning_rate")` stays unambiguous.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from anchorjax._pytree import PyTree


class ExtragradientState(NamedTuple):
    """The state of `eag`, `feg`, `sm_eag` and `extragradient`.

    Attributes:
        count: The whole steps finished; a schedule's argument.
        mid_step: Whether the parameters are z_{k+1/2}.
        step_size: α of the step last begun.
        iterate: z_k of the step last begun. Read the iterate with `get_iterate`.
        anchor: z_0; None in `extragradient`.
        anchor_age: The whole steps finished since the last restart; the k of β_k.
    """

    count: jax.Array  # type: ignore[assignment]
    mid_step: jax.Array
    step_size: jax.Array
    iterate: optax.Params
    anchor: optax.Params | None
    anchor_age: jax.Array


class APSState(NamedTuple):
    """The state of `aps`: the fields of `ExtragradientState`, and one more.

    Attributes:
        mid_step: True from the first update on, since each one begins a step.
        proposal: The parameters that the last update led to, before any projection.
    """

    count: jax.Array  # type: ignore[assignment]
    mid_step: jax.Array
    step_size: jax.Array
    iterate: optax.Params
    anchor: optax.Params
    anchor_age: jax.Array
    proposal: optax.Params


class ExtrapolatedState(NamedTuple):
    """The state of `extrapolated`. Its own fields are as in `ExtragradientState`."""

    mid_step: jax.Array
    iterate: optax.Params
    inner_state: optax.OptState


class AnchoredState(NamedTuple):
    """The state of `anchored`. Its own fields are as in `ExtragradientState`."""

    anchor: optax.Params
    anchor_age: jax.Array
    inner_state: optax.OptState


TWO_CALL_STATES = (ExtragradientState, ExtrapolatedState)
LOOKAHEAD_STATES = (*TWO_CALL_STATES, APSState)


def find(kinds: type | tuple[type, ...], tree: PyTree) -> list[Any]:
    """The outermost nodes of these types, however deeply optax has nested them."""
    wanted = lambda node: isinstance(node, kinds)
    return list(filter(wanted, jax.tree.leaves(tree, is_leaf=wanted)))


def is_mid_step(state: optax.OptState) -> jax.Array:
    """Whether a two-call method anywhere in `state` awaits its second gradient."""
    flags = (part.mid_step for part in find(TWO_CALL_STATES, state))
    return functools.reduce(jnp.logical_or, flags, jnp.array(False))


def get_iterate(state: optax.OptState, params: optax.Params) -> optax.Params:
    """The iterate z_k: the parameters to evaluate, log or export.

    Between two half steps, and always under `aps`, `params` is only the point where
    the next gradient is wanted. At other times, and for leaves that another optimizer
    trains, the iterate is `params`.

    Args:
        state: The whole optimizer state, which may be that of `optax.chain`, `masked`,
            `multi_transform`, `MultiSteps`, `inject_hyperparams` or a nest of them.
        params: The current parameters. With Flax NNX, pass `optimizer.opt_state` and
            `nnx.state(model, nnx.Param)`. The result has the structure of `params`.

    Example:
        >>> tx, params = ax.optim.extragradient(0.5), jnp.array(1.0)
        >>> updates, state = tx.update(jnp.array(1.0), tx.init(params), params)
        >>> params = params + updates
        >>> print(params, ax.optim.get_iterate(state, params))
        0.5 1.0
    """
    if find(LOOKAHEAD_STATES, params):
        raise TypeError(
            "`params` holds an optimizer state. Call get_iterate(state, params), in "
            "that order."
        )
    for part in find(LOOKAHEAD_STATES, state):
        leaves = jax.tree.leaves(_overlay(_unboxed(part), _unboxed(params)))
        params = jax.tree.unflatten(jax.tree.structure(params), leaves)
    return params


def _unboxed(tree: PyTree) -> PyTree:
    """Without the nodes that hold only a `.value`.

    Flax NNX boxes arrays so, in one class for a model and another for its optimizer.
    """

    def is_box(node: Any) -> bool:
        children = jax.tree.leaves_with_path(node, is_leaf=lambda x: x is not node)
        return [path for path, _ in children] == [(jax.tree_util.GetAttrKey("value"),)]

    def unbox(node: Any) -> Any:
        if not is_box(node):
            return node
        return _unboxed(jax.tree.leaves(node, is_leaf=lambda x: x is not node)[0])

    return jax.tree.map(unbox, tree, is_leaf=is_box)


def _overlay(state: Any, params: optax.Params) -> optax.Params:
    masked = lambda node: node is None or isinstance(node, optax.MaskedNode)
    pick = lambda z, p: p if masked(z) else jnp.where(state.mid_step, z, p)
    try:
        return jax.tree.map(pick, state.iterate, params, is_leaf=masked)
    except ValueError as error:
        raise ValueError(
            "`params` differs in structure or shape from the parameters in `state`. "
            "Pass the tree that the transformation's `update` receives."
        ) from error
