"""A theorem's arguments: conversion, and what happens when a hypothesis fails."""

from typing import Any

import jax
import jax.numpy as jnp

from anchorjax._inputs import as_array
from anchorjax._over import is_over
from anchorjax._pytree import is_traced
from anchorjax._vector import safe_divide

# Numbers this close count as equal, since 1/L may have been rounded to float32.
SLACK = 1e-6

_POSITIVE = {"step_size", "lipschitz", "epsilon"}
_SIGNED = {"comonotonicity"}


def require(value: jax.Array, holds: jax.Array, message: str, **shown: Any) -> Any:
    """`value`, with NaN where a hypothesis fails; a ValueError for concrete scalars.

    The NaN spreads to every bound that is computed from the result.
    """
    traced = is_traced((holds, *shown.values()))
    if traced or jnp.ndim(holds) > 0:
        return jnp.where(holds, value, jnp.nan)
    if not holds:
        raise ValueError(message.format(**{k: f"{x:.7g}" for k, x in shown.items()}))
    return value


def as_numbers(**arguments: Any) -> list[jax.Array]:
    """The arguments as checked floats of one dtype, ready to broadcast."""
    for name, value in arguments.items():
        if is_over(value):
            raise TypeError(
                f"`{name}` is an ax.over batch, but here it must be numbers. Pass an "
                "array, which broadcasts."
            )
    arrays = {name: as_array(name, value) for name, value in arguments.items()}
    # Python numbers and counts take the precision of the other arguments.
    typed = [x.dtype for k, x in arrays.items() if _has_precision(arguments[k])]
    dtype = jnp.result_type(jnp.float32, *typed) if typed else jnp.result_type(float)
    try:
        rank = len(jnp.broadcast_shapes(*(x.shape for x in arrays.values())))
    except ValueError as error:
        shapes = {name: x.shape for name, x in arrays.items() if x.ndim}
        raise ValueError(
            f"The shapes {shapes} do not broadcast. For a grid, give each array an "
            "axis of its own, as in step_size[:, None]."
        ) from error
    return [
        _checked(name, jnp.array(x, dtype, ndmin=rank if x.ndim else 0))
        for name, x in arrays.items()
    ]


def _has_precision(value: Any) -> bool:
    floating = hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.floating)
    return floating and not getattr(value, "weak_type", False)


def _checked(name: str, x: jax.Array) -> jax.Array:
    holds, wanted = jnp.isfinite(x), "a finite number"
    if name in _POSITIVE:
        holds, wanted = holds & (x > 0), f"{wanted} above 0"
    elif name not in _SIGNED:
        holds, wanted = holds & (x >= 0), f"{wanted} of at least 0"
    if name in ("contraction", "epsilon"):
        holds, wanted = holds & (x <= 1), f"{wanted} and at most 1"
    return require(x, holds, f"`{name}` is {{x}}. Pass {wanted}.", x=x)


def over_or_silent(x: jax.Array, y: jax.Array) -> jax.Array:
    """x / y; inf where y is 0, unless x is NaN. The derivative there is 0."""
    return safe_divide(x, y, jnp.where(jnp.isnan(x), jnp.nan, jnp.inf))


def given(hypothesis: jax.Array, bound: jax.Array) -> jax.Array:
    """`bound`, made NaN by a checked number that its formula does not contain."""
    return jnp.where(jnp.isnan(hypothesis), jnp.nan, bound)
