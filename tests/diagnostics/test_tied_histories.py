"""The backtest allows for estimation in models with shocks or frailty, and in part for a trained module."""

import warnings

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxcredit as jc
from experiments.verdict_panels import Cell, simulate
from jaxcredit.diagnostics import backtest, clustering, rescale, validate_grades
from jaxcredit.diagnostics._histories import _windows_within, forecast_tied, simulate_histories
from jaxcredit.diagnostics._tally import Distributions, Tally
from jaxcredit.intensity._quick._estimator import Ladder, counts_of
from tests.diagnostics.test_backtest import YEARLY, panel_of, rolled

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]

COVARIATES = ["firm", "macro"]
FRAILTY = jc.FrailtyIntensity(COVARIATES)
SHOCKS = jc.HierarchicalIntensity(COVARIATES, jc.Shock(impact=["firm"]), link="exp")
LAYERS = jc.HierarchicalIntensity(["firm"], jc.Shock(), jc.Shock(), link="exp")
ALL_PERIODS = np.arange(YEARLY.years)


@pytest.fixture(scope="module")
def frail():
    return panel_of(YEARLY, 0, "frailty")


@pytest.fixture(scope="module")
def shocked():
    """Four shocks, with ten quiet years between the second and the third."""
    random = np.random.default_rng(0)
    frame = simulate(YEARLY, random).assign(obligor=lambda rows: rows.index)
    struck = np.isin(frame.index // YEARLY.obligors, [1, 2, 13, 15])
    frame.loc[struck & (random.logistic(size=len(frame)) < frame["firm"] / 2 - 2), "event"] = 1
    return jc.Panel.from_frame(frame, frequency="year")


@pytest.fixture(scope="module")
def layered():
    """Common shocks in one year of five, and shocks to each of three sectors in one of four."""
    random = np.random.default_rng(0)
    frame = simulate(YEARLY, random).assign(
        obligor=lambda rows: rows.index, sector=lambda rows: rows.index % 3
    )
    year = frame.index // YEARLY.obligors
    common, sector = (random.random(20) < 0.2)[year], (random.random((20, 3)) < 0.25)[year, frame["sector"]]
    frame.loc[random.random(len(frame)) > (1 - 0.15 * common) * (1 - 0.3 * sector), "event"] = 1
    return jc.Panel.from_frame(frame, frequency="year", group="sector")


def test_a_ladder_strikes_each_row_with_its_probability():
    hazard, cell, factors = (
        np.array([0.1, 2.0, 0.5, 0.3, 0.0]),
        np.array([3, 0, 3, 1, 0]),
        np.array([1, 0, 5, 2]),
    )
    ladder, random = Ladder.of(hazard, cell, 4), np.random.default_rng(0)
    struck = np.concatenate([ladder.strike(factors, random) for _ in range(4000)])
    assert_allclose(np.bincount(struck, minlength=5) / 4000, -np.expm1(-hazard * factors[cell]), atol=0.025)


def test_wide_counts_get_the_negative_binomials_tails():
    counts, peer = np.arange(40.0)[None], stats.nbinom(3.5, 0.3)
    tally = Tally.from_moments(counts, 0 * counts + peer.mean(), 0 * counts + peer.var())
    assert_allclose(tally.above, peer.sf(counts))


@pytest.mark.parametrize(("model", "data"), [(FRAILTY, "frail"), (SHOCKS, "shocked"), (LAYERS, "layered")])
def test_quick_estimators_find_the_real_fit_and_its_exact_forecasts(model, data, request):
    panel = request.getfixturevalue(data)
    fit = jc.fit(model, panel)
    exact = Distributions.of(fit, panel).tally()
    quick = simulate_histories(fit, panel, ALL_PERIODS, 1, "quick", np.random.default_rng(0)).likeness
    assert_allclose(quick.mean, exact.mean, rtol=0.05)
    assert_allclose(quick.variance, exact.variance, rtol=0.15)
    assert_allclose(quick.scores, exact.scores, atol=0.15)


@pytest.mark.parametrize(("model", "data"), [(FRAILTY, "frail"), (LAYERS, "layered")])
def test_quick_draws_are_like_the_models_own(model, data, request):
    panel, random = request.getfixturevalue(data), np.random.default_rng(0)
    fit = jc.fit(model, panel)
    estimator = fit.model._quick_estimator(fit, panel)
    quick = counts_of([estimator.draw(random) for _ in range(300)], panel.view.bounds)
    own = counts_of(
        [np.flatnonzero(fit.model._draw_all(panel, random)[0]) for _ in range(300)], panel.view.bounds
    )
    for summary in (np.mean, np.std):
        assert stats.ks_2samp(summary(quick, axis=1), summary(own, axis=1), method="asymp").pvalue > 0.001


@pytest.mark.parametrize(("model", "data"), [(FRAILTY, "frail"), (SHOCKS, "shocked")])
def test_quick_refits_follow_full_ones_on_the_same_events(model, data, request):
    """They lie much nearer to the full refits than the model that made the histories does."""
    panel, places, random = request.getfixturevalue(data), np.arange(10, 20), np.random.default_rng(0)
    rolling, truth = rolled(panel, model, 10), jc.fit(model, panel)
    full = simulate_histories(rolling, panel, places, 3, "full", random)
    estimator = truth.model._quick_estimator(truth, panel)
    windows = _windows_within(rolling, panel)
    quick = forecast_tied(rolling, truth, panel, windows, places, estimator, full.events, random)
    known = estimator.given(np.tile(truth.model.coefficients, (3, 1)))
    cases = list(estimator.forecasts(estimator.sums(full.events), known, 0, places))
    true = Tally.from_cases(full.tally.counts, cases)
    assert_array_equal(quick.tally.counts, full.tally.counts)
    error, noise = (np.abs(np.log(one.mean / full.tally.mean)).mean() for one in (quick.tally, true))
    assert error < noise / 3


def test_a_right_shock_model_is_not_rejected_for_a_window_without_shocks(shocked):
    result = backtest(rolled(shocked, SHOCKS, 10), shocked)
    assert result.as_given_p_value <= 0.05 < result.p_value
    assert "noise in the estimates can explain that" in result.verdict


@pytest.mark.parametrize(
    "model", [jc.FrailtyIntensity(persistence=0), jc.HierarchicalIntensity([], jc.Shock())]
)
def test_a_slow_wave_in_counts_rejects_models_without_memory(model):
    rate = 0.15 * np.exp(0.6 * np.sin(np.arange(20) / 3))
    defaults = np.random.default_rng(0).binomial(300, rate)
    counts = jc.Panel.from_counts(
        pd.DataFrame({"period": range(2000, 2020), "obligors": 300, "defaults": defaults}), period="period"
    )
    fit = jc.fit(model, counts)
    result = backtest(fit, counts)
    assert "The model is rejected, even allowing for noise" in result.verdict
    assert result.tests.at["persistence", "refitted_p_value"] <= 0.05
    assert validate_grades(fit.predict(counts), counts, correlation=fit).too_low == []


@pytest.mark.parametrize(
    "model", [SHOCKS, FRAILTY, jc.HierarchicalIntensity(None, jc.Shock(impact=["firm"]))]
)
def test_fits_at_a_boundary_are_refitted_too(model):
    """The panel has neither shocks nor frailty. Without an individual layer, the shock must always come."""
    panel = panel_of(YEARLY, 1)
    fit = jc.fit(model, panel)
    assert fit.status != jc.Status.CONVERGED
    histories = simulate_histories(fit, panel, ALL_PERIODS, 99, "quick", np.random.default_rng(0))
    assert 0.7 < (histories.tally.scores**2).mean() < 1.05


@pytest.mark.parametrize(("model", "data"), [(FRAILTY, "frail"), (SHOCKS, "shocked")])
def test_a_fit_on_other_rows_brings_its_own_errors(model, data, request):
    panel = request.getfixturevalue(data)
    fit, other = jc.fit(model, panel), panel_of(YEARLY, 1)
    histories = simulate_histories(fit, other, ALL_PERIODS, 199, "quick", np.random.default_rng(0))
    # The first period's forecast depends on no events, so the model itself gives it for any parameters.
    design = fit.model.design(other)[: YEARLY.obligors]
    draws = np.random.default_rng(1).multivariate_normal(fit.params, fit.covariance, 199)
    totals = jax.vmap(lambda one: fit.model._replace(coefficients=one).probability(design, 1.0).sum())(
        fit.model._clipped(draws)
    )
    assert np.log(histories.tally.mean[:, 0]).std() == pytest.approx(np.log(totals).std(), rel=0.25)


def test_dated_exits_shorten_a_frailty_models_exposure():
    """Two in five leave each year, so whole periods would expect a quarter too many."""
    panel = panel_of(Cell("year", 20, 300, 0.2, True, 0.5, 0), 0)
    fit = jc.fit(jc.FrailtyIntensity(COVARIATES, timing="continuous"), panel)
    expected = backtest(fit, panel, refit="none").by_period["expected"].sum()
    assert expected == pytest.approx(panel.n_defaults, rel=0.03)


def test_a_linear_models_noise_can_clear_a_module_but_not_reject_it(shocked):
    module = jc.ModuleIntensity(eqx.nn.Linear(2, "scalar", key=jax.random.key(0)), COVARIATES, batch_size=256)
    plain = panel_of(YEARLY, 0)
    cleared = backtest(jc.fit(module, plain), plain)
    assert (cleared.rejected, cleared.not_refitted, cleared.histories) == (False, "", 199)
    fit = jc.fit(module, shocked)
    for failed in (backtest(fit, shocked), clustering(rescale(fit, shocked), [8], simulations=99)):
        assert failed.p_value == failed.as_given_p_value <= 0.05
        assert 'only refit = "full" trains this model again' in failed.verdict


def test_seasons_reject_a_rolled_frailty_model():
    """A frailty can imitate waves and shocks, but not a cycle of four periods."""
    rate = 0.05 * np.exp(0.7 * np.tile([1, 0, -1, 0], 20))
    quarters = pd.period_range("2000Q1", periods=80, freq="Q")
    defaults = np.random.default_rng(0).binomial(500, rate)
    counts = jc.Panel.from_counts(pd.DataFrame({"period": quarters, "obligors": 500, "defaults": defaults}))
    with warnings.catch_warnings(action="ignore", category=jc.EstimationWarning):
        rolling = jc.fit_rolling(jc.FrailtyIntensity(), counts, 32)
    assert backtest(rolling, counts).rejected
