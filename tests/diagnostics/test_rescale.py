import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcredit as jc
from jaxcredit.diagnostics import rescale

FRIDAYS = jc.Baseline.day_of_week([1, 1, 1, 1, 20, 0.1, 0.1])


@pytest.fixture(scope="module")
def truth():
    return jc.simulated_truth().with_params({"intercept": -1.2})


@pytest.fixture(scope="module")
def rows(panel, truth):
    """The panel's frame, with the true intensities."""
    return panel.to_frame().assign(intensity=np.exp(truth.design(panel) @ truth.params.to_numpy()))


def as_panel(frame, **options):
    return jc.Panel.from_frame(frame, **{"event_date": "event_date", **options})


def day_by_day(rows, daily_weight):
    """The clock at the start, noon and end of each default's day, and its last reading."""
    days = pd.DataFrame(
        {"day": pd.date_range(rows["period"].min().start_time, rows["period"].max().end_time)}
    )
    days = days.assign(period=days["day"].dt.to_period("M"), weight=daily_weight(days["day"]))
    split = rows.merge(days.assign(share=days["weight"] / days.groupby("period")["weight"].transform("sum")))
    hazard = split["intensity"] * split["share"] / 12
    morning = (hazard * ~(split["day"] > split["event_date"])).groupby(split["day"]).sum() / 2
    afternoon = (hazard * ~(split["day"] >= split["event_date"])).groupby(split["day"]).sum() / 2
    close, on = (morning + afternoon).cumsum(), rows.query("event == 1")["event_date"].sort_values()
    return (close - afternoon - morning)[on], (close - afternoon)[on], close[on], close.iloc[-1]


def by_weekday(days):
    return FRIDAYS.weights.to_numpy()[days.dt.day_of_week]


@pytest.mark.parametrize(("baseline", "weight"), [(None, lambda days: 1.0), (FRIDAYS, by_weekday)])
def test_the_clock_equals_a_day_by_day_sum(panel, truth, rows, baseline, weight):
    _, noon, _, total = day_by_day(rows, weight)
    result = rescale(truth, panel, baseline=baseline, spread="none")
    assert_allclose(result.times, noon)
    assert_allclose(result.expected, total)
    assert (result.observed, len(result.gaps)) == (panel.n_defaults, panel.n_defaults - 1)
    assert f"{(result.gaps < 1e-9).sum()} gaps of 0" in result.notes[0]
    assert list(result.counts(2.5)) == list(np.histogram(noon, np.arange(0, total, 2.5))[0])


def test_spreading_keeps_defaults_within_their_day(panel, truth, rows):
    start, _, end, _ = day_by_day(rows, lambda days: 1.0)
    result = rescale(truth, panel, seed=3)
    place = (result.times - start) / (end - start)
    assert (result.gaps > 0).all()
    # Spreading also moves the moment at which each obligor stops counting, and so the clock, a little.
    assert place.between(-0.5, 1.5).all()
    assert place.std() == pytest.approx(12**-0.5, rel=0.15)
    assert_allclose(rescale(truth, panel, seed=3).times, result.times, rtol=0)
    assert not np.allclose(rescale(truth, panel, seed=4).times, result.times)


@pytest.mark.parametrize(("spread", "first", "last"), [("day", 2, 3), ("segment", 0, 3), ("period", 0, 30)])
def test_spans_of_spreading(spread, first, last):
    # 1 September 2001 was a Saturday. The survivor's intensity makes the clock count days.
    frame = pd.DataFrame({"obligor": range(501), "period": "2001-09", "event": 1, "event_date": "2001-09-03"})
    frame = frame.assign(event=np.sign(frame.index), rate=np.where(frame.index == 0, 360.0, 0.0))
    frame.loc[0, "event_date"] = None
    even = jc.Baseline.intra_month([1, 1, 1, 1])
    times = rescale("rate", as_panel(frame), kind="intensity", baseline=even, spread=spread).times
    assert first <= times[0] < times[-1] <= last
    assert stats.kstest(times, "uniform", (first, last - first)).pvalue > 0.001


def test_undated_defaults_are_placed_so_that_gaps_are_exponential():
    # With most obligors defaulting, uniform placing would give a mean gap of 1.3.
    defaulted = np.random.default_rng(0).exponential(size=20_000) < 2.0
    frame = pd.DataFrame({"obligor": range(20_000), "period": 2001, "event": 1 * defaulted, "rate": 2.0})
    result = rescale("rate", jc.Panel.from_frame(frame), kind="intensity", seed=5)
    assert stats.kstest(result.gaps, "expon").pvalue > 0.001
    assert result.gaps.mean() == pytest.approx(1, abs=0.03)
    assert "Placed at random within the year" in result.notes[0]
    assert "seed 5" in repr(result)


