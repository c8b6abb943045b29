"""Problems given by a function: inclusions, minimax objectives and fixed points."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from anchorjax._callables import as_callable
from anchorjax._inputs import as_data, as_point, as_scalar, conform
from anchorjax._pytree import PyTree, Scalar, static
from anchorjax._vector import Vector, epsilon
from anchorjax.problems._judge import Certified, Iterate, Judge, Outcome, Rounding
from anchorjax.problems._players import PairJudge, as_pair, pair_prox
from anchorjax.problems.base import Problem, as_prox, call, constants, optional_callable


class Inclusion(Problem):
    function: Callable[..., PyTree]
    args: PyTree
    given_resolvent: Callable[..., PyTree] | None

    def _evaluate(self, z: PyTree) -> PyTree:
        return call(self.function, z, args=self.args)

    def _exact_resolvent(self, z: PyTree, step_size: Scalar) -> PyTree | None:
        if self.given_resolvent is None:
            return None
        image = call(self.given_resolvent, z, step_size, args=self.args)
        return conform("resolvent", image, z)


def inclusion(
    operator: Callable[..., PyTree],
    *,
    args: PyTree = None,
    prox: Callable[..., PyTree] | None = None,
    lipschitz: Scalar = None,
    strong_monotonicity: Scalar = None,
    resolvent: Callable[..., PyTree] | None = None,
) -> Problem:
    """The problem 0 ∈ A z + B z. With a projection, a variational inequality.

    Args:
        operator: B, as `operator(z)`, returning a pytree like z.
        args: Data, passed last to `operator` and `resolvent`. It is traced, so new
            data does not recompile; arrays that a function closes over are compiled in.
        prox: The resolvent of A, as `prox(z, step_size)`; see `ax.prox`.
        lipschitz: An upper bound L on B's Lipschitz constant, for default step sizes.
        strong_monotonicity: A lower bound μ on B's strong monotonicity.
        resolvent: (I + αB)⁻¹, as `resolvent(z, step_size)`, if you have it in closed
            form. Otherwise implicit methods compute it by an inner solve.

    Example:
        >>> problem = ax.inclusion(lambda z: z**3 + 8, prox=ax.prox.box(-1, 1))
        >>> print(ax.solve(problem, 0.5).z)
        -1.0
    """
    return Inclusion(
        as_callable("operator", operator),
        as_data("args", args),
        optional_callable("resolvent", resolvent),
        prox=as_prox("prox", prox),
        **constants(lipschitz, strong_monotonicity),
    )


class Minimax(Problem):
    function: Callable[..., jax.Array]
    args: PyTree
    guarded: bool = static(default=False)  # whether B is NaN where the objective is

    def _as_point(self, z: PyTree) -> PyTree:
        return as_pair(as_point("z0", z))

    def _objective(self, x: PyTree, y: PyTree) -> jax.Array:
        value = call(self.function, x, y, args=self.args)
        if not jax.tree_util.all_leaves([value]) or jnp.shape(value) != ():
            raise ValueError(
                "`objective` must return one real number, but it returned the shape "
                f"{jax.tree.map(jnp.shape, value)}. Sum or average it."
            )
        if jnp.iscomplexobj(value):
            raise TypeError("`objective` is complex. Return a real number.")
        return jnp.asarray(value) * 1.0

    def _evaluate(self, z: PyTree) -> PyTree:
        value, (descent, ascent) = jax.value_and_grad(self._objective, (0, 1))(*z)
        slopes = descent, jax.tree.map(jnp.negative, ascent)
        if not self.guarded:
            return slopes
        return jax.tree.map(lambda g: jnp.where(jnp.isnan(value), jnp.nan, g), slopes)

    @property
    def _judge(self) -> Judge:
        return _SaddleJudge(self)


class _SaddleJudge(PairJudge):
    """The formula for a gradient may go on where the objective ends, as 1/x does."""

    def guarded(self) -> Minimax:
        return self.problem._replace(guarded=True)

    def certify(self, point: Iterate) -> Certified:
        now = super().certify(point)
        if self.problem.guarded:
            return now
        inside = ~jnp.isnan(self.problem._objective(*now.z))
        error = jnp.where(inside, now.error, jnp.nan)
        return now._replace(error=error, finite=now.finite & inside)

    def fields(self, z: PyTree, outcome: Outcome) -> dict[str, Any]:
        return super().fields(z, outcome) | {"value": self.problem._objective(*z)}


def minimax(
    objective: Callable[..., jax.Array],
    *,
    args: PyTree = None,
    prox_x: Callable[..., PyTree] | None = None,
    prox_y: Callable[..., PyTree] | None = None,
    lipschitz: Scalar = None,
    strong_monotonicity: Scalar = None,
) -> Problem:
    """Minimise over x and maximise over y. Here z = (x, y) and B z = (∇ₓ, −∇ᵧ).

    Args:
        objective: A scalar function `objective(x, y)` of two pytrees, convex in x and
            concave in y.
        args: Traced data, passed last to `objective`.
        prox_x: A constraint or convex penalty on x; see `ax.prox`.
        prox_y: A constraint on y, or a convex penalty that is subtracted.
        lipschitz: An upper bound L on B's Lipschitz constant, for default step sizes.
        strong_monotonicity: A modulus μ of strong convexity and strong concavity.

    Example:
        >>> problem = ax.minimax(lambda x, y: (x - 1) * (y + 2))
        >>> solution = ax.solve(problem, (0.0, 0.0))
        >>> print(f"{solution.x:.3f} {solution.y:.3f}")
        1.000 -2.000
    """
    return Minimax(
        as_callable("objective", objective),
        as_data("args", args),
        prox=pair_prox(prox_x, prox_y),
        **constants(lipschitz, strong_monotonicity),
    )


class FixedPoint(Problem):
    function: Callable[..., PyTree]
    args: PyTree
    contraction: Scalar

    _source: ClassVar[str] = "mapping"
    _structure: ClassVar[str] = "mapping"

    @property
    def lipschitz(self) -> Scalar:
        return 1 + self.contraction

    @property
    def strong_monotonicity(self) -> Scalar:
        return 1 - self.contraction

    def mapping(self, z: PyTree) -> PyTree:
        """T z."""
        z = self._as_point(z)
        return conform("mapping", call(self.function, z, args=self.args), z)

    def _evaluate(self, z: PyTree) -> PyTree:
        return jax.tree.map(jnp.subtract, z, self.mapping(z))

    @property
    def _judge(self) -> Judge:
        return _DisplacementJudge(self)


class _DisplacementJudge(Judge):
    def rounding(self, now: Certified) -> Rounding:
        level = epsilon(now.z) / 4 * Vector.of(now.z).careful_norm()
        return Rounding(level, level, 0)


def fixed_point(
    mapping: Callable[..., PyTree], *, args: PyTree = None, contraction: Scalar = None
) -> Problem:
    """The problem z = T z. Forward methods see B = I − T.

    Args:
        mapping: T, as `mapping(z)`. The problem offers it as `problem.mapping(z)`.
        args: Traced data, passed last to `mapping`.
        contraction: An upper bound in [0, 1] on T's Lipschitz constant; 1 by default.

    Example:
        >>> print(f"{ax.solve(ax.fixed_point(jnp.cos), 1.0).z:.4f}")
        0.7391
    """
    contraction = 1.0 if contraction is None else contraction
    return FixedPoint(
        as_callable("mapping", mapping),
        as_data("args", args),
        as_scalar("contraction", contraction, at_least=0, at_most=1),
    )
