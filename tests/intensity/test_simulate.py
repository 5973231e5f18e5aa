import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcredit as jc
from tests.peers import as_panel

pytestmark = pytest.mark.optimised


@pytest.mark.parametrize("timing", ["discrete", "continuous"])
def test_intervals_cover_at_their_level(timing):
    truth = {"intercept": -0.6, "dtd": -0.5, "stock_return": -0.9, "market_return": 0.4}
    model = jc.Intensity(list(truth)[1:], timing=timing).with_params(truth)
    population = jc.simulate_panel(model.with_params({"intercept": -50}), obligors=1_000, periods=24, seed=0)
    tables = (jc.fit(model, jc.simulate_events(model, population, seed=seed)).table() for seed in range(400))
    covered = sum((table["lower"] < model.params) & (model.params < table["upper"]) for table in tables)
    low, high = stats.binom.interval(0.999, 400, 0.95)
    assert covered.between(low, high).all(), covered


def test_the_default_panel_is_the_papers_size_and_gives_back_its_parameters():
    panel, truth = jc.simulate_panel(seed=0), jc.simulated_truth()
    assert 240_000 < len(panel) < 300_000
    assert (panel.simulated, len(panel.periods)) == (True, 304)
    fit = jc.fit(truth, panel)
    error = fit.params - truth.params
    assert stats.chi2.sf(error @ np.linalg.solve(fit.covariance, error), len(error)) > 0.001


@pytest.mark.parametrize("frequency", ["year", "quarter", "month", "half-month"])
def test_simulated_panels_obey_the_rules_of_real_ones(frequency):
    frame = jc.simulate_panel(obligors=300, periods=30, frequency=frequency, seed=3).to_frame()
    assert as_panel(frame).frequency == frequency
    assert list(frame["event_date"].notna()) == list(frame["event"] > 0)
    assert frame.groupby("obligor")["period"].min().nunique() > 10


def test_covariates_persist(panel):
    frame = panel.derive(earlier=jc.data.Lag("dtd")).to_frame()
    assert frame["dtd"].corr(frame["earlier"]) > 0.95


def test_a_seed_fixes_the_panel():
    first, again, other = (
        jc.simulate_panel(obligors=50, periods=12, seed=seed).to_frame() for seed in (1, 1, 2)
    )
    pd.testing.assert_frame_equal(first, again)
    assert first["dtd"][0] != other["dtd"][0]
