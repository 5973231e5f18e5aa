"""A long frame to a panel."""

import dataclasses

import numpy as np
import pandas as pd

from jaxcredit.data._panels._carrying import carried_forward
from jaxcredit.data._panels._events import SURVIVED, UNKNOWN, parse_events
from jaxcredit.data._panels._frames import covariates_of, reordered, sorted_rows
from jaxcredit.data._panels._histories import RowIndex
from jaxcredit.data._panels._lags import lagged
from jaxcredit.data._panels._layout import Layout
from jaxcredit.data._panels._outcomes import (
    in_default,
    last_known_period,
    with_known_outcomes,
    with_settled_defaults,
    without_repeats,
)
from jaxcredit.data._panels._table import AnyPanel
from jaxcredit.data._reading._columns import column
from jaxcredit.data._reading._dates import Days, parse_dates

_IF_EMPTY = 'If an empty cell means that the obligor survived, give "" the code 0 in event_codes.'


def from_events(make: type[AnyPanel], frame: pd.DataFrame, layout: Layout) -> AnyPanel:
    """A panel whose events stand in a column, or that has none."""
    rows, order = sorted_rows(frame, layout)
    rows = rows.later(int(layout.event_ahead))
    cells = None if layout.event is None else column(frame, layout.event, "event column")
    events = None if cells is None else parse_events(cells, layout.event_codes, may_be_empty=True)[order]
    dates = None
    if layout.event_date is not None:
        dates = parse_dates(column(frame, layout.event_date, "event date column"))[order]
        if (
            events is not None
            and layout.year_end is None
            and _follow_the_calendar(rows, dates, events > SURVIVED)
        ):
            return from_events(make, frame, dataclasses.replace(layout, year_end=12))
    covariates, group = covariates_of(frame, layout.roles, layout.group)
    table = make(
        rows,
        reordered(covariates, order),
        events,
        dates,
        group,
        _weights=layout.weights(frame, order),
        _keeps_cured=layout.after_default == "keep_cured",
    )
    if layout.duplicates == "keep_last":
        table, kept = without_repeats(table)
        order = order[kept]
    if cells is None:
        return lagged(carried_forward(table, layout.carry_forward), layout.lag, {}, layout.event_ahead)
    last = None
    if np.any(table._events == UNKNOWN):
        last = last_known_period(table, cells.iloc[order], _IF_EMPTY)
    table = with_settled_defaults(table, layout.after_default, layout.carry_forward)
    if last is None:
        return lagged(table, layout.lag, in_default(table), layout.event_ahead)
    return with_known_outcomes(table, last, layout.lag, in_default(table), layout.event_ahead)


def _follow_the_calendar(rows: RowIndex, dates: Days, has_event: np.ndarray) -> bool:
    """Whether the events' dates show that rows which look like fiscal years are calendar years."""
    if rows.timeline.year_end == 12:
        return False
    dated = has_event & ~np.isnat(dates)
    calendar = dataclasses.replace(rows.timeline, year_end=12)
    fiscal_fits, calendar_fits = (
        (timeline.containing(dates[dated]) == rows.period[dated]).all()
        for timeline in (rows.timeline, calendar)
    )
    return bool(calendar_fits and not fiscal_fits and calendar == rows.timeline)
