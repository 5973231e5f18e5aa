"""The rules that an obligor's rows must obey."""

from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, Shaped

from jaxcredit._errors import InputError, counted
from jaxcredit.data._events import DEFAULTED, SURVIVED
from jaxcredit.data._timeline import Timeline

AfterDefault = Literal["refuse", "keep_first", "keep_last"]


class Rows:
    """Who and when each row is, sorted by period and then obligor."""

    def __init__(
        self,
        obligors: pd.Index,
        obligor: Int[np.ndarray, " rows"],
        timeline: Timeline,
        period: Int[np.ndarray, " rows"],
    ) -> None:
        self.obligors, self.obligor, self.timeline, self.period = obligors, obligor, timeline, period

    def take(self, rows: Shaped[np.ndarray, " kept"]) -> "Rows":
        return Rows(self.obligors, self.obligor[rows], self.timeline, self.period[rows])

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

    def refuse(self, bad: Bool[np.ndarray, " rows"], problem: str, remedy: str) -> None:
        """Raise for the first bad row, if there is one, naming its obligor and period."""
        if not bad.any():
            return
        first = int(np.argmax(bad))
        who, when = str(self.obligors[self.obligor[first]]), self.timeline.name(self.period[first])
        others = f" (and {counted(int(bad.sum()) - 1, 'more row')})" if bad.sum() > 1 else ""
        raise InputError(f"Obligor {who!r}, period {when}{others}: {problem}. {remedy}")

    def first_period(self, chosen: Bool[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
        """For each row, its obligor's first period among the chosen rows, or a period beyond all others."""
        first = np.full(len(self.obligors), np.iinfo(np.int64).max)
        np.minimum.at(first, self.obligor[chosen], self.period[chosen])
        return first[self.obligor]

    def last_period(self) -> Int[np.ndarray, " rows"]:
        last = np.full(len(self.obligors), np.iinfo(np.int64).min)
        np.maximum.at(last, self.obligor, self.period)
        return last[self.obligor]


def refuse_repeats(rows: Rows) -> None:
    repeated = np.append(False, np.diff(rows.key()) == 0)
    rows.refuse(repeated, "this obligor and period appear more than once", "Keep one row for each.")


def settle_defaults(
    rows: Rows, event: Int[np.ndarray, " rows"], after_default: AfterDefault
) -> tuple[Bool[np.ndarray, " rows"], Int[np.ndarray, " rows"]]:
    """Which rows to keep, and their events, so that a default is always an obligor's last row."""
    first_default = rows.first_period(event == DEFAULTED)
    late = rows.period > first_default
    if after_default == "keep_last":
        last = rows.period == rows.last_period()
        relabelled = np.where((event == DEFAULTED) & ~last, SURVIVED, event).astype(np.int8)
        rows.refuse(
            late & last & (event != DEFAULTED),
            "the last row is not a default, though an earlier one is",
            'Use after_default="keep_first" to end each history at its first default.',
        )
        return np.ones_like(late), relabelled
    if after_default == "refuse":
        rows.refuse(
            late,
            "this row comes after the obligor's default",
            'Set after_default="keep_first" to drop the rows after the first default, or '
            'after_default="keep_last" if the label marks every row of a failed obligor and only the last '
            "row is the default.",
        )
    return ~late, event


def refuse_stray_dates(rows: Rows, date: Shaped[np.ndarray, " rows"]) -> None:
    dated = ~np.isnat(date)
    outside = np.zeros_like(dated)
    outside[dated] = rows.timeline.containing(date[dated]) != rows.period[dated]
    rows.refuse(
        outside,
        f"the event date {date[np.argmax(outside)]} lies outside the period",
        "An event belongs on the row of the period in which it happened.",
    )
