import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcredit as jc
from tests.peers import COVARIATES, as_panel, glm

MODEL = jc.Intensity(COVARIATES)


def before(frame, period, window):
    return frame[(frame["period"] < period) & (frame["period"] >= period - window)]


def test_real_panel_gives_the_reference_figures(bankruptcies):
    model = jc.Intensity(["leverage", "profitability", "liquidity", "log_size"])
    rolling = jc.fit_rolling(model, bankruptcies, window=5)
    forecast = rolling.predict(bankruptcies)
    totals = jc.diagnostics.expected_vs_observed(forecast, bankruptcies)
    assert list(rolling.params.index) == list(range(2005, 2021))
    # From a loop of statsmodels 0.15 fits.
    assert (round(totals["expected"].sum(), 1), totals["observed"].sum()) == (468.0, 523)
    assert round(jc.diagnostics.accuracy(forecast, bankruptcies).accuracy_ratio, 3) == 0.758


@pytest.mark.parametrize("timing", ["discrete", "continuous"])
def test_every_window_equals_statsmodels(panel, frame, timing):
    rolling = jc.fit_rolling(jc.Intensity(COVARIATES, timing=timing), panel, window=12)
    assert list(rolling.params.index) == list(pd.period_range("2002-01", "2004-01", freq="M"))
    for period in rolling.params.index:
        rows = before(frame, period, 12)
        peer = glm(rows, timing=timing)
        assert_allclose(rolling.params.loc[period], peer.params, rtol=0, atol=1e-6)
        assert_allclose(rolling.std_errors.loc[period], peer.bse, rtol=1e-6)
        assert (rolling.n_rows[period], rolling.n_events[period]) == (len(rows), (rows["event"] == 1).sum())


def test_more_windows_than_one_block_of_the_kernel():
    panel = jc.simulate_panel(
        jc.simulated_truth().with_params({"intercept": -1.5}), obligors=150, periods=100, seed=2
    )
    rolling, frame = jc.fit_rolling(MODEL, panel, window=24, expanding=True), panel.to_frame()
    for period in rolling.periods[[0, 39, 40, 64, 76]]:
        assert_allclose(rolling.params.loc[period], glm(before(frame, period, 100)).params, atol=1e-8)


def test_steps_and_clustered_errors(panel, frame):
    rolling = jc.fit_rolling(MODEL, panel, window=10, step=12, cov="obligor")
    assert list(rolling.periods.astype(str)) == ["2001-11", "2002-11", "2003-11", "2004-01"]
    for period in rolling.periods:
        rows = before(frame, period, 10)
        peer = glm(rows, cov_type="cluster", cov_kwds={"groups": pd.factorize(rows["obligor"])[0]})
        assert_allclose(rolling.std_errors.loc[period], peer.bse, rtol=1e-5)
    forecast = rolling.predict(panel).set_index("period").loc["2003-10"]
    stale = jc.fit(MODEL, panel.between("2002-01", "2002-10")).predict(panel.between("2003-10", "2003-10"))
    assert_allclose(forecast["intensity"], stale["intensity"], rtol=1e-8)
    assert_allclose(rolling.at("2003-10").params, rolling.params.loc["2002-11"])


def test_windows_of_one_period_all_periods_and_too_many(panel, frame):
    covariates = ["dtd", "stock_return"]
    model = jc.Intensity(covariates)
    shortest = jc.fit_rolling(model, panel.between(last="2001-06"), window=1)
    for period in shortest.periods:
        assert_allclose(
            shortest.params.loc[period], glm(before(frame, period, 1), covariates).params, atol=1e-7
        )
    assert_allclose(
        jc.fit_rolling(model, panel, window=36).params, [glm(frame, covariates).params], atol=1e-9
    )
    with pytest.raises(jc.InputError, match="window = 37 is longer than the data, which span 36 periods"):
        jc.fit_rolling(model, panel, window=37)


