"""A problem as the built-in methods see it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from anchorjax._pytree import PyTree, Scalar
from anchorjax._vector import Vector, safe_divide, scalar_dtype
from anchorjax.methods._forecast import Forecast
from anchorjax.problems._resolvent import solve_resolvent
from anchorjax.problems.base import Problem
from anchorjax.problems.functional import FixedPoint


@dataclasses.dataclass
class Oracle:
    """A problem's operations on `Vector`s, and its constants in z's precision."""

    problem: Problem
    like: PyTree  # any point, for its dtypes
    method: str  # who is asking, for error messages
    forecast: Forecast | None = None  # of αB at the next resolvent; each one updates it

    def B(self, z: Vector) -> Vector:
        return Vector.of(self.problem.operator(z.like(self.like)))

    def prox(self, z: Vector, step_size: Scalar) -> Vector:
        """J_αA z."""
        if self.problem.prox is None:
            return z
        return Vector.of(self.problem.backward(z.like(self.like), step_size))

    def backward_step(self, u: Vector, alpha: Scalar) -> tuple[Vector, Vector, Vector]:
        """z = J_αA u, B z, and the element B z + (u − z)/α of (A + B) z."""
        if self.problem.prox is None:
            value = self.B(u)
            return u, value, value
        u = Vector.of(u.like(self.like))  # the very point that the prox is given
        z = self.prox(u, alpha)
        value = self.B(z)
        return z, value, value + (u - z) / alpha

    def resolvent(self, z: Vector, step_size: jax.Array) -> tuple[Vector, Any]:
        """J_αB z, and its cost in calls. A closed form counts as one."""
        image = self.problem._exact_resolvent(z.like(self.like), step_size)
        if image is None:
            return self._inner_solve(lambda z, _: z, z, step_size)
        return Vector.of(image), 1

    def full_resolvent(self, z: Vector, step_size: jax.Array) -> tuple[Vector, Any]:
        """J_α(A+B) z, and its cost in calls."""
        if self.problem.prox is None:
            return self.resolvent(z, step_size)
        return self._inner_solve(self.problem.backward, z, step_size)

    def _inner_solve(self, prox: Any, z: Vector, alpha: Scalar) -> tuple[Vector, Any]:
        guess = None if self.forecast is None else self.forecast.guess()
        image, force, calls = solve_resolvent(
            self.problem.operator, prox, z.like(self.like), alpha, guess
        )
        if self.forecast is not None:
            self.forecast = self.forecast.after(force)
        return Vector.of(image), calls

    def T(self, z: Vector, step_size: jax.Array | None) -> tuple[Vector, Any]:
        """J_αB z or, with no step size, a fixed-point problem's own T z; its cost."""
        if step_size is not None:
            return self.resolvent(z, step_size)
        assert isinstance(self.problem, FixedPoint)
        return Vector.of(self.problem.mapping(z.like(self.like))), 1

    def real(self, number: Scalar) -> jax.Array:
        """A count or constant as a float of z's precision."""
        return jnp.asarray(number, scalar_dtype(self.like))

    def lipschitz(self, cure: str = "pass `step_size=` to the method") -> jax.Array:
        """L. A constant operator is 1-Lipschitz too, which keeps steps finite."""
        lipschitz = self.problem.lipschitz
        if lipschitz is None:
            raise ValueError(
                f"{self.method} needs a Lipschitz constant here, and the problem has "
                f"none. Give the problem `lipschitz=`, or {cure}."
            )
        return jnp.where(lipschitz == 0, 1, self.real(lipschitz))

    def strong_monotonicity(self, given: jax.Array | None = None) -> jax.Array:
        return self.real(self.problem.strong_monotonicity if given is None else given)

    def step_size(self, given: jax.Array | None, times_lipschitz: float) -> jax.Array:
        """The given step size, or else the one with αL = `times_lipschitz`."""
        return times_lipschitz / self.lipschitz() if given is None else given

    def implicit_step_size(
        self, given: jax.Array | None, scale: float = 1
    ) -> jax.Array:
        """Any α > 0 is proven for a resolvent: `scale`/L by default, or 1 without L."""
        if given is not None:
            return given
        lipschitz = self.problem.lipschitz
        return self.real(1 if lipschitz is None else safe_divide(scale, lipschitz, 1))

    def mapping_step_size(self, given: jax.Array | None) -> jax.Array | None:
        """The step size for `T`: none by default on a fixed-point problem."""
        own = given is None and isinstance(self.problem, FixedPoint)
        return None if own else self.implicit_step_size(given)

    def refuse_prox(self, alternatives: str) -> None:
        if self.problem.prox is not None:
            raise ValueError(
                f"{self.method} would ignore the problem's `prox`. Use {alternatives}."
            )
