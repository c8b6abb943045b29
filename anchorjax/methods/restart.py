"""Adaptive restarts of the anchor, for every anchored method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from anchorjax._pytree import PyTree
from anchorjax._vector import scalar_dtype, select
from anchorjax.methods._base import (
    Carry,
    Method,
    State,
    counter,
    is_built_in,
    with_vectors,
)
from anchorjax.problems.base import Problem


class RestartClock(NamedTuple):
    """What the restart rule remembers."""

    at_restart: jax.Array  # the residual when the anchor last moved
    previous: jax.Array  # the residual at the last check
    num_steps: jax.Array

    @classmethod
    def start(cls, dtype: Any) -> "RestartClock":
        unknown = jnp.full((), jnp.inf, dtype)
        return cls(unknown, unknown, counter(0))

    def tick(
        self, residual: jax.Array, k: jax.Array, enough: float = 0.2
    ) -> tuple[jax.Array, "RestartClock"]:
        """Count a step, `k` steps into an epoch; say whether the epoch ends here."""
        num_steps = self.num_steps + 1
        sufficient = residual <= enough * self.at_restart
        rising = (residual <= 0.8 * self.at_restart) & (residual > self.previous)
        overdue = k.astype(residual.dtype) >= 0.36 * num_steps.astype(residual.dtype)
        due = sufficient | rising | overdue
        at_restart = jnp.where(due, residual, self.at_restart)
        return due, RestartClock(at_restart, residual, num_steps)


class RestartState(NamedTuple):
    """The wrapped method's state, whose fields show through, and the restart clock."""

    inner: State
    clock: RestartClock

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.inner, name)


def restart(method: Method) -> Method:
    """Move an anchored method's anchor to its iterate whenever that should pay.

    Anchoring alone is Θ(1/k) even on easy problems; with restarts it is linear under an
    error bound. With r the residual and r_0 its value at the last restart, the anchor
    moves when r ≤ 0.2 r_0, when r ≤ 0.8 r_0 and r has just risen, or when the epoch is
    0.36 of all steps so far. Restarts cost no calls of B. They give up convergence to
    the solution nearest the start.

    Args:
        method: `eag`, `eag_v`, `feg`, `aps`, `arg`, `sm_eag`, `ohm`, `oc_halpern`,
            `adaptive_anchoring`, `apg` or `ohm_drs`; or your own method, if its state
            is a NamedTuple that counts steps from its `anchor` in `k`.

    Example:
        >>> problem = ax.minimax(lambda x, y: x * y, lipschitz=1)
        >>> trace = ax.run(ax.restart(ax.feg()), problem, (1.0, 0.3), num_steps=100)
        >>> print(trace.residual[-1] < 1e-6)
        True

    References:
        Lu and Yang, "Restarted Halpern PDHG for linear programming", 2024.
    """
    if not isinstance(method, Method) or isinstance(method, _Restarted):
        raise TypeError(
            f"`method` is {method!r}. Pass an anchored method, as in "
            "ax.restart(ax.feg())."
        )
    return _Restarted(_init, _step, name=f"restart({method.name})", method=method)


@jax.tree_util.register_pytree_node_class
class _Restarted(Method):
    def _prepare(self, problem: Problem, state: State) -> Problem:
        return self.hyperparameters["method"]._prepare(problem, state.inner)

    def _memory(self, problem: Problem, state: State) -> PyTree:
        return self.hyperparameters["method"]._memory(problem, state.inner)

    def _carry_on(self, problem: Problem, carry: Carry) -> Carry:
        inner = Carry(carry.state.inner, carry.memory)
        state, memory = self.hyperparameters["method"]._carry_on(problem, inner)
        return Carry(_restart_if_due(problem, state, carry.state.clock), memory)

    def __repr__(self) -> str:
        return f"restart({self.hyperparameters['method']!r})"


def _init(problem: Problem, z0: PyTree, method: Method) -> RestartState:
    inner = method.init(problem, z0)
    if not {"anchor", "k"} <= set(getattr(inner, "_fields", ())):
        raise ValueError(
            f"`method` is {method.name}, whose state has no `anchor` and `k` to reset. "
            "Restart an anchored method such as ax.feg, or use this one as it is."
        )
    return RestartState(inner, RestartClock.start(scalar_dtype(z0)))


def _step(problem: Problem, state: RestartState, method: Method) -> RestartState:
    return _restart_if_due(problem, method.step(problem, state.inner), state.clock)


def _restart_if_due(
    problem: Problem, inner: State, clock: RestartClock
) -> RestartState:
    due, clock = clock.tick(_progress(problem, inner), inner.k)
    return RestartState(select(due, _restarted(inner), inner), clock)


def _progress(problem: Problem, state: State) -> jax.Array:
    """A residual; a built-in method has one at hand."""
    if not is_built_in(state):
        return problem.residual(state.z, getattr(state, "step_size", None))
    state = with_vectors(state)
    if hasattr(state, "_progress"):
        return state._progress()
    element = getattr(state, "element", None)
    return (state.operator_value if element is None else element).norm()


def _restarted(state: State) -> State:
    if hasattr(state, "_restarted"):
        return state._restarted()
    return state._replace(anchor=state.z, k=jnp.zeros_like(state.k))
