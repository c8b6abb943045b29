"""Several methods in lockstep, and the distances between their paths."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from anchorjax._batch import Batch
from anchorjax._inputs import as_point
from anchorjax._over import map_over
from anchorjax._pytree import PyTree
from anchorjax._vector import Vector, epsilon
from anchorjax.drivers._compiled import compiled
from anchorjax.drivers._layout import Devices, Layout, plan
from anchorjax.drivers._mapping import map_batch
from anchorjax.drivers._paths import MergingPaths
from anchorjax.drivers._progress import new_token
from anchorjax.drivers._records import Record, Recorders, as_recorders, observe
from anchorjax.drivers._remaining import Trail
from anchorjax.drivers._schedule import Every, Schedule, recorded_loop
from anchorjax.drivers._start import as_arguments, begin, check_method, point_bytes
from anchorjax.methods._base import Carry, Method
from anchorjax.problems.base import Problem

_Carry = tuple[tuple[Carry, ...], Trail | None]


def merging_paths(
    methods: Mapping[str, Method] | Sequence[Method],
    problem: Problem,
    z0: PyTree = None,
    *,
    num_steps: int,
    every: Every = 1,
    record: Record = ("residual",),
    solution: PyTree = None,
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
        solution: The paths' limit, for `relative`; it may be `ax.over` a batch. Without
            it, each path's distance from its limit is estimated.
        num_steps: As for `run`, and so are the remaining arguments.

    Example:
        >>> methods = {"FEG": ax.feg(0.1), "OHM": ax.ohm(0.1)}
        >>> problem, z0, _ = ax.gallery.quadratic_over_linear()
        >>> paths = ax.merging_paths(methods, problem, z0, num_steps=200)
        >>> print(f"{paths.relative('FEG', 'OHM')[-1]:.0e}")
        5e-05
    """
    names, members = _named(methods)
    schedule = Schedule.of(num_steps, every)
    members, problem, z0 = as_arguments(members, problem, z0)
    if solution is not None:
        solution = map_over(lambda point, _: as_point("solution", point), solution)
    batch = Batch.of((members, problem, z0, as_recorders(record), solution))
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
    def member(
        methods: Any, problem: Problem, z0: Any, recorders: Recorders, solution: PyTree
    ) -> Any:
        problems, states = zip(*(begin(m, problem, z0) for m in methods), strict=True)
        runs = zip(methods, problems, states, strict=True)
        carries, steps = zip(*(m._loop(*run) for m, *run in runs), strict=True)
        if solution is None:
            trail = Trail.of(problems, states)
        else:
            trail, limit = None, _as_limit(solution, states[0].z)

        def step(carry: _Carry) -> _Carry:
            carries, trail = carry
            carries = tuple(step(c) for step, c in zip(steps, carries, strict=True))
            states = tuple(state for state, _ in carries)
            return carries, trail and trail.advanced(problems, states)

        def record(carry: _Carry) -> Any:
            states, trail = tuple(state for state, _ in carry[0]), carry[1]
            each = [
                observe(recorders, *run) for run in zip(problems, states, strict=True)
            ]
            common = [name for name in each[0] if all(name in one for one in each)]
            each = [{name: one[name] for name in common} for one in each]
            points = [Vector.of(state.z) for state in states]
            if trail is None:
                remaining = jnp.stack([(z - limit) @ (z - limit) for z in points])
                sizes = remaining + limit @ limit
            else:
                remaining = trail.squared_remaining(problems, states)
                sizes = trail.squared_size
            records = jax.tree.map(lambda *xs: jnp.stack(xs), *each)
            return _distances(points), (records, remaining, sizes)

        progress, carry = (token, layout.passes), (carries, trail)
        loop = recorded_loop(step, record, carry, schedule, batch.size, progress)
        distances, rows = loop[1]
        records, remaining, sizes = jax.tree.map(lambda x: x.swapaxes(0, 1), rows)
        rounding = epsilon(states[0].z) ** 2 * sizes
        return jnp.moveaxis(distances, 0, 2), records, remaining, rounding

    labels: dict = {"axes": batch.axes, "coordinates": batch.coordinates()}
    fields = map_batch(member, batch, layout)
    return MergingPaths(names, schedule.steps(), *fields, **labels)


def _as_limit(solution: PyTree, z: PyTree) -> Vector:
    leaves, shapes = jax.tree.leaves(solution), jax.tree.map(jnp.shape, z)
    if [x.shape for x in leaves] != [x.shape for x in jax.tree.leaves(z)]:
        raise ValueError(
            f"`solution` has the shape {jax.tree.map(jnp.shape, solution)}, and z has "
            f"{shapes}. Pass one point, or mark a batch of them with ax.over."
        )
    return Vector.of(Vector(jax.tree.unflatten(jax.tree.structure(z), leaves)).like(z))


def _distances(points: list[Vector]) -> jax.Array:
    """From differences: a Gram matrix would cancel just when the paths have merged."""
    table = [[jnp.zeros((), points[0].dtype)] * len(points) for _ in points]
    for i, j in itertools.combinations(range(len(points)), 2):
        gap = points[i] - points[j]
        table[i][j] = table[j][i] = gap @ gap
    return jnp.array(table)
