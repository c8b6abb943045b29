"""What `solve` remembers about its start, and the tolerance that follows from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from anchorjax._pytree import PyTree
from anchorjax._vector import Vector, epsilon
from anchorjax.drivers._certificate import Certified, step_size
from anchorjax.methods._base import State
from anchorjax.problems.base import Problem

_NOISE = 16  # times the rounding error: the least that a default tolerance asks


class SolveState(NamedTuple):
    """A method's state, and what the stopping rules must remember to resume."""

    method_state: State
    origin: PyTree  # the first start
    reference: jax.Array  # what rtol multiplies
    rounding: jax.Array  # the certificate's rounding error there
    num_steps: jax.Array
    certificate_calls: jax.Array

    @property
    def z(self) -> PyTree:
        return self.method_state.z


class Tolerances(NamedTuple):
    """As the user gave them. NaN stands for None, so that both share one program."""

    atol: jax.Array
    rtol: jax.Array

    @property
    def are_default(self) -> jax.Array:
        return jnp.isnan(self.atol) & jnp.isnan(self.rtol)

    def level(self, state: SolveState, error: jax.Array) -> jax.Array:
        """atol + rtol · reference, with the defaults that `solve` documents."""
        rtol = jnp.where(
            self.are_default, _default_rtol(state.z), jnp.nan_to_num(self.rtol)
        )
        asked = jnp.nan_to_num(self.atol) + rtol * state.reference
        # No relative gain can be asked of a start that is a solution to rounding level.
        noise = _NOISE * state.rounding
        solved = (state.num_steps == 0) & (error <= noise) & (rtol >= epsilon(state.z))
        floor = jnp.where(self.are_default | (jnp.isnan(self.atol) & solved), noise, 0)
        return jnp.maximum(asked, floor).astype(state.reference.dtype)


def _default_rtol(z: PyTree) -> float:
    return 1e-8 if epsilon(z) < 1e-10 else 1e-5 if epsilon(z) < 1e-5 else 5e-2


def without_steepness(
    problem: Problem, state: SolveState, now: Certified, rounding: jax.Array
) -> SolveState:
    """Lower a reference that owes its size to a start where B is far steeper than here.

    Five digits off the gradient of exp(x) − 2x at 15 leave an answer of 3.7, not 0.69.
    One call finds the residual that the start would have at the present slope.
    """
    z, fraction = Vector.of(now.z), epsilon(now.z) ** 0.5
    way = Vector.of(state.origin) - z
    nearby = problem.operator((z + fraction * way).like(now.z))
    local = (Vector.of(nearby) - Vector.of(now.value)).norm() / fraction
    if problem.prox is not None:
        local += way.norm() / step_size(problem, state.method_state)
    return state._replace(
        reference=jnp.fmin(state.reference, 10 * local),
        rounding=jnp.where(10 * local < state.reference, rounding, state.rounding),
        certificate_calls=state.certificate_calls + 1,
    )
