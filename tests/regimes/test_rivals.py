import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxcredit as jc
from experiments.verdict_panels import square_root_series
from jaxcredit.regimes._rivals import rival_likelihoods


def test_rivals_reach_the_likelihoods_of_peers():
    series = square_root_series(np.random.default_rng(0), 166, 0.5, 0.03, 0.12)
    before, after, found = series[:-1], series[1:], rival_likelihoods(series)
    logs = sm.OLS(np.log(after), sm.add_constant(np.log(before))).fit()
    assert found["lognormal"][0] == pytest.approx(logs.llf - np.log(after).sum())
    powers = [
        sm.WLS(after, sm.add_constant(before), before ** (-2 * power)).fit().llf
        for power in np.arange(0, 2, 0.01)
    ]
    assert found["volatility a power of the level"][0] == pytest.approx(max(powers), abs=0.01)
    kept = np.exp(-0.5 / 12)
    unit = 0.12**2 * (1 - kept) / (4 * 0.5)
    at_truth = stats.ncx2.logpdf(after, 4 * 0.5 * 0.03 / 0.12**2, before * kept / unit, scale=unit).sum()
    # Twice the gain over the true parameters is about χ²(3).
    assert 0 < 2 * (found["square-root process"][0] - at_truth) < stats.chi2.ppf(0.999, 3)
    assert rival_likelihoods(series - series.mean()) == {}
    assert list(rival_likelihoods(series - series.min())) == ["volatility linear in the level"]


@pytest.mark.filterwarnings("ignore::jaxcredit.EstimationWarning")
def test_a_square_root_process_is_not_taken_for_two_regimes():
    random = np.random.default_rng(0)
    fits = jc.regimes.fit(
        pd.DataFrame({n: square_root_series(random, 166, 0.5, 0.03, 0.15) for n in range(12)})
    )
    fits = [fits[name] for name in fits if fits.converged[name]]
    fooled = [fit for fit in fits if fit.bic < fit.rivals["constant volatility"]]
    assert sum(fit.bic < fit.one_regime_bic for fit in fits) <= 1
    assert len(fooled) >= 4
    assert "A single regime has the lower BIC" in fooled[0].summary()


def test_a_negative_mean_of_a_positive_series_is_pointed_out():
    """Both regimes fall towards −1, but the series ends while it is still positive."""
    random, values = np.random.default_rng(0), [100.0]
    for period in range(165):
        values.append(-1 + 0.985 * (values[-1] + 1) + random.normal(0, 0.002 if period // 30 % 2 else 0.02))
    assert min(values) > 0
    assert "reverts to a negative mean" in jc.regimes.fit(pd.Series(values)).summary()
