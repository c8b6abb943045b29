"""What is proven about each built-in method: one record for each, at the end."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from anchorjax._over import is_over
from anchorjax.methods._base import Method, Recurrence
from anchorjax.methods.aps import APSState
from anchorjax.methods.eag import EAGState
from anchorjax.methods.feg import FEGState
from anchorjax.methods.sm_eag import SMEAGState
from anchorjax.theory import _distances, _potentials, _ranges, _rates
from anchorjax.theory._numbers import given, over_or_silent, require
from anchorjax.theory._ranges import StepSizeRange, over_lipschitz
from anchorjax.theory._setting import Setting

Bound = Callable[[Setting, jax.Array], jax.Array]  # at the steps k


class Merging(NamedTuple):
    leader: str  # the method whose path this one merges with
    to_leader: Bound | None = None  # squared; None for that path itself


class Series(NamedTuple):
    """A Lyapunov function, and the summable series that its falls pay for."""

    state: Any  # the class by which a run names this method
    lyapunov: Callable[..., jax.Array]
    term: Callable[..., jax.Array]
    constant: Callable[[jax.Array, jax.Array], jax.Array]  # from αL and 2αμ
    step_sizes: Callable[[jax.Array, jax.Array], StepSizeRange]  # from L and μ


class Theorems(NamedTuple):
    """None stands where nothing is proven."""

    step_sizes: Callable[[Setting], StepSizeRange]
    rate: Bound | None = None  # on the residual
    merging: Merging | None = None
    to_solution: Bound | None = None  # squared
    series: Series | None = None


def look_up(method: Any, field: str, what: str, argument: str = "method") -> Any:
    """A field of the method's record, which the error for its absence calls `what`."""
    while is_over(method):
        method = method.values
    if not isinstance(method, Method):
        raise TypeError(
            f"`{argument}` is a {type(method).__name__}, not a method. Call the "
            "constructor, as in ax.feg()."
        )
    known = [name for name, theorems in TABLE.items() if getattr(theorems, field)]
    # A user's own method may borrow a built-in's name, but not its theorem.
    if not isinstance(method, Recurrence) or method.name not in known:
        raise ValueError(
            f"`{argument}` is {method.name}, for which ax.theory has no {what}. It "
            f"has one for the built-in {', '.join(sorted(known))}."
        )
    return getattr(TABLE[method.name], field)


def _any_step(s: Setting) -> StepSizeRange:
    return _ranges.up_to(s.real(jnp.inf), "∞", closed=False)


def _below(factor: float, *, closed: bool = False) -> Any:
    return lambda s: over_lipschitz(s.lipschitz, factor, closed=closed)


def _momentum(s: Setting, what: str, strict: bool = False) -> jax.Array:
    a, cure = s.hyperparameter("momentum"), "more than 2" if strict else "at least 2"
    message = f"`momentum` is {{a}}, for which no {what} is proven. Pass {cure}."
    return require(a, a > 2 if strict else a >= 2, message, a=a)


def _with_momentum(range_of: Any, *, strict: bool = False) -> Any:
    upper = lambda s: given(_momentum(s, "step size", strict), range_of(s).upper)
    return lambda s: range_of(s)._replace(upper=upper(s))


def _gda(s: Setting) -> StepSizeRange:
    # I − αB is Lipschitz with the constant √(1 − 2αμ + α²L²).
    mu, L = s.real(s.problem.strong_monotonicity), s.lipschitz
    return _ranges.up_to(2 * (mu / L) / L, "2μ/L²", closed=False)


def _arg_range(s: Setting) -> StepSizeRange:
    return _ranges.up_to(24**-0.5 / s.lipschitz, "1/(√24 L)", closed=True)


def _aps_range(s: Setting) -> StepSizeRange:
    wider = _ranges.up_to(6**-0.5 / s.lipschitz, "1/(√6 L)", closed=True)
    return _ranges.aps(s.lipschitz) if s.problem.prox is None else wider


