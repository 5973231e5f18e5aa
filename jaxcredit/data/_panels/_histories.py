"""The rules that an obligor's rows must obey."""

import dataclasses
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, Shaped

from jaxcredit._core._errors import counted
from jaxcredit.data._panels._events import DEFAULTED, EXITED, SURVIVED, UNKNOWN
from jaxcredit.data._panels._timeline import Timeline
from jaxcredit.data._reading._columns import RowsError
from jaxcredit.data._reading._labels import as_text

AfterDefault = Literal["refuse", "keep_first", "keep_last", "keep_cured"]
Duplicates = Literal["refuse", "keep_last"]

NEVER = np.iinfo(np.int64).max


@dataclass(frozen=True, eq=False, repr=False)
class RowIndex:
    """Who and when each row is, sorted by period and then obligor. Rows from a `file` know their `lines`.

    Attributes:
        early: where obligors' years end in different months, by how many months each row's own period begins
            before the timeline's.
    """

    obligors: pd.Index
    obligor: Int[np.ndarray, " rows"]
    timeline: Timeline
    period: Int[np.ndarray, " rows"]
    file: str | None = None
    lines: pd.Index | None = None
    early: Int[np.ndarray, " rows"] | None = None

    def take(self, rows: Shaped[np.ndarray, " kept"]) -> "RowIndex":
        return dataclasses.replace(
            self,
            obligor=self.obligor[rows],
            period=self.period[rows],
            lines=None if self.lines is None else self.lines[rows],
            early=None if self.early is None else self.early[rows],
        )

    def later(self, periods: int | Int[np.ndarray, " rows"]) -> "RowIndex":
        return dataclasses.replace(self, period=self.period + periods)

    def begin_in(self, other: Timeline) -> Int[np.ndarray, " rows"]:
        """The period of another timeline in which each row begins."""
        if self.early is None and other.same_days(self.timeline):
            return self.period
        span = np.arange(self.period[0], self.period[-1] + 1)
        days = self.timeline.first_day(span)
        if self.early is None:
            return other.containing(days)[self.period - span[0]]
        months = days.astype("datetime64[M]")[self.period - span[0]] - self.early.astype("timedelta64[M]")
        return other.containing(months.astype("datetime64[D]"))

    def next_of_obligor(self) -> Int[np.ndarray, " rows"]:
        """The same obligor's next row, or −1."""
        order = np.argsort(self.obligor, kind="stable")
        following = np.full(len(order), -1)
        following[order[:-1]] = np.where(np.diff(self.obligor[order]) == 0, order[1:], -1)
        return following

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

    def describe(self, bad: Bool[np.ndarray, " rows"], problem: str, remedy: str) -> str:
        """A message about the first bad row, which names its obligor and period."""
        first = int(np.argmax(bad))
        who, when = str(self.obligors[self.obligor[first]]), self.timeline.name(self.period[first])
        others = f" (and {counted(int(bad.sum()) - 1, 'more row')})" if bad.sum() > 1 else ""
        where = "" if self.lines is None else f"{self.file}, {self.lines.name or 'row'} {self.lines[first]}: "
        return f"{where}Obligor {who!r}, period {when}{others}: {problem}. {remedy}"

    def refuse(self, bad: Bool[np.ndarray, " rows"], problem: str, remedy: str) -> None:
        """Raise for the first bad row, if there is one."""
        if bad.any():
            error = RowsError(self.describe(bad, problem, remedy))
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
    """Which rows to keep, and their events, so that a default is an obligor's last row unless it can be cured."""
    if after_default == "keep_cured":
        return np.ones(len(event), bool), event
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
            'Set after_default="keep_cured" if obligors can recover and default again; "keep_first" if a history '
            'ends at its first default; or "keep_last" if the label marks every row of a failed obligor and only '
            "the last row is the default.",
        )
    return ~late, event


def _on_last_row(
    rows: RowIndex, event: Int[np.ndarray, " rows"], late: Bool[np.ndarray, " rows"]
) -> Int[np.ndarray, " rows"]:
    """Events from a status that stands on all of an obligor's rows."""
    last = rows.period == rows.last_period()
    remedy = 'Use after_default="keep_cured" to keep every spell, or "keep_first" to keep only the first.'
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
    wait = np.zeros(len(date), np.int64)
    wait[dated] = rows.timeline.containing(date[dated]) - rows.period[dated]
    if not wait.any():
        return
    first = int(np.argmax(wait != 0))
    remedy = "An event belongs on the row of the period in which it happened."
    if (after_the_end := np.where(rows.period == rows.last_period(), wait, 0))[first] > 0:
        remedy += f" If it came after the obligor's last report, set carry_forward = {after_the_end.max()}."
    rows.refuse(wait != 0, f"the event date {date[first]} lies outside the period", remedy)
