import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxcredit as jc
from jaxcredit.data._reading._files import read_table

WEIGHTS = [10.0, 1.0, 6.0, 0.5]
PARAMS = {"intercept": -0.5, "dtd": -0.4}


def model(baseline):
    return jc.Intensity(["dtd"], timing="continuous", baseline=baseline)


def segment(day):
    """The paper's rule, by pandas' business days: a coupon date lasts until the payment is due."""
    for index, coupon in ((0, 1), (2, 15)):
        due = day.replace(day=coupon)
        if due <= day <= pd.offsets.BDay().rollforward(due):
            return index
    return 1 if day.day < 15 else 3


def days_of(periods):
    days = pd.date_range(periods.min().start_time, periods.max().end_time)
    return pd.DataFrame({"day": days, "period": days.to_period("M"), "segment": days.map(segment)})


@pytest.fixture(scope="module")
def patterned():
    truth = model(jc.Baseline.intra_month(WEIGHTS)).with_params(PARAMS)
    return jc.simulate_panel(truth, obligors=300, periods=24, start=2001, seed=0)


@pytest.fixture(scope="module")
def fitted(patterned):
    return jc.fit(model(jc.Baseline.intra_month()), patterned)


def day_split_glm(panel, weights):
    """A Poisson regression on one row for each obligor and day, and its point-process log-likelihood."""
    frame = panel.to_frame()
    days = days_of(frame["period"])
    rate = np.asarray(weights)[days["segment"]]
    days["years"] = rate / pd.Series(rate).groupby(days["period"]).transform("sum") / 12
    rows = frame.merge(days, on="period")
    rows = rows[~(rows["day"] > rows["event_date"])]
    last = rows["day"] == rows["event_date"]
    defaulted, exposure = last & (rows["event"] == 1), rows["years"] * np.where(last, 0.5, 1)
    glm = sm.GLM(1.0 * defaulted, sm.add_constant(rows["dtd"]), sm.families.Poisson(), exposure=exposure)
    glm = glm.fit(tol=1e-13)
    multiplier = rows["years"] * 12 * rows["day"].dt.days_in_month
    return glm, glm.llf + np.log(multiplier / exposure)[defaulted].sum()


def test_segments_roll_over_weekends():
    days = pd.date_range("1968-01-01", "1972-12-31")
    found = jc.Baseline.intra_month()._segment_of(days.to_numpy().astype("datetime64[D]"))
    assert list(found) == list(days.map(segment))


def test_fit_equals_a_poisson_regression_on_days(patterned, fitted):
    glm, log_likelihood = day_split_glm(patterned, fitted.model.baseline.weights)
    assert_allclose(fitted.params, glm.params, atol=1e-6)
    assert_allclose(fitted.std_errors, glm.bse, rtol=1e-5)
    assert_allclose([fitted.log_likelihood, jc.log_likelihood(fitted.model, patterned)], log_likelihood)
    assert fitted.n_params == 2 + 3


def test_weights_equal_a_poisson_regression_with_an_effect_for_each_month(patterned, fitted):
    defaults = patterned.to_frame().query("event == 1")
    days = days_of(defaults["period"])
    counts = days["day"].map(defaults["event_date"].value_counts()).fillna(0)
    # The one extra default, spread evenly over the days of the months that had defaults.
    counts += counts.groupby(days["period"]).transform("mean") / len(defaults)
    dummies = [pd.get_dummies(days["segment"], drop_first=True), pd.get_dummies(days["period"])]
    glm = sm.GLM(counts.to_numpy(), np.hstack(dummies, dtype=float), sm.families.Poisson()).fit(tol=1e-13)
    for baseline in (fitted.model.baseline, jc.Baseline.intra_month().estimate(defaults["event_date"])):
        weights = baseline.weights.to_numpy()
        assert_allclose(np.log(weights[1:] / weights[0]), glm.params[:3], atol=1e-7)
        assert np.average(
            weights[days["segment"]], weights=counts.groupby(days["period"]).transform("mean")
        ) == (pytest.approx(1))
    assert (np.abs(glm.params[:3] - np.log(np.divide(WEIGHTS[1:], WEIGHTS[0]))) < 3 * glm.bse[:3]).all()