def test_a_dummy_that_is_constant_in_a_window_is_not_identified_there(panel, frame):
    with pytest.warns(jc.EstimationWarning, match="Cannot estimate 'crisis'") as caught:
        rolling = jc.fit_rolling(
            jc.Intensity([*COVARIATES, "crisis"]), panel.derive(crisis=jc.data.Step("2002-09")), 12
        )
    assert len(caught) == 1
    varies = (rolling.periods > "2002-09") & (rolling.periods < "2003-09")
    assert rolling.converged.all()
    assert list(rolling.status) == ["converged" if flag else "not_identified" for flag in varies]
    assert (
        list(rolling.params["crisis"].notna()) == list(rolling.std_errors["crisis"].notna()) == list(varies)
    )
    for period in rolling.periods[[0, -1]]:
        assert_allclose(rolling.params.loc[period][:-1], glm(before(frame, period, 12)).params, atol=1e-8)


def test_a_window_without_defaults_is_marked_and_the_rest_stand(frame):
    frame.loc[frame["period"].between("2002-01", "2002-12"), ["event", "event_date"]] = 0, pd.NaT
    panel = as_panel(frame)
    with pytest.warns(jc.EstimationWarning, match=r"1 of 3 windows \('2003-01'\).*no defaults"):
        rolling = jc.fit_rolling(MODEL, panel, window=12, step=12)
    assert list(rolling.status) == ["converged", "no_events", "converged"]
    assert rolling.params.loc["2003-01"].isna().all()
    assert_allclose(rolling.params.iloc[-1], glm(before(frame, rolling.periods[-1], 12)).params, atol=1e-8)
    forecast = rolling.predict(panel)
    assert list(forecast["pd"].isna()) == list(forecast["period"] >= "2003-01")


def test_periods_without_rows(frame):
    frame = frame[~frame["period"].between("2002-03", "2002-05")]
    rolling = jc.fit_rolling(MODEL, as_panel(frame), window=12)
    for period in rolling.periods[[3, 8, 15]]:
        assert_allclose(rolling.params.loc[period], glm(before(frame, period, 12)).params, atol=1e-8)


@pytest.mark.filterwarnings("ignore::jaxcredit.EstimationWarning")
def test_replacing_later_data_changes_no_earlier_forecast(frame):
    frame["kind"] = np.where(frame["rating"] > 11, "weak", "strong")
    late, random = frame["period"] > "2002-06", np.random.default_rng(0)
    other = frame.copy()
    other.loc[late, COVARIATES] = random.normal(1e3, 1e4, (late.sum(), 3))
    other.loc[late & (frame["rating"] > 9), "kind"] = "a new category"
    other.loc[late, ["event", "event_date"]] = 0, pd.NaT
    model = jc.Intensity([*COVARIATES, "kind"])
    ours, theirs = (
        jc.fit_rolling(model, as_panel(data), 12).predict(as_panel(data)).query("period <= '2002-06'")
        for data in (frame, other)
    )
    assert len(ours) > 1000
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-11, atol=0)


def test_the_forecast_is_for_those_still_at_risk(panel, frame):
    forecast = jc.fit_rolling(MODEL, panel, window=12).forecast(panel)
    alive = frame.query("period >= '2003-12' and event == 0")
    params = glm(frame.query("period >= '2003-01'")).params
    assert list(forecast["obligor"]) == list(alive["obligor"])
    assert set(forecast["period"].astype(str)) == {"2004-01"}
    assert_allclose(
        forecast["intensity"], np.exp(params["intercept"] + alive[COVARIATES] @ params[1:]), rtol=1e-8
    )


def test_new_values_do_not_recompile(panel, frame, compilations):
    jc.fit_rolling(MODEL, panel, window=12)
    compilations.clear()
    jc.fit_rolling(
        jc.Intensity(["log_size", "rating", "term_spread"], ridge=2), as_panel(frame[1:]), window=12
    )
    assert compilations == []
