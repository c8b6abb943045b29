"""EAG's and APS's ranges against the conditions of appendix E, in exact arithmetic."""

from fractions import Fraction

import pytest

import anchorjax as ax
from anchorjax import theory

STEPS = [*range(1, 30), *(10**n for n in range(2, 13))]


# With L = 1, so that α = r. Each returns the numbers that the proof needs positive.


def p(k, r):
    return r * (k + 1) * (k + r * (k - 1)) / (2 * (1 + r))


def pivots(s11, s12, s22, s23, s33):
    second = s22 - s12**2 / s11
    return s11, second, s33 - s23**2 / second


def eag(k, r):
    fall = r**2 * (1 - r**2) / 2 * (k + 1) ** 2
    tau = (k + 1) * (k * (1 - r + r**2 + r**3) - r * (2 - r - r**2)) / (4 * r)
    return tau, *pivots(
        p(k, r) - r**2 * tau - fall,
        r**2 * tau + fall - r * k * (k + 1) / 2,
        tau * (1 - r**2) - fall,
        r * (k + 1) ** 2 / 2 - tau,
        tau - p(k + 1, r),
    )


def aps(k, r):
    fall = r**2 * (1 - r - r**2 - r**3) / (2 * (1 + r)) * (k + 1) ** 2
    tau1 = r * (k + 1) * ((1 + 2 * r**2) * k - r * (1 - 2 * r)) / 3
    tau2 = tau1 / (4 * r**2)
    lag = tau1 / 2 - r**2 * (tau2 + p(k + 1, r)) - fall
    return (
        tau1,
        lag,
        *pivots(
            p(k, r) - tau1,
            tau1 - r * k * (k + 1) / 2,
            tau2 - tau1,
            r * (k + 1) ** 2 / 2 - tau2,
            tau2 - p(k + 1, r),
        ),
    )


@pytest.mark.parametrize(("method", "conditions"), [(ax.eag(), eag), (ax.aps(), aps)])
def test_the_range_ends_within_a_percent_of_where_the_proof_does(method, conditions):
    proven = theory.step_size_range(method, ax.gallery.rotation().problem)
    upper = Fraction(float(proven.upper)) * Fraction(1000002, 1000000)
    for share in range(1, 21):
        assert min(min(conditions(k, upper * share / 20)) for k in STEPS) > 0
    assert min(conditions(1, upper * Fraction(101, 100))) < 0
