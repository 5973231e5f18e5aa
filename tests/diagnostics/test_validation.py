"""Comparing forecasts, and validation by grade and horizon."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats
from statsmodels.duration.survfunc import SurvfuncRight
from statsmodels.stats.multitest import multipletests
from statsmodels.stats.proportion import proportion_confint

import jaxcredit as jc
from experiments.verdict_panels import Cell, simulate
from jaxcredit.diagnostics import compare, cumulative_backtest, validate_grades
from jaxcredit.diagnostics._compare import mean_interval
from jaxcredit.diagnostics._grade_draws import _factors
from jaxcredit.portfolio import ShockLayer


@pytest.fixture(scope="module")
def frame():
    rows = simulate(Cell("year", 12, 500, 0.05, False, 0.15, 0), np.random.default_rng(0))
    rating = pd.cut(rows["firm"], [-9, -0.5, 0.5, 9], labels=["strong", "fair", "weak"]).astype(str)
    return rows.assign(period=rows["period"].dt.year, pd=-np.expm1(-rows["intensity"]), rating=rating)


@pytest.fixture(scope="module")
def panel(frame):
    return jc.Panel.from_frame(frame)


@pytest.mark.parametrize(
    ("periods", "persistence", "overlap"), [(6, 0, 1), (15, 0.3, 1), (180, 0.7, 1), (180, 0, 12)]
)
def test_intervals_hold_under_dependence_across_periods(periods, persistence, overlap):
    noise = np.random.default_rng(0).normal(size=(1000, periods + 50))
    series = signal.lfilter(np.ones(overlap), [1, -persistence], noise)[:, 50:]
    rejected = [mean_interval(pd.Series(one), overlap)["p_value"] <= 0.05 for one in series]
    assert 0.03 < np.mean(rejected) < 0.08


def test_best_is_said_only_of_a_model_that_beats_every_other(frame, panel):
    noise = np.exp(np.random.default_rng(1).normal(0, 1.5, len(frame)))
    true, blurred = frame, frame.assign(pd=(frame["pd"] * noise).clip(upper=0.9))
    result = compare({"blurred": blurred, "true": true}, panel)
    assert result.best == {"accuracy_ratio": "true", "log_score": "true"}
    ratios = result.accuracy_ratios
    assert ratios.at["true", "estimate"] == pytest.approx(jc.diagnostics.accuracy(true, panel).accuracy_ratio)
    assert (result.differences["lower"] > 0).all()
    tied = compare({"blurred": blurred, "true": true, "twin": true}, panel)
    assert "the data cannot tell 'true' apart from 'twin'" in tied.verdict
    short = compare({"blurred": blurred, "true": true[true["period"] > 2008]}, panel)
    assert short.best == {"accuracy_ratio": None, "log_score": None}
    assert set(short.differences["not_run"]) == {"needs 4 periods, and has 3"}


def test_the_tests_by_grade_equal_scipy_and_statsmodels(frame):
    low = frame.assign(pd=frame["pd"] * np.where(frame["rating"] == "fair", 0.4, 1))
    result = validate_grades("pd", jc.Panel.from_frame(low), "rating")
    table = result.by_grade
    assert list(table.index) == list(low.groupby("rating")["pd"].mean().sort_values().index)
    for grade, rows in low.groupby("rating"):
        count, defaults, mean = len(rows), int((rows["event"] == 1).sum()), rows["pd"].mean()
        assert table.at[grade, "binomial_p_value"] == pytest.approx(
            stats.binomtest(defaults, count, mean, "greater").pvalue
        )
        assert table.at[grade, "jeffreys_p_value"] == pytest.approx(
            stats.beta.cdf(mean, defaults + 0.5, count - defaults + 0.5)
        )
    assert_allclose(table["adjusted_p_value"], multipletests(table["binomial_p_value"], method="holm")[1])
    assert result.too_low == ["fair"]
    shares = pd.crosstab(low["period"], low["rating"], normalize="index")
    first, last = shares.iloc[0], shares.iloc[-1]
    assert result.stability["first"].iloc[-1] == pytest.approx(
        stats.entropy(first, last) + stats.entropy(last, first)
    )
    assert result.by_period["observed"].sum() == (low["event"] == 1).sum()


def test_bands_match_the_calibration_table_and_pds_take_a_horizon(frame, panel):
    table = validate_grades(frame, panel).by_grade
    assert_allclose(table["expected"], jc.diagnostics.calibration(frame, panel)["expected"])
    longer = jc.Panel.from_frame(frame.assign(pd=1 - (1 - frame["pd"]) ** 2))
    assert_allclose(validate_grades("pd", longer, pd_horizon=2).by_grade["expected"], table["expected"])


def test_drawn_factors_have_the_variance_of_the_shocks():
    common = ShockLayer(np.array([0.2]), np.full((1, 4), 0.3))
    group = ShockLayer(np.array([[0.1, 0.5]]), np.full((1, 4), 0.4), np.array([0, 0, 1, 1]))
    prediction = jc.Prediction(np.full((1, 4), 0.05), np.ones(1), common, group)
    factors = _factors(prediction, np.eye(2).repeat(2, 0), 200_000, np.random.default_rng(0))
    for grade, chance in enumerate([0.1, 0.5]):
        weights = np.outer([0.8, 0.2], [1 - chance, chance])
        pds = 1 - 0.95 * np.outer([1, 0.7], [1, 0.6])
        exact = (weights * pds**2).sum() / (weights * pds).sum() ** 2 - 1
        assert factors[:, grade].var() == pytest.approx(exact, rel=0.02)


def test_correlation_widens_the_test_of_a_column():
    rows = simulate(Cell("year", 12, 500, 0.05, False, 0, 0), np.random.default_rng(0), "frailty")
    level = 0.8 * (rows["event"] == 1).mean()
    panel = jc.Panel.from_frame(rows.assign(pd=level), frequency="year")
    frailty = jc.fit(jc.FrailtyIntensity(["firm"], persistence=0), panel)
    result = validate_grades("pd", panel, correlation=frailty)
    ((binomial, correlated),) = result.by_grade[["binomial_p_value", "correlated_p_value"]].to_numpy()
    # Twelve independent lognormal factors, with binomial counts around them.
    spread, random = frailty.params["frailty.sd"], np.random.default_rng(1)
    factors = np.exp(spread * random.normal(size=(20_000, 12)) - spread**2 / 2)
    peer = (random.binomial(500, level * factors).sum(1) >= panel.n_defaults).mean()
    assert correlated == pytest.approx(peer, abs=0.015)
    assert binomial < correlated / 10
    with pytest.raises(jc.InputError, match="default together"):
        validate_grades("pd", panel, correlation=jc.fit(jc.Intensity(), panel))


def test_cumulative_default_rates_are_kaplan_meiers(frame, panel):
    table = cumulative_backtest("pd", panel, [1, 5, 20], groups=2)
    assert list(table.index.unique("horizon")) == [1, 5]
    last = frame.groupby("obligor").last()
    cohorts = frame[frame["period"].isin([2000, 2005])]
    riskier = cohorts[cohorts["pd"] > cohorts.groupby("period")["pd"].transform("median")]
    stay = last["period"][riskier["obligor"]].to_numpy() - riskier["period"].to_numpy() + 1
    defaulted = (last["event"][riskier["obligor"]].to_numpy() == 1) & (stay <= 5)
    survival = SurvfuncRight(np.minimum(stay, 5), defaulted).surv_prob[-1]
    row = table.loc[5, 2]
    assert row["default_rate"] == pytest.approx(1 - survival)
    assert row["mean_pd"] == pytest.approx((1 - (1 - riskier["pd"]) ** 5).mean())
    assert row["defaults"] == defaulted.sum()
    row = table.loc[1, 2]
    assert_allclose(
        row[["lower", "upper"]], proportion_confint(row["defaults"], row["obligors"], method="beta")
    )
    with pytest.raises(jc.InputError, match="shorter"):
        cumulative_backtest("pd", panel, [20])
