"""What every problem offers to methods and drivers."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from anchorjax._autodiff import hoist
from anchorjax._filtered import as_callable, restore_modules
from anchorjax._inputs import as_point, as_scalar, conform
from anchorjax._over import map_over
from anchorjax._pytree import Node, PyTree, Scalar
from anchorjax._vector import Vector, epsilon, safe_divide
from anchorjax.linalg._implicit import Conditions, Root
from anchorjax.problems._normal_map import NormalMap
from anchorjax.problems._resolvent import solve_resolvent
from anchorjax.prox import product
from anchorjax.prox._calculus import as_single_prox


class Problem(Node, kw_only=True):
    """Find z with 0 ∈ A z + B z, where B is evaluated and A is known by its prox.

    Make one with `inclusion`, `minimax`, `fixed_point`, `affine`, `bilinear`,
    `matrix_game` or `linear_program`. The members below are what your own `Method`
    can use.

    Attributes:
        prox: The resolvent of A as `prox(z, step_size)`, or None when A = 0.
    """

    prox: Callable[..., PyTree] | None = None
    _lipschitz: Scalar = None
    _strong_monotonicity: Scalar = None

    # The argument to blame when B's output does not fit z.
    _source: ClassVar[str] = "operator"
    _is_linear: ClassVar[bool] = False  # whether B is affine
    # Set by a form that has its own `_certificate` and a `_lagrangian`.
    _certificate_name: ClassVar[str | None] = None

    @property
    def lipschitz(self) -> Scalar:
        """An upper bound L on B's Lipschitz constant, or None if none is known."""
        return self._lipschitz

    @property
    def strong_monotonicity(self) -> Scalar:
        """A lower bound μ on B's strong monotonicity; 0 if none is known."""
        return 0.0 if self._strong_monotonicity is None else self._strong_monotonicity

    def operator(self, z: PyTree) -> PyTree:
        """B z."""
        z = self._as_point(z)
        return conform(self._source, self._evaluate(z), z)

    def backward(self, z: PyTree, step_size: Scalar) -> PyTree:
        """J_αA z: the prox, or z itself when there is none."""
        z = self._as_point(z)
        return z if self.prox is None else conform("prox", self.prox(z, step_size), z)

    def resolvent(self, z: PyTree, step_size: Scalar) -> PyTree:
        """J_αB z = (I + αB)⁻¹ z: exact, the user's own, or solved to rounding level."""
        z = self._as_point(z)
        if (image := self._exact_resolvent(z, step_size)) is not None:
            return image
        return solve_resolvent(self.operator, lambda z, _: z, z, step_size)[0]

    def residual(self, z: PyTree, step_size: Scalar = None) -> jax.Array:
        """‖B z‖ or, with a prox, ‖z − J_αA(z − αBz)‖/α; α defaults to 1/L, else 1."""
        z = self._as_point(z)
        return self._residual(z, self.operator(z), step_size)

    # What each form fills in.

    def _evaluate(self, z: PyTree) -> PyTree:
        raise NotImplementedError

    def _as_point(self, z: PyTree) -> PyTree:
        """A user's point as a pytree of floats that fits this problem."""
        return as_point("z0", z)

    def _default_start(self) -> PyTree:
        raise ValueError(
            "`z0` is needed, since this problem does not know the shape of its "
            "unknown. Pass a starting point."
        )

    def _shaped(self, z: PyTree) -> "Problem":
        """This problem, told the shape of its unknown."""
        return self

    def _factorised(self, step_size: jax.Array) -> "Problem":
        """This problem, ready for many resolvents with this one step size."""
        return self

    def _exact_resolvent(self, z: PyTree, step_size: Scalar) -> PyTree | None:
        """J_αB z in closed form; None if it takes an inner solve."""
        return None

    def _residual(self, z: PyTree, value: PyTree, step_size: Scalar) -> jax.Array:
        if self.prox is None:
            return Vector.of(value).norm()
        point = Vector.of(z)
        alpha = jnp.asarray(self._step_or_default(z, step_size), point.dtype)
        forward = (point - alpha * Vector.of(value)).like(z)
        return (point - Vector.of(self.backward(forward, alpha))).norm() / alpha

    def _step_or_default(self, z: PyTree, step_size: Scalar) -> Scalar:
        if step_size is not None:
            return step_size
        lipschitz = self._shaped(z).lipschitz
        return 1.0 if lipschitz is None else safe_divide(1.0, lipschitz, 1.0)

    # What `solve` asks. Here `value` is B z.

    def _conditioned(self) -> "Problem":
        """A problem with the same solutions and certificate, and less rounding."""
        return self

    def _near(self, z: PyTree, value: PyTree) -> "Problem | None":
        """A problem that is cheaper to step on, and as accurate near z; or None."""
        return None

    def _screened(
        self, value: PyTree, touched: PyTree
    ) -> "tuple[jax.Array, Callable[[], Problem]] | None":
        """On what `_near` returned: if it may ignore some entries, and how to make it.

        `touched` is nonzero wherever the iterates have been so lately.
        """
        return None

    @property
    def _can_guess(self) -> bool:
        return False

    def _guess(self, z: PyTree, value: PyTree, step_size: jax.Array) -> PyTree:
        """A feasible point that is the exact solution if z is close enough to it."""
        raise NotImplementedError

    def _certificate(self, z: PyTree, value: PyTree) -> jax.Array:
        """The form's own error measure at a feasible z, in place of ‖(A + B) z‖."""
        raise NotImplementedError

    def _scale(self) -> jax.Array | None:
        """What `rtol` multiplies; None for the residual at the start."""
        return None

    def _rounding(self, z: PyTree, value: PyTree) -> tuple[jax.Array, int]:
        """The certificate's rounding error near z, and the calls spent to learn it.

        B is probed, since L‖z‖ overstates the error on a badly scaled problem.
        """
        stretch = 32 * epsilon(z)
        # Uneven, so that a rotation feels it, and inwards, where B is likely defined.
        shrink = lambda x: x * (1 - stretch * _uneven(x))
        change = Vector.of(self.operator(jax.tree.map(shrink, z))) - Vector.of(value)
        return change.norm() / 64, 1

    def _refute(
        self, z: PyTree, value: PyTree, earlier_z: PyTree, earlier_value: PyTree
    ) -> tuple[jax.Array, jax.Array, PyTree] | None:
        """Whether two iterates prove (infeasible, unbounded), and the ray that does."""
        return None

    def _answer(self, z: PyTree) -> dict[str, Any]:
        """Further fields of the solution, such as `x` and `value`."""
        return {}

    def _lagrangian(self, z: PyTree) -> jax.Array:
        """Its derivative in the data, at a fixed solution z, is the optimal value's."""
        raise NotImplementedError

    def _conditions(self, z: PyTree, step_size: jax.Array) -> Conditions:
        """The equations that give the solution z its derivative."""
        if self.prox is None:
            return Root(hoist(self.operator, z))
        return NormalMap.of(self._conditioned(), z, step_size)


