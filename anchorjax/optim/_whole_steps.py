"""Both halves of a step in one update, given a function for the second gradient."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from anchorjax._pytree import layout
from anchorjax._vector import Vector, select
from anchorjax.optim._arguments import as_transformation, require_params
from anchorjax.optim._state import TWO_CALL_STATES, find, is_mid_step
from anchorjax.optim._step import as_updates


def whole_steps(
    inner: optax.GradientTransformation,
) -> optax.GradientTransformationExtraArgs:
    """Make `update(..., grad_fn=)` send both gradients through all of `inner`.

    The two-call methods take `grad_fn` by themselves, but inside `optax.chain` their
    second gradient would skip the links before them, and inside `optax.masked` they
    see only some parameters. Wrap the whole optimizer in this to cure both.

    An update with `grad_fn` is two updates of `inner`, the second on `grad_fn` of the
    half point. If a step is already half done, it finishes that step and no more.
    Without `grad_fn`, or if `inner` holds no two-call method, it is one update.

    `grad_fn` also reaches `inner`, like any keyword. One that needs two arguments, as
    that of `optax.contrib.sam` does, is only passed on.

    Args:
        inner: Any transformation. Its state is the result's state.

    Example:
        >>> import optax
        >>> flip = ax.optim.flip_gradients((False, True))
        >>> tx = ax.optim.whole_steps(optax.chain(flip, ax.optim.extragradient(0.5)))
        >>> grad_fn, z = jax.grad(lambda z: z[0] * z[1]), (1.0, 0.0)
        >>> updates, state = tx.update(grad_fn(z), tx.init(z), z, grad_fn=grad_fn)
        >>> print(*optax.apply_updates(z, updates))
        0.75 0.5
    """
    inner = as_transformation(inner)

    def update(
        updates: optax.Updates,
        state: optax.OptState,
        params: optax.Params | None = None,
        *,
        grad_fn: Callable[..., optax.Updates] | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, optax.OptState]:
        if grad_fn is not None:
            extra_args["grad_fn"] = _Served(grad_fn)
        first, middle = inner.update(updates, state, params, **extra_args)
        if not (asks_for_whole_step(grad_fn) and find(TWO_CALL_STATES, state)):
            return first, middle

        require_params(params, updates)
        half = optax.apply_updates(params, first)
        grads = _second_gradient(grad_fn, half)
        second, end = inner.update(grads, middle, half, **extra_args)
        # Not first + second: applying the first update has rounded it.
        move = Vector.of(half) - Vector.of(params) + Vector.of(second)
        whole = as_updates(move, first)
        return select(is_mid_step(state), (first, middle), (whole, end))

    return optax.GradientTransformationExtraArgs(inner.init, update)


@dataclasses.dataclass(frozen=True)
class _Served:
    """A `grad_fn` on its way in, which must not start another whole step there."""

    function: Callable[..., Any]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)


def asks_for_whole_step(grad_fn: Any) -> bool:
    """Whether `grad_fn` is meant for us: optax's SAM has its own, of (params, step)."""
    if grad_fn is None or isinstance(grad_fn, _Served):
        return False

    def takes(count: int, follow_wrapped: bool) -> bool:
        try:
            signature = inspect.signature(grad_fn, follow_wrapped=follow_wrapped)
            return bool(signature.bind(*range(count)))
        except (TypeError, ValueError):
            return False

    return takes(1, True) or not (takes(2, True) and takes(2, False))


def _second_gradient(grad_fn: Any, half: optax.Params) -> optax.Updates:
    if not callable(grad_fn):
        raise TypeError(
            f"`grad_fn` is a {type(grad_fn).__name__}. Pass a function from the "
            "parameters to their gradients."
        )
    if find(optax.MaskedNode, half):
        raise ValueError(
            "`grad_fn` needs all the parameters, but optax.masked or multi_transform "
            "hides some. Wrap the whole optimizer in ax.optim.whole_steps."
        )
    grads = grad_fn(half)
    if layout(grads) != layout(half):
        got, wanted = (jax.tree.map(jnp.shape, tree) for tree in (grads, half))
        raise ValueError(
            f"`grad_fn` must return the shapes of the parameters, {wanted}, but it "
            f"returned {got}. Return the gradients alone, as jax.grad does."
        )
    return grads
