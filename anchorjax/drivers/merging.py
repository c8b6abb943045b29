"""Several methods in lockstep, and the distances between their paths."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from anchorjax._batch import Batch
from anchorjax._pytree import PyTree, describe, static
from anchorjax._vector import Vector
from anchorjax.drivers._compiled import compiled
from anchorjax.drivers._layout import Devices, Layout, plan
from anchorjax.drivers._mapping import map_batch
from anchorjax.drivers._progress import new_token
from anchorjax.drivers._records import Record, Recorders, as_recorders, observe
from anchorjax.drivers._result import Result, recorded
from anchorjax.drivers._schedule import Every, Schedule, recorded_loop
from anchorjax.drivers._start import as_arguments, begin, check_method, point_bytes
from anchorjax.methods._base import Method, State
from anchorjax.problems.base import Problem

if TYPE_CHECKING:
    import xarray


class MergingPaths(Result):
    """What `merging_paths` returns.

    Each record is an attribute, shaped [*axes, method, record, ...].

    Attributes:
        names: The methods' names, in the order given.
        steps: The steps at which records were taken.
        squared_distance: ‖z_k − z'_k‖², shaped [*axes, method, method, record].
        records: The records by name: those in `record=`, and `num_calls`.
        axes: The names of the leading batch axes.
        coordinates: For each axis that sweeps a scalar, its values.
    """

    names: tuple[str, ...] = static()
    steps: jax.Array
    squared_distance: jax.Array
    records: dict[str, PyTree]

    def __getattr__(self, name: str) -> Any:
        return recorded(self, name)

    def between(self, first: str, second: str) -> jax.Array:
        """The squared distance between two methods, shaped [*axes, record]."""
        for name in first, second:
            if name not in self.names:
                raise ValueError(
                    f"No method is named {name!r}. Choose from {self.names}."
                )
        i, j = self.names.index(first), self.names.index(second)
        return self.squared_distance[..., i, j, :]

    def exponent(self, first: str, second: str) -> jax.Array:
        """The p that best fits squared distance ∝ k^p over the last decade of steps.

        The paper's bounds have p = −2. The fit is NaN if the paths coincide.
        """
        return _fitted_exponent(self.steps, self.between(first, second))

    def to_xarray(self) -> "xarray.Dataset":
        """The results, with the batch axes, `algorithm`, `other` and `step` named."""
        # Not "method", which is a keyword of xarray's `sel`.
        variables: dict = {
            k: (("algorithm", "step"), x) for k, x in self.records.items()
        }
        variables["squared_distance"] = (
            ("algorithm", "other", "step"),
            self.squared_distance,
        )
        return self._dataset(
            variables, algorithm=self.names, other=self.names, step=self.steps
        )

    def __repr__(self) -> str:
        shown = {"names": self.names, "axes": self.axes or None, "steps": self.steps}
        distances = {"squared_distance": self.squared_distance}
        return describe("MergingPaths", shown | distances | self.records)


@jax.jit
def _fitted_exponent(steps: jax.Array, squared: jax.Array) -> jax.Array:
    steps = jnp.broadcast_to(steps, squared.shape).astype(squared.dtype)
    used = (steps > 0) & (steps >= steps[..., -1:] / 10) & (squared != 0)
    x, y = (jnp.log(jnp.where(used, values, 1)) for values in (steps, squared))
    x = x - x.mean(-1, where=used, keepdims=True)
    return jnp.sum(x * y, -1, where=used) / jnp.sum(x * x, -1, where=used)


def merging_paths(
    methods: Mapping[str, Method] | Sequence[Method],
    problem: Problem,
    z0: PyTree = None,
    *,
    num_steps: int,
    every: Every = 1,
    record: Record = ("residual",),
    batch_size: int | None = None,
    devices: Devices = None,
    progress: bool = False,
) -> MergingPaths:
    """Run methods in lockstep and record how far apart their iterates are.

    Paths merge only at equal step sizes, and the methods' defaults differ, so give them
    all the same one. No path is stored unless "z" is in `record`.

    Args:
        methods: The methods by name, or a list of methods that differ in name.
        problem: The problem.
        z0: The start that all the methods share.
        num_steps: As for `run`, and so are the remaining arguments.

    Example:
        >>> methods = {"FEG": ax.feg(0.1), "OHM": ax.ohm(0.1)}
        >>> problem, z0, _ = ax.gallery.quadratic_over_linear()
        >>> paths = ax.merging_paths(methods, problem, z0, num_steps=200)
        >>> print(f"{paths.exponent('FEG', 'OHM'):.1f}")
        -2.0
    """
    names, members = _named(methods)
    schedule = Schedule.of(num_steps, every)
    members, problem, z0 = as_arguments(members, problem, z0)
    batch = Batch.of((members, problem, z0, as_recorders(record)))
    layout = plan(batch, batch_size, devices, point_bytes=len(names) * point_bytes(z0))
    return _merging_paths(batch, names, layout, schedule, new_token(progress))


def _named(methods: Any) -> tuple[tuple[str, ...], tuple[Method, ...]]:
    if not isinstance(methods, Mapping | list | tuple) or not methods:
        raise TypeError(
            f'`methods` is {methods!r}. Pass some, as in {{"FEG": ax.feg(), "OHM": '
            "ax.ohm()}."
        )
    members = tuple(methods.values() if isinstance(methods, Mapping) else methods)
    for method in members:
        check_method("methods", method)
    names = tuple(
        methods if isinstance(methods, Mapping) else (m.name for m in members)
    )
    if len(set(names)) < len(names):
        raise ValueError(f"`methods` repeats a name in {names}. Name them in a dict.")
    return names, members


@compiled("names", "layout", "schedule")
def _merging_paths(
    batch: Batch, names: tuple[str, ...], layout: Layout, schedule: Schedule, token: Any
) -> MergingPaths:
    def member(methods: Any, problem: Problem, z0: Any, recorders: Recorders) -> Any:
        problems, states = zip(*(begin(m, problem, z0) for m in methods), strict=True)

        def step(states: tuple[State, ...]) -> tuple[State, ...]:
            runs = zip(methods, problems, states, strict=True)
            return tuple(method.step(problem, state) for method, problem, state in runs)

        def record(states: tuple[State, ...]) -> Any:
            each = [
                observe(recorders, *run) for run in zip(problems, states, strict=True)
            ]
            common = [name for name in each[0] if all(name in one for one in each)]
            each = [{name: one[name] for name in common} for one in each]
            return _distances(states), jax.tree.map(lambda *xs: jnp.stack(xs), *each)

        progress = token, layout.passes
        loop = recorded_loop(step, record, states, schedule, batch.size, progress)
        distances, records = loop[1]
        return jnp.moveaxis(distances, 0, 2), jax.tree.map(
            lambda x: x.swapaxes(0, 1), records
        )

    distances, records = map_batch(member, batch, layout)
    labels: dict = {"axes": batch.axes, "coordinates": batch.coordinates()}
    return MergingPaths(names, schedule.steps(), distances, records, **labels)


def _distances(states: tuple[State, ...]) -> jax.Array:
    """From differences: a Gram matrix would cancel just when the paths have merged."""
    points = [Vector.of(state.z) for state in states]
    table = [[jnp.zeros((), points[0].dtype)] * len(points) for _ in points]
    for i, j in itertools.combinations(range(len(points)), 2):
        gap = points[i] - points[j]
        table[i][j] = table[j][i] = gap @ gap
    return jnp.array(table)
