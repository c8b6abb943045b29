"""The calls that take a method and a problem: defaults, batches, ranges and errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import anchorjax as ax
from anchorjax import theory

SMOOTH = ax.inclusion(jnp.tanh, lipschitz=2, strong_monotonicity=0.5)
CONSTRAINED = ax.inclusion(jnp.tanh, lipschitz=2, prox=ax.prox.nonnegative())
MAPPING = ax.fixed_point(jnp.cos)


def bound(method, problem=SMOOTH, **ends):
    return theory.bound(method, problem, 3, **(ends or {"distance": 1}))


def merging(method, other, problem=SMOOTH):
    return theory.squared_merging_bound(method, other, problem, 3, distance=1)


def test_axes_come_in_the_drivers_order():
    rng = np.random.default_rng(0)
    alpha, L = np.array([0.1, 0.2]), np.array([1.0, 2, 7])
    starts = rng.standard_normal((4, 2, 5))  # [start, step size, coordinate]
    method = ax.feg(ax.over("step_size", alpha))
    problem = ax.inclusion(jnp.tanh, lipschitz=ax.over("lipschitz", L))
    z0 = ax.over("start", ax.over("step_size", starts))
    trace = ax.run(method, problem, z0, num_steps=5)
    proven = jax.jit(theory.bound)(
        method, problem, trace.steps, z0=z0, solution=np.zeros(5)
    )

    assert proven.shape == trace.residual.shape == (2, 3, 4, 6)
    distance = np.linalg.norm(starts, axis=-1).T
    expected = np.stack([2 * distance / (alpha[:, None] * 5)] * 3, axis=1)
    expected[1, 2] = np.nan  # αL = 1.4
    np.testing.assert_allclose(np.asarray(proven)[..., -1], expected)
    assert np.isposinf(np.asarray(proven)[0, ..., 0]).all()


def test_precision_follows_the_start_and_a_rounded_end_of_the_range_counts():
    lipschitz = np.float32(3)
    problem = ax.inclusion(jnp.tanh, lipschitz=lipschitz)
    method = ax.feg(1 / lipschitz)  # above 1/3 in float64
    ends = {"z0": np.float32([3, 4]), "solution": [0, 0]}
    single = jax.jit(theory.bound)(method, problem, 10**9, **ends)
    assert single.dtype == np.float32
    np.testing.assert_allclose([single * 1e9, bound(method, problem)], [30, 2], 1e-6)


def test_a_matrix_free_problem_learns_its_constant_from_the_start():
    problem, z0 = ax.bilinear(lambda y: 4 * y), (1.0, 0.0)
    proven = jax.jit(theory.step_size_range)(ax.eg(), problem, z0=z0)
    assert 0.24 < proven.upper <= 0.25


def test_a_dual_method_is_promised_only_its_last_iterate():
    both = jax.jit(theory.bound)
    feg = both(ax.dual_feg(horizon=4), SMOOTH, np.arange(6), distance=1)
    ohm = both(ax.dual_ohm(horizon=4), MAPPING, np.arange(6), distance=1)
    np.testing.assert_allclose(feg, [np.inf] * 4 + [1] * 2)
    np.testing.assert_allclose(ohm, [np.inf] * 3 + [0.5] * 3)


def test_two_forward_methods_are_compared_through_ohm():
    feg, eag, ohm = ax.feg(0.04), ax.eag(0.04), ax.ohm(0.04)
    legs = np.sqrt([merging(feg, ohm), merging(ohm, eag)])
    np.testing.assert_allclose(merging(feg, eag), legs.sum() ** 2)


def test_sm_eag_without_strong_monotonicity_merges_as_feg_does():
    plain = ax.sm_eag(0.3, strong_monotonicity=0)
    np.testing.assert_allclose(*(merging(m, ax.ohm(0.3)) for m in (plain, ax.feg(0.3))))


def test_a_bound_is_differentiable_in_the_step_size():
    slope = jax.jit(jax.grad(lambda alpha: bound(ax.feg(alpha))))(0.25)
    np.testing.assert_allclose(slope, -2 / (3 * 0.25**2))


def test_every_default_step_size_is_in_its_range():
    names = """adaptive_anchoring agm apg aps arg dual_extrapolation eag eag_v eg fbf
        feg fast_km fast_ogda gda golden_ratio mirror_prox oc_halpern og ohm ohm_drs ppm
        sm_eag"""
    methods = [getattr(ax, name)() for name in names.split()]
    methods += [ax.dual_feg(horizon=3), ax.dual_ohm(horizon=3)]
    problem = ax.affine([[0.5, 2], [-2, 0.5]], lipschitz=2.1, strong_monotonicity=0.5)

    @jax.jit
    def covered(problem):
        steps = [method.init(problem, jnp.ones(2)).step_size for method in methods]
        ranges = [theory.step_size_range(method, problem) for method in methods]
        return [r.contains(alpha) for r, alpha in zip(ranges, steps, strict=True)]

    assert all(covered(problem))


@pytest.mark.parametrize(
    ("make", "matrix", "beyond"),
    [
        (ax.gda, [[0.6, 0.8], [-0.8, 0.6]], 1.02),
        (ax.eg, [[0, 1], [-1, 0]], 1.02),
        (ax.fbf, [[0, 1], [-1, 0]], 1.02),
        (ax.og, [[0, 1], [-1, 0]], 1.2),  # on a rotation it survives up to 1/√3
        (ax.fast_ogda, [[0, 1], [-1, 0]], 1.2),  # likewise
    ],
)
def test_a_baseline_converges_inside_its_range_and_not_beyond(make, matrix, beyond):
    problem = ax.affine(matrix, lipschitz=1, strong_monotonicity=matrix[0][0])
    _, upper = theory.step_size_range(make(), problem)
    method = make(ax.over("step_size", float(upper) * np.array([0.98, beyond])))
    trace = ax.run(method, problem, [1, 0], num_steps=1000, every=1000)
    inside, outside = np.asarray(trace.residual)[:, -1]
    assert inside < 1e-3 and outside > 1e3


def test_ranges_batch():
    method = ax.feg(comonotonicity=ax.over("rho", [-0.1, 0.1]))
    problem = ax.inclusion(jnp.tanh, lipschitz=ax.over("L", [1, 2, 4]))
    proven = jax.jit(theory.step_size_range)(method, problem)
    np.testing.assert_allclose(proven.lower, [[0.2] * 3, [0] * 3])
    np.testing.assert_allclose(proven.upper, [[1, 0.5, 0.25]] * 2)


def record(method, statistic, problem=SMOOTH):
    return ax.run(method, problem, [1, 2], num_steps=1, record={"x": statistic})


IMPOSTOR = ax.Method(*ax.gda(), name="feg")
REFUSED = {
    r"`step_size` is 0.6.*1/L, which here is \(0, 0.5\]": lambda: bound(ax.feg(0.6)),
    r"\(0.2, 0.5\]": lambda: bound(ax.feg(0.1, comonotonicity=-0.1)),
    r"APG\*'s rate.*\(0, 0.5\)": lambda: bound(ax.apg(0.5)),
    "Dual-FEG's rate": lambda: bound(ax.dual_feg(0.6, horizon=2)),
    "`horizon` is 2.5": lambda: bound(ax.dual_feg(horizon=2.5)),
    "only 0.5, so no bound": lambda: bound(ax.oc_halpern(strong_monotonicity=1)),
    "`method` is eg, .* no bound": lambda: bound(ax.eg()),
    r"`method` is restart\(feg\)": lambda: bound(ax.restart(ax.feg())),
    "`method` is feg, .* built-in": lambda: bound(IMPOSTOR),
    "would ignore the problem's `prox`": lambda: bound(ax.eag(), CONSTRAINED),
    "Pass `z0` as well": lambda: bound(ax.apg(), CONSTRAINED),
    "`lipschitz=`": lambda: bound(ax.feg(0.1), ax.inclusion(jnp.tanh)),
    "either `distance`, or": lambda: bound(ax.feg(), z0=1.0),
    "`distance` is -1": lambda: bound(ax.ohm(), distance=-1),
    "`solution` has the shapes": lambda: bound(ax.feg(), z0=[1, 2], solution=0),
    "`solution` has the shape .* matrix": lambda: bound(
        ax.feg(), ax.affine(np.eye(2)), z0=[1, 2], solution=[0]
    ),
    "the `step_size` 0.5 and 0.045": lambda: merging(ax.feg(), ax.eag()),
    r"FEG's merging.*\(0, 0.5\)": lambda: merging(ax.feg(), ax.ohm()),
    "`strong_monotonicity` 0.5 and 0": lambda: merging(ax.sm_eag(0.3), ax.ohm(0.3)),
    "`comonotonicity` is 0.1": lambda: merging(
        ax.feg(0.3, comonotonicity=0.1), ax.ohm(0.3)
    ),
    "own mapping": lambda: merging(ax.feg(), ax.ohm(), MAPPING),
    "feg and apg merge": lambda: merging(ax.feg(), ax.apg()),
    "`other` is dual_feg": lambda: merging(ax.feg(), ax.dual_feg(horizon=2)),
    "has a prox": lambda: theory.summability_bound(ax.feg(), CONSTRAINED, distance=1),
    "`momentum` is 1": lambda: theory.step_size_range(ax.agm(momentum=1), SMOOTH),
    "more than 2": lambda: theory.step_size_range(ax.fast_ogda(momentum=2), SMOOTH),
    "`momentum` is 1.5": lambda: bound(ax.fast_km(momentum=1.5)),
    "`method` is fast_ogda, .* no bound": lambda: bound(ax.fast_ogda()),
    "bound of aps .* 0.25/L": lambda: bound(ax.aps(0.15), CONSTRAINED),
    "the merging of aps": lambda: merging(ax.aps(0.01), ax.aps(0.01), CONSTRAINED),
    "either `distance` or `solution`": theory.lyapunov,
    "lyapunov, which is not": lambda: record(ax.eg(), theory.lyapunov(distance=1)),
    "summand would ignore": lambda: record(ax.feg(), theory.summand, CONSTRAINED),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_no_theorem_covers_is_refused(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


def test_wrong_types_are_named():
    with pytest.raises(TypeError, match="`method` is a function"):
        bound(ax.feg)
    with pytest.raises(TypeError, match="`problem` is a Instance"):
        bound(ax.feg(), ax.gallery.rotation())
    with pytest.raises(TypeError, match=r"`steps` is an ax\.over"):
        theory.ohm_residual(ax.over("k", [1, 2]), distance=1, step_size=1)