def _one_call(s: Setting, k: jax.Array, proven: StepSizeRange) -> jax.Array:
    """ARG's rate, and APS's with a prox. docs/theory.md proves it, and Fast KM's."""
    alpha = _ranges.within(proven, s.step_size, f"the bound of {s.method.name}")
    return 3 * s.distance / (alpha * (k + 1))


def _aps(s: Setting, k: jax.Array) -> jax.Array:
    if s.problem.prox is None:
        return _rates.aps_residual(k, **s.numbers)
    return _one_call(s, k, _below(0.25, closed=True)(s))


def _halpern(s: Setting, k: jax.Array) -> jax.Array:
    # w_k = T w_{k−1/2}. So αB w_k is the last displacement if T = J_αB, and with the
    # problem's own T, w_k − T w_k is that displacement contracted once.
    factor = jnp.exp(-s.log_gamma) if s.step_size is None else 1 / s.step_size
    return _rates.geometric_rate(factor * s.distance, s.log_gamma, k)


def _halpern_like(s: Setting, n: jax.Array) -> jax.Array:
    """‖B z‖ from ‖z − T z‖ ≤ 2D/n. If T = J_αB, then αB T z = z − T z."""
    factor = 1 if s.step_size is None else 1 / s.step_size + s.lipschitz
    return factor * 2 * s.distance / n


def _fast_km(s: Setting, k: jax.Array) -> jax.Array:
    return _halpern_like(s, 1 + k / (_momentum(s, "bound") - 1))


def _horizon(s: Setting) -> jax.Array:
    N = s.hyperparameter("horizon")
    message = "`horizon` is {N}, for which no bound is proven. Pass a whole number."
    return require(N, jnp.round(N) == N, message, N=N)


def _from_step(first: jax.Array, k: jax.Array, value: jax.Array) -> jax.Array:
    """A dual method promises nothing before its last iterate, and then stays there."""
    return given(k, over_or_silent(value, jnp.where(k >= first, 1, 0)))


def _dual_ohm(s: Setting, k: jax.Array) -> jax.Array:
    N = _horizon(s)
    return _from_step(N - 1, k, _halpern_like(s, N))


def _dual_feg(s: Setting, k: jax.Array) -> jax.Array:
    N, proven = _horizon(s), over_lipschitz(s.lipschitz, closed=True)
    alpha = _ranges.within(proven, s.step_size, "Dual-FEG's rate")
    return _from_step(N, k, 2 * s.distance / (alpha * N))


def _to_ohm(theorem: Callable[..., jax.Array]) -> Merging:
    smooth = lambda s, k: given(s.check_smooth("the merging"), theorem(k, **s.numbers))
    return Merging("ohm", smooth)


def _sm_eag_to_halpern(s: Setting, k: jax.Array) -> jax.Array:
    bound = _distances.sm_eag_squared_merging(k, **s.strong_numbers)
    # At μ = 0 Theorem 4.1 keeps only FEG's constant, and drops its 1/k².
    return bound / jnp.where(s.strong_monotonicity == 0, jnp.maximum(k, 1) ** 2, 1)


def _sm_eag_to_solution(s: Setting, k: jax.Array) -> jax.Array:
    mu, numbers = s.strong_monotonicity, s.strong_numbers
    residual = _rates.sm_eag_residual(k, **numbers)
    # Each bound gets harmless numbers where it is silent, to keep derivatives finite.
    usable = (mu > 0) & (k > 0)
    ratio = jnp.where(usable, residual, 0) / jnp.where(usable, mu, 1)
    by_residual = jnp.where(usable, ratio**2, jnp.inf)

    proven = _ranges.sm_eag(s.lipschitz, mu, closed=False)
    inside = proven.contains(s.step_size)
    numbers["step_size"] = jnp.where(inside, s.step_size, proven.upper / 2)
    by_merging = _distances.sm_eag_squared_distance(k, **numbers)
    return given(
        residual, jnp.minimum(by_residual, jnp.where(inside, by_merging, jnp.inf))
    )


