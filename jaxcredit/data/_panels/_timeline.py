"""Periods as consecutive integers, and the labels and dates that they stand for."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Int, Shaped

from jaxcredit._core._errors import InputError

Frequency = Literal["year", "quarter", "month", "half-month"]

PERIODS_PER_YEAR: dict[Frequency, int] = {"year": 1, "quarter": 4, "month": 12, "half-month": 24}
# Kramer and Löffler start the second half on the 15th, so that each half opens with a coupon date.
_SECOND_HALF = np.timedelta64(14, "D")


@dataclass(frozen=True)
class Timeline:
    """Numbers periods from 0 at the start of 1970. Without `dated`, the numbers are the user's own."""

    frequency: Frequency
    dated: bool = True

    @property
    def per_year(self) -> int:
        return PERIODS_PER_YEAR[self.frequency]

    @property
    def period_length(self) -> float:
        """Δt, in years."""
        return 1 / self.per_year

    def containing(self, dates: Shaped[np.ndarray, "*shape"]) -> Int[np.ndarray, "*shape"]:
        """The period in which each date falls."""
        self._require_dates()
        months = dates.astype("datetime64[M]")
        if self.frequency == "half-month":
            return 2 * months.astype(np.int64) + (dates - months >= _SECOND_HALF)
        return months.astype(np.int64) // (12 // self.per_year)

    def first_day(self, periods: Int[ArrayLike, "*shape"]) -> Shaped[np.ndarray, "*shape"]:
        self._require_dates()
        periods = np.asarray(periods, np.int64)
        days = (periods * 12 // self.per_year).astype("datetime64[M]").astype("datetime64[D]")
        return days + periods % 2 * _SECOND_HALF if self.frequency == "half-month" else days

    def where_begins(self, periods: Int[np.ndarray, " rows"], theirs: "Timeline") -> Int[np.ndarray, " rows"]:
        """The period of this timeline in which each period of another begins."""
        return periods if self == theirs else self.containing(theirs.first_day(periods))

    def days(self, periods: Int[ArrayLike, "*shape"]) -> Int[np.ndarray, "*shape"]:
        """How many days each period has."""
        return (self.first_day(np.asarray(periods) + 1) - self.first_day(periods)).astype(np.int64)

    def labels(self, periods: Int[ArrayLike, " periods"]) -> pd.Index:
        """Years as integers, quarters and months as pandas periods, half-months as their first day."""
        periods = np.asarray(periods, np.int64)
        if not self.dated:
            return pd.Index(periods, name="period")
        if self.frequency == "year":
            return pd.Index(periods + 1970, name="period")
        if self.frequency == "half-month":
            return pd.DatetimeIndex(self.first_day(periods), name="period")
        return pd.PeriodIndex.from_ordinals(periods, freq=self.frequency[0].upper(), name="period")

    def name(self, period: int) -> str:
        """One period, as messages write it."""
        return str(self.labels(np.array([period])).astype(str)[0])

    def _require_dates(self) -> None:
        if not self.dated:
            raise InputError(
                "This needs calendar periods, such as 2001-07, but the periods are plain counters."
            )
