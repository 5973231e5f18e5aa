"""A long frame to a panel."""

import pandas as pd

from jaxcredit.data._panels._events import UNKNOWN, parse_events
from jaxcredit.data._panels._frames import covariates_of, reordered, sorted_rows
from jaxcredit.data._panels._lags import lagged
from jaxcredit.data._panels._layout import Layout
from jaxcredit.data._panels._outcomes import last_known_period, with_known_outcomes, with_settled_defaults
from jaxcredit.data._panels._table import AnyPanel
from jaxcredit.data._reading._columns import column
from jaxcredit.data._reading._dates import parse_dates

_IF_EMPTY = 'If an empty cell means that the obligor survived, give "" the code 0 in event_codes.'


def from_events(make: type[AnyPanel], frame: pd.DataFrame, layout: Layout) -> AnyPanel:
    """A panel whose events stand in a column, or that has none."""
    rows, order = sorted_rows(frame, layout.obligor, layout.period, layout.frequency)
    cells = None if layout.event is None else column(frame, layout.event, "event column")
    events = None if cells is None else parse_events(cells, layout.event_codes, may_be_empty=True)[order]
    dates = None
    if layout.event_date is not None:
        dates = parse_dates(column(frame, layout.event_date, "event date column"))[order]
    covariates, group = covariates_of(frame, layout.roles, layout.group)
    table = make(
        rows.later(int(layout.event_ahead)),
        reordered(covariates, order),
        events,
        dates,
        group,
        _weights=layout.weights(frame, order),
    )
    if cells is None or events is None:
        return lagged(table, layout.lag, {}, layout.event_ahead)
    last = None
    if (events == UNKNOWN).any():
        last = last_known_period(table, cells.iloc[order], _IF_EMPTY)
    table = with_settled_defaults(table, layout.after_default)
    if last is None:
        return lagged(table, layout.lag, {}, layout.event_ahead)
    return with_known_outcomes(table, last, layout.lag, {}, layout.event_ahead)
