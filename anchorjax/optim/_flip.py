"""From the gradient of a two-player objective to its saddle operator."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from anchorjax._pytree import PyTree
from anchorjax.optim._whole_steps import asks_for_whole_step


def flip_gradients(
    mask: PyTree | Callable[[optax.Params], PyTree], *, label: Hashable | None = None
) -> optax.GradientTransformationExtraArgs:
    """Negate the maximising player's gradients: (∇ₓf, ∇ᵧf) becomes (∇ₓf, −∇ᵧf).

    Put it first in an `optax.chain`. To pass `grad_fn=` to that chain, wrap the chain
    in `whole_steps`. A bare chain refuses, since it would not flip the second gradient.
    The `grad_fn(params, step)` of `optax.contrib.sam` passes, and must flip its own.

    Args:
        mask: A tree like the parameters, or a prefix of it, that is True where they
            maximise; or a function from the parameters to such a tree. A leaf may be a
            Boolean array with its parameter's shape. A dict fits any mapping with the
            same keys, such as an `nnx.State`.
        label: If given, `mask` holds labels, as for `optax.multi_transform`, and the
            parameters with this label maximise.

    Example:
        >>> grads = {"critic": jnp.ones(2), "generator": jnp.ones(2)}
        >>> tx = ax.optim.flip_gradients({"critic": True, "generator": False})
        >>> flipped, _ = tx.update(grads, tx.init(grads))
        >>> print(flipped["critic"], flipped["generator"])
        [-1. -1.] [1. 1.]
    """

    def update(
        updates: optax.Updates,
        state: optax.EmptyState,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, optax.EmptyState]:
        if asks_for_whole_step(extra_args.get("grad_fn")):
            raise ValueError(
                "`grad_fn` gives a second gradient that flip_gradients would never "
                "see. Wrap the whole optimizer: ax.optim.whole_steps(optax.chain(...))."
            )
        flags = _flags(mask, label, updates)
        try:
            return _flip_tree(flags, updates), state
        except ValueError as error:
            raise ValueError(
                f"`mask` does not fit the gradients, whose shapes are "
                f"{jax.tree.map(jnp.shape, updates)}. Pass a tree with that structure, "
                "or a prefix of it."
            ) from error

    return optax.GradientTransformationExtraArgs(lambda _: optax.EmptyState(), update)


def _flags(mask: Any, label: Hashable | None, grads: optax.Updates) -> PyTree:
    # A mask with the structure of a callable model is still a tree, not a function.
    if callable(mask) and all(map(callable, jax.tree.leaves(mask))):
        mask = mask(grads)
    leaves = jax.tree.leaves(mask)
    if label is not None:
        if label not in leaves:
            raise ValueError(
                f"`label` is {label!r}, which `mask` does not hold. Pass one of "
                f"{list(dict.fromkeys(leaves))}."
            )
        return jax.tree.map(lambda name: name == label, mask)
    for leaf in leaves:
        if getattr(leaf, "dtype", type(leaf)) not in (bool, np.dtype(bool)):
            raise TypeError(
                f"`mask` holds {leaf!r}. Use True and False, or name the maximising "
                "player's label with `label=`."
            )
    return mask


def _flip_tree(flags: PyTree, grads: PyTree) -> PyTree:
    is_dict = lambda node: isinstance(node, dict)
    flip = lambda flag, part: (_flip_by_key if is_dict(flag) else _flip)(flag, part)
    return jax.tree.map(flip, flags, grads, is_leaf=is_dict)


def _flip_by_key(flags: dict[Any, PyTree], grads: PyTree) -> PyTree:
    if not isinstance(grads, Mapping) or set(flags) != set(grads):
        raise ValueError(f"The gradients have no mapping with the keys {list(flags)}.")
    # Mappings share no constructor and no order, so number the leaves to place them.
    leaves, structure = jax.tree.flatten(grads)
    places = jax.tree.unflatten(structure, range(len(leaves)))
    for key, flag in flags.items():
        flipped = jax.tree.leaves(_flip_tree(flag, grads[key]))
        for place, leaf in zip(jax.tree.leaves(places[key]), flipped, strict=True):
            leaves[place] = leaf
    return jax.tree.unflatten(structure, leaves)


def _flip(flag: Any, grads: PyTree) -> PyTree:
    def flip(g: jax.Array) -> jax.Array:
        shape = jnp.shape(g) if np.ndim(flag) else ()
        return jnp.where(jnp.broadcast_to(flag, shape), -g, g)

    return jax.tree.map(flip, grads)
