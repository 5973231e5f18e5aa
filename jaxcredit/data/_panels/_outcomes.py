"""From a column of events to the rows that were at risk and whose outcome is known."""

import dataclasses
from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from jaxcredit._core._errors import counted
from jaxcredit.data._panels._carrying import carried_forward
from jaxcredit.data._panels._events import DEFAULTED, SURVIVED, UNKNOWN
from jaxcredit.data._panels._histories import NEVER, AfterDefault, refuse_stray_dates, settle_defaults
from jaxcredit.data._panels._lags import lagged
from jaxcredit.data._panels._table import AFTER_DEFAULT, AnyPanel, Mask, PanelTable, up_to
from jaxcredit.data._reading._columns import refuse_cells
from jaxcredit.data._reading._notes import in_file, note_or_warn

NO_OUTCOME = "no outcome yet"
_UNCURED = f"{AFTER_DEFAULT}, up to its cure"


def without_repeats(table: AnyPanel) -> tuple[AnyPanel, Mask]:
    """Of an obligor's rows in one period, the last. A default is never lost: its row is kept instead."""
    defaulted = np.zeros(len(table), bool) if table._events is None else table._events == DEFAULTED
    key = table._rows.key()
    order = np.lexsort((defaulted, key))
    keep = np.zeros(len(table), bool)
    keep[order[np.append(np.diff(key) != 0, True)]] = True
    if keep.all():
        return table, keep
    dropped = {**table.dropped, "another row in the same period": int((~keep).sum())}
    return dataclasses.replace(table._at(keep), dropped=dropped), keep


def with_settled_defaults(table: AnyPanel, after_default: AfterDefault, carry_forward: int) -> AnyPanel:
    """The rows that `after_default` keeps, and those that `carry_forward` adds."""
    assert table._events is not None
    keep, events = settle_defaults(table._rows, table._events, after_default)
    table = carried_forward(
        dataclasses.replace(table, _events=events)._drop(keep, AFTER_DEFAULT), carry_forward
    )
    if table._events is None or table._dates is None:
        return table
    at_risk = ~in_default(table).get(_UNCURED, np.zeros(len(table), bool))
    # Files often repeat an obligor's event date on all its rows.
    dates = np.where(at_risk & (table._events > SURVIVED), table._dates, np.datetime64("NaT", "D"))
    refuse_stray_dates(table._rows, dates)
    _warn_of_unflagged_dates(table, at_risk & (table._events == SURVIVED) & ~np.isnat(table._dates))
    return dataclasses.replace(table, _dates=dates)


def in_default(table: PanelTable) -> dict[str, Mask]:
    """Where defaults can be cured, the rows that began in default, under the reason for dropping them.

    The row of the cure is one of them: a 1 there would have been the old default, so it was not at risk of a new one.
    """
    if not table._keeps_cured or table._events is None:
        return {}
    following = table._rows.next_of_obligor()[table._events == DEFAULTED]
    began_in_default = np.zeros(len(table), bool)
    began_in_default[following[following >= 0]] = True
    return {_UNCURED: began_in_default}


def _warn_of_unflagged_dates(table: PanelTable, dated_survivor: Mask) -> None:
    """The date of an event that no row has as its event."""
    if table._dates is None or not dated_survivor.any():
        return
    rows = table._rows
    period = np.full(len(table), NEVER)
    period[dated_survivor] = rows.timeline.containing(table._dates[dated_survivor])
    after_the_end = (rows.period == rows.last_period()) & (rows.period < period) & (period <= rows.period[-1])
    for lost, where, remedy in (
        (period == rows.period, "within the period", "If the obligor defaulted then, correct the event."),
        (
            after_the_end,
            "after the obligor's last row",
            "If it is a default, flag that row and set carry_forward.",
        ),
    ):
        if lost.any():
            problem = f"the event date {table._dates[np.argmax(lost)]} lies {where}, but the row counts as a survival"
            note_or_warn(rows.describe(lost, problem, remedy))


def last_known_period(table: PanelTable, cells: pd.Series, remedy: str) -> int:
    """The last period in which most outcomes are known. Empty `cells` must stand at the end of a history."""
    assert table._events is not None
    rows, empty = table._rows, table._events == UNKNOWN
    place = rows.period - rows.period[0]
    unknown = np.bincount(place, empty)
    known = np.bincount(place, ~empty)
    # Defaults are heard of first. A period that has nothing else would look as if everyone had failed.
    survivors = np.bincount(place, table._events == SURVIVED)
    closed = (known > 0) & ((unknown == 0) | ((survivors > 0) & (known >= unknown)))
    last = rows.period[0] + np.flatnonzero(closed).max(initial=-2)

    earlier = rows.period <= last
    latest = np.full(len(rows.obligors), -NEVER)
    np.maximum.at(latest, rows.obligor[earlier | ~empty], rows.period[earlier | ~empty])
    stray = empty & (rows.period < latest[rows.obligor])
    if not survivors.any() or (~empty & (rows.period > last + 1)).any():
        stray = empty
    refuse_cells(cells, stray, "is not an event code, and only an obligor's newest rows may lack one", remedy)

    if (censored := empty & earlier).any():
        note_or_warn(
            f"{in_file(cells)}Column {cells.name!r} is empty in the last row of "
            f"{counted(int(censored.sum()), 'obligor')}, in periods whose other outcomes are known (first: "
            f"{rows.timeline.name(rows.period[censored][0])}). Those rows are not fitted."
        )
    if (early := ~empty & ~earlier).any():
        note_or_warn(
            f"{in_file(cells)}Most outcomes of {rows.timeline.name(last + 1)} are still empty, so it is forecast "
            f"and not fitted. That leaves out {counted(int(early.sum()), 'known outcome')}, with "
            f"{counted(table._count(early & (table._events == DEFAULTED)), 'default')}. {remedy}"
        )
    return int(last)


def with_known_outcomes(
    table: AnyPanel,
    last: int,
    lag: int | Mapping[str, int] = 0,
    unfit: Mapping[str, Mask] | None = None,
    dated_earlier: bool = False,
) -> AnyPanel:
    """The lagged rows that have an outcome, up to the period `last`. The others are kept for forecasts."""
    assert table._events is not None
    rows = table._rows
    later = rows.period > last
    events = np.where(later & (table._events == SURVIVED), UNKNOWN, table._events).astype(np.int8)
    pending = later | (events == UNKNOWN)
    panel = lagged(
        dataclasses.replace(table, _events=events), lag, {NO_OUTCOME: pending, **(unfit or {})}, dated_earlier
    )
    ended = later & (events != UNKNOWN)
    until = np.full(len(rows.obligors), NEVER)
    until[rows.obligor[ended]] = last
    return panel._and_for_forecasts(partial(up_to, until))
