"""Rows for the periods in which an obligor reported nothing, from its last report."""

import dataclasses

import numpy as np

from jaxcredit._core._limits import require_within
from jaxcredit.data._panels._events import SURVIVED, UNKNOWN
from jaxcredit.data._panels._table import AnyPanel


def carried_forward(table: AnyPanel, periods: int) -> AnyPanel:
    """Repeat each row for up to `periods` periods that have none, within the span of the table.

    Survivors are carried like those that go on to default: otherwise old accounts would predict default. An event
    on an obligor's last row that is dated within reach moves to the period of its date.
    """
    if not periods:
        return table
    rows = table._rows
    events = np.zeros(len(table), np.int8) if table._events is None else table._events
    end = rows.period[events != UNKNOWN].max()
    following = rows.next_of_obligor()
    room = np.where(following >= 0, np.minimum(rows.period[following] - 1, end), end) - rows.period
    copies = np.where(events == SURVIVED, np.clip(room, 0, periods), 0)

    wait = np.zeros(len(table), np.int64)
    if table._dates is not None:
        dated = ~np.isnat(table._dates) & (events > SURVIVED) & (following < 0)
        wait[dated] = rows.timeline.containing(table._dates[dated]) - rows.period[dated]
        wait[(wait < 0) | (wait > periods)] = 0
        copies = np.where(wait > 0, np.clip(room, 0, wait), copies)

    require_within("expanded_rows", copies.sum(), f"carry_forward = {periods:,} adds too many rows.")
    source = np.repeat(np.arange(len(table)), copies + 1)
    age = np.arange(len(source)) - np.repeat(np.cumsum(copies + 1) - copies - 1, copies + 1)
    order = np.argsort(rows.take(source).later(age).key(), kind="stable")
    source, age = source[order], age[order]
    carried = table._at(source)
    outcome = np.where(age == wait[source], events[source], SURVIVED).astype(np.int8)
    return dataclasses.replace(
        carried,
        _rows=carried._rows.later(age),
        _events=None if table._events is None else outcome,
        _carried=age > 0,
    )
