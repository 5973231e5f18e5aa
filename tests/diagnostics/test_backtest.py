"""The backtest of counts, and the histories that allow for estimation."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import jaxcredit as jc
from experiments.verdict_panels import Cell, simulate
from jaxcredit.diagnostics import backtest, clustering, rescale
from jaxcredit.diagnostics._histories import _windows_within, forecast_quickly, simulate_histories
from jaxcredit.diagnostics._tally import Distributions, Tally
from jaxcredit.intensity._quick._expansion import Expansion

YEARLY = Cell("year", 20, 300, 0.05, False, 0.1, 5)
MODEL = jc.Intensity(["firm", "macro"])


def panel_of(cell, seed, fault=None):
    frame = simulate(cell, np.random.default_rng(seed), fault)
    return jc.Panel.from_frame(frame, frequency=cell.frequency, event_date="date" if cell.dated else None)


def rolled(panel, model=MODEL, window=5, **options):
    with warnings.catch_warnings(action="ignore", category=jc.EstimationWarning):
        return jc.fit_rolling(model, panel, window, **options)


@pytest.fixture(scope="module")
def yearly():
    return panel_of(YEARLY, 0)


def test_quantiles_and_textbook_tests_equal_scipy_and_statsmodels(yearly):
    rolling = rolled(yearly)
    result = backtest(rolling, yearly)
    table, tests = result.by_period, result.tests
    chances = []
    for period, rows in rolling.predict(yearly).groupby("period"):
        exact = stats.poisson_binom(rows["pd"].to_numpy())
        own, below = table.loc[period], exact.cdf(np.arange(150))
        assert list(own[["quantile_95", "quantile_99"]]) == list(np.searchsorted(below, [0.95, 0.99]))
        middle = exact.cdf(own["observed"]) - exact.pmf(own["observed"]) / 2
        assert own["score"] == pytest.approx(stats.norm.ppf(middle), abs=1e-6)
        chances.append(exact.sf(own["quantile_95"]))
    beyond = int((table["observed"] > table["quantile_95"]).sum())
    assert tests.at["beyond_95", "statistic"] == beyond
    assert tests.at["beyond_95", "expected"] == pytest.approx(sum(chances))
    assert tests.at["beyond_95", "p_value"] == pytest.approx(
        stats.binomtest(beyond, 15, 0.05, "greater").pvalue
    )
    assert tests.at["dispersion", "p_value"] == pytest.approx(stats.chi2.sf((table["score"] ** 2).sum(), 15))
    assert_allclose(
        tests.loc["ljung_box", ["statistic", "p_value"]].astype(float),
        acorr_ljungbox(table["score"], 1).iloc[0],
    )


def test_two_moments_give_nearly_the_exact_tails():
    pds = np.random.default_rng(0).beta(0.5, 4, 200)
    counts = np.arange(45.0)[None]
    tally = Tally.from_moments(counts, counts * 0 + pds.sum(), counts * 0 + pds @ (1 - pds))
    assert_allclose(tally.above[0], stats.poisson_binom(pds).sf(counts[0]), atol=2e-3)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (MODEL, {}),
        (jc.Intensity(["firm", "macro"], "softplus"), {"expanding": True}),
        (jc.Intensity(["firm", "macro"], ridge=30), {"step": 3}),
    ],
)
def test_quick_refits_follow_full_ones_on_the_same_events(yearly, model, options):
    """Their difference is a small part of the error that estimation itself makes."""
    rolling, truth, places = rolled(yearly, model, **options), jc.fit(model, yearly), np.arange(5, 20)
    random = np.random.default_rng(1)
    full = simulate_histories(rolling, yearly, places, 5, "full", random)
    windows, expansion = _windows_within(rolling, yearly), Expansion.of(truth, yearly)
    quick = forecast_quickly(rolling, truth, yearly, windows, places, expansion, full.events, random)
    true_mean = Distributions.of(truth, yearly).tally().mean[:, places]
    assert_array_equal(quick.tally.counts, full.tally.counts)
    assert np.std(np.log(quick.tally.mean / full.tally.mean)) < 0.1 * np.std(
        np.log(full.tally.mean / true_mean)
    )


@pytest.mark.slow
def test_a_noisy_estimate_is_not_a_rejected_specification():
    """As given, about two in five of these right models fail. At 5%, four or more of 16 has a chance of 0.7%."""
    results = [backtest(rolled(panel := panel_of(YEARLY, seed)), panel, histories=99) for seed in range(16)]
    noisy = [one for one in results if one.as_given_p_value <= 0.05 and not one.rejected]
    assert sum(one.rejected for one in results) <= 3 <= len(noisy)
    assert "noise in the estimates can explain that" in noisy[0].verdict


@pytest.mark.slow
def test_the_clustering_verdict_allows_for_estimation_beside_the_papers():
    panels = [panel_of(YEARLY, seed) for seed in range(12)]
    results = [clustering(rescale(rolled(one), one), simulations=99, histories=39) for one in panels]
    noisy = [one for one in results if one.as_given_p_value <= 0.05 and not one.clustered]
    assert sum(one.clustered for one in results) <= 2 <= len(noisy)
    assert "the specification is not rejected" in noisy[0].verdict
    given = clustering(noisy[0].rescaled, simulations=99, refit="none")
    assert given.clustered
    assert given.p_value == noisy[0].as_given_p_value
    assert "Noise in the estimates may be the cause" in given.verdict


def test_persistent_frailty_is_rejected_for_its_dependence_over_time():
    panel = panel_of(Cell("quarter", 20, 500, 0.1, False, 0.0, 0), 0, "frailty")
    result = backtest(jc.fit(MODEL, panel), panel)
    assert result.tests.at["persistence", "refitted_p_value"] <= 0.05
    assert "The model is rejected" in result.verdict
    assert "p ≤ 0.005" in result.verdict


@pytest.mark.slow
@pytest.mark.parametrize("dated", [False, True])
def test_exits_do_not_spoil_the_level(dated):
    """Two in five leave each year, so the wrong exposure would be off by six standard deviations."""
    panel = panel_of(Cell("year", 8, 2000, 0.08, dated, 0.5, 4), 0)
    sources = [rescale("intensity", panel, kind="intensity"), rescale(jc.fit(MODEL, panel), panel)]
    for rescaled in sources:
        assert clustering(rescaled, [200], simulations=19, refit="none").level_p_value > 0.01
    frame = panel.to_frame()
    halved = rescale(frame[["obligor", "period"]].assign(intensity=frame["intensity"] / 2), panel)
    assert "under-predicts" in clustering(halved, [200], simulations=19).verdict
    if dated:
        continuous = jc.fit(jc.Intensity(["firm", "macro"], timing="continuous"), panel)
        expected = backtest(continuous, panel, refit="none").by_period["expected"].sum()
        assert expected == pytest.approx(panel.n_defaults, rel=0.02)


def test_a_fit_on_other_rows_brings_its_own_errors(yearly):
    early, late = yearly.between(last=2002), yearly.between(2003)
    small = jc.fit(jc.Intensity(["firm"]), early)
    histories = simulate_histories(small, late, np.arange(17), 999, "quick", np.random.default_rng(0))
    # The level of a fit to n defaults has a relative error of 1/√n.
    assert np.log(histories.tally.mean.sum(1)).std() == pytest.approx(early.n_defaults**-0.5, rel=0.15)
    assert "does not hold the rows" in backtest(rolled(yearly), late).not_refitted


def test_counts_get_the_same_backtest_as_their_rows():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"year": np.arange(2000, 2012), "obligors": 200, "defaults": random.binomial(200, 0.05, 12)}
    )
    counts = jc.Panel.from_counts(frame, period="year", obligors="obligors", defaults="defaults")
    result = backtest(rolled(counts, jc.Intensity(), 4), counts)
    assert not result.not_refitted
    assert_allclose(result.by_period["expected"], frame["defaults"].rolling(4).mean()[3:-1], rtol=1e-6)


def test_too_little_data_is_marked_as_not_run(yearly):
    short = yearly.between(last=2007)
    result = backtest(rolled(short), short)
    assert result.tests.at["persistence", "not_run"] == "needs 8 periods, and has 3"
    assert np.isnan(result.tests.at["persistence", "refitted_p_value"])
    few = jc.Panel.from_frame(
        pd.DataFrame({"obligor": range(40), "period": 2000, "event": [1] + [0] * 39}), frequency="year"
    )
    result = backtest(jc.fit(jc.Intensity(), few), few)
    assert result.rejected is None
    assert result.verdict == "The counts cannot be tested: each test needs 5 defaults, expected or observed."


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"histories": 9}, "no p-value can reach"),
        ({"refit": "fast"}, "refit"),
        ({"significance": 5}, "between 0"),
    ],
)
def test_bad_options_are_refused(yearly, options, message):
    with pytest.raises(jc.InputError, match=message):
        backtest(jc.fit(MODEL, yearly), yearly, **options)
