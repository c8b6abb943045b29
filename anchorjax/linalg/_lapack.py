"""Dense factorisations that are safe on a CPU that is split into devices.

In JAX 0.10 a batched LAPACK call waits for threads that the other devices hold, and
deadlocks. So on a CPU, a batch is factorised one matrix at a time.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap

_product = functools.partial(jnp.matmul, precision="highest")


def factorising(function: Callable[[jax.Array], Any], matrix: jax.Array) -> Any:
    """`function(matrix)`, with no derivative."""
    with jax.default_matmul_precision("highest"):
        return lax.platform_dependent(
            lax.stop_gradient(matrix), cpu=sequential_vmap(function), default=function
        )


def eigenvalue(symmetric: jax.Array, index: int) -> jax.Array:
    """The eigenvalue at `index` in ascending order."""
    vector = factorising(lambda m: jnp.linalg.eigh(m)[1][:, index], symmetric)
    # The Rayleigh quotient is stationary in the vector, so it has the right derivative.
    return jnp.sum(vector * _product(symmetric, vector)) / jnp.sum(vector**2)


@jax.custom_jvp
def inverse(matrix: jax.Array) -> jax.Array:
    return factorising(jnp.linalg.inv, matrix)


inverse.defjvps(lambda tangent, result, _: -_product(_product(result, tangent), result))
