"""Each method against its published recurrence, written out in plain NumPy."""

import itertools

import numpy as np
import pytest
from scipy.optimize import fsolve

import anchorjax as ax
from tests.cases import LIPSCHITZ as L
from tests.cases import MU, START, nonlinear_problem
from tests.cases import numpy_operator as B

ALPHA, STEPS, WEIGHT, RHO, HORIZON = 0.3, 12, 0.4, -0.05, 12


def J(u, alpha=ALPHA):
    return fsolve(lambda z: z + alpha * B(z) - u, u, xtol=1e-14, full_output=True)[0]


def shrink(z, alpha=ALPHA):
    return np.sign(z) * np.maximum(np.abs(z) - alpha * WEIGHT, 0)


def eag(z0):
    z = z0
    for k in itertools.count():
        yield z
        w = z0 / (k + 1) + k / (k + 1) * z
        z = w - ALPHA * B(w - ALPHA * B(z))


def eag_v(z0):
    z, a = z0, ALPHA
    for k in itertools.count():
        yield z
        w = z + (z0 - z) / (k + 2)
        z = w - a * B(w - a * B(z))
        a *= 1 - a**2 * L**2 / ((k + 1) * (k + 3) * (1 - a**2 * L**2))


def feg(z0):
    z = z0
    for k in itertools.count():
        yield z
        beta = 1 / (k + 1)
        half = beta * z0 + (1 - beta) * (z - ALPHA * B(z))
        z = beta * z0 + (1 - beta) * z - ALPHA * B(half)


def composite_feg(z0):
    z, g = z0, 0
    for k in itertools.count():
        yield z
        beta = 1 / (k + 1)
        w = beta * z0 + (1 - beta) * z
        half = w - (1 - beta) * (ALPHA + 2 * RHO) * g
        u = w - ALPHA * B(half) - 2 * RHO * (1 - beta) * g
        z = shrink(u)
        g = B(z) + (u - z) / ALPHA


def aps(z0, prox=lambda z: z):
    z = v = z0
    for k in itertools.count():
        yield z
        w = z0 / (k + 1) + k / (k + 1) * z
        v = prox(w - ALPHA * B(v))
        z = prox(w - ALPHA * B(v))


def arg(z0):
    yield z0
    z, old = shrink(z0 - ALPHA * B(z0)), z0
    for k in itertools.count(1):
        yield z
        half = 2 * z - old + (z0 - z) / (k + 1) - (z0 - old) / k
        z, old = shrink(z - ALPHA * B(half) + (z0 - z) / (k + 1)), z


def fast_ogda(z, a=3.5, s=ALPHA / 2):
    old = old_y = z
    for k in itertools.count():
        yield z
        y = z + k / (k + a) * (z - old) - s * a / (k + a) * B(old_y)
        z, old, old_y = y - s * (2 * k + a) / (k + a) * (B(y) - B(old_y)), z, y


def fast_km(x, a=3.5):
    old = x
    for k in itertools.count():
        yield x
        share = a / (2 * (k + a))
        x, old = (1 - share) * x + share * J(x) + k / (k + a) * (J(x) - J(old)), x


def sm_eag(z0, operator=B, alpha=ALPHA, mu=MU):
    z = z0
    for k in itertools.count():
        yield z
        beta = 1 / sum((1 + 2 * alpha * mu) ** j for j in range(k + 1))
        w, eta = beta * z0 + (1 - beta) * z, (1 - beta) / (1 + 2 * alpha * mu)
        z = w - alpha * operator(w - eta * alpha * operator(z))


def halpern(w0, growth=1.0):
    w = w0
    for k in itertools.count():
        yield w
        beta = 1 / sum(growth**j for j in range(k + 1))
        w = J(beta * w0 + (1 - beta) * w)


def adaptive_anchoring(x0):
    x = x0
    while True:
        yield x
        s = x - J(x)
        phi = 1 + 2 * s @ (x0 - x) / (s @ s)
        x = (x0 + phi * J(x)) / (phi + 1)


def splitting(u0, resolvent):
    u = u0
    for k in itertools.count():
        w = resolvent(u, k)
        yield w
        u = (u0 + (k + 1) * (shrink(w - ALPHA * B(w)) + ALPHA * B(w))) / (k + 2)


def inner_loop(xi, k):
    F = lambda z: z + ALPHA * B(z) - xi
    smooth = 1 + ALPHA * L
    alpha = (np.sqrt(smooth**2 + 1) + 1) / smooth**2
    tolerance = (1 + np.linalg.norm(B(START)) / L) / ((k + 1) ** 2 * (k + 2))
    return next(z for z in sm_eag(xi, F, alpha, 1) if np.linalg.norm(F(z)) <= tolerance)


def dual_ohm(y):
    previous = y
    for k in range(HORIZON):
        yield y
        y, previous = y + (HORIZON - k - 1) / (HORIZON - k) * (J(y) - previous), J(y)
    yield y


