"""What is recorded."""

from collections.abc import Callable, Mapping, Sequence

import jax

from anchorjax._callables import as_callable
from anchorjax._pytree import PyTree
from anchorjax.methods._base import State, cached, step_size_of
from anchorjax.problems.base import Problem

Statistic = Callable[[Problem, State], PyTree]
Record = str | Mapping[str, Statistic] | Sequence[str | Mapping[str, Statistic]]
# A statistic by name; None for the residual and for a field of the state.
Recorders = dict[str, Statistic | None]

_RESERVED = {"steps", "state", "axes", "coordinates", "records", "squared_distance"}


def as_recorders(record: Record) -> Recorders:
    recorders: Recorders = {}
    for item in record if isinstance(record, list | tuple) else [record]:
        if isinstance(item, str):
            recorders[item] = None
        elif isinstance(item, Mapping):
            recorders |= {k: as_callable(f"record[{k!r}]", f) for k, f in item.items()}
        else:
            raise TypeError(
                f"`record` holds {item!r}. List names, and give your own statistics as "
                '{"name": lambda problem, state: ...}.'
            )
    if taken := sorted(_RESERVED & recorders.keys()):
        raise ValueError(f"`record` names {taken[0]!r}, which results use. Rename it.")
    return recorders


def observe(recorders: Recorders, problem: Problem, state: State) -> dict[str, PyTree]:
    """One record. The count of calls is always in it, if the method keeps one."""
    record = {"num_calls": state.num_calls} if hasattr(state, "num_calls") else {}
    for name, statistic in recorders.items():
        if statistic is not None:
            record[name] = statistic(problem, state)
        elif name == "residual":
            record[name] = residual(problem, state)
        elif hasattr(state, name):
            record[name] = getattr(state, name)
        else:
            fields = getattr(getattr(state, "inner", state), "_fields", ("z",))
            raise ValueError(
                f"`record` names {name!r}. Choose from {('residual', *fields)}, or "
                f"give a function as {{{name!r}: lambda problem, state: ...}}."
            )
    return record


def residual(problem: Problem, state: State) -> jax.Array:
    """The residual at `state.z`, with no new call of B if the state holds one."""
    value = cached(state, "operator_value")
    value = problem.operator(state.z) if value is None else value
    return problem._residual(state.z, value, step_size_of(state))


def in_common(each: list[dict[str, PyTree]]) -> list[dict[str, PyTree]]:
    """Several methods' records, without those that some method lacks."""
    names = [name for name in each[0] if all(name in one for one in each)]
    return [{name: one[name] for name in names} for one in each]
