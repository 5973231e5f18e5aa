"""One row with an outlying covariate, in a fit, a forecast, the clustering tests and the report."""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcredit as jc
from tests.peers import glm
from tests.study.pages import words_of
from tests.study.wild import normal_firms, run_study, with_wild_value

pytestmark = pytest.mark.slow

CONFIG = """
[data]
path = "firms.csv"
{}
[models.base]
covariates = ["{}"]
[rolling]
window = 5
[clustering]
simulations = 500
"""
FIRMS = normal_firms()
MODEL = jc.Intensity(["x"])
TRUTH = MODEL.with_params({"intercept": -4, "x": 1})


@pytest.fixture
def study(command):
    return partial(run_study, command, CONFIG)


def expected_without_the_last_year_in_any_window(frame):
    """statsmodels, window by window. The peer's offset is that of a month."""
    total = 0.0
    for year in range(2005, 2012):
        intercept, slope = glm(frame[frame["period"].between(year - 5, year - 1)], ["x"]).params
        hazard = np.exp(np.minimum(intercept + slope * frame.loc[frame["period"] == year, "x"], 50)) / 12
        total -= np.expm1(-hazard).sum()
    return total


@pytest.mark.parametrize("value", [13, 35, 1e6])
def test_a_wild_survivor_is_named_and_counts_as_one_default(study, value):
    frame, who = with_wild_value(FIRMS, value, 2011)
    output = study(frame)
    expected = expected_without_the_last_year_in_any_window(frame)
    verdicts = pd.read_csv("out/clustering_verdicts.csv", index_col="sample")
    assert pd.read_csv("out/scores.csv")["expected"].item() == pytest.approx(expected, rel=1e-6)
    # The clock stops for a firm when it defaults, which the sum of probabilities allows for only on average.
    assert verdicts.loc["out of sample", "expected"] == pytest.approx(expected, abs=1.5)
    assert set(verdicts["verdict"]) == {"passes"}
    page = Path("out/report.html").read_text("utf-8").replace("&#39;", "'")
    for text in (output, page):
        assert f"It is {value:g} for '{who}' in 2011, and that row dominates the fit" in text
        assert f"Obligor '{who}' in 2011 outlived a default" in text
        assert "winsorise" in text
    assert set(pd.read_csv("out/wild_rows.csv")["obligor"]) == {who}


@pytest.mark.parametrize(
    ("value", "year", "event", "told"),
    [
        (35, 2000, 0, "the window 2000 to 2004"),
        (-999, 2003, 1, 'list it in missing = [...] under [files."firms.csv"]'),
        (-35, 2009, 1, "the scores out of sample, with a probability of 0.0% that proved wrong"),
        (35, 2009, 1, "but is 35 for"),
    ],
)
def test_wild_rows_elsewhere_are_named(study, value, year, event, told):
    frame, who = with_wild_value(FIRMS, value, year, event)
    output = study(frame)
    assert told in output
    assert f"{value} for '{who}' in {year}" in output


def test_one_row_does_not_decide_which_model_is_best(study):
    frame, _ = with_wild_value(FIRMS, 35, 2011)
    output = study(frame, "[models.flat]\ncovariates = []")
    assert "By the log score of single PDs, 'base' is best." in words_of("out")
    assert "compared without the 1 row" in output


def test_the_way_on_works_and_is_not_offered_twice(study):
    frame, _ = with_wild_value(FIRMS, 35, 2011)
    derive = 'derive.tame = {{ kind = "winsorise", column = "x", upper = {} }}'
    assert "Cautions" not in study(frame, derive.format(0.99), "tame")
    assert "It is winsorised within each period, which is not enough" in study(
        frame, derive.format(1), "tame"
    )


def test_run_gives_the_warnings_of_check(command, study):
    leaky = FIRMS.assign(x=FIRMS["x"].mask((FIRMS["event"] == 1) & (FIRMS.index % 2 == 0)))
    output = study(leaky, "drop_missing = true")
    warned = " ".join(
        command("check", "a.toml")[1].partition("Warnings")[2].partition("No problems")[0].split()
    )
    page = Path("out/report.html").read_text("utf-8").replace("&#39;", "'")
    assert len(texts := warned.split("- ")[1:]) == 2
    assert [text for text in texts if text.strip() not in output or text.strip() not in page] == []


@pytest.mark.parametrize("model", [MODEL, jc.Intensity(["x"], "softplus")], ids=["exp", "softplus"])
def test_a_fit_warns_in_python(model):
    frame, who = with_wild_value(FIRMS, 1_000, 2004)
    panel = jc.Panel.from_frame(frame)
    with pytest.warns(jc.EstimationWarning, match=f"1000 for '{who}' in 2004.*the fit.*Winsorise") as caught:
        jc.fit(model, panel, cov="robust")
    assert caught[0].filename == __file__
    with pytest.warns(jc.EstimationWarning, match="the window 2000 to 2004"):
        jc.fit_rolling(model, panel, 5)


def test_many_rows_with_one_code_do_not_mask_each_other():
    frame = FIRMS.assign(x=FIRMS["x"].mask(FIRMS.index % 50 == 0, 999))
    with pytest.warns(jc.EstimationWarning, match=r"far out in \d+ more rows.*missing=\[999\]"):
        jc.fit(MODEL, jc.Panel.from_frame(frame))


def test_heavy_tails_under_a_right_model_raise_no_alarm():
    with warnings.catch_warnings(action="error"):
        for seed in range(20):
            random = np.random.default_rng(seed)
            x = random.standard_t(2, len(FIRMS))
            event = random.random(len(x)) < -np.expm1(-np.exp(np.minimum(-4 + 0.4 * x, 9)))
            jc.fit(MODEL, jc.Panel.from_frame(FIRMS.assign(obligor=FIRMS.index, x=x, event=event)))


def test_a_dated_default_long_after_it_was_certain_counts_as_one():
    frame, who = with_wild_value(FIRMS, 35, 2006, event=1)
    frame["day"] = (frame["period"].astype(str) + "-07-01").where(frame["event"] == 1)
    wild, rest = (
        jc.diagnostics.rescale(TRUTH, jc.Panel.from_frame(rows, event_date="day"), spread="none")
        for rows in (frame, frame[frame["x"] != 35])
    )
    assert (wild.expected, wild.observed) == (pytest.approx(rest.expected + 1), rest.observed + 1)
    assert who in wild.notes[-1]


def test_the_clock_stays_exact_where_many_defaults_are_certain():
    """A right model's gaps are standard exponential, also with hazards from 1 to beyond any float."""
    random = np.random.default_rng(0)
    x = random.choice([0, 4, 5.5, 6.5, 50, 1_000], 6_000)
    event = random.random(len(x)) < -np.expm1(-np.exp(np.minimum(x - 4, 9)))
    frame = pd.DataFrame({"obligor": range(len(x)), "period": random.integers(2000, 2012, len(x)), "x": x})
    rescaled = jc.diagnostics.rescale(TRUTH, jc.Panel.from_frame(frame.assign(event=event)))
    assert stats.kstest(rescaled.gaps, "expon").pvalue > 0.01
    assert abs(rescaled.expected - event.sum()) < 3 * np.sqrt(event.sum())