def dual_feg(x):
    u = 0
    for k in range(HORIZON):
        yield x
        r, half = (HORIZON - k - 1) / (HORIZON - k), x - ALPHA * u - ALPHA * B(x)
        x, u = half - r * ALPHA * (B(half) - B(x)), r * u - B(half) / (HORIZON - k)
    yield x


def iterate(update):
    def path(z):
        while True:
            yield z
            z = update(z)

    return path


eg = iterate(lambda z: shrink(z - ALPHA * B(shrink(z - ALPHA * B(z)))))


def fbf_update(z):
    y = shrink(z - ALPHA * B(z))
    return y - ALPHA * (B(y) - B(z))


def full_resolvent(u):
    z = u
    for _ in range(200):  # a contraction, since αL < 1
        z = shrink(u - ALPHA * B(z))
    return z


def og(z):
    previous = z
    while True:
        yield z
        z, previous = shrink(z - ALPHA * B(z) - ALPHA * (B(z) - B(previous))), z


def agm(x, a=4):
    y = x
    for k in itertools.count():
        yield x
        new = shrink(y - ALPHA * B(y))
        x, y = new, new + ((k + a - 1) / a - 1) / ((k + a) / a) * (new - x)


def golden_ratio(z, phi=1.5):
    average, alpha, theta = z, ALPHA, 1
    while True:
        yield z
        average = ((phi - 1) * z + average) / phi
        new = shrink(average - alpha * B(z), alpha)
        ratio = np.sum((new - z) ** 2) / np.sum((B(new) - B(z)) ** 2)
        step = min((1 / phi + 1 / phi**2) * alpha, phi * theta * ratio / (4 * alpha))
        z, alpha, theta = new, step, phi * step / alpha


def dual_extrapolation(center):
    s = 0
    for k in itertools.count():
        u = shrink(center + ALPHA * s, k * ALPHA)
        z = shrink(u - ALPHA * B(u))
        s = s - B(z)
        yield z


def averaged(path):
    return lambda z: (x / k for k, x in enumerate(itertools.accumulate(path(z)), 1))


SMOOTH = [
    (ax.eag(ALPHA), eag),
    (ax.eag_v(ALPHA), eag_v),
    (ax.feg(ALPHA), feg),
    (ax.aps(ALPHA), aps),
    (ax.fast_ogda(ALPHA, momentum=3.5), fast_ogda),
    (ax.fast_km(ALPHA, momentum=3.5), fast_km),
    (ax.sm_eag(ALPHA), sm_eag),
    (ax.ohm(ALPHA), halpern),
    (ax.oc_halpern(ALPHA), lambda w: halpern(w, 1 + 2 * ALPHA * MU)),
    (ax.adaptive_anchoring(ALPHA), adaptive_anchoring),
    (ax.dual_ohm(ALPHA, horizon=HORIZON), dual_ohm),
    (ax.dual_feg(ALPHA, horizon=HORIZON), dual_feg),
    (ax.ppm(ALPHA), iterate(J)),
]
COMPOSITE = [
    (ax.feg(ALPHA, comonotonicity=RHO), composite_feg),
    (ax.aps(ALPHA), lambda z: aps(z, shrink)),
    (ax.arg(ALPHA), arg),
    (ax.ohm_drs(ALPHA), lambda u: splitting(u, lambda u, _: J(u))),
    (ax.apg(ALPHA), lambda xi: splitting(xi, inner_loop)),
    (ax.gda(ALPHA), iterate(lambda z: shrink(z - ALPHA * B(z)))),
    (ax.eg(ALPHA), eg),
    (ax.fbf(ALPHA), iterate(fbf_update)),
    (ax.og(ALPHA), og),
    (ax.ppm(ALPHA), iterate(full_resolvent)),
    (ax.agm(ALPHA, 4), agm),
    (ax.golden_ratio(ALPHA), golden_ratio),
    (ax.mirror_prox(ALPHA), averaged(eg)),
    (ax.dual_extrapolation(ALPHA), averaged(dual_extrapolation)),
]


def check(method, path, prox):
    problem, record = nonlinear_problem(prox=prox), ("z", "residual")
    trace = ax.run(method, problem, START, num_steps=STEPS, record=record)
    expected = np.array(list(itertools.islice(path(START), STEPS + 1)))
    np.testing.assert_allclose(trace.z, expected, rtol=0, atol=1e-11)
    return trace, expected[-1]


@pytest.mark.parametrize(("method", "path"), SMOOTH, ids=[m.name for m, _ in SMOOTH])
def test_smooth(method, path):
    trace, z = check(method, path, None)
    assert trace.residual[-1] == pytest.approx(np.linalg.norm(B(z)))


@pytest.mark.parametrize(
    ("method", "path"), COMPOSITE, ids=[m.name for m, _ in COMPOSITE]
)
def test_composite(method, path):
    trace, z = check(method, path, ax.prox.l1(WEIGHT))
    alpha = float(trace.state.step_size)
    expected = np.linalg.norm(z - shrink(z - alpha * B(z), alpha)) / alpha
    assert trace.residual[-1] == pytest.approx(expected)
