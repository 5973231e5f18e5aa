"""What must hold for any panel: its spelling changes nothing, and its future does not reach its forecasts."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jaxcredit as jc
from jaxcredit.data import Lag, PastDefaults, PeriodMean, Winsorise

# Without shrinking, which takes minutes here.
seeded = settings(phases=[Phase.generate], derandomize=True, database=None, deadline=None, max_examples=25)
MONTHS = pd.period_range("1990-01", "2030-12", freq="M")
MACRO = pd.DataFrame({"month": MONTHS, "rate": np.sin(np.arange(len(MONTHS)))})
STEPS = 8


def simulated_tape(seed):
    """Obligors that enter late, skip periods, default, leave, or just stop."""
    random = np.random.default_rng(seed)
    rows = []
    for obligor in range(30):
        for step in range(random.integers(4) if obligor > 5 else 0, STEPS):
            event = random.choice(3, p=[0.85, 0.1, 0.05]) if obligor > 5 else 0
            if event or obligor <= 5 or random.random() > 0.1:
                rows.append((f"f{obligor}", step, event, *random.normal(size=2)))
            if event:
                break
    return pd.DataFrame(rows, columns=["obligor", "step", "event", "x", "y"])


def last_days(periods):
    return periods.end_time.normalize()


def nearest_saturdays(periods):
    days = last_days(periods)
    return days + pd.to_timedelta((5 - days.day_of_week + 3) % 7 - 3, "D")


# Each gives the period's columns, and whether the month in which years end has to be stated.
ANY_LENGTH = {
    "pandas": (lambda periods: {"period": periods}, False),
    "last days": (lambda periods: {"period": last_days(periods)}, False),
    "last days as text": (lambda periods: {"period": last_days(periods).strftime("%d/%m/%Y")}, False),
    "last days as numbers": (
        lambda periods: {"period": last_days(periods).strftime("%Y%m%d").astype(int)},
        False,
    ),
    "last trading days": (
        lambda periods: {"period": last_days(periods) + pd.Timedelta(days=1) - pd.offsets.BDay()},
        False,
    ),
    "whole weeks": (lambda periods: {"period": nearest_saturdays(periods)}, False),
    "last months": (lambda periods: {"period": last_days(periods).strftime("%Y%m").astype(int)}, True),
    "two columns": (
        lambda periods: {"year": last_days(periods).year, "month": last_days(periods).month},
        True,
    ),
    "names": (lambda periods: {"period": periods.astype(str)}, True),
}


def spelled(tape, periods, spelling, year_end):
    write, needs_year_end = ANY_LENGTH[spelling]
    columns = write(periods[tape["step"]])
    frame = tape.drop(columns="step").assign(**columns)
    panel = jc.Panel.from_frame(
        frame, period=list(columns), lag=1, year_end=year_end if needs_year_end else None
    )
    return panel.join(MACRO, period="month", lag=1)


@pytest.mark.slow
@seeded
@given(st.integers(0, 999), st.sampled_from("YQM"), st.integers(1, 12), st.integers(1995, 2015))
def test_the_spelling_of_periods_changes_no_row(seed, unit, year_end, year):
    code = unit if unit == "M" else f"{unit}-{pd.Timestamp(2000, year_end, 1):%b}".upper()
    periods = pd.period_range(f"{year}-05-15", periods=STEPS, freq=code)
    tape = simulated_tape(seed)
    expected = tape.merge(
        tape.assign(step=tape["step"] + 1), on=["obligor", "step"], suffixes=("", "_before")
    )
    expected = expected.sort_values(["step", "obligor"])
    rates = MACRO.set_index("month")["rate"][periods[expected["step"]].asfreq("M", "start") - 1]
    for spelling in ANY_LENGTH:
        panel = spelled(tape, periods, spelling, year_end)
        assert panel.period_length == {"Y": 1, "Q": 1 / 4, "M": 1 / 12}[unit], spelling
        assert panel.view.position.tolist() == (expected["step"] - 1).tolist(), spelling
        assert panel.view.event.tolist() == expected["event"].tolist(), spelling
        assert panel.view.numbers("x").tolist() == expected["x_before"].tolist(), spelling
        assert panel.view.numbers("rate").tolist() == rates.tolist(), spelling


def test_the_spelling_of_periods_changes_no_estimate():
    periods = pd.period_range("2001Q1", periods=STEPS, freq="Q-MAY")
    panels = [spelled(simulated_tape(0), periods, spelling, 5) for spelling in ANY_LENGTH]
    first, *others = (jc.fit(jc.Intensity(["x", "rate"]), panel).params for panel in panels)
    for params in others:
        pd.testing.assert_series_equal(params, first, check_exact=True)


def from_events_file(frame, **options):
    events = frame[frame["event"] > 0]
    panel = jc.Panel.from_frame(frame.drop(columns="event"), event=None, **options)
    return panel.with_events(events, date="period", event="event", unmatched="ignore")


def from_ratings(frame):
    ratings = frame.assign(event=frame["event"].map({0: "B", 1: "D", 2: "NR"})).rename(
        columns={"event": "grade"}
    )
    return jc.Panel.from_frame(ratings, rating_history="grade")


SHAPES = {
    "aligned": jc.Panel.from_frame,
    "lag 1": lambda frame: jc.Panel.from_frame(frame, lag=1),
    "lag 2": lambda frame: jc.Panel.from_frame(frame, lag=2),
    "lag by column": lambda frame: jc.Panel.from_frame(frame, lag={"x": 2}),
    "carried": lambda frame: jc.Panel.from_frame(frame, lag=1, carry_forward=2),
    "events file": lambda frame: from_events_file(frame, lag=1),
    "events file, carried": lambda frame: from_events_file(frame, lag=2, carry_forward=1),
    "ratings": from_ratings,
}


def forecast_rows(shape, frame, macro, last=None):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        panel = SHAPES[shape](frame).join(macro, period="month", lag=1)
        panel = panel.derive(
            mean=PeriodMean("y"), clipped=Winsorise("x", 0.2, 0.8), before=Lag("x"), past=PastDefaults(2)
        )
        return panel.between(last=last).view.next_period(["x", "y"]).to_frame()


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
@settings(seeded, max_examples=8)
@given(st.integers(0, 999), st.integers(2004, 2006))
def test_a_forecast_is_that_of_files_that_end_with_its_last_period(shape, seed, last):
    tape = simulated_tape(seed)
    frame = tape.assign(step=tape["step"] + 2000).rename(columns={"step": "period"})
    whole = forecast_rows(shape, frame, MACRO, last)
    cut = forecast_rows(shape, frame[frame["period"] <= last], MACRO[MONTHS.year <= last])
    assert set(whole["period"]) == {last + 1}
    pd.testing.assert_frame_equal(whole, cut, check_exact=True)
