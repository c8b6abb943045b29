"""The bounds against exact worst cases, which PEPit finds by semidefinite programming.

The recurrences are written out here from the papers, not taken from the package.
"""

import numpy as np
import pytest

import anchorjax as ax
from anchorjax import theory

PEPit = pytest.importorskip("PEPit")
operators = pytest.importorskip("PEPit.operators")
proximal_step = pytest.importorskip("PEPit.primitive_steps").proximal_step

N, L, MU = 3, 2.0, 0.4
LONGEST = (np.hypot(L, MU) + MU) / L**2

# With small steps the solver stops just short of 1e-8; the checks need only 1e-3.
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def worst(pep, z0, solution, vector):
    """The largest ‖vector‖ when ‖z0 − solution‖ ≤ 1."""
    pep.set_initial_condition((z0 - solution) ** 2 <= 1)
    pep.set_performance_metric(vector**2)
    return np.sqrt(pep.solve(verbose=0, solver="CLARABEL"))


def check(worst_case, bound, at_least):
    """The bound is true, and the worst case reaches this share of it."""
    assert at_least - 1e-3 <= worst_case / bound <= 1 + 1e-3


def smooth(mu=0.0):
    pep = PEPit.PEP()
    B = pep.declare_function(
        operators.LipschitzStronglyMonotoneOperatorCheap, mu=mu, L=L
    )
    return pep, B, pep.set_initial_point(), B.stationary_point()


def declared(mu=0.0):
    """Any problem with these constants, for the bounds to read."""
    return ax.inclusion(abs, lipschitz=L, strong_monotonicity=mu)


def weight(k, growth):
    return 1 / sum(growth**j for j in range(k + 1))


def sm_eag(B, z0, alpha, mu):
    z, growth = z0, 1 + 2 * alpha * mu
    for k in range(N):
        beta = weight(k, growth)
        w = beta * z0 + (1 - beta) * z
        half = w - (1 - beta) / growth * alpha * B.gradient(z) if k else z0
        z = w - alpha * B.gradient(half)
    return z


def eag(B, z0, alpha, mu):
    z = z0
    for k in range(N):
        w = (z0 + k * z) / (k + 1)
        z = w - alpha * B.gradient(w - alpha * B.gradient(z))
    return z


def aps(B, z0, alpha, mu):
    z = v = z0
    for k in range(N):
        w = (z0 + k * z) / (k + 1)
        v = w - alpha * B.gradient(v)
        z = w - alpha * B.gradient(v)
    return z


def eag_v(B, z0, alpha, mu):
    z = z0
    for k in range(N):
        w, r2 = z + (z0 - z) / (k + 2), (alpha * L) ** 2
        z = w - alpha * B.gradient(w - alpha * B.gradient(z))
        alpha *= 1 - r2 / ((k + 1) * (k + 3) * (1 - r2))
    return z


def dual_feg(B, z0, alpha, mu):
    x, u = z0, 0 * z0
    for k in range(N):
        r, value = (N - k - 1) / (N - k), B.gradient(x)
        half = x - alpha * u - alpha * value
        x = half - r * alpha * (B.gradient(half) - value) if r else half
        u = r * u - B.gradient(half) / (N - k)
    return x


def halpern(B, z0, alpha, mu):
    w = z0
    for k in range(N):
        beta = weight(k, 1 + 2 * alpha * mu)
        w, _, _ = proximal_step(beta * z0 + (1 - beta) * w, B, alpha)
    return w


def identify(value):
    return getattr(value, "name", "")


@pytest.mark.parametrize(
    ("method", "recurrence", "mu", "at_least"),
    [
        (ax.feg(1 / L), sm_eag, 0, 1),
        (ax.sm_eag(LONGEST), sm_eag, MU, 1),
        (ax.dual_feg(1 / L, horizon=N), dual_feg, 0, 1),
        (ax.eag(0.099 / L), eag, 0, 0.18),
        (ax.aps(0.055 / L), aps, 0, 0.1),
        (ax.eag_v(0.618 / L), eag_v, 0, 0.6),
        (ax.eag_v(0.749 / L), eag_v, 0, 0.6),
        (ax.ohm(3 / L), halpern, 0, 0.7),
        (ax.oc_halpern(3 / L), halpern, MU, 0.8),
    ],
    ids=identify,
)
def test_residual(method, recurrence, mu, at_least):
    pep, B, z0, solution = smooth(mu)
    z = recurrence(B, z0, float(method.hyperparameters["step_size"]), mu)
    bound = theory.bound(method, declared(mu), N, distance=1)
    check(worst(pep, z0, solution, B.gradient(z)), bound, at_least)


@pytest.mark.parametrize(
    ("method", "recurrence", "mu", "at_least"),
    [
        (ax.feg(0.9 / L), sm_eag, 0, 0.6),
        (ax.eag(0.099 / L), eag, 0, 0),
        (ax.aps(0.055 / L), aps, 0, 0),
        (ax.sm_eag(0.8 * LONGEST), sm_eag, MU, 0.3),
    ],
    ids=identify,
)
def test_merging(method, recurrence, mu, at_least):
    pep, B, z0, solution = smooth(mu)
    alpha = float(method.hyperparameters["step_size"])
    gap = recurrence(B, z0, alpha, mu) - halpern(B, z0, alpha, mu)
    methods = method, ax.oc_halpern(alpha)
    bound = theory.squared_merging_bound(*methods, declared(mu), N, distance=1)
    check(worst(pep, z0, solution, gap), np.sqrt(bound), at_least)


