import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcredit as jc
from jaxcredit.portfolio import basel_correlation, gaussian_quantile
from tests.portfolio.differences import central_differences

pytestmark = pytest.mark.usefixtures("x64")


def test_basels_figures_for_a_pd_of_one_percent():
    assert_allclose(basel_correlation([0.0, 0.01, 1.0]), [0.24, 0.192784, 0.12], atol=5e-7)
    assert gaussian_quantile([0.01], [1.0]) == pytest.approx(0.1403, abs=5e-5)


def test_the_quantile_inverts_vasiceks_distribution():
    share = float(gaussian_quantile([0.03, 0.03, 0.0, 1.0], [1.0, 3.0, 5.0, 7.0], 0.99, 0.3) - 7) / 4
    level = stats.norm.cdf((np.sqrt(0.7) * stats.norm.ppf(share) - stats.norm.ppf(0.03)) / np.sqrt(0.3))
    assert level == pytest.approx(0.99, abs=1e-12)


def test_slopes_equal_differences_beside_certain_outcomes():
    def quantile(pds):
        return gaussian_quantile(jax.numpy.append(pds, np.array([0.0, 1.0])), np.arange(1.0, 5))

    pds = np.array([0.002, 0.2])
    assert_allclose(jax.grad(quantile)(pds), central_differences(quantile, pds, 1e-7), rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0.1], [1.0], 0.99, 1.0), "correlation must be at least 0 and below 1"),
        (([0.1], [1.0], 0.99, [0.1, 0.2]), "correlation must have the shape"),
        (([0.1], [1.0], 99.9), "level must lie between"),
        (([3.0], [1.0]), "pds must be between 0 and 1"),
        (([0.1], [1.0, 2.0]), "losses must have the shape"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, message):
    with pytest.raises(jc.InputError, match=message):
        gaussian_quantile(*arguments)
