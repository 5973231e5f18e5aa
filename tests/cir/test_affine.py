import equinox as eqx
import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import optimize, stats

import jaxcredit as jc
from jaxcredit.cir import CIR, AffineIntensity

pytestmark = pytest.mark.usefixtures("x64")

COMMON, SPECIFIC = CIR([0.3, 0.8], [0.04, 0.02], [0.3, 0.1]), CIR([0.2, 0.5, 1.0], 0.02, 0.15)
LOADINGS = np.array([[1.0, 0.5], [2.0, 0.0], [0.3, 1.5]])
YEARS = np.arange(1.0, 11)


def three(**changes):
    return AffineIntensity(COMMON, LOADINGS, SPECIFIC, **{"constant": 0.02, "a": 0.05, "b": 4.0} | changes)


@pytest.mark.slow
def test_survival_and_correlation_follow_from_the_factors_transforms():
    model = three(common_start=[0.01, 0.05], specific_start=0.03)
    own = SPECIFIC.survival(0.03, 5) * np.exp(-0.1) * (9 / 4) ** 0.05
    single = own * COMMON.survival([0.01, 0.05], 5, LOADINGS).prod(1)
    pairs = np.outer(own, own) * COMMON.survival([0.01, 0.05], 5, LOADINGS[:, None] + LOADINGS).prod(2)
    spread = np.sqrt(single * (1 - single))
    expected = (pairs - np.outer(single, single)) / np.outer(spread, spread)
    np.testing.assert_allclose(model.survival(5), single, rtol=1e-13)
    np.testing.assert_allclose(model.joint_survival(5, [[1, 1, 0], [0, 0, 2]]), [pairs[0, 1], pairs[2, 2]])
    np.testing.assert_allclose(model.default_correlation(5, within_class=True), expected, rtol=1e-11)
    np.testing.assert_allclose(model.default_correlation(5), np.where(np.eye(3), 1, expected), rtol=1e-11)


@pytest.mark.slow
def test_correlation_has_the_gradient_of_finite_differences():
    flat, rebuild = ravel_pytree(three(centred=True, constant=0.1))

    @jax.jit
    def correlation(at):
        return rebuild(at).default_correlation(5.0)[0, 1]

    steps = 1e-6 * np.eye(len(flat))
    flat = flat + 1e-3
    expected = [(correlation(flat + step) - correlation(flat - step)) / 2e-6 for step in steps]
    np.testing.assert_allclose(jax.jit(jax.grad(correlation))(flat), expected, rtol=1e-6, atol=1e-9)


def test_correlation_is_finite_at_extreme_horizons_and_zero_without_a_shared_factor():
    horizons = np.array([1e-3, 1e4])
    assert np.isfinite(three().default_correlation(horizons)).all()
    apart = AffineIntensity(COMMON, [[1, 0], [0, 1], [0, 0]], SPECIFIC)
    np.testing.assert_allclose(apart.default_correlation(horizons), [np.eye(3)] * 2, atol=1e-13)


@pytest.mark.slow
def test_simulated_default_times_agree_with_the_closed_forms():
    model, paths = three(), 20_000
    simulated = model.simulate(jax.random.key(0), 5, paths, steps=10)
    assert not simulated.negative.any()
    for horizon in (1.1, 5):
        defaulted = np.asarray(simulated.times <= horizon, float)
        assert (
            abs(defaulted.mean(0) - model.default_probability(horizon)) < 3.5 * stats.sem(defaulted)
        ).all()
        batches = np.array([np.corrcoef(batch.T) for batch in np.split(defaulted, 40)])
        miss = abs(np.corrcoef(defaulted.T) - model.default_correlation(horizon))
        assert (miss <= 3.5 * stats.sem(batches) + 1e-12).all()
    assert model.default_correlation(5)[0, 1] > 10 * stats.sem(batches)[0, 1]
    none = np.isinf(simulated.times).all(1)
    assert abs(none.mean() - model.joint_survival(5)) < 3.5 * stats.sem(none)

    sinking = three(constant=[0.02, -0.01, 0.02]).simulate(jax.random.key(0), 5, paths, steps=10)
    assert sinking.negative.any(0).tolist() == [False, True, False]


def test_the_lowest_intensity_says_when_it_can_be_negative():
    np.testing.assert_allclose(three(a=[0.05, 0.1, -1]).lowest_intensity, [0.0075, -0.005, 0.02])
    np.testing.assert_allclose(three(a=0, centred=True).lowest_intensity, [-0.03, -0.06, -0.022])
    assert AffineIntensity(COMMON, [[1, -0.1]], constant=5).lowest_intensity == -np.inf


