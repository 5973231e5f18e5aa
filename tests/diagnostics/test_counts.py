import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxcredit as jc
from jaxcredit import diagnostics

MODEL = jc.HierarchicalIntensity([], jc.Shock(), link="exp")


@pytest.fixture(scope="module")
def alike():
    """Obligors that are all alike, so that counts are mixtures of binomials."""
    truth = MODEL.with_params(pd.Series([-4.0, 0.5, -4.0], MODEL.names))
    return jc.simulate_panel(truth, obligors=800, periods=150, seed=0)


@pytest.fixture(scope="module")
def fits(alike):
    return jc.fit(MODEL, alike), jc.fit(jc.Intensity(), alike)


def binomial_log_pmfs(fits, panel, counts):
    at_risk = panel.to_frame().groupby("period").size().to_numpy()[:, None]
    (own, arrival), impact = (
        -np.expm1(-np.exp(fits[0].params[:2]) / 12),
        special.expit(fits[0].params.iloc[2]),
    )
    states = [stats.binom.logpmf(counts, at_risk, p) for p in (own, 1 - (1 - own) * (1 - impact))]
    standard = stats.binom.logpmf(counts, at_risk, -np.expm1(-np.exp(fits[1].params.iloc[0]) / 12))
    return np.logaddexp(np.log1p(-arrival) + states[0], np.log(arrival) + states[1]), standard


def test_distributions_scores_and_distances(alike, fits):
    shocks, standard = (diagnostics.count_forecast(fit, alike) for fit in fits)
    log_p, log_q = binomial_log_pmfs(fits, alike, np.arange(200))
    assert_allclose(shocks.pmf, np.exp(log_p[:, : shocks.pmf.shape[1]]), rtol=1e-9)
    assert_allclose(standard.log_score, log_q[np.arange(150), standard.observed], rtol=1e-9)
    assert_allclose(
        diagnostics.kullback_leibler(shocks, standard), (np.exp(log_p) * (log_p - log_q)).sum(1), rtol=1e-8
    )


def test_a_count_rarer_than_floats_reach_still_has_a_score(alike, fits):
    frame = alike.between(last="1980-02").to_frame()
    frame.loc[(frame["period"] == "1980-02") & (frame.index % 5 > 0), "event"] = 1
    crash = jc.Panel.from_frame(frame)
    forecast = diagnostics.count_forecast(fits[1], crash)
    expected = binomial_log_pmfs(fits, crash, forecast.observed.to_numpy()[:, None])[1][:, 0]
    assert expected[1] < -1000
    assert_allclose(forecast.log_score, expected, rtol=1e-9)


def test_signatures(alike, fits):
    forecast = diagnostics.count_forecast(fits[0], alike)
    table = forecast.signature(by=pd.Series(-np.arange(150), alike.periods)).loc["top third"]
    assert_allclose(table["observed"], np.bincount(forecast.observed[:50], minlength=len(table)) / 50)
    assert_allclose(table["predicted"], forecast.pmf[:50].mean())


@pytest.mark.slow
def test_the_integral_test_passes_the_true_model_and_fails_one_without_shocks(alike, fits):
    population = jc.simulate_panel(
        jc.Intensity().with_params({"intercept": -50}), obligors=800, periods=150, seed=1
    )
    histories = (jc.simulate_events(fits[0].model, population, seed=seed) for seed in range(20))
    tests = [
        diagnostics.count_calibration(diagnostics.count_forecast(fits[0], each), seed=seed + 100)
        for seed, each in enumerate(histories)
    ]
    assert stats.kstest(np.concatenate([test.transforms for test in tests]), "uniform").pvalue > 0.001
    assert stats.kstest([test.dispersion_p_value for test in tests], "uniform").pvalue > 0.001
    assert (
        diagnostics.count_calibration(diagnostics.count_forecast(fits[1], alike), seed=0).dispersion_p_value
        < 1e-6
    )


def test_a_rolling_fit_forecasts_only_later_periods(alike):
    rolling = jc.fit_rolling(jc.Intensity(), alike, window=100)
    forecast = diagnostics.count_forecast(rolling, alike)
    expected = rolling.predict(alike).groupby("period")["pd"].sum()
    pd.testing.assert_series_equal(
        forecast.pmf @ forecast.pmf.columns.to_numpy(), expected, check_names=False, check_freq=False
    )
