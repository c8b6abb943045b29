"""What `solve` remembers about its start, and the tolerance that follows from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from anchorjax._branch import when
from anchorjax._pytree import PyTree
from anchorjax._vector import epsilon
from anchorjax.methods._base import State
from anchorjax.problems._judge import Certified, Judge, Rescaled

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

    def review(
        self, judge: Judge, state: SolveState, now: Certified, tolerance: jax.Array
    ) -> tuple[tuple, jax.Array, jax.Array]:
        """The numbers of `state`, the tolerance and the rounding error, as seen here.

        The solve has met the tolerance, or is stuck. A default must not depend on how
        bad the start was: eight digits off z|z| + z − 2 at 1e6 leave z at 100, not 1.
        """
        rounding, inherent, calls = judge.rounding(now)
        scale, noise, probes = when(
            self.are_default,
            lambda: judge.rescaled(now, state.origin, state.reference),
            Rescaled.unchanged(state.reference),
        )
        met = now.error <= tolerance
        unfair = (scale < state.reference) | (state.rounding > 8 * inherent)
        floor = jnp.where(unfair & self.are_default, inherent, state.rounding)
        state = state._replace(
            reference=jnp.where(met, scale, state.reference),
            rounding=jnp.where(met, floor, jnp.fmax(state.rounding, noise)),
            certificate_calls=state.certificate_calls + calls + probes,
        )
        return state[2:], self.level(state, now.error), rounding


def _default_rtol(z: PyTree) -> float:
    return 1e-8 if epsilon(z) < 1e-10 else 1e-5 if epsilon(z) < 1e-5 else 5e-2
