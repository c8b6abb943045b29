"""The functions of plain numbers against the printed formulas in 60-digit decimals."""

import decimal
import inspect
from decimal import Decimal

import jax
import numpy as np
import pytest

from anchorjax import theory

# Powers of two, so that both precisions see the same numbers.
D, L, ALPHA, EPSILON = Decimal(3), Decimal(2), Decimal(2) ** -6, Decimal("0.25")
R = ALPHA * L
STEPS = 1, 2, 7, 1000, 10**6, 10**9
MODULI = 0, 2.0**-40, 2.0**-22, 2.0**-10, 0.5


def geometric(ratio, terms):
    return Decimal(terms) if ratio == 1 else (ratio**terms - 1) / (ratio - 1)


def gamma(mu):
    return (1 + 2 * ALPHA * mu).sqrt()


def theorem_4_1(k, mu):
    x = 2 * ALPHA * mu
    constant = (1 + x * (1 / EPSILON - 1)) * (1 + x) / (1 + x - R**2)
    return constant * D**2 / (1 + x * (1 - EPSILON)) ** k


def theorem_4_3(k, mu):
    first = (1 + gamma(mu)) ** 2 / gamma(mu) ** (2 * k + 2)
    return 2 * first * D**2 + 2 * theorem_4_1(k, mu)


def contraction(mu):
    return Decimal(float(np.float32(1 - float(mu))))


def lemma_4_5(k, mu):
    g = 1 / contraction(mu)
    return (geometric(g, k) / geometric(g**2, k) * D / g) ** 2


def larger_root(k, mu):
    first = ALPHA * (1 - 3 * R + 6 * R**2 - 2 * R**4)
    first /= 2 * (1 - R) ** 2 * (1 + R) * (2 + R)
    p = ALPHA * (k + 1) * (k + R * (k - 1)) / (2 * (1 + R))
    return (k * D + ((k * D) ** 2 + 4 * p * first * (L * D) ** 2).sqrt()) / (2 * p)


NUMERATOR = 2 - R - 2 * R**2 - 2 * R**3 + 7 * R**4 - 2 * R**6
EAG = NUMERATOR / (R * (1 - R) ** 3 * (1 + R) ** 2 * (2 + R))
APS = NUMERATOR / (R * (1 - R) ** 2 * (2 + R) * (1 - R - R**2 - R**3))
APG = L * (D + 1) + 5
PRINTED = {
    "halpern_displacement": lambda k, mu: (
        (1 + contraction(mu)) * D / geometric(1 / contraction(mu), k + 1)
    ),
    "ohm_residual": lambda k, mu: 2 * D / (ALPHA * k),
    "oc_halpern_residual": lambda k, mu: (
        (1 + 1 / gamma(mu)) * D / (ALPHA * geometric(gamma(mu), k))
    ),
    "feg_residual": lambda k, mu: 2 * D / (ALPHA * k),
    "sm_eag_residual": lambda k, mu: (
        (1 + gamma(mu)) * D / (ALPHA * geometric(gamma(mu), k))
    ),
    "eag_residual": larger_root,
    "aps_residual": larger_root,
    "apg_residual": lambda k, mu: (3 + R) * APG / (R * (k + 1)),
    "feg_squared_merging": lambda k, mu: D**2 / ((1 - R**2) * k**2),
    "eag_squared_merging": lambda k, mu: EAG * D**2 / k**2,
    "aps_squared_merging": lambda k, mu: APS * D**2 / k**2,
    "sm_eag_squared_merging": theorem_4_1,
    "apg_squared_merging": lambda k, mu: (APG / (L * (k + 1))) ** 2,
    "halpern_squared_distance": lemma_4_5,
    "sm_eag_squared_distance": theorem_4_3,
}


def arguments(function, dtype=float, **changes):
    numbers = {
        "distance": D,
        "step_size": ALPHA,
        "lipschitz": L,
        "strong_monotonicity": MODULI,
        "contraction": [contraction(mu) for mu in MODULI],
        "operator_norm": 5,
        "epsilon": EPSILON,
    } | changes
    wanted = inspect.signature(function).parameters
    return {k: np.array(x, dtype) for k, x in numbers.items() if k in wanted}


