"""The worst distances between paths, and whether they show flocking."""

import jax
import jax.numpy as jnp
import numpy as np

from anchorjax.drivers._paths import MergingPaths

# Below this constant, a distance that is not yet falling may just be early.
_MODEST = 100


class WorstMerging(MergingPaths, kw_only=True):
    """What `worst_merging` returns: a `MergingPaths` of the worst cases.

    Each distance and each record is the largest over the operators at that step.

    Attributes:
        eigenvalues: The operators that were tried, shaped [*axes, modulus, angle].
        by_eigenvalue: Their squared distances at the last step, shaped
            [*axes, method, method, modulus, angle].
    """

    eigenvalues: jax.Array
    by_eigenvalue: jax.Array
    _worst: jax.Array  # eigenvalues, shaped as `squared_distance`

    def constant(self, first: str, second: str) -> jax.Array:
        """The least C with squared distance ≤ C/k² over the last decade of steps."""
        decade = self._each(self.steps >= self.steps[..., -1:] / 10)
        return self._scaled(first, second).max(-1, where=decade, initial=0)

    def operator(self, first: str, second: str) -> jax.Array:
        """The matrix that is worst at each record, shaped [*axes, record, 2, 2].

        `ax.affine` of it attains `between` from the start (1, 0).
        """
        worst = self._worst[..., self._index(first), self._index(second), :]
        entries = jnp.stack([worst.real, worst.imag, -worst.imag, worst.real], -1)
        return entries.reshape(*worst.shape, 2, 2)

    def _scaled(self, first: str, second: str) -> jax.Array:
        squared = self.between(first, second)
        return self._each(self.steps).astype(squared.dtype) ** 2 * squared

    @property
    def _is_strongly_monotone(self) -> bool:
        return bool(np.asarray(self.eigenvalues).real.min() > 0)

    def _heading(self, to: str) -> str:
        if self._is_strongly_monotone:
            return "In the worst case over linear problems. " + super()._heading(to)
        return (
            f"The squared distance to {to} in the worst case over linear problems, up "
            f"to step k = {np.asarray(self.steps).max():,}:"
        )

    def _facts(self, name: str, to: str) -> dict[str, jax.Array]:
        scaled = self._scaled(name, to)
        early = self._each(self.steps <= self.steps[..., -1:] / 2)
        return super()._facts(name, to) | {
            "exponent": self.exponent(name, to),
            "constant": self.constant(name, to),
            "final constant": scaled[..., -1],
            "early constant": scaled.max(-1, where=early, initial=0),
        }

    def _judged(self, to: str, facts: dict[str, np.ndarray]) -> str:
        """In a batch, the member that flocks least decides."""
        if self._is_strongly_monotone:  # then all methods converge, faster than 1/k
            return super()._judged(to, facts)
        squared, same = facts["squared"], facts["noise"].all(-1)
        if not np.all(squared < 1e3):
            return "does not flock: it blows up"
        if same.all():
            return f"takes {to}'s own path, to rounding level"

        exponent = np.where(same, -np.inf, facts["exponent"])
        constant, final = facts["constant"], facts["final constant"]
        if np.any((constant > _MODEST) & (final < constant / 10)):
            return f"does not flock: it strays by {squared.max():.2g}, and returns late"
        if np.all(exponent < -1.5):
            if np.all(same | (final < 1.1 * facts["early constant"])):
                return f"flocks with {to}: at most {constant.max():.2g}/k²"
            return f"nearly flocks: {constant.max():.2g}/k², but that constant grows"
        last = squared[..., -1].max()
        if np.any(~(exponent < -1.5) & (constant > _MODEST)):
            if exponent.max() < -0.5:
                return f"does not flock: it falls only like k^{exponent.max():.1f}"
            return f"does not flock: it is still {last:.2g}"
        return f"cannot be told yet: {last:.2g} so far; take more steps or records"
