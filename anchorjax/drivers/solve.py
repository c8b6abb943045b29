"""Iterate until the answer is certified."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from anchorjax._autodiff import without_derivative
from anchorjax._batch import Batch
from anchorjax._inputs import as_count, as_scalar
from anchorjax._labels import recall, remember
from anchorjax._pytree import PyTree, Scalar
from anchorjax.drivers._compiled import compiled
from anchorjax.drivers._defaults import default_method
from anchorjax.drivers._layout import Devices, Layout, plan
from anchorjax.drivers._mapping import map_batch
from anchorjax.drivers._progress import new_token, report
from anchorjax.drivers._sensitivity import differentiable
from anchorjax.drivers._start import as_arguments, check_method
from anchorjax.drivers._tolerance import Tolerances
from anchorjax.drivers._until_certified import until_certified
from anchorjax.drivers.solution import ConvergenceWarning, Solution
from anchorjax.methods._base import Method
from anchorjax.problems._alignment import aligned_start
from anchorjax.problems.base import Problem

_STEPS_PER_REPORT = 256


def solve(
    problem: Problem,
    z0: PyTree = None,
    method: Method | None = None,
    *,
    atol: Scalar = None,
    rtol: Scalar = None,
    max_steps: int = 1_000_000,
    batch_size: int | None = None,
    devices: Devices = None,
    progress: bool = False,
) -> Solution:
    """Iterate until `residual ≤ atol + rtol · reference`, and say whether it got there.

    The reference is the residual at the start; for a game, the range of its payoffs;
    for a linear program, whose residual is already relative, 1. If only one tolerance
    is given, the other is 0. If neither is, `rtol` is 1e-8 in float64 and 1e-5 in
    float32, no less is asked than rounding allows, and a start where B is far steeper
    than at the answer does not get to inflate the reference.

    `jax.grad` and `jax.jvp` differentiate the solution with respect to the problem's
    data implicitly, in memory that does not grow with the steps.

    Args:
        problem: The problem. It needs no constants.
        z0: A start, whose dtype the iterates keep; optional for the matrix forms. To
            resume, pass an earlier result or its `.state`. On new data that is a warm
            start, to the tolerance that a cold one would have.
        method: Any method. By default one that suits the problem and needs no tuning.
        atol: The absolute tolerance.
        rtol: The relative tolerance.
        max_steps: The most steps that this call takes, up to 1e9.
        batch_size: As for `run`. On a CPU the default is 1, so that no member waits.
        devices: As for `run`.
        progress: Whether to show a progress bar.

    Warns:
        ConvergenceWarning: Outside `jit`, if any member did not converge.

    Example:
        >>> solution = ax.solve(ax.matrix_game([[2, -1], [-1, 1]]), atol=1e-6)
        >>> print(solution.converged, f"{solution.value:.4f}")
        True 0.2000
    """
    if method is not None:
        check_method("method", method)
    if not isinstance(max_steps, jax.core.Tracer):
        max_steps = as_count("max_steps", max_steps, at_least=0)
    tolerances = Tolerances(_as_tolerance("atol", atol), _as_tolerance("rtol", rtol))
    z0 = aligned_start(problem, z0)
    batch = Batch.of((*as_arguments(method, problem, z0), tolerances))
    layout = plan(batch, batch_size, devices, stops_early=True)
    solution = _solve(batch, layout, max_steps, new_token(progress))
    status = solution.status
    if not isinstance(status, jax.core.Tracer) and np.any(np.asarray(status)):
        concrete = lax.stop_gradient(solution)
        warnings.warn(concrete.message, ConvergenceWarning, stacklevel=2)
    return remember(solution, recall(problem))


def _as_tolerance(name: str, value: Scalar) -> Scalar:
    return np.asarray(np.nan) if value is None else as_scalar(name, value, at_least=0)


@compiled("layout")
def _solve(batch: Batch, layout: Layout, max_steps: Any, token: Any) -> Solution:
    max_steps = jnp.asarray(max_steps, jnp.int32)

    def on_check(
        before: jax.Array, after: jax.Array, error: jax.Array, last: jax.Array
    ) -> None:
        amount = after - before // _STEPS_PER_REPORT * _STEPS_PER_REPORT
        tick = functools.partial(
            report, token, total=max_steps, unit="step", residual=error
        )
        reports = (
            lambda: None,
            lambda: tick(amount // _STEPS_PER_REPORT * _STEPS_PER_REPORT, last=False),
            lambda: tick(amount, last=True),
        )
        lax.switch(jnp.where(last, 2, amount >= _STEPS_PER_REPORT), reports)

    def member(
        method: Method | None, problem: Problem, z0: Any, tolerances: Any
    ) -> Any:
        method = default_method(problem) if method is None else method
        watch = on_check if token is not None and not batch.axes else None
        solution, alpha = without_derivative(
            lambda: until_certified(method, problem, z0, tolerances, max_steps, watch)
        )
        if token is not None and batch.axes:
            # Reading the status makes the report wait for the member to finish.
            report(token, solution.status >= 0, layout.members, "problem")
        return differentiable(problem, solution, alpha)

    solution = map_batch(member, batch, layout)
    return solution._replace(axes=batch.axes, coordinates=batch.coordinates())
