"""The drivers' compiled programs, which last as long as the functions in them."""

import functools
import weakref
from collections.abc import Callable
from typing import Any

import jax

from anchorjax._batch import Batch


def compiled(*static_argnames: str) -> Callable[[Callable], Callable]:
    """`jax.jit` for a function whose first argument is a `Batch`."""

    def decorate(driver: Callable) -> Callable:
        programs: dict[tuple[int, ...], Callable] = {}

        @functools.wraps(driver)
        def call(batch: Batch, *args: Any) -> Any:
            versions: list = [function.version for function in batch.functions]
            key = tuple(version.serial for version in versions)
            if key not in programs:
                # JAX's caches let go of what they hold for a function when it dies.
                own = functools.wraps(driver)(lambda *args: driver(*args))
                programs[key] = jax.jit(own, static_argnames=static_argnames)
                for version in versions:
                    weakref.finalize(version, programs.pop, key, None)
            return programs[key](batch._replace(functions=()), *args)

        return call

    return decorate