@pytest.mark.parametrize(
    ("method", "recurrence", "at_least"),
    [(ax.sm_eag(LONGEST), sm_eag, 0.3), (ax.oc_halpern(1 / L), halpern, 0.9)],
    ids=identify,
)
def test_distance(method, recurrence, at_least):
    pep, B, z0, solution = smooth(MU)
    z = recurrence(B, z0, float(method.hyperparameters["step_size"]), MU)
    bound = theory.squared_distance_bound(method, declared(MU), N, distance=1)
    check(worst(pep, z0, solution, z - solution), np.sqrt(bound), at_least)


@pytest.mark.parametrize(
    ("alpha", "rho", "at_least"),
    [
        (1 / L, 0, 1),
        (1 / L, -0.3 / L, 1),
        (0.7 / L, -0.1 / L, 0.9),
        (1 / L, 0.5 / L, 1),
    ],
)
def test_composite_feg(alpha, rho, at_least):
    """B is only Lipschitz, and A is whatever makes A + B comonotone."""
    pep = PEPit.PEP()
    B = pep.declare_function(operators.LipschitzOperator, L=L)
    if rho > 0:
        total = pep.declare_function(operators.CocoerciveOperator, beta=rho)
    elif rho == 0:
        total = pep.declare_function(operators.MonotoneOperator)
    else:
        total = pep.declare_function(operators.NegativelyComonotoneOperator, rho=-rho)
    z0, solution = pep.set_initial_point(), total.stationary_point()
    z, g = z0, 0 * z0
    for k in range(N):
        w, eta = (z0 + k * z) / (k + 1), k / (k + 1)
        half = w - eta * (alpha + 2 * rho) * g
        u = w - alpha * B.gradient(half) - 2 * rho * eta * g
        z = PEPit.Point()
        g = B.gradient(z) + (u - z) / alpha
        total.add_point((z, g, PEPit.Expression()))
    method = ax.feg(alpha, comonotonicity=rho)
    bound = theory.bound(method, declared(), N, distance=1)
    check(worst(pep, z0, solution, g), bound, at_least)


def test_ohm_drs():
    pep, alpha = PEPit.PEP(), 0.7
    A, B = (pep.declare_function(operators.MonotoneOperator) for _ in range(2))
    u = u0 = pep.set_initial_point()
    fixed = PEPit.Point()
    solution, value, _ = proximal_step(fixed, B, alpha)
    A.add_point((solution, -value, PEPit.Expression()))
    for k in range(N + 1):
        w, _, _ = proximal_step(u, B, alpha)
        v, _, _ = proximal_step(2 * w - u, A, alpha)
        u = (u0 + (k + 1) * (u + v - w)) / (k + 2)
    bound = theory.bound(ax.ohm_drs(alpha), declared(), N, distance=1)
    check(worst(pep, u0, fixed, (w - v) / alpha), bound, 0.8)


def contractive(contraction):
    pep = PEPit.PEP()
    T = pep.declare_function(operators.LipschitzOperator, L=contraction)
    return pep, T, pep.set_initial_point(), T.fixed_point()[0]


@pytest.mark.parametrize(("method", "c"), [(ax.ohm(), 1), (ax.oc_halpern(), 0.8)])
def test_halpern_with_its_own_mapping(method, c):
    pep, T, w0, solution = contractive(c)
    w = w0
    for k in range(N):
        beta = weight(k, c**-2)
        w = T.gradient(beta * w0 + (1 - beta) * w)
    bound = theory.bound(method, ax.fixed_point(abs, contraction=c), N, distance=1)
    check(worst(pep, w0, solution, w - T.gradient(w)), bound, 1)


def test_dual_ohm():
    pep, T, y0, solution = contractive(1)
    y = previous = y0
    for k in range(N):
        image = T.gradient(y)
        y, previous = y + (N - k) / (N + 1 - k) * (image - previous), image
    bound = theory.bound(ax.dual_ohm(horizon=N + 1), ax.fixed_point(abs), N, distance=1)
    check(worst(pep, y0, solution, y - T.gradient(y)), bound, 1)


@pytest.mark.parametrize(("a", "at_least"), [(2, 1), (2.5, 0.75), (4, 0.5)])
def test_fast_km(a, at_least):
    pep, T, x0, solution = contractive(1)
    x = old = x0
    for k in range(N):
        share, change = a / (2 * (k + a)), T.gradient(x) - T.gradient(old)
        x, old = x + share * (T.gradient(x) - x) + k / (k + a) * change, x
    bound = theory.bound(ax.fast_km(momentum=a), ax.fixed_point(abs), N, distance=1)
    check(worst(pep, x0, solution, x - T.gradient(x)), bound, at_least)


@pytest.mark.parametrize(
    "method", [ax.arg(24**-0.5 / L), ax.aps(0.25 / L)], ids=identify
)
def test_one_call_with_a_prox(method):
    """ARG takes any monotone A, and APS the subdifferential of a convex function."""
    alpha, reflects = float(method.hyperparameters["step_size"]), method.name == "arg"
    pep, convex = PEPit.PEP(), pytest.importorskip("PEPit.functions").ConvexFunction
    A = pep.declare_function(operators.MonotoneOperator if reflects else convex)
    B = pep.declare_function(
        operators.LipschitzStronglyMonotoneOperatorCheap, mu=0, L=L
    )
    z = v = w = z0 = pep.set_initial_point()
    solution = (A + B).stationary_point()
    for k in range(N):
        w, old = (z0 + k * z) / (k + 1), w
        if not reflects:
            v, _, _ = proximal_step(w - alpha * B.gradient(v), A, alpha)
        elif k:
            v = z + w - old
        z, element, _ = proximal_step(w - alpha * B.gradient(v), A, alpha)
    problem = ax.inclusion(abs, lipschitz=L, prox=ax.prox.nonnegative())
    bound = theory.bound(method, problem, N, distance=1)
    check(worst(pep, z0, solution, element + B.gradient(z)), bound, 0.25)
