"""The forecast that users act on, from `run` and from `predict`."""

import re
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcredit as jc
from tests.peers import glm
from tests.study.pages import words_of
from tests.study.wild import normal_firms, run_study, with_wild_value

pytestmark = pytest.mark.slow

CONFIG = '[data]\npath = "firms.csv"\n{}\n[models.base]\ncovariates = ["{}"]\n[rolling]\nwindow = 5\n'
ALIGNED = normal_firms()


def year_end_values():
    """The same firms, with each x dated at the end of the year before it matters, and a firm that is new in 2011."""
    following = ALIGNED.groupby("obligor")["x"].shift(-1)
    frame = ALIGNED.assign(x=following.fillna(pd.Series(np.random.default_rng(1).normal(size=len(ALIGNED)))))
    return pd.concat(
        [frame, pd.DataFrame([{"obligor": "New", "period": 2011, "event": 0, "x": 2.0}])], ignore_index=True
    )


TAPE = year_end_values()
NEWEST = TAPE.query("period == 2011 and event == 0").set_index("obligor")["x"].sort_index()


def expected_for_2012(x):
    """statsmodels on the last five years. The peer's offset is that of a month."""
    intercept, slope = glm(ALIGNED.query("period >= 2007"), ["x"]).params
    return -np.expm1(-np.exp(intercept + slope * x) / 12)


@pytest.fixture
def study(command):
    return partial(run_study, command, CONFIG)


def predicted(command, *arguments):
    code, output, errors = command("predict", *arguments)
    assert (code, errors) == (0, "")
    return pd.read_csv("predictions.csv", index_col=["period", "obligor"])["pd"], " ".join(output.split())


def with_lag():
    return TAPE, "lag = 1"


def with_events_file():
    failed = TAPE.query("event == 1")
    failed.assign(date=failed["period"].astype(str) + "-06-15")[["obligor", "date"]].to_csv(
        "events.csv", index=False
    )
    return TAPE.drop(columns="event"), 'lag = 1\nevents = "events.csv"'


def with_ratings():
    return TAPE.assign(event=np.where(TAPE["event"] == 1, "D", "B")), 'rating_history = "event"'


def with_empty_events():
    return pd.concat([ALIGNED, NEWEST.reset_index().assign(period=2012)]), ""


@pytest.mark.parametrize("layout", [with_lag, with_events_file, with_ratings, with_empty_events])
def test_run_and_predict_forecast_from_the_newest_rows(command, study, layout):
    assert "a year old" not in study(*layout())
    latest = pd.read_csv("out/latest_forecast.csv", index_col=["period", "obligor"])["pd"]
    assert list(latest[2012].index) == list(NEWEST.index)
    assert_allclose(latest, expected_for_2012(NEWEST), rtol=1e-6)
    scored, _ = predicted(command, "out", "firms.csv", "--rolling")
    earlier = pd.read_csv("out/predictions.csv", index_col=["period", "obligor"])["pd"]
    pd.testing.assert_series_equal(scored, pd.concat([earlier, latest]))


def test_run_and_predict_agree_on_pooled_and_missing_values(command, study):
    holes = TAPE.assign(x=TAPE["x"].mask(TAPE.index % 40 == 0))
    study(
        holes,
        'lag = 1\ndrop_missing = true\nderive.w = { kind = "winsorise", column = "x", upper = 0.9 }',
        "w",
    )
    latest = pd.read_csv("out/latest_forecast.csv", index_col=["period", "obligor"])["pd"]
    pd.testing.assert_series_equal(predicted(command, "out", "firms.csv", "--rolling")[0][[2012]], latest)


@pytest.mark.parametrize("layout", [with_lag, with_events_file])
def test_predict_leaves_out_and_counts_firms_that_failed(command, study, layout):
    frame, data = layout()
    study(frame, data)
    frame.query("period == 2011").to_csv("new.csv", index=False)
    scored, output = predicted(command, "out", "new.csv", "--rolling")
    assert_allclose(scored[2012], expected_for_2012(NEWEST), rtol=1e-6)
    assert f"Left out: {len(TAPE.query('period == 2011 and event == 1'))} obligors" in output


def test_a_firm_that_is_rated_again_after_its_default_gets_no_pd(command, study):
    frame, data = with_ratings()
    who = frame.query("period == 2005 and event == 'D'")["obligor"].iloc[0]
    again = pd.DataFrame({"obligor": who, "period": range(2006, 2012), "event": "B", "x": 0.0})
    study(pd.concat([frame, again]), data)
    scored, output = predicted(command, "out", "firms.csv")
    assert scored.xs(who, level="obligor").index.max() == 2005
    assert "Left out:" in output


