"""The distances between paths, and what they say about merging."""

import functools
import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from anchorjax._pytree import PyTree, describe, static
from anchorjax._vector import safe_divide
from anchorjax.drivers._result import Result, recorded

if TYPE_CHECKING:
    import xarray

# A path follows another if `relative` is below the first, and is apart past the second.
_FOLLOWS, _APART = 0.01, 0.05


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
    # Shaped [*axes, method, record]; None in results that version 0.1.0 pickled.
    _squared_remaining: jax.Array | None = None  # ‖z_k − z_∞‖²
    _squared_rounding: jax.Array | None = None  # (ε ‖z_k‖)²

    def __getattr__(self, name: str) -> Any:
        return recorded(self, name)

    def between(self, first: str, second: str) -> jax.Array:
        """The squared distance between two methods, shaped [*axes, record]."""
        return self.squared_distance[..., self._index(first), self._index(second), :]

    def relative(self, first: str, second: str) -> jax.Array:
        """`between`, over the squared distance from `second` to its limit.

        Far below 1, the paths have merged before they converge. Near 1 or above, they
        at most share a limit. It is NaN once `second` has arrived, to rounding level.
        """
        squared = self.between(first, second)
        if self._squared_remaining is None:
            raise ValueError(
                "This result was saved without the distances still to go. Run "
                "ax.merging_paths again."
            )
        remaining = self._squared_remaining[..., self._index(second), :]
        arrived = self._within(remaining, second, jnp.sqrt(self.steps))
        ratio = jnp.where(arrived, jnp.nan, safe_divide(squared, remaining))
        return jnp.where(self._each(self.steps == 0) & (squared == 0), 0, ratio)

    def at_rounding_level(self, first: str, second: str) -> jax.Array:
        """Where `between` is so small that rounding alone could have made it."""
        # In directions that do not contract, the errors of all k steps can add up.
        return self._within(self.between(first, second), second, self.steps / 4)

    def exponent(self, first: str, second: str) -> jax.Array:
        """The p that best fits squared distance ∝ k^p over the last decade of steps.

        Records at rounding level are left out, and the fit is NaN if too few remain.
        On one problem p is no test of merging, since any two paths that approach one
        point like 1/k have p = −2.
        """
        noise = self.at_rounding_level(first, second)
        return _fitted_exponent(self.steps, self.between(first, second), noise)

    def verdict(self, to: str | None = None) -> str:
        """In words, which methods merge with the one named `to`, or with the last."""
        to = self.names[-1 if to is None else self._index(to)]
        facts = jax.device_get(_facts_of_each(self, to))
        width = max(len(name) for name in self.names)
        lines = (
            f"  {name:{width}}  {self._judged(to, known)}"
            for name, known in zip(self.names, facts, strict=True)
            if name != to
        )
        return "\n".join([self._heading(to), *lines])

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
        return describe(type(self).__name__, shown | distances | self.records)

    def _index(self, name: str) -> int:
        if name not in self.names:
            raise ValueError(f"No method is named {name!r}. Choose from {self.names}.")
        return self.names.index(name)

    def _each(self, by_step: jax.Array) -> jax.Array:
        """One value a record, shaped as `between`."""
        return jnp.broadcast_to(by_step, self.squared_distance[..., 0, 0, :].shape)

    def _within(self, squared: jax.Array, name: str, roundings: jax.Array) -> jax.Array:
        """Whether a distance is at most a few more than so many roundings of z."""
        if self._squared_rounding is None:
            return squared == 0
        unit = self._squared_rounding[..., self._index(name), :]
        level = self._each((8 + roundings) ** 2) * unit + jnp.finfo(unit.dtype).tiny
        return (squared <= level) & jnp.isfinite(level)

    def _heading(self, to: str) -> str:
        size = math.prod(self.squared_distance.shape[:-3])
        runs = f" (median of {size} runs)" if size > 1 else ""
        k = np.asarray(self.steps).max()
        return (
            f"At step {k:,}, the squared distance to {to} over what "
            f"{to} has still to go{runs}:"
        )

    def _facts(self, name: str, to: str) -> dict[str, jax.Array]:
        return {
            "squared": self.between(name, to),
            "relative": self.relative(name, to),
            "noise": self.at_rounding_level(name, to),
        }

    def _judged(self, to: str, facts: dict[str, np.ndarray]) -> str:
        last = lambda name: facts[name][..., -1].ravel()
        ratios, blown_up = last("relative"), ~np.isfinite(last("squared"))
        # Rounding can inflate a small ratio, but it does not make one.
        inflated = last("noise") & (ratios >= _FOLLOWS)
        unknown = ~blown_up & (np.isnan(ratios) | (inflated & (ratios < 0.5)))
        counts = {"blew up": blown_up.sum(), "at rounding level": unknown.sum()}
        notes = "".join(f"; {n} {what}" for what, n in counts.items() if n)
        if blown_up.mean() >= 0.5:
            return "blew up" + (f" in {blown_up.sum()} runs" if ratios.size > 1 else "")
        if unknown.mean() > 0.5:
            return "cannot be told: at rounding level; take fewer steps, or use float64"
        ratios = np.where(blown_up, np.inf, ratios)[~unknown]
        median = np.median(ratios)
        words = "follows" if median < _FOLLOWS else "is near"
        words = "stays apart from" if median > _APART else words
        largest = f" (largest {ratios.max():.1e}{notes})" if blown_up.size > 1 else ""
        return f"{words} {to}: {median:.1e}{largest}"


@functools.partial(jax.jit, static_argnames="to")
def _facts_of_each(paths: MergingPaths, to: str) -> list[dict[str, jax.Array]]:
    """As one program, which compiles sooner than its operations do one by one."""
    return [paths._facts(name, to) for name in paths.names]


@jax.jit
def _fitted_exponent(
    steps: jax.Array, squared: jax.Array, noise: jax.Array
) -> jax.Array:
    steps = jnp.broadcast_to(steps, squared.shape).astype(squared.dtype)
    decade = (steps > 0) & (steps >= steps[..., -1:] / 10)
    used = decade & ~noise
    x, y = (jnp.log(jnp.where(used, values, 1)) for values in (steps, squared))
    span = x.max(-1, where=used, initial=0) - x.min(-1, where=used, initial=jnp.inf)
    x = x - x.mean(-1, where=used, keepdims=True)
    slope = jnp.sum(x * y, -1, where=used) / jnp.sum(x * x, -1, where=used)
    return jnp.where((decade & noise).any(-1) & (span < np.log(2)), jnp.nan, slope)