def _uneven(like: jax.Array) -> jax.Array:
    """Fixed numbers in [0, 1] with no pattern that an operator is likely to share."""
    index = jnp.arange(like.size, dtype=jnp.float32).reshape(like.shape)
    return jnp.abs(jnp.cos(2.4 * index)).astype(like.dtype)


def constants(lipschitz: Scalar, strong_monotonicity: Scalar) -> dict[str, Scalar]:
    """The checked constants, as keyword arguments for a `Problem`."""
    upper = as_scalar("lipschitz", lipschitz, at_least=0)
    lower = as_scalar("strong_monotonicity", strong_monotonicity, at_least=0)
    for large, small in zip(
        jax.tree.leaves(upper), jax.tree.leaves(lower), strict=False
    ):
        known = isinstance(large, np.ndarray) and isinstance(small, np.ndarray)
        # Unless they are zipped, every μ meets every L.
        zipped = getattr(upper, "name", 0) == getattr(lower, "name", 1)
        if known and zipped and large.shape != small.shape:
            continue  # the driver reports this
        if known and np.any(small > (large if zipped else large.min()) * (1 + 1e-6)):
            raise ValueError(
                f"`strong_monotonicity` ({small.max():g}) exceeds `lipschitz` "
                f"({large.min():g}), which no operator does. Lower the first or raise "
                "the second."
            )
    return {"_lipschitz": upper, "_strong_monotonicity": lower}


def optional_callable(name: str, function: Any) -> Callable[..., Any] | None:
    """`as_callable` for an argument that may be None, or `over` a stack of proxes."""
    if function is None:
        return None
    return map_over(lambda member, _: as_callable(name, member), function)


def as_prox(name: str, prox: Any) -> Callable[..., PyTree] | None:
    """A prox, None, or a dict or tuple of them for the parts of z."""
    if isinstance(prox, dict | tuple | list):
        return product(prox)
    return as_single_prox(name, prox)


def call(function: Callable[..., Any], *inputs: Any, args: PyTree) -> Any:
    """Call a user's function, with `args` last if it was given."""
    args = restore_modules(args)
    try:
        return function(*inputs) if args is None else function(*inputs, args)
    except TypeError as error:
        if "positional argument" in str(error):
            error.add_note(
                "`args`, if given, reaches your function as one last argument."
            )
        raise


def check_problem(problem: Any) -> None:
    def check(member: Any, _: int) -> None:
        if not isinstance(member, Problem):
            raise TypeError(
                f"`problem` is a {type(member).__name__}. Make a problem with "
                "ax.minimax, ax.inclusion, ax.fixed_point or a matrix form; a gallery "
                "instance holds its own as `.problem`."
            )

    map_over(check, problem)
