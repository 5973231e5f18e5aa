import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcredit as jc
from jaxcredit import diagnostics


@pytest.fixture
def forecast(frame):
    """Coarse on purpose, so that many obligors tie."""
    return frame[["obligor", "period"]].assign(pd=frame["rating"] ** 2 / 5000)


@pytest.mark.parametrize("months", [1, 12, 24])
def test_accuracy_equals_mann_whitney(panel, frame, forecast, months):
    result = diagnostics.accuracy(forecast.sample(frac=1, random_state=0), panel, months / 12)
    assert len(result.by_period) == 36 - months + 1
    for period, row in result.by_period.dropna().iterrows():
        soon = frame[frame["period"].between(period, period + months - 1) & (frame["event"] == 1)]["obligor"]
        now = forecast[forecast["period"] == period]
        bad = now["obligor"].isin(soon)
        auc = stats.mannwhitneyu(now["pd"][bad], now["pd"][~bad]).statistic / (bad.sum() * (~bad).sum())
        assert_allclose([row["defaults"], row["accuracy_ratio"]], [bad.sum(), 2 * auc - 1])


def test_a_perfect_ranking_reaches_each_ratios_peak():
    frame = pd.DataFrame(
        {"obligor": list("abcde"), "period": 2001, "event": [1, 0, 0, 2, 0], "pd": [0.9, 0.1, 0.2, 0.3, 0.4]}
    )
    result = diagnostics.accuracy(frame, jc.Panel.from_frame(frame))
    assert_allclose([result.accuracy_ratio, result.power_curve_ratio], [1, 1 - 1 / 5])
    assert_allclose(result.power_curve.loc[[0, 0.1, 0.2, 1]], [0, 0.5, 1, 1])


def test_totals_and_scores(panel, frame, forecast):
    defaulted = frame["event"] == 1
    totals = diagnostics.expected_vs_observed(forecast, panel)
    assert_allclose(totals["expected"], forecast.groupby("period")["pd"].sum())
    assert_allclose(totals["observed"], defaulted.groupby(frame["period"]).sum())
    assert diagnostics.log_score(forecast, panel).sum() == pytest.approx(
        stats.bernoulli.logpmf(defaulted, forecast["pd"]).sum()
    )


def test_calibration_buckets_are_yearly(panel, frame, forecast):
    table = diagnostics.calibration(forecast, panel, [0.2])
    high = 1 - (1 - forecast["pd"]) ** 12 >= 0.2
    assert list(table.index) == ["0% to 20%", "20% to 100%"]
    assert_allclose(table["default_rate"], (frame["event"] == 1).groupby(high).mean())
    assert_allclose(table["mean_pd"], forecast["pd"].groupby(high).mean())


@pytest.mark.parametrize(
    ("change", "horizon", "message"),
    [
        (lambda it: it.assign(pd=2.5), 1, "not a probability"),
        (lambda it: it.assign(obligor="stranger"), 1, "'stranger' has no row in the panel"),
        (lambda it: pd.concat([it, it[:1]]), 1, "appears twice"),
        (lambda it: it, 0.1, "whole number of months"),
        (lambda it: it, 5, "shorter horizon"),
    ],
)
def test_refusals(panel, forecast, change, horizon, message):
    with pytest.raises(jc.InputError, match=message):
        diagnostics.accuracy(change(forecast), panel, horizon)
