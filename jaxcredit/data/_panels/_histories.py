"""The rules that an obligor's rows must obey."""

from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, Shaped

from jaxcredit._core._errors import counted
from jaxcredit.data._panels._events import DEFAULTED, EXITED, SURVIVED, UNKNOWN
from jaxcredit.data._panels._timeline import Timeline
from jaxcredit.data._reading._columns import RowsError
from jaxcredit.data._reading._labels import as_text

AfterDefault = Literal["refuse", "keep_first", "keep_last"]

NEVER = np.iinfo(np.int64).max


class RowIndex:
    """Who and when each row is, sorted by period and then obligor. Rows from a `file` know their `lines`."""

    def __init__(
        self,
        obligors: pd.Index,
        obligor: Int[np.ndarray, " rows"],
        timeline: Timeline,
        period: Int[np.ndarray, " rows"],
        file: str | None = None,
        lines: pd.Index | None = None,
    ) -> None:
        self.obligors, self.obligor, self.timeline, self.period = obligors, obligor, timeline, period
        self.file, self.lines = file, lines

    def take(self, rows: Shaped[np.ndarray, " kept"]) -> "RowIndex":
        lines = None if self.lines is None else self.lines[rows]
        return RowIndex(self.obligors, self.obligor[rows], self.timeline, self.period[rows], self.file, lines)

    def later(self, periods: int | Int[np.ndarray, " rows"]) -> "RowIndex":
        return RowIndex(
            self.obligors, self.obligor, self.timeline, self.period + periods, self.file, self.lines
        )

    def key(self) -> Int[np.ndarray, " rows"]:
        """One integer for each obligor and period, rising with the rows."""
        return self.period * len(self.obligors) + self.obligor

    def find(
        self, obligor: Int[np.ndarray, " asked"], period: Int[np.ndarray, " asked"]
    ) -> Int[np.ndarray, " asked"]:
        """The row of each obligor and period, or −1. An obligor of −1 has no rows."""
        keys, asked = self.key(), period * len(self.obligors) + obligor
        found = np.minimum(np.searchsorted(keys, asked), len(keys) - 1)
        return np.where((keys[found] == asked) & (obligor >= 0), found, -1)

    def places_of(self, names: pd.Series) -> Int[np.ndarray, " asked"]:
        """Each name's place among the obligors, or −1. The number 1004 is the obligor '1004'."""
        if names.dtype == self.obligors.dtype:
            return self.obligors.get_indexer(names)
        return pd.Index(as_text(self.obligors.to_series())).get_indexer(as_text(names))

    def refuse(self, bad: Bool[np.ndarray, " rows"], problem: str, remedy: str) -> None:
        """Raise for the first bad row, if there is one, naming its obligor and period."""
        if not bad.any():
            return
        first = int(np.argmax(bad))
        who, when = str(self.obligors[self.obligor[first]]), self.timeline.name(self.period[first])
        others = f" (and {counted(int(bad.sum()) - 1, 'more row')})" if bad.sum() > 1 else ""
        where = "" if self.lines is None else f"{self.file}, {self.lines.name or 'row'} {self.lines[first]}: "
        error = RowsError(f"{where}Obligor {who!r}, period {when}{others}: {problem}. {remedy}")
        raise error.at(self.file, None if self.lines is None else self.lines[bad])

    def first_period(self, chosen: Bool[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
        """For each row, its obligor's first period among the chosen rows, or a period beyond all others."""
        first = np.full(len(self.obligors), NEVER)
        np.minimum.at(first, self.obligor[chosen], self.period[chosen])
        return first[self.obligor]

    def last_period(self) -> Int[np.ndarray, " rows"]:
        last = np.full(len(self.obligors), np.iinfo(np.int64).min)
        np.maximum.at(last, self.obligor, self.period)
        return last[self.obligor]


def refuse_repeats(rows: RowIndex) -> None:
    repeated = np.append(False, np.diff(rows.key()) == 0)
    rows.refuse(repeated, "this obligor and period appear more than once", "Keep one row for each.")


def settle_defaults(
    rows: RowIndex, event: Int[np.ndarray, " rows"], after_default: AfterDefault
) -> tuple[Bool[np.ndarray, " rows"], Int[np.ndarray, " rows"]]:
    """Which rows to keep, and their events, so that a default is always an obligor's last row."""
    first_default = rows.first_period(event == DEFAULTED)
    late = rows.period > first_default
    if after_default == "keep_last":
        known, settled = event != UNKNOWN, event.copy()
        settled[known] = _on_last_row(rows if known.all() else rows.take(known), event[known], late[known])
        return known | ~late, settled
    if after_default == "refuse":
        rows.refuse(
            late & (event != UNKNOWN),
            "this row comes after the obligor's default",
            'Set after_default="keep_first" to drop the rows after the first default, or '
            'after_default="keep_last" if the label marks every row of a failed obligor and only the last '
            "row is the default.",
        )
    return ~late, event


def _on_last_row(
    rows: RowIndex, event: Int[np.ndarray, " rows"], late: Bool[np.ndarray, " rows"]
) -> Int[np.ndarray, " rows"]:
    """Events from a status that stands on all of an obligor's rows."""
    last = rows.period == rows.last_period()
    remedy = 'Use after_default="keep_first" to end each history at its first default.'
    rows.refuse(
        late & last & (event != DEFAULTED), "the last row is not a default, though an earlier one is", remedy
    )
    changes = np.isin(rows.obligor, rows.obligor[event != DEFAULTED])
    # Taking the last row would then explain the default with covariates from after it.
    rows.refuse(
        late & changes, "the default label starts partway through this history, and then repeats", remedy
    )
    always_exit = ~np.isin(rows.obligor, rows.obligor[event != EXITED])
    return np.where(((event == DEFAULTED) | always_exit) & ~last, SURVIVED, event).astype(np.int8)


def refuse_stray_dates(rows: RowIndex, date: Shaped[np.ndarray, " rows"]) -> None:
    dated = ~np.isnat(date)
    outside = np.zeros_like(dated)
    outside[dated] = rows.timeline.containing(date[dated]) != rows.period[dated]
    rows.refuse(
        outside,
        f"the event date {date[np.argmax(outside)]} lies outside the period",
        "An event belongs on the row of the period in which it happened.",
    )
