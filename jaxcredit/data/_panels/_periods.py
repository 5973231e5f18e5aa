"""Reading periods."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxcredit._core._errors import InputError, require_choice
from jaxcredit.data._panels._timeline import PERIODS_PER_YEAR, Frequency, Timeline
from jaxcredit.data._reading._columns import refuse_cells
from jaxcredit.data._reading._dates import (
    ANY_YEAR,
    MONTH_NAME,
    MONTH_NUMBERS,
    YEAR,
    AmbiguousOrderError,
    Days,
    WrittenDates,
    full_year,
    parse_dates,
    require_clear_century,
)
from jaxcredit.data._reading._labels import as_text
from jaxcredit.data._reading._notes import in_file, note_column

__all__ = ["parse_dates", "parse_period", "parse_periods", "spelled_frequency"]

Codes = Int[np.ndarray, " rows"]

_FORMS = "Write periods as 2001, 2001Q3, 2001-07 or 2001-07-15."
_QUARTER, _MONTH = "(?P<month>[1-4])", "(?P<month>0?[1-9]|1[0-2])"
# The group `month` is the period's place in its year.
_SPELLINGS: dict[Frequency, list[str]] = {
    "year": [rf"(?:fy ?)?{YEAR}(?P<month>)(?:\.0+)?"],
    "quarter": [
        rf"{YEAR}[-/:_ ]?q{_QUARTER}",
        rf"q{_QUARTER}[-/ ]?{ANY_YEAR}",
        rf"{_QUARTER}q[-/ ]?{ANY_YEAR}",
        rf"(?P<year>(?:19|20)\d\d){_QUARTER}",
    ],
    "month": [
        rf"{YEAR}(?:[-/_]|[- ]?m){_MONTH}",
        rf"{YEAR}(?P<month>0[1-9]|1[0-2])(?:\.0+)?",
        rf"{_MONTH}[-/]{YEAR}",
        rf"{MONTH_NAME}[-/, ]*{ANY_YEAR}",
        rf"{YEAR}[-/ ]?{MONTH_NAME}",
    ],
}
_COUNTER = r"-?[0-9]{1,4}(?:\.0+)?"
# The days from one date to the next, with room for weekends and holidays.
_STEPS: dict[Frequency, tuple[int, int]] = {
    "half-month": (10, 20),
    "month": (25, 36),
    "quarter": (84, 98),
    "year": (355, 376),
}
_SAMPLED_OBLIGORS = 2_000


def parse_periods(
    values: pd.Series, frequency: Frequency | None = None, obligors: Codes | None = None
) -> tuple[Timeline, Codes]:
    """Each row's period number, and the timeline that gives the numbers their meaning.

    `obligors` says whose row each is. Dates then show their frequency even if obligors report on different days.
    """
    if frequency is not None:
        require_choice("frequency", frequency, PERIODS_PER_YEAR)
    if values.empty:
        raise InputError(f"{in_file(values)}The data have no rows.")
    refuse_cells(values, values.isna().to_numpy(), "is not a period", _FORMS)
    if pd.api.types.is_datetime64_any_dtype(values):
        return _from_dates(values, parse_dates(values), frequency, obligors)
    codes, text = _distinct(values)
    if (spelled := _commonest_spelling(text, codes)) is not None:
        if frequency not in (None, spelled):
            raise InputError(
                f"{in_file(values)}Column {values.name!r} holds {spelled}s, but frequency is {frequency!r}."
            )
        return Timeline(spelled), _from_names(values, codes, text, spelled)
    if all(re.fullmatch(_COUNTER, cell) for cell in text):
        if frequency is None:
            raise InputError(
                f"{in_file(values)}Column {values.name!r} counts periods without saying how long one is. "
                'Set frequency, for example frequency="month".'
            )
        return Timeline(frequency, dated=False), np.array([int(float(cell)) for cell in text])[codes]
    return _from_dates(values, _period_dates(values), frequency, obligors)


def spelled_frequency(values: pd.Series) -> Frequency | None:
    """The kind of period that a column names, such as 2001Q3. None for dates, counters and the rest."""
    codes, text = _distinct(values.dropna())
    return _commonest_spelling(text, codes)


def _distinct(values: pd.Series) -> tuple[Codes, list[str]]:
    codes, distinct = pd.factorize(values)
    return codes, as_text(pd.Series(distinct)).str.lower().tolist()


def _match(cell: str, frequency: Frequency) -> re.Match[str] | None:
    matches = (re.fullmatch(pattern, cell, re.ASCII) for pattern in _SPELLINGS[frequency])
    return next(filter(None, matches), None)


def _commonest_spelling(text: list[str], codes: Codes) -> Frequency | None:
    """The kind of period that most rows name, so that a message blames the odd one out."""
    rows = np.bincount(codes, minlength=len(text))
    for frequency in _SPELLINGS:
        named = np.array([_match(cell, frequency) is not None for cell in text], bool)
        if named.any() and 2 * rows[named].sum() >= len(codes):
            return frequency
    return None


def _from_names(values: pd.Series, codes: Codes, text: list[str], frequency: Frequency) -> Codes:
    matches = [_match(cell, frequency) for cell in text]
    odd = np.array([found is None for found in matches])
    refuse_cells(values, odd[codes], f"is not a {frequency} like the other rows'", _FORMS)
    years, parts = zip(*((found["year"], found["month"] or "1") for found in matches if found), strict=True)
    require_clear_century(values, np.array([int(year) for year in years if len(year) == 2], int))
    starts = (np.array([full_year(year) for year in years]) - 1970) * PERIODS_PER_YEAR[frequency]
    return (starts + [(MONTH_NUMBERS.get(part) or int(part)) - 1 for part in parts])[codes]


def _period_dates(values: pd.Series) -> Days:
    written = WrittenDates(values)
    refuse_cells(values, written.unreadable | written.missing[written.codes], "is not a period", _FORMS)
    try:
        return written.days()
    except AmbiguousOrderError:
        # The first days of months, read the other way, are days in early January: those are not periods.
        for order, days in written.by_order.items():
            days = days[~written.missing]
            months = days.astype("datetime64[M]")
            if (days == months).all() and len(np.unique(months.astype(np.int64) % 12)) > 2:
                return written.days(order)
        raise


def _from_dates(
    values: pd.Series, dates: Days, frequency: Frequency | None, obligors: Codes | None
) -> tuple[Timeline, Codes]:
    codes, distinct = pd.factorize(dates.astype(np.int64), sort=True)
    if frequency is None:
        frequency = _usual_step(values, _steps(distinct, codes, obligors))
        note_column(
            values, f"holds dates a {frequency} apart. Each stands for the {frequency} that it lies in."
        )
    timeline = Timeline(frequency)
    return timeline, timeline.containing(distinct.astype("datetime64[D]"))[codes]


def _steps(days: Int[np.ndarray, " days"], codes: Codes, obligors: Codes | None) -> Int[np.ndarray, " steps"]:
    """The days between an obligor's successive dates, or failing that, between all dates."""
    if obligors is not None:
        sampled = obligors % (obligors.max() // _SAMPLED_OBLIGORS + 1) == 0
        whose, when = np.divmod(np.unique(obligors[sampled] * len(days) + codes[sampled]), len(days))
        if len(steps := np.diff(days[when])[np.diff(whose) == 0]):
            return steps
    return np.diff(days)


def _usual_step(values: pd.Series, steps: Int[np.ndarray, " steps"]) -> Frequency:
    if not len(steps):
        raise InputError(
            f"{in_file(values)}Column {values.name!r} holds one date, which does not show a period's length. "
            "Set frequency."
        )
    counts = {name: int(((low <= steps) & (steps <= high)).sum()) for name, (low, high) in _STEPS.items()}
    usual = max(_STEPS, key=counts.__getitem__)
    if 3 * counts[usual] < len(steps):
        raise InputError(
            f"{in_file(values)}The dates in column {values.name!r} are not one to a year, quarter, month or "
            "half-month. Set frequency to say which period they stand for."
        )
    return usual


def parse_period(value: object, timeline: Timeline, end: bool = False) -> int:
    """The period of `timeline` that holds a date, or the start (or `end`) of a year, quarter or month."""
    values = pd.Series([value], name="period")
    named = timeline.dated and spelled_frequency(values) is not None
    own, periods = parse_periods(values, None if named else timeline.frequency)
    if own == timeline:
        return int(periods[0])
    if not own.dated:
        raise InputError(f"{value!r} is not a period. {_FORMS}")
    day = own.first_day(periods + 1) - np.timedelta64(1, "D") if end else own.first_day(periods)
    return int(timeline.containing(day)[0])
