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


@pytest.mark.slow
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


@pytest.fixture(scope="module")
def frail():
    """Twelve years under frailty, with a column of one PD that is a fifth too low."""
    rows = simulate(Cell("year", 12, 500, 0.05, False, 0, 0), np.random.default_rng(0), "frailty")
    return jc.Panel.from_frame(rows.assign(pd=0.8 * (rows["event"] == 1).mean()), frequency="year")


@pytest.mark.parametrize("persistence", [0, 0.8])
def test_a_lent_factor_lasts_from_period_to_period(frail, persistence):
    """On fewer periods than the lender was estimated on, its estimates stand."""
    frailty = jc.fit(jc.FrailtyIntensity(["firm"], persistence=persistence), frail)
    tested = frail.between(last=2010)
    result = validate_grades("pd", tested, correlation=frailty, simulations=9999)
    ((level, binomial, correlated),) = result.by_grade[
        ["mean_pd", "binomial_p_value", "correlated_p_value"]
    ].to_numpy()
    random, years = np.random.default_rng(1), np.arange(11)
    paths = random.multivariate_normal(0 * years, persistence ** abs(years - years[:, None]), 20_000)
    pds = 1 - (1 - level) ** np.exp(frailty.params["frailty.sd"] * paths)
    peer = (random.binomial(500, pds * level / pds.mean()).sum(1) >= tested.n_defaults).mean()
    assert correlated == pytest.approx(peer, abs=0.015)
    assert binomial < correlated / 2


def test_a_lent_factor_is_as_uncertain_as_the_panel_leaves_it():
    """Large counts show each year's effect. Under a flat prior, their squares over sd² are then χ² on T − 2."""
    effects = np.random.default_rng(0).normal(0, 0.3, 12)
    table = pd.DataFrame({"period": range(2001, 2013), "obligors": 20_000})
    table["defaults"] = (20_000 * -np.expm1(-0.05 * np.exp(effects))).round()
    counts = jc.Panel.from_counts(table, period="period")
    fit, rows = jc.fit(jc.FrailtyIntensity(persistence=0), counts), counts.view.expanded()
    sd, _ = fit.model._quick_estimator(fit, rows).plausible_factors(rows, 20_000, np.random.default_rng(0))
    assert (sd**-2).mean() == pytest.approx(10 / (12 * effects.var()), rel=0.04)


def test_only_a_model_with_dependence_can_lend_it(panel):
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