def test_every_kind_of_source_gives_the_same_clock(panel, truth, rows):
    expected = rescale(truth, panel).times
    rows = rows.assign(pd=-np.expm1(-rows["intensity"] / 12), yearly=-np.expm1(-rows["intensity"]))
    wide, shuffled = as_panel(rows), rows.sample(frac=1, random_state=0)
    for source, options in [
        ("intensity", {"kind": "intensity"}),
        ("pd", {"kind": "pd"}),
        ("yearly", {"kind": "pd", "horizon": 1}),
        (shuffled, {}),
        (shuffled.drop(columns="intensity"), {}),
    ]:
        assert_allclose(rescale(source, wide, **options).times, expected)


def test_a_frame_may_cover_part_of_the_panel(panel, truth, rows):
    result = rescale(rows[rows["period"] >= "2002-01"], panel, spread="none")
    assert_allclose(result.times, rescale(truth, panel.between(2002), spread="none").times)
    assert f"with {panel.between(last=2001).n_defaults} defaults" in result.notes[0]


def test_fits_use_their_own_baseline_and_rolling_fits_that_of_each_window(panel):
    model = jc.Intensity(["dtd"], timing="continuous", baseline=jc.Baseline.day_of_week())
    fit, rolling = jc.fit(model, panel), jc.fit_rolling(model, panel, 12)
    # The likelihood's first-order condition, which holds only on the clock that the fit used.
    assert rescale(fit, panel, spread="none").expected == pytest.approx(panel.n_defaults, rel=1e-6)
    assert rescale(fit, panel, spread="none", baseline=None).expected != pytest.approx(
        panel.n_defaults, rel=1e-6
    )

    def by_window(days):
        return rolling.baseline.loc[days.dt.to_period("M")].to_numpy()[
            np.arange(len(days)), days.dt.day_of_week
        ]

    _, noon, _, _ = day_by_day(panel.to_frame().merge(rolling.predict(panel)), by_window)
    for baseline in ("model", jc.Baseline.day_of_week()):
        assert_allclose(rescale(rolling, panel, baseline=baseline, spread="none").times, noon)


def test_periods_of_failed_windows_are_left_out_and_said(frame):
    quiet = frame["period"].between("2002-01", "2002-12")
    panel = as_panel(
        frame.assign(event=frame["event"].mask(quiet, 0), event_date=frame["event_date"].mask(quiet))
    )
    with pytest.warns(jc.EstimationWarning):
        rolling = jc.fit_rolling(jc.Intensity(["dtd"], timing="continuous"), panel, 12)
    lost = panel.to_frame().merge(rolling.predict(panel)).query("intensity.isna()")
    result = rescale(rolling, panel)
    assert result.observed == panel.between(2002).n_defaults - (lost["event"] == 1).sum()
    assert f"Left out: {len(lost):,} rows" in result.notes[0]


@pytest.mark.parametrize(
    ("kind", "value", "problem"),
    [
        ("intensity", -0.1, "is negative"),
        ("intensity", np.nan, "is missing"),
        ("intensity", np.inf, "is infinite"),
        ("pd", np.nan, "is missing"),
        ("pd", 2.5, "is 1 or more"),
    ],
)
def test_bad_values_are_refused_by_row(frame, kind, value, problem):
    frame[kind] = np.where(frame.index == 700, value, 0.01)
    where = f"Obligor '{frame['obligor'][700]}', period {frame['period'][700]}: .*{problem}"
    for source in (kind, frame):
        with pytest.raises(jc.InputError, match=where):
            rescale(source, as_panel(frame), kind=kind)


def test_bad_requests_are_refused(panel, truth, rows):
    undated = as_panel(rows, event_date=None)
    shocks = jc.HierarchicalIntensity(individual=["dtd"], common=jc.Shock(arrival=[], impact=[]))
    for call, message in [
        (lambda: rescale(shocks, panel), "not conditionally independent.*backtest"),
        (lambda: rescale(jc.Intensity(event="exit"), panel), "other exits"),
        (lambda: rescale(jc.Intensity(), panel), "no parameters yet"),
        (lambda: rescale(np.ones(len(panel)), panel), "not ndarray"),
        (lambda: rescale(truth, rows), "must be a Panel"),
        (lambda: rescale("dtd", panel), "Say what the column"),
        (lambda: rescale("ddt", panel, kind="pd"), "Did you mean 'dtd'"),
        (lambda: rescale(truth, panel, horizon=1), "Leave them out"),
        (lambda: rescale(rows, panel, kind="intensity", horizon=1), "years that PDs cover"),
        (lambda: rescale(rows.assign(intensity=0.0), panel), "Every intensity is 0"),
        (lambda: rescale(truth, panel, spread="days"), "Did you mean 'day'"),
        (lambda: rescale(truth, panel, baseline="intra_month"), "must be a Baseline"),
        (lambda: rescale(rows, undated, baseline=jc.Baseline.intra_month()), "event_date"),
    ]:
        with pytest.raises(jc.InputError, match=message):
            call()
