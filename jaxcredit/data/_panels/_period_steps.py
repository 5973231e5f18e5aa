"""What the spacing of a column shows: how long its periods are, and when they end."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxcredit._core._errors import InputError
from jaxcredit.data._panels._period_names import Codes, weekday
from jaxcredit.data._panels._timeline import MONTHS_IN, Frequency, Timeline
from jaxcredit.data._reading._dates import Days
from jaxcredit.data._reading._notes import in_file, note_column, note_or_warn

Steps = Int[np.ndarray, " steps"]

# The days from one date to the next, with room for weekends and holidays.
_DAYS_APART: dict[Frequency, tuple[int, int]] = {
    "half-month": (10, 20),
    "month": (25, 36),
    "quarter": (84, 98),
    "year": (355, 376),
    "half-year": (175, 190),
    "week": (6, 8),
}
_SAMPLED_ROWS = 20_000
_FEWEST_OBLIGORS = 200
# A year of 52 or 53 weeks ends within a week of the turn of a month.
_FIRST_WEEK = 7
_LAST_WEEK = 22
_MONDAY = 1
_SATURDAY = 6


class Periods(NamedTuple):
    """A column of periods as read.

    Attributes:
        moments: numbers that order the rows within a period.
        early: by how many months each row's own period begins before the timeline's. None if no row's does.
    """

    timeline: Timeline
    numbers: Codes
    moments: Codes
    early: Codes | None = None


def from_dates(
    values: pd.Series, dates: Days, frequency: Frequency | None, obligors: Codes | None, year_end: int | None
) -> Periods:
    """A date at the end of a month closes its period. Any other stands for the period that it lies in."""
    moments = dates.astype(np.int64)
    codes, distinct = pd.factorize(moments, sort=True)
    if is_guess := frequency is None:
        frequency = _by_days(values, _steps(moments, obligors))
    days = distinct.astype("datetime64[D]")
    if frequency in MONTHS_IN:
        months = days.astype("datetime64[M]")
        day = (days - months).astype(np.int64) + 1
        spilt = _spilt_over(days, day, codes, obligors, frequency)
        closes = (day >= _LAST_WEEK)[codes] | spilt
        read = _from_months(months.astype(np.int64)[codes] - spilt, closes, moments, frequency, year_end)
        if spilt.any():
            note_column(values, "has dates in the first week of a month. They close the month before.")
    else:
        timeline = Timeline(frequency, week_end=_week_end(days[codes]) if frequency == "week" else 0)
        read = Periods(timeline, timeline.containing(days)[codes], moments)
    if is_guess:
        unit = read.timeline.unit
        note_column(values, f"holds dates a {frequency} apart. Each stands for the {unit} that it lies in.")
    return read


def from_names(
    values: pd.Series,
    named: Periods,
    frequency: Frequency | None,
    obligors: Codes | None,
    year_end: int | None,
) -> Periods:
    """Named periods, or the longer ones that they stand for: 200103, 200106 and 200109 are quarters."""
    own = named.timeline.frequency
    if frequency == own or (frequency is None and own in ("year", "week")):
        return named
    mismatch = InputError(
        f"{in_file(values)}Column {values.name!r} holds {own}s, but frequency is {frequency!r}."
    )
    if own not in MONTHS_IN or (frequency is not None and MONTHS_IN.get(frequency, 0) < MONTHS_IN[own]):
        raise mismatch
    steps = _steps(named.numbers, obligors) * MONTHS_IN[own]
    if frequency is None:
        frequency = _by_months(values, steps, own)
        if frequency == own:
            return named
    elif 2 * (steps < MONTHS_IN[frequency]).sum() > len(steps):
        raise mismatch
    codes, distinct = pd.factorize(named.numbers)
    months = named.timeline.last_day(distinct).astype("datetime64[M]").astype(np.int64)[codes]
    # January, April, July and October are how many sources name the quarters that they open.
    closes = np.full(len(months), _commonest(months % MONTHS_IN[frequency]) != 0)
    read = _from_months(months, closes, named.moments, frequency, year_end)
    note_column(
        values,
        f"holds {own}s a {frequency} apart. Each stands for the {read.timeline.unit} that it lies in. If not, set "
        "frequency or year_end.",
    )
    return read


def _from_months(
    months: Codes,
    closes: Bool[np.ndarray, " rows"],
    moments: Codes,
    frequency: Frequency,
    year_end: int | None,
) -> Periods:
    """Years end when most rows' do. A `year_end` that is given holds for all rows."""
    length = MONTHS_IN[frequency]
    if length == 1:
        return Periods(Timeline(frequency, year_end=year_end or 12), months, moments)
    votes = np.bincount(months[closes] % length, minlength=length)
    usual = 12 - length + int(votes.argmax()) + 1 if 2 * votes.max() > len(months) else 12
    timeline = Timeline(frequency, year_end=year_end or usual)
    numbers = timeline.containing(months.astype("datetime64[M]"))
    early = np.where(closes, (timeline.year_end - 1 - months) % length, 0)
    return Periods(timeline, numbers, moments, early if year_end is None and early.any() else None)


