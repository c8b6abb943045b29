"""What a solution of 0 ∈ A z + B z is differentiated through."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from anchorjax._autodiff import hoist
from anchorjax._pytree import PyTree, static
from anchorjax._vector import Vector, safe_divide
from anchorjax.linalg._implicit import Conditions
from anchorjax.prox._calculus import Product


class NormalMap(Conditions):
    """u − z + αBz = 0, where z = J_αA u (Robinson, 1992).

    The fixed-point form z = J_αA(z − αBz) would add αB to the identity and then take
    the identity away, which leaves nothing of a small entry of B. The chart holds one
    step α for each part of z that has a prox of its own.
    """

    operator: Callable[[PyTree], PyTree]
    prox: Callable[[PyTree, jax.Array], PyTree]
    step_size: jax.Array  # the method's
    parts: Any = static()  # a prefix of z's structure

    @classmethod
    def of(cls, problem: Any, z: PyTree, step_size: jax.Array) -> "NormalMap":
        tree = (
            problem.prox.proxes if isinstance(problem.prox, Product) else problem.prox
        )
        parts: Any
        proxes, parts = jax.tree.flatten(tree, lambda x: x is None or callable(x))

        def backward(u: PyTree, steps: jax.Array) -> PyTree:
            pieces = Product(tuple(proxes))(tuple(parts.flatten_up_to(u)), tuple(steps))
            return parts.unflatten(pieces)

        prox = hoist(backward, z, jnp.full(parts.num_leaves, step_size))
        return cls(hoist(problem.operator, z), prox, step_size, parts)

    def chart(self, z: PyTree, valid: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Steps in each part's own units, since the method's may suit none of them.

        With too long a step, the error in B z pushes free entries on to a bound. With
        too short a one, what the prox does is lost to rounding.
        """
        point, probe = Vector.of(z), jax.tree.map(_scrambled, z)
        sizes = self._largest(point)
        given = jnp.full_like(sizes, self.step_size)
        value, change = map(Vector.of, jax.jvp(self.operator, (z,), (probe,)))
        forward = lambda steps: (point - self._times(steps, value)).like(z)

        def prox(steps: jax.Array, u: PyTree) -> tuple[Vector, Vector]:
            image, slope = jax.jvp(lambda u: self.prox(u, steps), (u,), (probe,))
            return Vector.of(image), Vector.of(slope)

        # A part's size over the force on it, weighted so that entries in play count.
        weights = self._times(safe_divide(1, sizes), point)
        forces = self._largest(weights * change) + self._largest(weights * value) / 64
        steps = safe_divide(sizes, forces, given)
        # Shorter, if that would move it by more than a thousandth.
        moves = self._largest(prox(steps, forward(steps))[0] - point)
        steps /= 1 + 1000 * safe_divide(moves, sizes)

        # A part that is 0 but for its error has no units, and gets so short a step that
        # a penalty does nothing. The method's is safe if it reaches no kink.
        effect = prox(steps, forward(steps))[1] - Vector.of(probe)
        kink = prox(given, forward(given))[1] - prox(given, z)[1]
        idle = self._largest(effect) + self._largest(kink) < sizes / 100
        return jnp.where(idle, jnp.maximum(steps, given), steps), valid

    def unknown(self, chart: jax.Array, z: PyTree) -> PyTree:
        """u/√α, in which the coupling between parts is as strong both ways."""
        u = Vector.of(z) - self._times(chart, Vector.of(self.operator(z)))
        return self._times(chart**-0.5, u).like(z)

    def evaluate(self, chart: jax.Array, u: PyTree) -> tuple[PyTree, PyTree]:
        u = self._times(chart**0.5, Vector.of(u)).like(u)
        z = self.prox(u, chart)
        move = self._times(chart, Vector.of(self.operator(z)))
        # A call of its own, so that u − z cancels first in reverse mode too.
        residual = Vector.of(u) - Vector.of(self.prox(u, chart)) + move
        return z, self._times(chart**-0.5, residual).like(u)

    def _times(self, numbers: jax.Array, vector: Vector) -> Vector:
        pairs = zip(numbers, self.parts.flatten_up_to(vector.tree), strict=True)
        return Vector(self.parts.unflatten((Vector(x) * n).tree for n, x in pairs))

    def _largest(self, vector: Vector) -> jax.Array:
        def largest(part: PyTree) -> jax.Array:
            sizes = [jnp.abs(x).max(initial=0) for x in jax.tree.leaves(part)]
            return jnp.array(sizes, self.step_size.dtype).max(initial=0)

        return jnp.stack([largest(x) for x in self.parts.flatten_up_to(vector.tree)])


def _scrambled(x: jax.Array) -> jax.Array:
    """Each entry times a number in [−1, 1], in no pattern that B is apt to share."""
    index = jnp.arange(x.size, dtype=jnp.float32).reshape(x.shape)
    return x * jnp.cos(2.4 * index**2).astype(x.dtype)
