"""The steps between two of `solve`'s checks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from anchorjax._branch import for_platforms
from anchorjax._vector import select


class Stride(NamedTuple):
    """What `solve` asks of a method: take up to `length` steps."""

    start: jax.Array  # the steps so far
    length: jax.Array
    longest: int  # a bound on `length`
    budget: jax.Array  # after so many steps it may pause
    undecided: Callable[[Any], Any]  # once this is false of the carry, it may stop
    tolerance: jax.Array  # the error that is asked for

    def take(self, step: Callable[[Any], Any], carry: Any) -> tuple[Any, jax.Array]:
        """The last carry, and the count of steps."""
        on_cpu, elsewhere = for_platforms(step)

        def advance(step: Callable, length: jax.Array, loop: Any) -> Any:
            carry, count = step(loop[0]), loop[1] + 1
            return carry, count, (count < length) & self.undecided(carry)

        def until_decided(loop: Any) -> Any:
            length = jnp.minimum(self.length, self.budget)
            return lax.while_loop(
                lambda x: x[2], lambda x: advance(on_cpu, length, x), loop
            )

        def masked(loop: Any) -> Any:
            # An accelerator would wait for the host at each turn of a `while`.
            body = lambda _, x: select(x[2], advance(elsewhere, self.length, x), x)
            return lax.fori_loop(0, self.longest, body, loop)

        first = carry, jnp.int32(0), self.length > 0
        return lax.platform_dependent(first, cpu=until_decided, default=masked)[:2]


def spacing(count: jax.Array, per_doubling: int) -> jax.Array:
    """The power of two whose multiples come that often around the step `count`."""
    return 1 << jnp.maximum(32 - per_doubling.bit_length() - lax.clz(count), 0)
