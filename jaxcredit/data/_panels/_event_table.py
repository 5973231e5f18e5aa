"""Events from a table of their own, with a row for each event."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxcredit._core._errors import InputError, counted, listing
from jaxcredit.data._panels._events import DEFAULTED, SURVIVED, parse_events
from jaxcredit.data._panels._frames import require_labels
from jaxcredit.data._panels._histories import NEVER, RowIndex
from jaxcredit.data._panels._periods import parse_periods, spelled_frequency
from jaxcredit.data._panels._table import AnyPanel, PanelTable, up_to
from jaxcredit.data._panels._timeline import Timeline
from jaxcredit.data._reading._columns import column, refuse_cells
from jaxcredit.data._reading._dates import Days, parse_dates
from jaxcredit.data._reading._labels import loose_identifiers
from jaxcredit.data._reading._notes import in_file, note_or_warn

Unmatched = Literal["refuse", "ignore"]
Codes = Int[np.ndarray, " events"]

AFTER_RECORD = "a period after the record of events"


def place_events(
    panel: AnyPanel,
    table: pd.DataFrame,
    obligor: str,
    date: str,
    event: str | None,
    event_codes: Mapping[str, int] | None,
    unmatched: Unmatched,
) -> AnyPanel:
    kinds = np.full(len(table), DEFAULTED, np.int8)
    if event is not None:
        kinds = parse_events(column(table, event, "event column"), event_codes)
    table, kinds = table[kinds != SURVIVED], kinds[kinds != SURVIVED]
    if table.empty:
        raise InputError(f"{in_file(table)}The table of events lists none.")
    names = column(table, obligor, "obligor column")
    periods, days = _when(column(table, date, "date column"), panel._rows.timeline)
    whose = _whose(names, panel._rows, unmatched)
    panel = panel._and_for_forecasts(partial(_without_recent_events, whose, periods, _reach(panel)))
    panel = _within_record(panel, int(periods.max()))
    rows = panel._rows
    chosen = _first_events(rows, whose, periods, days, kinds, names)
    row = np.where(chosen, rows.find(whose, periods), -1)
    lost = chosen & (row < 0) & (kinds == DEFAULTED)
    if unmatched == "refuse":
        refuse_cells(
            names,
            lost,
            "defaults in a period for which the panel has no row of it",
            "If the panel's rows are dated when their values were measured, set lag = 1 or more for the panel. To "
            'leave such defaults out, which lowers every estimate of risk, set unmatched = "ignore".',
        )
    _note_unused(names, lost, "defaults in periods where the obligor has no row")
    found = row >= 0
    events = np.zeros(len(panel), np.int8) if panel._events is None else panel._events.copy()
    # A default in the panel's own column outranks an exit in the table.
    found[found] = (events[row[found]] != DEFAULTED) | (kinds[found] == DEFAULTED)
    events[row[found]] = kinds[found]
    dates = panel._dates
    if days is not None:
        dates = np.full(len(panel), np.datetime64("NaT", "D")) if dates is None else dates.copy()
        dates[row[found]] = days[found]
    end = np.full(len(rows.obligors), NEVER)
    end[whose[chosen]] = periods[chosen]
    panel = dataclasses.replace(panel, _events=events, _dates=dates)._and_for_forecasts(partial(up_to, end))
    return panel._drop(rows.period <= end[rows.obligor], "after a default or exit")


def _reach(panel: PanelTable) -> int:
    """How many periods before its own a row's oldest values are dated, and at least 1."""
    if panel._origin is None:
        return 1
    given = panel._origin.table
    moved = 0 if given._observed_until is None else int(given._rows.period[-1]) - given._observed_until
    return max(moved + max(panel._origin.lags.values(), default=0), 1)


def _without_recent_events(whose: Codes, periods: Codes, reach: int, ahead: AnyPanel) -> AnyPanel:
    """A new obligor that has had its event already is not forecast, though the panel has no row to put it on."""
    since = ahead._rows.period[0] - periods
    return ahead._at(~np.isin(ahead._rows.obligor, whose[(since > 0) & (since <= reach)]))


def _when(values: pd.Series, timeline: Timeline) -> tuple[Codes, Days | None]:
    if not timeline.dated or spelled_frequency(values) is not None:
        own, periods = parse_periods(values, None if timeline.dated else timeline.frequency)
        if own == timeline:
            return periods, None
        if not timeline.dated or own.per_year < timeline.per_year:
            raise InputError(
                f"{in_file(values)}Column {values.name!r} does not say in which of the panel's "
                f"{timeline.frequency}s an event fell."
            )
        return timeline.containing(own.first_day(periods)), None
    days = parse_dates(values)
    refuse_cells(values, np.isnat(days), "is not a date", "Every event needs one.")
    return timeline.containing(days), days


def _within_record(panel: AnyPanel, last_event: int) -> AnyPanel:
    """Rows that a lag moved past both the panel and the last event are not known to have survived."""
    if panel._observed_until is None:
        return panel
    known = panel._rows.period <= max(panel._observed_until, last_event)
    return panel._drop(known, AFTER_RECORD)


def _whose(names: pd.Series, rows: RowIndex, unmatched: Unmatched) -> Codes:
    """Each event's obligor, or −1. A near miss is refused, because it would turn a default into a survival."""
    require_labels(names, "an obligor")
    whose = rows.places_of(names)
    near = loose_identifiers(names).isin(loose_identifiers(rows.obligors.to_series())).to_numpy(bool)
    refuse_cells(
        names,
        (whose < 0) & near & (unmatched == "refuse"),
        "is in the panel only with other leading zeros, case, spaces or accents",
        'Write identifiers alike in both files or, if this is another obligor, set unmatched = "ignore".',
    )
    if (whose < 0).all():
        raise InputError(
            f"{in_file(names)}No obligor in column {names.name!r}, such as {str(names.iloc[0])!r}, is in the "
            f"panel, whose obligors look like {str(rows.obligors[0])!r}."
        )
    return whose


def _first_events(
    rows: RowIndex, whose: Codes, periods: Codes, days: Days | None, kinds: Codes, names: pd.Series
) -> Bool[np.ndarray, " events"]:
    """Each obligor's first event between its entry and the panel's end. On one day, a default comes first."""
    entry = np.full(len(rows.obligors), NEVER)
    np.minimum.at(entry, rows.obligor, rows.period)
    inside = (whose >= 0) & (periods >= entry[whose]) & (periods <= rows.period[-1])
    order = np.lexsort((kinds, periods if days is None else days))
    order = order[inside[order]]
    first = np.zeros(len(whose), bool)
    first[order[np.unique(whose[order], return_index=True)[1]]] = True
    _note_unused(names, whose < 0, "obligors that are not in the panel")
    _note_unused(
        names, (whose >= 0) & ~inside, "dates before the obligor's first row or after the panel's end"
    )
    _note_unused(names, inside & ~first, "events after the obligor's first")
    return first


def _note_unused(names: pd.Series, unused: Bool[np.ndarray, " events"], reason: str) -> None:
    if unused.any():
        count, examples = counted(int(unused.sum()), "event"), listing(names[unused].unique(), 3)
        note_or_warn(f"{in_file(names)}Left out {count}: {reason} ({examples}).")
