"""Derivatives of loops whose length depends on the data.

JAX cannot reverse a `while_loop`. Short loops are differentiated as a masked scan;
long ones are not differentiated at all, and their result by the implicit function
theorem.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from anchorjax._pytree import PyTree


def hoist(function: Callable[..., Any], *args: Any) -> Callable[..., Any]:
    """`function`, traced now, as a pytree whose leaves are all that it closes over.

    A custom derivative sees only arguments, and users' functions may close over
    tracers. `jax.closure_convert` would leave the integer ones behind.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shapes)

    def hoisted(constants: list, *args: Any) -> Any:
        outputs = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(structure, outputs)

    return jax.tree_util.Partial(hoisted, list(closed.consts))


def without_derivative(function: Callable[[], PyTree]) -> PyTree:
    """Call `function`, holding constant everything that it closes over."""
    return lax.stop_gradient(hoist(function))()


def bounded_while(
    condition: Callable[[Any], jax.Array],
    body: Callable[[Any], Any],
    start: PyTree,
    max_steps: int,
) -> PyTree:
    """A `while_loop` of at most `max_steps`; differentiating it costs all of them."""

    @jax.custom_jvp
    def loop(start: PyTree, condition: Callable, body: Callable) -> PyTree:
        return lax.while_loop(
            lambda carry: (carry[0] < max_steps) & condition(carry[1]),
            lambda carry: (carry[0] + 1, body(carry[1])),
            (0, start),
        )[1]

    def masked_scan(start: PyTree, condition: Callable, body: Callable) -> PyTree:
        @jax.checkpoint  # or the cond would store its constants at every step
        def step(value: PyTree, _: None) -> tuple[PyTree, None]:
            return lax.cond(condition(value), lambda: body(value), lambda: value), None

        return lax.scan(step, start, length=max_steps)[0]

    loop.defjvp(functools.partial(jax.jvp, masked_scan))
    return loop(start, hoist(condition, start), hoist(body, start))