@jax.jit
def evaluate_all(steps, numbers):
    return {name: getattr(theory, name)(steps, **numbers[name]) for name in numbers}


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_accurate_up_to_a_billion_steps_and_down_to_no_strong_monotonicity(precision):
    numbers = {name: arguments(getattr(theory, name), precision) for name in PRINTED}
    bounds = evaluate_all(np.array(STEPS, np.int32)[:, None], numbers)
    limits = np.finfo(precision)
    for name, printed in PRINTED.items():
        with decimal.localcontext(prec=60, Emax=10**12, Emin=-(10**12)):
            exact = [[float(printed(k, Decimal(mu))) for mu in MODULI] for k in STEPS]
        assert bounds[name].dtype == precision
        np.testing.assert_allclose(
            np.broadcast_to(bounds[name], np.shape(exact)),
            exact,
            rtol=1000 * limits.eps,
            atol=1e4 * limits.tiny,
            err_msg=name,
        )


def test_a_long_step_gives_nan_for_that_member_alone_even_at_step_zero():
    functions = {name: getattr(theory, name) for name in [*PRINTED, "eag_v_residual"]}
    changes = {"step_size": [ALPHA, 10], "strong_monotonicity": 0.1}
    numbers = {name: arguments(f, **changes) for name, f in functions.items()}
    numbers = {name: x for name, x in numbers.items() if "lipschitz" in x}
    for name, bound in evaluate_all(np.array([[0], [5]]), numbers).items():
        assert np.isnan(bound).tolist() == [[False, True]] * 2, name


def test_eag_v_against_its_step_sizes_followed_for_long():
    first = np.array([0.05, 0.618, 0.749])
    r = first
    for k in range(20_000):
        r = r * (1 - r**2 / ((k + 1) * (k + 3) * (1 - r**2)))
    expected = 2 * 3 * np.sqrt(4 * (1 + first * r) / (r**2 * 10 * 11))
    numbers = {"distance": 3, "step_size": first / 2, "lipschitz": 2}
    ratio = jax.jit(theory.eag_v_residual)(9, **numbers) / expected
    assert ratio.min() >= 1 and ratio.max() < 1 + 1e-4


def test_the_default_epsilon_is_the_best():
    numbers = {"distance": 1, "step_size": 0.9, "lipschitz": 1}
    numbers["strong_monotonicity"] = np.array([0, 1e-3, 0.5, 1])
    steps, grid = np.array([0, 1, 2, 30, 300])[:, None], np.geomspace(1e-3, 1, 2000)
    merging = jax.jit(theory.sm_eag_squared_merging)
    searched = np.min(merging(steps, epsilon=grid[:, None, None], **numbers), 0)
    ratio = np.asarray(merging(steps, **numbers)) / searched
    assert ratio.min() > 0.999 and ratio.max() < 1 + 1e-12


@pytest.mark.parametrize("name", ["sm_eag_residual", "sm_eag_squared_distance"])
def test_derivatives_match_differences_at_no_strong_monotonicity(name):
    def total(point):
        keys = "distance", "step_size", "strong_monotonicity"
        numbers = dict(zip(keys, point, strict=True))
        bounds = getattr(theory, name)(np.array([0, 1, 9]), lipschitz=1, **numbers)
        return bounds.sum(where=bounds < np.inf)

    point, both = np.array([2, 0.5, 0]), jax.jit(jax.value_and_grad(total))
    value, gradient = both(point)
    differences = [(both(point + 1e-7 * e)[0] - value) / 1e-7 for e in np.eye(3)]
    np.testing.assert_allclose(gradient, differences, rtol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"steps": -1}, "`steps` is -1"),
        ({"distance": np.nan}, "`distance` is nan"),
        ({"step_size": 0}, "`step_size` is 0.*above 0"),
        ({"step_size": 2}, r"`step_size` is 2.*\(0, 1.10498\d\)"),
        ({"strong_monotonicity": 3}, "exceeds `lipschitz`"),
        ({"epsilon": 2}, "`epsilon` is 2.*at most 1"),
        ({"steps": [1, 2], "distance": [1, 2, 3]}, "do not broadcast"),
    ],
)
def test_bad_numbers_are_named(change, message):
    numbers = {"steps": 1, "distance": 1, "step_size": 1, "lipschitz": 1}
    with pytest.raises(ValueError, match=message):
        theory.sm_eag_squared_merging(**numbers | {"strong_monotonicity": 0.1} | change)
