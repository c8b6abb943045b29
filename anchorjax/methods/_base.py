"""The (init, step) protocol, and the plumbing that keeps it out of the formulas."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self, get_args

import jax
import jax.numpy as jnp

from anchorjax._callables import as_callable
from anchorjax._inputs import as_data
from anchorjax._modules import restore_modules
from anchorjax._pytree import PyTree, describe, is_traced, layout
from anchorjax._vector import Vector, scalar_dtype
from anchorjax.methods._forecast import Forecast
from anchorjax.methods._oracle import Oracle
from anchorjax.methods._stride import Stride
from anchorjax.problems._judge import Iterate
from anchorjax.problems.base import Problem

State = Any  # any pytree with an attribute `z`


class Carry(NamedTuple):
    """What a driver's loop holds. `memory` changes a step's cost, not its result."""

    state: State
    memory: PyTree

    @property
    def inner_calls(self) -> Any:
        """The calls so far if an inner solve makes some steps far dearer; else 0."""
        return 0 if self.memory is None else self.state.num_calls


@jax.tree_util.register_pytree_node_class
class Method:
    """A pure `(init, step)` pair. It unpacks as `init, step = method`.

    Args:
        init: `init(problem, z0, **hyperparameters)`, which returns a state: a pytree,
            usually a NamedTuple, with the iterate as `z`. Drivers also read its fields
            `num_calls` and `step_size` if it has them.
        step: `step(problem, state, **hyperparameters)`, which returns the next state,
            with the same shapes.
        name: A label for results and plots.
        **hyperparameters: Numbers for both functions. They are traced, so changing one
            does not recompile, and each may be `ax.over` a batch.

    Example:
        >>> from typing import NamedTuple
        >>> class State(NamedTuple):
        ...     z: jax.Array
        >>> def init(problem, z0, step_size):
        ...     return State(z0)
        >>> def step(problem, state, step_size):
        ...     return State(state.z - step_size * problem.operator(state.z))
        >>> descent = ax.Method(init, step, step_size=0.5)
        >>> print(ax.run(descent, ax.inclusion(lambda z: z), 8.0, num_steps=3).residual)
        [8. 4. 2. 1.]
    """

    def __init__(
        self,
        init: Callable[..., State],
        step: Callable[..., State],
        *,
        name: str = "method",
        **hyperparameters: Any,
    ) -> None:
        self._init = as_callable("init", init)
        self._step = as_callable("step", step)
        self.name = name
        self.hyperparameters = {k: as_data(k, v) for k, v in hyperparameters.items()}

    def init(self, problem: Problem, z0: PyTree) -> State:
        """The state at k = 0."""
        z0 = problem._as_point(z0)
        state = self._init(problem._shaped(z0), z0, **self._numbers(z0))
        if not hasattr(state, "z"):
            raise TypeError(
                f"`init` returned a {type(state).__name__} with no attribute `z`. "
                "Return a NamedTuple that holds the iterate as `z`."
            )
        return _copied(state)

    def step(self, problem: Problem, state: State) -> State:
        """The state one iteration later."""
        new = self._step(problem._shaped(state.z), state, **self._numbers(state.z))
        return _unshared(_with_layout_of(state, new))

    def _prepare(self, problem: Problem, state: State) -> Problem:
        """The problem with whatever a driver should compute once, outside its loop."""
        # A user's step may read L, which for a matrix is costly to work out.
        return problem._replace(_lipschitz=problem.lipschitz)

    def _memory(self, problem: Problem, state: State) -> PyTree:
        return None

    def _carry_on(self, problem: Problem, carry: Carry) -> Carry:
        """`step`, in a driver's loop."""
        return Carry(self.step(problem, carry.state), None)

    # What `solve` asks.

    def _conditioned(self, problem: Problem) -> Problem:
        """A problem with the same solutions and errors, on which it steps better."""
        return problem

    def _interval(self, problem: Problem) -> int:
        """The most steps that it would take between two checks; a power of two."""
        return 64

    def _advance(
        self, problem: Problem, carry: Carry, stride: Stride
    ) -> tuple[Carry, jax.Array]:
        """Take up to `stride.length` steps, and say how many."""
        return stride.take(functools.partial(self._carry_on, problem), carry)

    def _iterate(self, problem: Problem, state: State) -> Iterate:
        """What is known of z after a step on this problem."""
        alpha = problem._step_or_default(state.z, step_size_of(state))
        value, element = cached(state, "operator_value"), cached(state, "element")
        alpha = jnp.asarray(alpha, scalar_dtype(state.z))
        return Iterate(state.z, alpha, value, element, feasible=element is not None)

    def _numbers(self, z: PyTree) -> dict[str, Any]:
        """The hyperparameters in z's precision, so that they never promote it."""
        dtype = scalar_dtype(z)
        cast = lambda x: jnp.asarray(x, dtype) if _is_floating(x) else x
        numbers = self.hyperparameters.items()
        return {k: restore_modules(jax.tree.map(cast, v)) for k, v in numbers}

    def __iter__(self) -> Iterator[Callable[..., State]]:
        return iter((self.init, self.step))

    def __repr__(self) -> str:
        return describe(self.name, self.hyperparameters)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        # A tuple, not a dict, keeps batch axes in the order of the arguments.
        children = self._init, self._step, *self.hyperparameters.values()
        return children, (self.name, tuple(self.hyperparameters))

    @classmethod
    def tree_unflatten(cls, labels: tuple, children: tuple) -> Self:
        method = object.__new__(cls)
        method._init, method._step, *values = children
        method.name, names = labels
        method.hyperparameters = dict(zip(names, values, strict=True))
        return method