def test_a_wild_value_among_the_newest_rows_is_named(study):
    frame, who = with_wild_value(TAPE, 35, 2011)
    assert f"35 for '{who}' in 2012, and that row dominates the latest forecast" in study(frame, "lag = 1")
    panel = jc.Panel.from_frame(frame, lag=1)
    fit = jc.fit(jc.Intensity(["x"]), panel)
    with pytest.warns(jc.EstimationWarning, match=f"'{who}' in 2012"):
        fit.forecast(panel)


def late_accuracy(frame, firm, period, covariates):
    """The mean of 2·AUC − 1 when statsmodels' five-year windows are applied to the row before."""
    before = frame.assign(**{period: frame[period] + 1}).drop(columns="event")
    late, ratios = frame[[firm, period, "event"]].merge(before), []
    for year, rows in late[late[period] >= 2005].groupby(period):
        slopes = glm(frame[frame[period].between(year - 5, year - 1)], covariates).params[covariates]
        risk, failed = rows[covariates] @ slopes, rows["event"] == 1
        ratios.append(
            2 * stats.mannwhitneyu(risk[failed], risk[~failed]).statistic / (failed.sum() * (~failed).sum())
            - 1
        )
    return np.mean(ratios)


def test_old_covariates_are_called_old_and_judged_as_such(study):
    study(ALIGNED)
    output = words_of("out")
    assert "the covariates are a year old" in output
    assert f"accuracy ratio of {late_accuracy(ALIGNED, 'obligor', 'period', ['x']):.2f} over 1 year" in output


def test_real_forecasts_from_old_covariates_rank_worse(command, real_data):
    covariates = ["leverage", "profitability", "liquidity", "log_size"]
    config = CONFIG.format('obligor = "firm"\nperiod = "year"', '", "'.join(covariates))
    Path("a.toml").write_text(config)
    command("run", "a.toml", "--data", real_data / "us_bankruptcies.csv")
    output = words_of("results/a")
    assert re.search(r"ratio of (\S+) over 1 year, against (\S+)", output).groups() == ("0.61", "0.76")
    assert (
        round(late_accuracy(pd.read_csv(real_data / "us_bankruptcies.csv"), "firm", "year", covariates), 2)
        == 0.61
    )


def test_a_last_period_of_few_firms_gets_a_warning_with_the_way_on(command, study):
    early = NEWEST.reset_index()[:7].assign(period=2012, event=0)
    output = study(pd.concat([TAPE, early]), "lag = 1")
    checked = " ".join(command("check", "a.toml")[1].split())
    for text in (output, checked, Path("out/report.html").read_text("utf-8").replace("&#34;", '"')):
        assert f"only 7 of the {len(NEWEST)} live obligors" in text
        assert 'last = "2011"' in text
    assert "live obligors" not in study(pd.concat([TAPE, early]), 'lag = 1\nlast = "2011"')
    assert_allclose(pd.read_csv("out/latest_forecast.csv")["pd"], expected_for_2012(NEWEST), rtol=1e-6)


@pytest.mark.parametrize(("fitted", "given"), [("{:.2f}%", "{:.2f}"), ("{:.2f}", "{:.2f}%")])
def test_predict_warns_of_other_units(command, study, fitted, given):
    study(ALIGNED.assign(x=(5.25 + ALIGNED["x"]).map(fitted.format)))
    shutil.copy("out/fits/base.fit", "alone.fit")
    new = NEWEST.reset_index().assign(period=2012)
    for form, saved in [(given, "out"), (given, "alone.fit"), (fitted, "out")]:
        new.assign(x=(5.25 + new["x"]).map(form.format)).to_csv("new.csv", index=False)
        output = predicted(command, saved, "new.csv")[1]
        assert ("Warning: The covariate 'x' was usually" in output) == (form == given)


def test_predict_does_not_replace_the_studys_own_file(command, study, monkeypatch):
    study(ALIGNED)
    earlier = Path("out/predictions.csv").read_bytes()
    monkeypatch.chdir("out")
    code, _, errors = command("predict", ".", "../firms.csv")
    assert (code, Path("predictions.csv").read_bytes()) == (1, earlier)
    assert "one of the study's own results" in errors
