"""Periods large enough to be sampled: the shortcuts must change no answer, and let no later data in."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcredit as jc
from jaxcredit.intensity._engine import _sampling
from jaxcredit.intensity._models.standard._objective import StandardData

PERIODS, OBLIGORS, WINDOW = 20, 2_500, 10
RATIOS = [f"ratio_{number}" for number in range(14)]


@pytest.fixture(scope="module")
def rows():
    """Simulated yearly rows, each its own obligor. `hidden` and `steep` have heavy tails."""
    random, count = np.random.default_rng(0), PERIODS * OBLIGORS
    frame = pd.DataFrame(random.normal(size=(count, 15)), columns=["x", *RATIOS])
    frame["obligor"] = np.arange(count)
    frame["period"] = 2000 + np.arange(count) // OBLIGORS
    frame["hidden"] = random.standard_t(2, count)
    frame["steep"] = np.exp(2 * random.normal(size=count))
    frame["w"] = random.choice([0, 1, 10], count)
    frame["vendor"] = 0.5 * frame["x"] + random.normal(size=count)
    rate = np.exp(-5 + frame["x"] - 0.1 * frame["steep"] + 0.5 * frame["vendor"])
    frame["event"] = (random.exponential(size=count) < rate) * 1
    # Defaults all but split from survivors, and a rare category in which one row a period defaults.
    frame["splits"] = random.normal(size=count) + 5 * frame["event"]
    rare = np.arange(count) % OBLIGORS < 3
    frame["rare"] = rare * 1.0
    frame.loc[frame.index % OBLIGORS == 0, "event"] = 1
    frame["safe"] = ((random.random(count) < 0.01) & (frame["event"] == 0)) * 1.0
    return frame


def without_samples(monkeypatch):
    draw = _sampling.RowSample.draw
    monkeypatch.setattr(_sampling.RowSample, "draw", lambda *arguments: draw(*arguments, unit=10**6))


def exact_fit(rows, covariates, start, link="exp", weighted=False):
    """Newton's method on every row, with the derivatives written out."""
    design, happened = rows[covariates].assign(one=1.0)[["one", *covariates]].to_numpy(), rows["event"] == 1
    weight, offset = (rows["w"].to_numpy(), rows["vendor"].to_numpy()) if weighted else (1.0, 0.0)
    params = np.array(start)
    for _ in range(5):
        predictor = design @ params + offset
        rate = slope = bend = np.exp(predictor)
        if link == "softplus":
            rate, slope, bend = np.log1p(rate), rate / (1 + rate), rate / (1 + rate) ** 2
        own = np.where(happened, np.minimum(rate, 300), 1.0)
        odds = 1 / np.expm1(own)
        pull = np.where(happened, odds, -1.0)
        curvature = np.where(happened, odds * (1 + odds), 0.0) * slope**2 - pull * bend
        information = design.T @ ((weight * curvature)[:, None] * design)
        params += np.linalg.solve(information, (weight * pull * slope) @ design)
    return params, np.sqrt(np.diag(np.linalg.inv(information)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("covariates", "link", "weighted"),
    [
        (["x"], "exp", False),
        (["x", "hidden"], "exp", False),
        (["x", "steep", "hidden"], "exp", False),
        (["x", "steep", "hidden"], "softplus", False),
        (["x", "steep"], "exp", True),
        (["x", "splits", "rare"], "exp", False),
        (["x", *RATIOS], "exp", False),
    ],
    ids=lambda value: "+".join(value[:3]) if isinstance(value, list) else None,
)
def test_every_window_equals_an_exact_fit(rows, covariates, link, weighted):
    model = jc.Intensity(covariates, link, offset="vendor" if weighted else None)
    rolling = jc.fit_rolling(model, jc.Panel.from_frame(rows, weight="w" if weighted else None), WINDOW)
    for period, params in rolling.params.iterrows():
        window = rows[rows["period"].between(period - WINDOW, period - 1)]
        expected, errors = exact_fit(window, covariates, params, link, weighted)
        assert_allclose(params, expected, rtol=0, atol=1e-8)
        assert_allclose(rolling.std_errors.loc[period], errors, rtol=1e-5)


@pytest.mark.parametrize("value", [-1e5, 1e5])
def test_an_extreme_survivor_that_the_sample_misses_changes_no_status(rows, value, monkeypatch):
    rows = rows.query("period < 2012").copy()
    rows.loc[rows.query("period == 2005 and event == 0").index[7], ["ratio_0", "x"]] = value, -3.0
    model, panel = jc.Intensity(["x", "ratio_0"]), jc.Panel.from_frame(rows)
    sampled = jc.fit_rolling(model, panel, 4)
    without_samples(monkeypatch)
    plain = jc.fit_rolling(model, panel, 4)
    assert_allclose(sampled.params, plain.params, rtol=0, atol=1e-8, equal_nan=False)
    assert_allclose(sampled.std_errors, plain.std_errors, rtol=1e-5)


def test_a_category_without_defaults_has_no_estimate_in_just_those_windows(rows):
    rows = rows.copy()
    rows.loc[rows.query("period == 2016 and event == 1").index[-1], "safe"] = 1.0
    with pytest.warns(jc.EstimationWarning, match="Cannot estimate 'safe'"):
        rolling = jc.fit_rolling(jc.Intensity(["x", "safe"]), jc.Panel.from_frame(rows), WINDOW)
    assert list(rolling.status) == ["no_finite_estimate"] * 7 + ["converged"] * 4


def test_a_well_behaved_panel_takes_one_exact_pass(rows, monkeypatch):
    passes, evaluator = [], StandardData.evaluator

    def counting(data, tiles):
        evaluate = evaluator(data, tiles)
        is_whole = tiles.counts.sum() == len(rows)
        return lambda params, members: passes.extend(members if is_whole else []) or evaluate(params, members)

    monkeypatch.setattr(StandardData, "evaluator", counting)
    rolling = jc.fit_rolling(jc.Intensity(["x", "ratio_0"]), jc.Panel.from_frame(rows), WINDOW)
    assert passes == list(range(len(rolling.periods)))


@pytest.mark.filterwarnings("ignore::jaxcredit.EstimationWarning")
@pytest.mark.parametrize("cov", ["hessian", "robust", "obligor"])
def test_later_values_change_no_bit_of_an_earlier_estimate(rows, cov):
    other, late = rows.copy(), rows["period"] >= 2014
    other.loc[late, ["x", "hidden"]] = np.random.default_rng(1).normal(3, 5, (late.sum(), 2))
    ours, theirs = (
        jc.fit_rolling(jc.Intensity(["x", "hidden"]), jc.Panel.from_frame(data), WINDOW, cov=cov)
        for data in (rows, other)
    )
    assert_array_equal(ours.params.loc[:2014], theirs.params.loc[:2014])
    assert_array_equal(ours.std_errors.loc[:2014], theirs.std_errors.loc[:2014])
    assert not np.allclose(ours.params.loc[2015], theirs.params.loc[2015])


def test_nor_do_later_windows_that_take_more_steps(frame):
    model, shifted = jc.Intensity([jc.Spline("dtd", 3)]), frame.copy()
    shifted.loc[frame["period"] >= "2003-01", "dtd"] += 3
    ours, theirs = (
        jc.fit_rolling(model, jc.Panel.from_frame(data), 24, step=12) for data in (frame, shifted)
    )
    assert_array_equal(ours.params.iloc[0], theirs.params.iloc[0])


def test_later_periods_can_be_cut_off(rows):
    panel, model = jc.Panel.from_frame(rows), jc.Intensity(["x", "hidden"])
    whole, early = (jc.fit_rolling(model, data, WINDOW) for data in (panel, panel.between(last=2013)))
    assert_allclose(whole.params.loc[:2014], early.params, rtol=1e-11)


def test_the_hierarchical_optimum_is_that_of_a_search_on_all_rows(monkeypatch):
    model = jc.HierarchicalIntensity(["dtd"], jc.Shock([], ["dtd"]), starts=3)
    truth = model.with_params(pd.Series([-2.0, -0.5, 3.0, -3.0, -0.3], model.names))
    panel = jc.simulate_panel(truth, obligors=1_800, periods=30, seed=0)
    assert panel.to_frame().groupby("period").size().min() > 512
    quick = jc.fit_rolling(model, panel, 24, step=3)
    without_samples(monkeypatch)
    plain = jc.fit_rolling(model, panel, 24, step=3)
    assert_allclose(quick.params, plain.params, rtol=0, atol=1e-7)
    assert_allclose(quick.std_errors, plain.std_errors, rtol=1e-5)
    assert_allclose(quick.log_likelihood, plain.log_likelihood, rtol=1e-11)