def _is_floating(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(jnp.result_type(leaf), jnp.floating)


def _copied(state: State) -> State:
    """Give each leaf a buffer of its own, so that `jit` can be told to donate it."""
    return jax.tree.map(lambda x: jnp.copy(x) if isinstance(x, jax.Array) else x, state)


def _unshared(state: State) -> State:
    """The same after a step, unless it is traced: `jit` keeps its results apart."""
    return state if is_traced(state) else _copied(state)


def _with_layout_of(state: State, new: State) -> State:
    """`new`, checked to have the shapes of `state` and cast to its precision."""
    if layout(state) != layout(new):
        before, after = (jax.tree.map(jnp.shape, s) for s in (state, new))
        raise TypeError(
            f"`step` turned a state with the shapes {before} into {after}. Return the "
            "same type and shapes from `init` and `step`."
        )

    def cast(old: Any, leaf: Any) -> Any:
        both = _is_floating(old) and _is_floating(leaf)
        return jnp.asarray(leaf, jnp.result_type(old)) if both else leaf

    return jax.tree.map(cast, state, new)


@jax.tree_util.register_pytree_node_class
class Recurrence(Method):
    """A built-in method, whose two functions work on an `Oracle` and on `Vector`s.

    Its state is a NamedTuple. The fields annotated `Vector` are shaped like z, and
    users see them as plain pytrees. Drivers trust two of them, if present:
    `operator_value` is B z, and `element` (after a step) lies in (A + B) z.

    A hyperparameter that is None reaches `step` as the state's field of that name, so
    `init` works out each default once.
    """

    def __init__(
        self,
        name: str,
        init: Callable[..., State],
        step: Callable[..., State],
        **hyperparameters: Any,
    ) -> None:
        super().__init__(init, step, name=name)
        self.hyperparameters = hyperparameters

    def init(self, problem: Problem, z0: PyTree) -> State:
        z0 = problem._as_point(z0)
        oracle = Oracle(problem._shaped(z0), z0, self.name)
        state = self._init(oracle, Vector.of(z0), **self._numbers(z0))
        return _copied(_without_vectors(state, z0))

    def step(self, problem: Problem, state: State) -> State:
        return _unshared(self._carry_on(problem, Carry(state, None)).state)

    def _carry_on(self, problem: Problem, carry: Carry) -> Carry:
        state, forecast = carry
        oracle = Oracle(problem._shaped(state.z), state.z, self.name, forecast)
        new = self._step(oracle, with_vectors(state), **self._settled(state))
        return Carry(_without_vectors(new, state.z), oracle.forecast)

    def _prepare(self, problem: Problem, state: State) -> Problem:
        return problem

    def _settled(self, state: State) -> dict[str, Any]:
        return {
            name: getattr(state, name, None) if value is None else value
            for name, value in self._numbers(state.z).items()
        }


@jax.tree_util.register_pytree_node_class
class Implicit(Recurrence):
    """A built-in method that takes resolvents with one `step_size` throughout."""

    def _prepare(self, problem: Problem, state: State) -> Problem:
        step_size = self._settled(state)["step_size"]
        return problem if step_size is None else problem._factorised(step_size)

    def _memory(self, problem: Problem, state: State) -> Forecast | None:
        """Only an inner solve has a use for a forecast."""
        if (alpha := self._settled(state)["step_size"]) is None:
            return None
        exact = jax.eval_shape(lambda: problem._exact_resolvent(state.z, alpha))
        inner = exact is None or problem.prox is not None
        return Forecast.start(Vector.of(state.z)) if inner else None


def _vector_fields(state_type: type) -> tuple[str, ...]:
    annotations = getattr(state_type, "__annotations__", {})
    return tuple(k for k, t in annotations.items() if Vector in (t, *get_args(t)))


def _map_vectors(function: Callable[[Any], Any], state: State) -> State:
    values = {name: getattr(state, name) for name in _vector_fields(type(state))}
    return state._replace(
        **{k: function(v) for k, v in values.items() if v is not None}
    )


def with_vectors(state: State) -> State:
    """A built-in state as its method's formulas see it."""
    return _map_vectors(Vector.of, state)


def _without_vectors(state: State, like: PyTree) -> State:
    return _map_vectors(lambda vector: vector.like(like), state)


def is_built_in(state: State) -> bool:
    """Whether `state` is, or wraps, the state of a `Recurrence`."""
    return bool(_vector_fields(type(getattr(state, "inner", state))))


def cached(state: State, name: str) -> PyTree | None:
    """A built-in state's `operator_value` or `element`; None if it holds none."""
    return getattr(state, name, None) if is_built_in(state) else None


def step_size_of(state: State) -> Any:
    """The state's step size, if it has a single one."""
    step_size = getattr(state, "step_size", None)
    return step_size if getattr(step_size, "shape", None) == () else None


def counter(value: Any = 0) -> jax.Array:
    """Counts are int32 in every precision, so that checkpoints carry over."""
    return jnp.asarray(value, jnp.int32)


def add_calls(total: jax.Array, calls: Any) -> jax.Array:
    """Add an inner loop's calls, stopping at the largest int32 instead of wrapping."""
    return total + jnp.minimum(counter(calls), jnp.iinfo(jnp.int32).max - total)
