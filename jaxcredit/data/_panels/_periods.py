"""Reading periods."""

import numbers

import numpy as np
import pandas as pd

from jaxcredit._core._errors import InputError, require_choice
from jaxcredit.data._panels._period_names import FORMS, Codes, PeriodNames
from jaxcredit.data._panels._period_steps import Periods, from_dates, from_names
from jaxcredit.data._panels._timeline import PERIODS_PER_YEAR, Frequency, Timeline
from jaxcredit.data._reading._columns import refuse_cells
from jaxcredit.data._reading._dates import AmbiguousOrderError, Days, WrittenDates, parse_dates
from jaxcredit.data._reading._notes import in_file, note_column

__all__ = ["parse_dates", "parse_period", "parse_periods", "periods_in", "read_periods", "spelled_frequency"]


def parse_periods(
    values: pd.Series,
    frequency: Frequency | None = None,
    obligors: Codes | None = None,
    year_end: int | None = None,
) -> tuple[Timeline, Codes]:
    """Each row's period number, and the timeline that gives the numbers their meaning.

    `obligors` says whose row each is. Dates then show their frequency even if obligors report on different days.
    """
    read = read_periods(values, frequency, obligors, year_end)
    return read.timeline, read.numbers


def read_periods(
    values: pd.Series, frequency: Frequency | None, obligors: Codes | None, year_end: int | None
) -> Periods:
    """`parse_periods`, with what else the column shows."""
    require_calendar(frequency, year_end)
    if (names := _names(values)) is None:
        return from_dates(values, period_dates(values), frequency, obligors, year_end)
    if (named := names.read(frequency, year_end)) is not None:
        timeline, periods = named
        if not timeline.dated:
            note_column(values, "holds fiscal years. Each is labelled by the year in which it ends.")
        return from_names(values, Periods(timeline, periods, periods), frequency, obligors, year_end)
    if (counters := names.counters()) is None:
        return from_dates(values, period_dates(values), frequency, obligors, year_end)
    if frequency is None:
        raise InputError(
            f"{in_file(values)}Column {values.name!r} counts periods without saying how long one is. "
            'Set frequency, for example frequency="month".'
        )
    return Periods(Timeline(frequency, dated=False), counters, counters)


def require_calendar(frequency: Frequency | None, year_end: object) -> None:
    if frequency is not None:
        require_choice("frequency", frequency, PERIODS_PER_YEAR)
    is_whole = isinstance(year_end, numbers.Integral) and not isinstance(year_end, bool)
    if year_end is not None and not (is_whole and year_end in range(1, 13)):
        raise InputError(f"year_end is the month in which years end, from 1 to 12, not {year_end!r}.")


def spelled_frequency(values: pd.Series) -> Frequency | None:
    """The kind of period that a column names, such as 2001Q3. None for dates, counters and the rest."""
    return PeriodNames(values.dropna()).frequency()


def periods_in(values: pd.Series, timeline: Timeline) -> Codes:
    """The period of `timeline` that holds each date or named period. Longer periods are refused."""
    own, periods = _own_periods(values, timeline)
    if own.per_year < timeline.per_year:
        raise InputError(
            f"{in_file(values)}Column {values.name!r} holds {own.frequency}s, which do not say which of the "
            f"panel's {timeline.frequency}s is meant."
        )
    return periods if own.same_days(timeline) else timeline.containing(own.first_day(periods))


def parse_period(value: object, timeline: Timeline, end: bool = False) -> int:
    """The period of `timeline` that holds a date, or the start (or `end`) of a year, quarter or month."""
    own, periods = _own_periods(pd.Series([value], name="period"), timeline)
    if own.same_days(timeline):
        return int(periods[0])
    return int(timeline.containing(own.last_day(periods) if end else own.first_day(periods))[0])


def _own_periods(values: pd.Series, timeline: Timeline) -> tuple[Timeline, Codes]:
    """Names are read as the timeline's own: beside years that end in March, 2010 is such a year."""
    if (names := _names(values)) is not None:
        if not timeline.dated and (counters := names.counters()) is not None:
            return timeline, counters
        # Beside calendar years 2001-02 is February.
        is_calendar = timeline.dated and timeline.year_end == 12
        year_end = timeline.year_end if timeline.dated else None
        named = names.read("month" if is_calendar else timeline.frequency, year_end)
        if named is not None and named[0].per_year > timeline.per_year:
            # The quarters of a list of events, say, are the calendar's.
            named = names.read("month", None)
        if named is not None:
            return named
        if names.counters() is not None:
            refuse_cells(values, np.ones(len(values), bool), "is not a period", FORMS)
    return timeline, timeline.containing(period_dates(values))


def _names(values: pd.Series) -> PeriodNames | None:
    """None for a column that is typed as dates."""
    if values.empty:
        raise InputError(f"{in_file(values)}The data have no rows.")
    refuse_cells(values, values.isna().to_numpy(), "is not a period", FORMS)
    return None if pd.api.types.is_datetime64_any_dtype(values) else PeriodNames(values)


def period_dates(values: pd.Series) -> Days:
    """The days of a column in which every row needs one."""
    if pd.api.types.is_datetime64_any_dtype(values):
        days = parse_dates(values)
        refuse_cells(values, np.isnat(days), "is not a period", FORMS)
        return days
    written = WrittenDates(values)
    refuse_cells(values, written.unreadable | written.missing[written.codes], "is not a period", FORMS)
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
