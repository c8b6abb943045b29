"""When records are taken."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from anchorjax._inputs import as_count


@dataclasses.dataclass(frozen=True)
class LogSpaced:
    num_records: int


def log_spaced(num_records: int = 100) -> LogSpaced:
    """For `every=`: records evenly spaced in log k, to suit a log-log plot.

    Args:
        num_records: How many at most. Early ones that fall on the same step merge.

    Example:
        >>> problem, every = ax.affine([[1.0]]), ax.log_spaced(5)
        >>> print(ax.run(ax.feg(), problem, [1.0], num_steps=1000, every=every).steps)
        [   0    1   10  100 1000]
    """
    return LogSpaced(as_count("num_records", num_records, at_least=2, at_most=10**6))


Every = int | LogSpaced | Sequence[int]


@dataclasses.dataclass(frozen=True)
class Schedule:
    """Records every so many steps, or at listed steps; always at both ends."""

    num_steps: int
    every: int | tuple[int, ...]

    @classmethod
    def of(cls, num_steps: int, every: Every) -> "Schedule":
        num_steps = as_count("num_steps", num_steps, at_least=0)
        listed: Any = every
        if isinstance(every, LogSpaced):
            listed = np.geomspace(max(num_steps, 1), 1, every.num_records - 1).round()
            listed = np.minimum(listed, num_steps)
        if np.ndim(listed) == 0:
            return cls(num_steps, as_count("every", every, at_least=1))
        steps = {as_count("every", k, at_least=0, at_most=num_steps) for k in listed}
        return cls(num_steps, tuple(sorted(steps | {0, num_steps})))

    @property
    def num_records(self) -> int:
        if isinstance(self.every, tuple):
            return len(self.every)
        return 1 + math.ceil(self.num_steps / self.every)

    def at(self, index: jax.Array) -> jax.Array:
        """The step of a record."""
        if isinstance(self.every, tuple):
            return jnp.array(self.every, jnp.int32).at[index].get(mode="clip")
        return jnp.minimum(index * self.every, self.num_steps)

    def steps(self) -> jax.Array:
        return self.at(jnp.arange(self.num_records, dtype=jnp.int32))

    def stretches(self) -> list[tuple[int, np.ndarray | None, int]]:
        """Of records: how many, their gaps if those differ, and the longest gap."""
        if isinstance(self.every, tuple):
            gaps = np.diff(self.every).astype(np.int32)
            return [(len(gaps), gaps, int(gaps.max()))] if self.num_steps else []
        count, rest = divmod(self.num_steps, self.every)
        return [
            (n, None, gap) for n, gap in ((count, self.every), (1, rest)) if n * gap
        ]