def test_a_negative_pd_or_an_explosion_gives_no_correlation():
    undefined = np.isnan(three(constant=[0.02, -1, 0.02]).default_correlation(5))
    assert undefined.tolist() == [[False, True, False], [True] * 3, [False, True, False]]
    exploding = AffineIntensity(COMMON, [[-3, 0], [1, 0], [1, 0]], constant=9)
    assert COMMON.explosion_horizon(-6)[0] < 5 < COMMON.explosion_horizon(-3)[0]
    assert np.isnan(exploding.default_correlation(5, within_class=True)[0, 0])


def test_the_constant_is_calibrated_to_each_target():
    model = three(centred=True).with_default_probability([0.01, 0.2, 0.5], [1, 5, 10])
    np.testing.assert_allclose(np.diag(model.default_probability([1, 5, 10])), [0.01, 0.2, 0.5], rtol=1e-12)


@pytest.mark.slow
def test_the_adjustment_is_recovered_from_its_own_curve():
    a, b = [0.02, 0.5, -0.3], [1.3, 41.865, 10.0]
    fit = three().fit_adjustment(three(a=a, b=b).default_probability(YEARS))
    assert fit.status.tolist() == ["converged"] * 3
    np.testing.assert_allclose([fit.model.a, fit.model.b], [a, b], rtol=1e-7)


@pytest.fixture
def noisy_curve():
    exact = np.asarray(three(a=0.1, b=3).default_probability(YEARS))
    return exact * (1 + 0.004 * np.random.default_rng(0).standard_normal(exact.shape))


def test_the_adjustment_equals_scipys_least_squares(noisy_curve):
    fit, unadjusted = three().fit_adjustment(noisy_curve), np.asarray(three(a=0).survival(YEARS))

    def rates(survival):
        return 1 - survival / np.append(1, survival[:-1])

    def residuals(x, column):
        return rates(unadjusted[:, column] * (1 + YEARS / x[1]) ** x[0]) - rates(1 - noisy_curve[:, column])

    for column in range(3):
        theirs = optimize.least_squares(
            residuals, [0.1, 3], args=[column], xtol=1e-15, ftol=1e-15, gtol=1e-15
        )
        np.testing.assert_allclose([fit.model.a[column], fit.model.b[column]], theirs.x, rtol=1e-5)


def test_the_adjustment_is_differentiable_in_the_curve(noisy_curve):
    def fitted(scale):
        model = three().fit_adjustment(scale * noisy_curve).model
        return model.a[0] + model.b[1]

    np.testing.assert_allclose(jax.grad(fitted)(1.0), (fitted(1 + 1e-6) - fitted(1 - 1e-6)) / 2e-6, rtol=1e-3)


def test_a_constant_or_needless_adjustment_is_marked_and_still_fits():
    curve = three(a=0, constant=[0.01, 0.02, 0.03]).default_probability(YEARS)
    fit = three().fit_adjustment(curve)
    assert fit.status.tolist() == ["at_bound"] * 3
    np.testing.assert_allclose(fit.model.default_probability(YEARS), curve, rtol=1e-5)


def test_an_impossible_curve_fails_only_its_own_obligor_under_jit(noisy_curve):
    noisy_curve[4, 1] = 0.001
    with pytest.raises(jc.InputError, match="rise of the cumulative curve"):
        three().fit_adjustment(noisy_curve)
    fit = eqx.filter_jit(AffineIntensity.fit_adjustment)(three(), noisy_curve)
    assert fit.status.tolist() == ["converged", "invalid_input", "converged"]
    assert fit.converged.tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: AffineIntensity(COMMON, [1.0, 2.0]), "a row for each obligor"),
        (lambda: AffineIntensity(COMMON, np.ones((2, 3))), "common needs one value or 3"),
        (lambda: AffineIntensity([COMMON], LOADINGS), "one CIR"),
        (lambda: three(b=0), "b must be a finite number above 0"),
        (lambda: three().with_default_probability(1.5, 1), "pd must be a probability"),
        (lambda: three().joint_survival(1, [1, 1]), "each of 3 rows"),
        (lambda: three().fit_adjustment(np.zeros((3, 10))), "3 columns"),
        (lambda: three().simulate(jax.random.key(0), 1, 10**9), "above the limit"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()
