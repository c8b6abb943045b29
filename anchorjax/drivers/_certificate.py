"""From a method's state to a feasible point and an error that is true of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from anchorjax._pytree import PyTree
from anchorjax._vector import Vector, epsilon, scalar_dtype
from anchorjax.drivers._records import step_size_of
from anchorjax.methods._base import State, cached, counter
from anchorjax.methods._oracle import Oracle
from anchorjax.methods.pdhg import PDHGState
from anchorjax.problems.base import Problem


class Certified(NamedTuple):
    z: PyTree
    value: PyTree  # B z
    error: jax.Array
    finite: jax.Array  # whether the method's own iterate is sound
    calls: jax.Array


def certify(
    problem: Problem, state: State, value: PyTree | None, *, stepped: bool
) -> Certified:
    """Certify `state`, given `value` = B(state.z) if it is at hand.

    What else a state holds is trusted only if it has `stepped` on this problem.
    """
    z, calls = state.z, 0
    element = cached(state, "element") if stepped else None
    finite = jnp.isfinite(Vector.of(z).norm())

    if problem._certificate_name is not None:
        declared = stepped and isinstance(state, PDHGState)  # z is a prox's output
        if element is None and not declared:
            z, value = problem.backward(z, epsilon(z) ** 2), None
    if value is None:
        value, calls = problem.operator(z), 1
    finite &= jnp.isfinite(Vector.of(value).norm())

    if problem._certificate_name is not None:
        error = problem._certificate(z, value).astype(scalar_dtype(z))
    elif problem.prox is None or element is not None:
        error = Vector.of(value if problem.prox is None else element).norm()
    else:
        alpha = step_size(problem, state)
        forward = Vector.of(z) - alpha * Vector.of(value)
        point, image, g = Oracle(problem, z, "solve").backward_step(forward, alpha)
        z, value, error, calls = point.like(z), image.like(z), g.norm(), calls + 1
    return Certified(z, value, error, finite, counter(calls))


def norm_at_hand(problem: Problem, state: State) -> jax.Array | None:
    """The certificate after a step, if it is just the norm of what `state` holds."""
    held = cached(state, "operator_value" if problem.prox is None else "element")
    if held is None or problem._certificate_name is not None:
        return None
    return Vector.of(held).norm()


def rounding_error(
    problem: Problem, state: State, certified: Certified
) -> tuple[jax.Array, int]:
    """How far rounding alone can move the certificate, and the calls spent on that."""
    z = certified.z
    level, calls = problem._rounding(z, certified.value)
    level = jnp.nan_to_num(level, nan=0, posinf=0)  # the probe left B's domain
    if problem.prox is not None and problem._certificate_name is None:
        # The element of A z is a difference of two points, divided by α.
        level += epsilon(z) / 4 * Vector.of(z).norm() / step_size(problem, state)
    return level.astype(scalar_dtype(z)), calls


def cancellation(certified: Certified) -> jax.Array:
    """The error in adding B z to the element of A z that offsets it.

    It overstates the certificate where a bound holds z, so it never excuses a solve.
    """
    return epsilon(certified.z) / 4 * Vector.of(certified.value).norm()


def is_stale(
    problem: Problem, state: State, value: PyTree, rounding: jax.Array
) -> jax.Array:
    """Whether `state` was made for other data: its caches do not fit `value` = B z."""
    z, fresh = Vector.of(state.z), Vector.of(value)
    error = (Vector.of(cached(state, "operator_value")) - fresh).norm()
    if (element := cached(state, "element")) is not None:
        # a ∈ A z exactly when z = J_αA(z + αa).
        alpha, oracle = step_size(problem, state), Oracle(problem, state.z, "solve")
        u = z + alpha * (Vector.of(element) - fresh)
        error += (oracle.prox(u, alpha) - z).norm() / alpha
    return ~(error <= 16 * (rounding + epsilon(state.z) * fresh.norm()))


def step_size(problem: Problem, state: State) -> jax.Array:
    """A step size on the scale of 1/L: the method's own, if it has one."""
    alpha = problem._step_or_default(state.z, step_size_of(state))
    return jnp.asarray(alpha, scalar_dtype(state.z))
