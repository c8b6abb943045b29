"""The next term of a smooth sequence of vectors, from the terms so far."""

import functools
import itertools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp

from anchorjax._vector import Vector

_TERMS = 8


class Forecast(NamedTuple):
    """Polynomial extrapolation through the number of terms that did best last time.

    The next term is the sum of the last term's backward differences, and the j-th
    difference is the error that summing j of them has just made. So after a jump, or on
    a sequence that is not smooth, the guess falls back to fewer terms or to zero.
    """

    differences: tuple[Vector, ...]
    num_terms: jax.Array

    @classmethod
    def start(cls, like: Vector) -> "Forecast":
        return cls((like.zeros(),) * _TERMS, jnp.int32(0))

    def guess(self) -> Vector:
        used = (d * (j < self.num_terms) for j, d in enumerate(self.differences))
        return functools.reduce(operator.add, used)

    def after(self, term: Vector) -> "Forecast":
        new = tuple(itertools.accumulate(self.differences, operator.sub, initial=term))
        errors = jnp.stack([d @ d for d in new])
        return Forecast(new[:-1], jnp.argmin(errors).astype(jnp.int32))