def _spilt_over(
    days: Days, day: Int[np.ndarray, " days"], codes: Codes, obligors: Codes | None, frequency: Frequency
) -> Bool[np.ndarray, " rows"]:
    """The rows dated just after the month that they close, as when a year of 52 weeks ends on 2 January."""
    first_week, last_week = day <= _FIRST_WEEK, day >= _LAST_WEEK
    # Such years can go on ending in the first week for a while, but no period is named by a Saturday that opens it.
    shows_ends = last_week.any() or (len(days) > 1 and (weekday(days) == _SATURDAY).all())
    if not (first_week.any() and shows_ends) or (first_week | last_week)[codes].mean() < 0.9:
        return np.zeros(len(codes), bool)
    rows = pd.DataFrame(
        {"time": days.astype(np.int64)[codes], "late": last_week[codes], "weekday": weekday(days)[codes]}
    ).sort_values("time")
    own = rows.groupby(np.zeros(len(codes)) if obligors is None else obligors[rows.index])
    # An obligor that is always dated on the 1st names its periods by their start.
    by_weeks = own["late"].transform("any") | (own["weekday"].transform("nunique") == 1)
    # A last row that is dated on the day of a failure follows sooner than a period.
    regular = ~(own["time"].diff() < _DAYS_APART[frequency][0])
    alone = (own["time"].transform("size") == 1).sort_index().to_numpy(bool)
    spilt = first_week[codes] & (by_weeks & regular).sort_index().to_numpy(bool)
    return spilt & (~alone | np.isin(codes, codes[spilt & ~alone]))


def _week_end(dates: Days) -> int:
    """Mondays open their week, and any other day closes it."""
    usual = _commonest(weekday(dates))
    return 0 if usual == _MONDAY else usual


def _commonest(numbers: Int[np.ndarray, " numbers"]) -> int:
    distinct, counts = np.unique(numbers, return_counts=True)
    return int(distinct[counts.argmax()])


def _steps(times: Codes, obligors: Codes | None) -> Steps:
    """The steps between an obligor's successive times, or failing that, between all times."""
    if obligors is not None:
        # In a long frame, every so many obligors show the step as well as all do.
        count = int(obligors.max()) + 1
        stride = min(len(times) // _SAMPLED_ROWS, count // _FEWEST_OBLIGORS) + 1
        sampled = np.flatnonzero((np.arange(count) % stride == 0)[obligors])
        sampled = sampled[np.lexsort((times[sampled], obligors[sampled]))]
        steps = np.diff(times[sampled])[np.diff(obligors[sampled]) == 0]
        if steps.any():
            return steps[steps > 0]
    return np.diff(np.unique(times))


def _by_days(values: pd.Series, steps: Steps) -> Frequency:
    if not len(steps):
        raise InputError(
            f"{in_file(values)}Column {values.name!r} holds one date, which does not show a period's length. "
            "Set frequency."
        )
    counts = {
        name: int(((low <= steps) & (steps <= high)).sum()) for name, (low, high) in _DAYS_APART.items()
    }
    usual = max(_DAYS_APART, key=counts.__getitem__)
    if 3 * counts[usual] < len(steps):
        raise InputError(
            f"{in_file(values)}The dates in column {values.name!r} are not one to a year, half-year, quarter, "
            "month, half-month or week. Set frequency to say which period they stand for."
        )
    return usual


def _by_months(values: pd.Series, steps: Steps, own: Frequency) -> Frequency:
    """A longer period needs clear evidence: it is the usual step, and hardly any step is shorter."""
    if len(steps) < 2 or (usual := _commonest(steps)) == MONTHS_IN[own]:
        return own
    for frequency, length in MONTHS_IN.items():
        if length == usual and (steps < length).mean() <= 0.1:
            return frequency
    if len(steps) >= 10:
        note_or_warn(
            f"{in_file(values)}Column {values.name!r} holds {own}s that are usually {usual} months apart. Each row "
            f"counts as one {own} at risk, and the {own}s between as gaps. Set frequency to confirm or change that."
        )
    return own
