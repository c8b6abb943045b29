"""One call for the step sizes at which a method is proven to converge."""

from collections.abc import Callable

from anchorjax._pytree import PyTree
from anchorjax.methods._base import Method
from anchorjax.problems.base import Problem
from anchorjax.theory import _ranges
from anchorjax.theory._numbers import given, require
from anchorjax.theory._ranges import StepSizeRange, over_lipschitz
from anchorjax.theory._setting import Setting, for_each, name_among


def step_size_range(
    method: Method, problem: Problem, *, z0: PyTree = None
) -> StepSizeRange:
    """The step sizes that the method's convergence proof covers on this problem.

    The merging and summability bounds of FEG and SM-EAG+ leave out the upper end. The
    range of `gda` is empty unless μ > 0, and `agm` needs B to be a convex gradient.

    Args:
        method: A built-in method, not restarted. Its own step size does not matter.
        problem: The problem. Both it and the method may hold `ax.over` a batch.
        z0: A start, needed only if the problem works out L from the unknown's shape.

    Example:
        >>> proven = ax.theory.step_size_range(ax.og(), ax.gallery.rotation(2).problem)
        >>> print(proven.formula, proven.upper, proven.contains(0.25))
        0 < α < 0.5/L 0.25 False

    References:
        Each method's docstring names its source.
    """
    range_of = _RANGES[name_among(_RANGES, method, "proven step-size range")]

    def theorem(setting: Setting) -> StepSizeRange:
        proven = range_of(setting)
        _ = setting.state  # a method that would refuse the problem does so here
        return proven

    return for_each(theorem, (method,), problem, z0)


def _gda(s: Setting) -> StepSizeRange:
    # I − αB is Lipschitz with the constant √(1 − 2αμ + α²L²).
    mu, L = s.real(s.problem.strong_monotonicity), s.lipschitz
    return _ranges.up_to(2 * (mu / L) / L, "2μ/L²", closed=False)


def _agm(s: Setting) -> StepSizeRange:
    a = s.hyperparameter("momentum")
    message = "`momentum` is {a}, for which no step size is proven. Pass at least 2."
    L = given(require(a, a >= 2, message, a=a), s.lipschitz)
    return over_lipschitz(L, closed=True)


_UNLIMITED = "ohm oc_halpern dual_ohm adaptive_anchoring ohm_drs ppm golden_ratio"

_RANGES: dict[str, Callable[[Setting], StepSizeRange]] = {
    **dict.fromkeys(_UNLIMITED.split(), lambda s: _ranges.unlimited(s.dtype)),
    "feg": lambda s: _ranges.feg(s.lipschitz, s.hyperparameter("comonotonicity")),
    "sm_eag": lambda s: _ranges.sm_eag(s.lipschitz, s.strong_monotonicity, closed=True),
    "eag": lambda s: _ranges.eag(s.lipschitz),
    "aps": lambda s: _ranges.aps(s.lipschitz),
    "eag_v": lambda s: _ranges.eag_v(s.lipschitz),
    "apg": lambda s: _ranges.apg(s.lipschitz),
    "dual_feg": lambda s: over_lipschitz(s.lipschitz, closed=True),
    "gda": _gda,
    "agm": _agm,
    "eg": lambda s: over_lipschitz(s.lipschitz, closed=False),
    "fbf": lambda s: over_lipschitz(s.lipschitz, closed=False),
    "og": lambda s: over_lipschitz(s.lipschitz, 0.5, closed=False),
    # The average of the extragradient iterates converges whenever they do.
    "mirror_prox": lambda s: over_lipschitz(s.lipschitz, closed=False),
    "dual_extrapolation": lambda s: over_lipschitz(s.lipschitz, closed=True),
}
