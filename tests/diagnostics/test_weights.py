"""Counts are judged as the rows that they stand for, and a weighted sample as the panel that it came from."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.metrics import roc_auc_score

import jaxcredit as jc
from tests.peers import as_panel

judge = jc.diagnostics


@pytest.fixture(scope="module")
def counts_and_rows():
    table = pd.DataFrame({"period": np.repeat(range(2001, 2009), 3), "grade": [1, 2, 3] * 8, "obligors": 60})
    table["defaults"] = np.random.default_rng(0).binomial(60, 0.04 * table["grade"])
    rows = table.loc[table.index.repeat(60)].reset_index(drop=True)
    rows = rows.assign(obligor=rows.index, event=(rows.index % 60 < rows["defaults"]) * 1)
    return jc.Panel.from_counts(table, period="period"), jc.Panel.from_frame(rows, frequency="year")


@pytest.fixture
def sample(frame):
    """Every default, and one survivor in four."""
    kept = frame[(frame["event"] == 1) | (frame.index % 4 == 0)]
    return as_panel(kept.assign(w=np.where(kept["event"] == 1, 1.0, 4.0)), weight="w")


def test_counts_are_judged_as_their_rows(counts_and_rows):
    found = []
    for panel in counts_and_rows:
        fit = jc.fit(jc.Intensity(["grade"]), panel)
        forecast = fit.predict(panel)
        tables = [
            judge.expected_vs_observed(forecast, panel),
            judge.calibration(forecast, panel),
            judge.log_score(forecast, panel).to_frame(),
            judge.accuracy(forecast, panel).by_period,
            judge.count_forecast(fit, panel).pmf,
            judge.backtest(fit, panel, histories=19).by_period,
            judge.validate_grades(fit, panel, "grade").by_period,
            pd.DataFrame([[fit.n_rows, fit.n_events, fit.bic, judge.rescale(fit, panel).observed]]),
        ]
        found.append(tables)
    for of_counts, of_rows in zip(*found, strict=True):
        assert_frame_equal(of_counts, of_rows, rtol=1e-7, atol=1e-14)


def test_a_weighted_sample_is_judged_by_its_weights(sample):
    forecast = jc.fit(jc.Intensity(["dtd"]), sample).predict(sample)
    rows = sample.to_frame().assign(pd=forecast["pd"], w=sample.view.weight)
    rows = rows[rows["period"] == rows.loc[rows["event"] == 1, "period"].iloc[0]]
    period, happened = rows["period"].iloc[0], rows["event"] == 1
    area = roc_auc_score(happened, rows["pd"], sample_weight=rows["w"])
    assert_allclose(judge.accuracy(forecast, sample).by_period.loc[period, "accuracy_ratio"], 2 * area - 1)
    assert_allclose(
        judge.expected_vs_observed(forecast, sample).loc[period, "expected"], rows["w"] @ rows["pd"]
    )
    score = rows["w"] @ np.log(np.where(happened, rows["pd"], 1 - rows["pd"]))
    assert_allclose(judge.log_score(forecast, sample).loc[period], score)


def test_a_summary_says_which_errors_suit_sampling_weights(sample):
    model = jc.Intensity(["dtd"])
    assert 'use cov="robust"' in jc.fit(model, sample).summary()
    assert "sampling weights" not in jc.fit(model, sample, "robust").summary()


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (judge.rescale, "Time rescaling needs a row for every obligor"),
        (judge.count_forecast, "A count forecast needs a row for every obligor"),
        (judge.backtest, "A backtest of counts needs a row for every obligor, so it cannot use sampling"),
        (judge.validate_grades, "cannot use sampling weights: a weighted count"),
        (judge.cumulative_backtest, "cannot use sampling weights: a weighted count"),
        (jc.risk.forecast, "holds a weighted sample"),
        (lambda fit, panel: jc.simulate_events(fit.model, panel, seed=0), "cannot use sampling weights"),
        (lambda fit, panel: jc.risk.fit_dynamics(panel, ["dtd"]), "cannot use weights or counts"),
        (lambda fit, panel: judge.accuracy(fit.predict(panel), panel, 1), "over one month only"),
        (lambda fit, panel: jc.likelihood_ratio(jc.fit(jc.Intensity(), panel), fit), "sampling weights"),
    ],
)
def test_what_cannot_use_sampling_weights_says_so(sample, use, message):
    with pytest.raises(jc.InputError, match=message):
        use(jc.fit(jc.Intensity(["dtd"]), sample), sample)


def test_what_needs_obligors_refuses_counts(counts_and_rows):
    panel, model = counts_and_rows[0], jc.Intensity(["grade"])
    with pytest.raises(jc.InputError, match="Counts do not follow obligors"):
        jc.fit(model, panel, "obligor")
    with pytest.raises(jc.InputError, match="holds counts"):
        jc.risk.forecast(jc.fit(model, panel), panel)
