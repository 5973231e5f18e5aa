import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxcredit as jc
from experiments.baskets import EXHIBIT_13, exhibit_13
from jaxcredit.portfolio import FactorIntensity, mixture, poisson_lognormal
from tests.portfolio.differences import central_differences
from tests.portfolio.enumeration import outcomes

pytestmark = pytest.mark.usefixtures("x64")

UNLIKE = np.array([[0.08, 0.2, 0.12, 0.3], [0.012, 0.03, 0.02, 0.035], [0.7, -0.3, 0.5, 1.0]])


def test_exhibit_13():
    assert np.abs(exhibit_13() - EXHIBIT_13).max() < 1.5e-6


def test_unlike_obligors_equal_integrated_enumeration():
    mean, volatility, loading = UNLIKE * [[2], [2], [1]]

    def given(factor):
        survival = np.exp(-mean - volatility * loading * factor + volatility**2 * (1 - loading**2) / 2)
        return outcomes(1 - survival)[1] * stats.norm.pdf(factor)

    defaults, probability = outcomes(mean)[0], integrate.quad_vec(given, -8, 8, epsabs=1e-13)[0]
    model, losses = FactorIntensity(*UNLIKE), np.array([1, 4, 2, 2])
    assert_allclose(model.count_distribution(2.0).pmf, np.bincount(defaults.sum(1), probability), rtol=1e-10)
    found = model.loss_distribution(losses, 2.0, unit=1.0, points=10)
    assert_allclose(found.pmf, np.bincount(defaults @ losses, probability), rtol=1e-10)


def test_regimes_mix_and_differentiate():
    @jax.jit
    def two_or_more(parameters, calm=0.7):
        regimes = FactorIntensity(parameters[0][None] * np.array([[1.0], [3.0]]), *parameters[1:, None])
        return mixture(regimes.count_distribution(), [calm, 1 - calm]).tail(2)

    each = [FactorIntensity(UNLIKE[0] * times, *UNLIKE[1:]).count_distribution().tail(2) for times in (1, 3)]
    assert_allclose(two_or_more(UNLIKE), 0.7 * each[0] + 0.3 * each[1], rtol=1e-12)
    assert_allclose(jax.grad(two_or_more)(UNLIKE), central_differences(two_or_more, UNLIKE), rtol=1e-5)


def test_a_negative_conditional_intensity_gives_no_negative_probability():
    counts = FactorIntensity(np.full(4, 0.001), 0.01, 0.9).count_distribution()
    assert counts.pmf.min() > 0
    assert_allclose(counts.pmf.sum(), 1, rtol=1e-14)


@pytest.mark.parametrize("correlation", [0.0, 0.05, 0.9])
def test_poisson_lognormal_equals_quadrature(correlation):
    mean, covariance = np.full(106, 0.05), 0.06**2 * (correlation + (1 - correlation) * np.eye(106))
    variance = np.log1p(covariance.sum() / mean.sum() ** 2)
    aggregate = stats.lognorm(variance**0.5, scale=mean.sum() * np.exp(-variance / 2))
    assert_allclose(aggregate.stats(), (mean.sum(), covariance.sum()))

    def integral(given):
        terms = lambda z: given(aggregate.median() * np.exp(variance**0.5 * z)) * stats.norm.pdf(z)  # noqa: E731
        return integrate.quad(terms, -10, 10, epsabs=0, epsrel=1e-10)[0]

    counts = poisson_lognormal(mean, covariance)
    assert_allclose(counts.pmf[3], integral(lambda rate: stats.poisson.pmf(3, rate)), rtol=1e-9)
    assert_allclose(counts.tail(11), integral(lambda rate: stats.poisson.sf(10, rate)), rtol=1e-9)


def test_poisson_lognormal_differentiates():
    tail = jax.jit(lambda x: poisson_lognormal(x[:1], x[1:, None], max_count=12).tail(11))
    at = np.array([5.0, 9.0])
    assert_allclose(jax.grad(tail)(at), central_differences(tail, at), rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FactorIntensity([0.1], 0.1, 38).count_distribution(), "loading must .* not 38"),
        (
            lambda: FactorIntensity([-0.1], 0.1, 0.3).count_distribution(),
            r"mean must .* not -0.1 at index \[0\]",
        ),
        (lambda: FactorIntensity(0.1, 0.1, 0.3).count_distribution(), "axis of obligors"),
        (lambda: FactorIntensity([0.1] * 2, [0.1] * 3, 0.3).count_distribution(), "do not broadcast"),
        (lambda: poisson_lognormal([0.1], [[-1.0]]), "variance of 0 or more"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()
