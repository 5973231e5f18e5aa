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
from jaxcredit.data._panels._histories import NEVER, RowIndex
from jaxcredit.data._panels._keys import Key, identifier_column, period_column, unlabelled
from jaxcredit.data._panels._periods import periods_in, spelled_frequency
from jaxcredit.data._panels._table import AnyPanel, PanelTable, up_to
from jaxcredit.data._panels._timeline import Timeline
from jaxcredit.data._reading._columns import column, refuse_cells
from jaxcredit.data._reading._dates import Days, means_never, parse_dates
from jaxcredit.data._reading._labels import loose_identifiers
from jaxcredit.data._reading._notes import in_file, note_column, note_or_warn

Unmatched = Literal["refuse", "ignore"]
Codes = Int[np.ndarray, " events"]

AFTER_RECORD = "a period after the record of events"


def place_events(
    panel: AnyPanel,
    table: pd.DataFrame,
    obligor: Key,
    date: Key,
    event: str | None,
    event_codes: Mapping[str, int] | None,
    unmatched: Unmatched,
) -> AnyPanel:
    names, when, kinds = _listed(table, obligor, date, event, event_codes, panel._rows.timeline, unmatched)
    periods, days = _when(when, panel._rows.timeline)
    whose = _whose(names, panel._rows, unmatched)
    panel = panel._and_for_forecasts(partial(_without_recent_events, whose, periods, _reach(panel)))
    if panel._events is None:
        panel = _on_one_calendar(panel)._and_for_forecasts(_on_one_calendar)
    panel = _within_record(panel, int(periods.max()))
    rows = panel._rows
    ends = kinds != DEFAULTED if panel._keeps_cured else np.ones(len(kinds), bool)
    chosen = _events_at_risk(rows, whose, periods, days, kinds, ends, names)
    row = np.where(chosen, rows.find(whose, periods), -1)
    lost = chosen & (row < 0) & (kinds == DEFAULTED)
    if unmatched == "refuse" and lost.any():
        remedy = _way_to_reach(panel, whose[lost], periods[lost])
        refuse_cells(names, lost, "defaults in a period for which the panel has no row of it", remedy)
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
    end[whose[chosen & ends]] = periods[chosen & ends]
    panel = dataclasses.replace(panel, _events=events, _dates=dates)._and_for_forecasts(partial(up_to, end))
    return panel._drop(rows.period <= end[rows.obligor], "after a default or exit")


def _listed(
    table: pd.DataFrame,
    obligor: Key,
    date: Key,
    event: str | None,
    event_codes: Mapping[str, int] | None,
    timeline: Timeline,
    unmatched: Unmatched,
) -> tuple[pd.Series, pd.Series, Codes]:
    """Who, when and what, for the lines that hold an event."""
    kinds = np.full(len(table), DEFAULTED, np.int8)
    if event is not None:
        kinds = parse_events(column(table, event, "event column"), event_codes)
    table, kinds = table[kinds != SURVIVED], kinds[kinds != SURVIVED]
    if table.empty:
        raise InputError(f"{in_file(table)}The table of events lists none.")
    names = identifier_column(table, obligor)
    when = period_column(table, date, timeline.frequency, "date column")
    used = np.ones(len(table), bool)
    if event is None and timeline.dated and (never := means_never(when)).any():
        note_column(
            when, f"has {counted(int(never.sum()), 'date')} such as {when[never].iloc[0]}, read as no event."
        )
        used &= ~never
    nameless = used & unlabelled(names)
    if unmatched == "refuse":
        remedy = 'Fill it in or, if it is none of the panel\'s obligors, set unmatched = "ignore".'
        refuse_cells(names, nameless, "does not name an obligor", remedy)
    _note_unused(when, nameless, "no identifier")
    used &= ~nameless
    if not used.any():
        raise InputError(f"{in_file(table)}The table of events lists none with an obligor and a date.")
    return names[used], when[used], kinds[used]


def _on_one_calendar(panel: AnyPanel) -> AnyPanel:
    """Events are placed by their dates, so a row is at risk in the timeline's period whenever its year ends."""
    return dataclasses.replace(panel, _rows=dataclasses.replace(panel._rows, early=None))


def _way_to_reach(panel: PanelTable, whose: Codes, periods: Codes) -> str:
    """How to give these defaults a row."""
    rows = panel._rows
    by_obligor = np.lexsort((rows.period, rows.obligor))
    span = rows.period[-1] - rows.period[0] + 1
    keys = (rows.obligor * span + rows.period)[by_obligor]
    waits = periods - rows.period[by_obligor[np.searchsorted(keys, whose * span + periods) - 1]]
    carry = (
        f"They come up to {counted(int(waits.max()), rows.timeline.frequency)} after the obligor's last row. To keep "
        f"all obligors' last covariates for that long, set the panel's carry_forward {waits.max()} higher (it "
        "starts at 0)."
    )
    if panel._origin is not None and (panel._origin.dated_earlier or any(panel._origin.lags.values())):
        return carry
    return (
        f"If the panel's rows are dated when their values were measured, set lag = 1 for the panel. {carry} With "
        'unmatched = "ignore" they would be lost, and every estimate of risk too low.'
    )


def _reach(panel: PanelTable) -> int:
    """How many periods before its own a row's oldest values are dated, and at least 1."""
    if panel._origin is None:
        return 1
    return max(panel._origin.table._moved + max(panel._origin.lags.values(), default=0), 1)


def _without_recent_events(whose: Codes, periods: Codes, reach: int, ahead: AnyPanel) -> AnyPanel:
    """A new obligor that has had its event already is not forecast, though the panel has no row to put it on."""
    since = ahead._rows.period[0] - periods
    return ahead._at(~np.isin(ahead._rows.obligor, whose[(since > 0) & (since <= reach)]))


def _when(values: pd.Series, timeline: Timeline) -> tuple[Codes, Days | None]:
    if not timeline.dated or spelled_frequency(values) is not None:
        return periods_in(values, timeline), None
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


def _events_at_risk(
    rows: RowIndex,
    whose: Codes,
    periods: Codes,
    days: Days | None,
    kinds: Codes,
    ends: Bool[np.ndarray, " events"],
    names: pd.Series,
) -> Bool[np.ndarray, " events"]:
    """An obligor's events from its entry to the first that `ends` its history, and at most one in a period.

    On one day, a default comes first.
    """
    entry = np.full(len(rows.obligors), NEVER)
    np.minimum.at(entry, rows.obligor, rows.period)
    inside = (whose >= 0) & (periods >= entry[whose]) & (periods <= rows.period[-1])
    end = np.full(len(rows.obligors), NEVER)
    np.minimum.at(end, whose[inside & ends], periods[inside & ends])
    order = np.lexsort((kinds, periods if days is None else days))
    order = order[(inside & (periods <= end[whose]))[order]]
    first = np.zeros(len(whose), bool)
    first[order[np.unique((periods * len(entry) + whose)[order], return_index=True)[1]]] = True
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
