"""The proof in docs/theory.md for ARG and for APS with a prox, in exact arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.polynomial import Polynomial

import anchorjax as ax
from anchorjax import theory

# Coordinates for g_k, e_k, g_{k+1}, e_{k+1} and b.
g, e, G, E, b = np.eye(5, dtype=int).astype(object)


def inner(x, y):
    return (np.outer(x, y) + np.outer(y, x)) * Fraction(1, 2)


def slack(k, r2, weights):
    """V_k − V_{k+1} + C‖g_{k+1}‖² is at least this quadratic form."""
    c, c0, m, m0, C = map(Fraction, weights)
    V = lambda k, g, e: (k + 1) * (k * inner(g, g) / 2 + (c * k + c0) * inner(e, e))
    gap = (g - e) - (G - E) + b
    monotone = (k + 1) * (inner((k + 1) * G - k * g, G - E) + k * inner(b, gap))
    lipschitz = (k + 1) * (m * k + m0) * (inner(E, E) - r2 * inner(gap, gap))
    return V(k, g, e) - V(k + 1, G, E) + monotone + lipschitz + C * inner(G, G)


def positive_from(first, r2, weights):
    """Whether each leading minor has only positive coefficients in k − first."""
    at = [slack(first + j, r2, weights) for j in range(3)]  # it is quadratic in k
    square = (at[2] - 2 * at[1] + at[0]) / 2
    entries = np.stack([at[0], at[1] - at[0] - square, square], -1)

    def minor(rows, columns):
        terms = (
            Polynomial((-1) ** i * entries[rows[0], j])
            * minor(rows[1:], columns[:i] + columns[i + 1 :])
            for i, j in enumerate(columns)
        )
        return (
            sum(terms, Polynomial([Fraction(0)])) if rows else Polynomial([Fraction(1)])
        )

    minors = (minor([*range(n)], [*range(n)]) for n in range(1, 6))
    least = min(min(polynomial.trim().coef) for polynomial in minors)
    assert isinstance(least, Fraction)
    return least > 0


PROBLEM = ax.inclusion(abs, lipschitz=1, prox=ax.prox.nonnegative())
EXPLICIT = "0.67", "1", "2", "3.5", "0.35"


def test_the_lyapunov_function_barely_rises_up_to_a_quarter():
    assert positive_from(1, Fraction(1, 16), EXPLICIT)
    assert not positive_from(1, Fraction(1, 14), EXPLICIT)


def test_it_does_so_in_the_end_over_the_whole_range_of_aps():
    upper = float(theory.step_size_range(ax.aps(), PROBLEM).upper)
    assert upper**2 == pytest.approx(1 / 6)
    assert positive_from(100, Fraction(1, 6), ("1.2", "2", "1.725", "3", "1000"))


@pytest.mark.parametrize("method", [ax.arg(24**-0.5), ax.aps(0.25)], ids=repr)
def test_the_induction_closes(method):
    r, weight = float(method.hyperparameters["step_size"]), 1 + 2 * (0.67 + 1)
    first = {"arg": weight * r**2, "aps": r**2 * (1 + r) + weight * r**4}[method.name]
    first *= 1 + r**2
    k = np.arange(1, 1000)
    bound = r * np.asarray(theory.bound(method, PROBLEM, k, distance=1))
    most = first + 0.35 * (np.cumsum(bound**2) - bound[0] ** 2)
    least = k * (k + 1) / 2 * bound**2 - k * bound
    assert np.all(least > most)
    assert least[-1] > most[-1] + 0.35 * bound[-1] ** 2 * 1000  # the later terms' sum
