"""Resolvents by an inner solve, for problems that have no closed form."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from anchorjax._autodiff import without_derivative
from anchorjax._pytree import PyTree, Scalar
from anchorjax._vector import Vector, epsilon, safe_divide, select
from anchorjax.linalg._implicit import as_root_of

_MAX_CALLS = 400_000
_NEAR = 1024
_PATIENCE = 128  # calls without a gain
_SLOWEST_PLAIN = 0.7  # past this contraction a call, extragradient is faster

Force = Callable[[Vector], Vector]  # αB


class _Plain(NamedTuple):
    tried: Vector
    force: Vector  # αB J_αA(u − tried)
    error: jax.Array  # ‖force − tried‖, which bounds that point's error
    following: Vector  # the next try
    weight: jax.Array
    ratio: jax.Array  # of the last two errors
    calls: jax.Array


class _Search(NamedTuple):
    z: Vector
    force: Vector  # αB z
    t: jax.Array
    polish: jax.Array  # about the log of the gain since the movement became tiny
    least: jax.Array  # the least error so far
    last_gain: jax.Array  # the count of calls then
    done: jax.Array
    calls: jax.Array


def solve_resolvent(
    operator: Callable[[PyTree], PyTree],
    prox: Callable[[PyTree, Scalar], PyTree],
    point: PyTree,
    step_size: Scalar,
    guess: Vector | None = None,
) -> tuple[PyTree, Vector, jax.Array]:
    """Solve 0 ∈ z − point + α(A + B) z to rounding level: z, αB z and the calls of B.

    Plain iteration starts from `guess`, an estimate of αB z, and goes on while it
    contracts well. Extragradient does the rest. Neither needs L. They are two loops and
    not two branches, so a batch pays for the second only if some member needs it.

    z is NaN if the iteration fails. The αB z that is returned has no derivative.
    """
    u = Vector.of(point)
    alpha = jnp.asarray(step_size, u.dtype)
    eps = epsilon(point)
    force = lambda z: alpha * Vector.of(operator(z.like(point)))
    backward = lambda z, weight=1: Vector.of(prox(z.like(point), weight * alpha))

    def move(z: Vector, force: Vector, t: jax.Array) -> Vector:
        weight = t / (1 + t)
        return backward(z + weight * (u - z - force), weight)

    def solve() -> _Search:
        rounding = 4 * eps * u.norm()
        start = u.zeros() if guess is None else guess
        plain = _iterate(lambda f: force(backward(u - f)), start, rounding)
        done = plain.error <= rounding
        z = backward(u - select(done, plain.force, plain.tried))
        t = jnp.fmax(jnp.minimum(safe_divide(0.7, plain.ratio, 1), 1), 1 / 16)
        t = jnp.where(jnp.isfinite(plain.error), t, 0)
        calls = plain.calls
        search = _Search(z, plain.force, t, 0 * t, plain.error, calls, done, calls)
        return _extragradient(force, move, search, u.norm(), alpha, eps)

    def equation(tree: PyTree) -> PyTree:
        z = Vector.of(tree)
        return (z - move(z, force(z), found.t)).like(point)

    found = without_derivative(solve)
    z = (found.z * jnp.where(found.done, 1, jnp.nan)).like(point)
    return as_root_of(equation, z, found.done), found.force, found.calls


def _iterate(mapping: Force, guess: Vector, rounding: jax.Array) -> _Plain:
    """Iterate on the force, which gains a factor of αL a call. Keep the best try.

    Where the errors turn at right angles, as they do between two players, mixing in the
    try before last halves that factor. The weight is then Concus, Golub and Widlund's.
    """

    def step(best: _Plain) -> _Plain:
        tried, force = best.following, mapping(best.following)
        error = (force - tried).norm()
        ratio = error / best.error
        along = (force - tried) @ (best.force - best.tried) / best.error**2
        weight = 1 / (1 + jnp.fmax(ratio**2 - 2 * along**2, 0) / best.weight)
        following = force + (1 - weight) * (best.tried - force)
        kept = select(ratio < 1, (tried, force, error), best[:3])
        return _Plain._make((*kept, following, weight, ratio, best.calls + 1))

    force = mapping(guess)
    error, one = (force - guess).norm(), jnp.ones_like(rounding)
    # A guess that leaves B's domain gives way to a cold start.
    force, error = select(jnp.isfinite(error), (force, error), (force.zeros(), jnp.inf))
    return lax.while_loop(
        lambda best: (best.error > rounding) & (best.ratio <= _SLOWEST_PLAIN),
        step,
        _Plain(guess, force, error, force, one, 0 * one, jnp.int32(1)),
    )


def _extragradient(
    force: Force,
    move: Callable[[Vector, Vector, jax.Array], Vector],
    start: _Search,
    size: jax.Array,
    alpha: jax.Array,
    eps: float,
) -> _Search:
    """Extragradient with the term z − u taken implicitly; `size` is ‖u‖.

    Its step t adapts up to 1/(αL), and an iteration gains a factor near 1 + t.
    """

    def iterate(search: _Search) -> _Search:
        z, t = search.z, search.t
        half = move(z, search.force, t)
        half_force = force(half)
        new = move(z, half_force, t)
        new_force = force(new)

        movement, change = (half - z).norm(), (half_force - search.force).norm()
        longest = safe_divide(movement, change, jnp.inf)  # the local 1/(αL)
        defined = jnp.isfinite(change + new_force.norm())
        accepted = defined & (t <= 0.95 * longest)
        rounding = eps * (z.norm() + t / (1 + t) * size)
        # A small movement means nothing if the step is far shorter than it could be.
        exact = (movement <= rounding) & (t >= jnp.minimum(longest / 8, 1))
        # Rounding can also keep it above that for ever. So once it is near, go on only
        # until the iteration would have gained that last factor.
        polish = jnp.where(movement <= _NEAR * rounding, search.polish + t / (1 + t), 0)
        # Near z = 0, terms of B that cancel can leave far more rounding than z's own.
        # Only once the error has stopped falling are they taken to be of size 1.
        error = (movement + rounding) * (1 + t) / t
        gain = error < 0.999 * search.least
        stalled = ~gain & (search.calls - search.last_gain > _PATIENCE)
        noise = stalled & (error <= _NEAR * eps * alpha)
        next_t = jnp.where(defined, jnp.clip(0.7 * longest, t / 16, 4 * t), t / 4)
        return _Search(
            z=select(accepted, new, z),
            force=select(accepted, new_force, search.force),
            t=jnp.minimum(next_t, 1 / eps),
            polish=polish,
            least=jnp.where(gain, error, search.least),
            last_gain=jnp.where(gain, search.calls, search.last_gain),
            done=defined & (exact | noise | (polish >= 8)),
            calls=search.calls + 2,
        )

    def running(search: _Search) -> jax.Array:
        return ~search.done & (search.t > eps**2) & (search.calls < _MAX_CALLS)

    return lax.while_loop(running, iterate, start)