def test_a_baseline_keeps_each_periods_total(patterned):
    # On a panel where nothing happens, the log-likelihood is minus the total intensity.
    quiet = jc.Panel.from_frame(
        patterned.to_frame().assign(event=0, event_date=pd.NaT), event_date="event_date"
    )
    with_pattern = jc.log_likelihood(model(jc.Baseline.intra_month(WEIGHTS)).with_params(PARAMS), quiet)
    assert_allclose(with_pattern, -np.exp(-0.5 - 0.4 * quiet.to_frame()["dtd"]).sum() / 12)


def test_rolling_estimates_it_inside_each_window_unless_fixed(patterned):
    rolling = jc.fit_rolling(model(jc.Baseline.intra_month()), patterned, 12)
    window = patterned.between("2001-04", "2002-03")
    own = jc.Baseline.intra_month().estimate(window.to_frame().query("event == 1")["event_date"]).weights
    glm, log_likelihood = day_split_glm(window, own)
    assert_allclose(rolling.baseline.loc["2002-04"], own)
    assert_allclose(rolling.at("2002-04").model.baseline.weights, own)
    assert_allclose(rolling.params.loc["2002-04"], glm.params, atol=1e-6)
    assert_allclose(rolling.log_likelihood["2002-04"], log_likelihood)
    fixed = jc.fit_rolling(model(jc.Baseline.intra_month(WEIGHTS)), patterned, 12)
    assert (fixed.baseline == WEIGHTS).all(axis=None)


def test_half_months_are_normalised_one_by_one():
    truth = model(jc.Baseline.intra_month(WEIGHTS)).with_params({"intercept": -1.0, "dtd": 0.0})
    panel = jc.simulate_panel(truth, obligors=4000, periods=48, frequency="half-month", seed=0)
    counts = np.bincount(panel.to_frame().query("event == 1")["event_date"].map(segment))
    assert abs(counts[:2].sum() - counts[2:].sum()) < 3 * np.sqrt(counts.sum())
    assert counts[0] > counts[1]


def test_banks_fail_on_fridays(real_data):
    dates = read_table(real_data / "fdic_failed_banks.csv")["Closing Date"]
    weights = jc.Baseline.day_of_week().estimate(dates).weights
    fridays = (pd.to_datetime(dates, format="%d-%b-%y").dt.day_name() == "Friday").mean()
    assert fridays > 0.9
    assert weights["Friday"] / weights.sum() == pytest.approx(fridays, abs=0.01)


def test_a_segment_without_defaults_keeps_a_small_rate():
    weights = jc.Baseline.day_of_week().estimate(day for day in ["2024-04-26"] * 50).weights
    assert (weights.drop("Friday").between(0.01, 0.03)).all()


def test_labelled_weights_go_by_label():
    given = {"second half": 4.0, "1st": 1.0, "15th": 3.0, "first half": 2.0}
    for weights in (given, pd.Series(given), pd.Series([1, 2, 3, 4])):
        assert list(jc.Baseline.intra_month(weights).weights) == [1, 2, 3, 4]


WEEK = {"week": range(1, 6), "weekend": [6, 7]}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jc.Baseline({"a": range(1, 31)}), "Check '31'"),
        (lambda: jc.Baseline({**WEEK, "again": [5]}, "day_of_week"), "Check '5'"),
        (lambda: jc.Baseline({**WEEK, "weekend": [6.0, 7]}, "day_of_week"), "day of segment 'weekend'"),
        (lambda: jc.Baseline([[1, 2]]), "maps names to days"),
        (lambda: jc.Baseline(WEEK, "day_of_week", roll_forward=[1]), "roll_forward"),
        (lambda: jc.Baseline(WEEK, "day_of_week", weights=[1, 0]), "one positive weight"),
        (lambda: jc.Baseline(WEEK, "day_of_week", weights=["a", 1]), "weights are numbers"),
        (lambda: jc.Baseline(WEEK, "day_of_week", weights={"week": 1}), "the segments are"),
        (lambda: jc.Baseline.day_of_week().weights, "no weights yet"),
        (lambda: jc.Baseline.day_of_week().estimate([]), "without default dates"),
        (lambda: jc.Baseline.day_of_week().estimate(["soon"]), "not a date"),
    ],
)
def test_bad_baselines_are_refused(make, message):
    with pytest.raises(jc.InputError, match=message):
        make()


def test_each_half_of_a_month_has_one_weight_to_estimate():
    panel = jc.simulate_panel(
        jc.Intensity().with_params({"intercept": 0}), obligors=100, periods=24, frequency="half-month", seed=0
    )
    assert (
        jc.fit(jc.Intensity(timing="continuous", baseline=jc.Baseline.intra_month()), panel).n_params == 1 + 2
    )
