"""The step sizes that the proofs cover."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp

from anchorjax._pytree import Node, Scalar, static
from anchorjax.methods.sm_eag import longest_step
from anchorjax.theory._numbers import SLACK, require


class StepSizeRange(Node):
    """The step sizes with `lower` < α < `upper`. It unpacks as `lower, upper`.

    Attributes:
        lower: The lower end, which is never included.
        upper: The upper end; inf if every step size is covered.
        includes_upper: Whether α = `upper` is covered too.
        formula: The range in symbols.
    """

    lower: jax.Array
    upper: jax.Array
    includes_upper: bool = static()
    formula: str = static()

    def contains(self, step_size: Scalar) -> jax.Array:
        """Whether α is covered. Within 1e-6 of `upper`, it counts as `upper`."""
        alpha, lower, upper = jnp.broadcast_arrays(jnp.asarray(step_size), *self)
        margin = SLACK if self.includes_upper else -SLACK
        return (alpha > lower) & (alpha < upper * (1 + margin))

    def __iter__(self) -> Iterator[jax.Array]:
        return iter((self.lower, self.upper))


def within(proven: StepSizeRange, alpha: jax.Array, claim: str) -> jax.Array:
    """α, if the proof of `claim` covers it."""
    end = "]" if proven.includes_upper else ")"
    message = (
        f"`step_size` is {{alpha}}, but {claim} is proven only for {proven.formula}, "
        f"which here is ({{lower}}, {{upper}}{end}. Pass a step size in that range."
    )
    ends = {"lower": proven.lower, "upper": proven.upper}
    return require(alpha, proven.contains(alpha), message, alpha=alpha, **ends)


def up_to(upper: jax.Array, symbol: str, closed: bool) -> StepSizeRange:
    formula = f"0 < α {'≤' if closed else '<'} {symbol}"
    return StepSizeRange(jnp.zeros_like(upper), upper, closed, formula)


def over_lipschitz(L: jax.Array, factor: float = 1, *, closed: bool) -> StepSizeRange:
    return up_to(factor / L, f"{factor:g}/L", closed)


def feg(L: jax.Array, rho: jax.Array) -> StepSizeRange:
    return StepSizeRange(jnp.maximum(0, -2 * rho), 1 / L, True, "max(0, −2ρ) < α ≤ 1/L")


def sm_eag(L: jax.Array, mu: jax.Array, *, closed: bool) -> StepSizeRange:
    message = (
        "`strong_monotonicity` ({mu}) exceeds `lipschitz` ({L}), which no operator "
        "does. Lower the first or raise the second."
    )
    mu = require(mu, mu <= L * (1 + SLACK), message, mu=mu, L=L)
    return up_to(longest_step(L, mu), "(√(L² + μ²) + μ)/L²", closed)


def eag(L: jax.Array) -> StepSizeRange:
    # Appendix E's last pivot, at k = 1, has the sign of 1 − 10r − r² + 2r⁴ (r = αL).
    return over_lipschitz(L, 0.099, closed=True)


def aps(L: jax.Array) -> StepSizeRange:
    # Here it has the sign of 1 − 18r − 8r³.
    return over_lipschitz(L, 0.055, closed=True)


def eag_v(L: jax.Array) -> StepSizeRange:
    return over_lipschitz(L, 0.75, closed=False)