_HALPERN = Theorems(
    _any_step,
    _halpern,
    Merging("ohm"),
    lambda s, k: _distances.halpern_distance(k, s.distance, s.log_gamma) ** 2,
)

TABLE = {
    "ohm": _HALPERN,
    "oc_halpern": _HALPERN,
    "feg": Theorems(
        lambda s: _ranges.feg(s.lipschitz, s.rho),
        lambda s, k: _rates.feg_residual(k, comonotonicity=s.rho, **s.numbers),
        _to_ohm(_distances.feg_squared_merging),
        series=Series(
            FEGState,
            _potentials.feg_value,
            _potentials.feg_term,
            _potentials.feg_sum,
            lambda L, _: over_lipschitz(L, closed=False),
        ),
    ),
    "sm_eag": Theorems(
        lambda s: _ranges.sm_eag(s.lipschitz, s.strong_monotonicity, closed=True),
        lambda s, k: _rates.sm_eag_residual(k, **s.strong_numbers),
        Merging("ohm", _sm_eag_to_halpern),
        _sm_eag_to_solution,
        Series(
            SMEAGState,
            _potentials.sm_eag_value,
            _potentials.sm_eag_term,
            _potentials.feg_sum,
            partial(_ranges.sm_eag, closed=False),
        ),
    ),
    "eag": Theorems(
        lambda s: _ranges.eag(s.lipschitz),
        lambda s, k: _rates.eag_residual(k, **s.numbers),
        _to_ohm(_distances.eag_squared_merging),
        series=Series(
            EAGState,
            _potentials.eag_value,
            partial(_potentials.eag_term, slope="operator_value"),
            _potentials.eag_sum,
            lambda L, _: _ranges.eag(L),
        ),
    ),
    "aps": Theorems(
        _aps_range,
        _aps,
        _to_ohm(_distances.aps_squared_merging),
        series=Series(
            APSState,
            _potentials.aps_value,
            partial(_potentials.eag_term, slope="v_value"),
            _potentials.aps_sum,
            lambda L, _: _ranges.aps(L),
        ),
    ),
    "arg": Theorems(_arg_range, lambda s, k: _one_call(s, k, _arg_range(s))),
    "eag_v": Theorems(
        lambda s: _ranges.eag_v(s.lipschitz),
        lambda s, k: _rates.eag_v_residual(k, **s.numbers),
    ),
    "ohm_drs": Theorems(
        _any_step,
        lambda s, k: 2 * s.splitting_distance()[0] / s.step_size / (k + 1),
        Merging("ohm_drs"),
    ),
    "apg": Theorems(
        _below(1),
        lambda s, k: _rates.apg_residual(k, **s.splitting_numbers),
        Merging(
            "ohm_drs",
            lambda s, k: _distances.apg_squared_merging(k, **s.splitting_numbers),
        ),
    ),
    "adaptive_anchoring": Theorems(_any_step, lambda s, k: _halpern_like(s, k + 1)),
    "dual_ohm": Theorems(_any_step, _dual_ohm),
    "dual_feg": Theorems(_below(1, closed=True), _dual_feg),
    "fast_km": Theorems(_with_momentum(_any_step), _fast_km),
    "fast_ogda": Theorems(_with_momentum(_below(0.5), strict=True)),
    "agm": Theorems(_with_momentum(_below(1, closed=True))),
    "gda": Theorems(_gda),
    "eg": Theorems(_below(1)),
    "fbf": Theorems(_below(1)),
    "og": Theorems(_below(0.5)),
    # The average of the extragradient iterates converges whenever they do.
    "mirror_prox": Theorems(_below(1)),
    "dual_extrapolation": Theorems(_below(1, closed=True)),
    "ppm": Theorems(_any_step),
    "golden_ratio": Theorems(_any_step),
}
