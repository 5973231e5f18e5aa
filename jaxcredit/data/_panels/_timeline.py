"""Periods as consecutive integers, and the labels and dates that they stand for."""

import calendar
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Int, Shaped

from jaxcredit._core._errors import InputError

Frequency = Literal["year", "half-year", "quarter", "month", "half-month", "week"]

PERIODS_PER_YEAR: dict[Frequency, int] = {
    "year": 1,
    "half-year": 2,
    "quarter": 4,
    "month": 12,
    "half-month": 24,
    "week": 52,
}
MONTHS_IN: dict[Frequency, int] = {"year": 12, "half-year": 6, "quarter": 3, "month": 1}
# As pandas writes them in a frequency, such as Q-MAR or W-FRI.
MONTH_CODES = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
WEEKDAY_CODES = ["SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"]
# Kramer and Löffler start the second half on the 15th, so that each half opens with a coupon date.
_SECOND_HALF = np.timedelta64(14, "D")


@dataclass(frozen=True, eq=False)
class Timeline:
    """Numbers periods from 0 at the start of 1970. Without `dated`, the numbers are the user's own.

    Timelines are equal if a label means about the same period in both: 2010 is the year that ends in 2010,
    in whichever month. `same_days` is the stricter test.

    Attributes:
        year_end: the month in which years end, which also places half-years and quarters.
        week_end: the day on which weeks end, from Sunday as 0.
    """

    frequency: Frequency
    dated: bool = True
    year_end: int = 12
    week_end: int = 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Timeline) and self._numbering == other._numbering

    def __hash__(self) -> int:
        return hash(self._numbering)

    def same_days(self, other: "Timeline") -> bool:
        return self == other and self._months_early == other._months_early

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
        if self.frequency == "week":
            return (dates.astype("datetime64[D]").astype(np.int64) - self._first_day_of_week_0) // 7
        months = dates.astype("datetime64[M]")
        if self.frequency == "half-month":
            return 2 * months.astype(np.int64) + (dates - months >= _SECOND_HALF)
        return (months.astype(np.int64) + self._months_early) // MONTHS_IN[self.frequency]

    def first_day(self, periods: Int[ArrayLike, "*shape"]) -> Shaped[np.ndarray, "*shape"]:
        self._require_dates()
        periods = np.asarray(periods, np.int64)
        if self.frequency == "week":
            return (self._first_day_of_week_0 + 7 * periods).astype("datetime64[D]")
        months = periods * 12 // self.per_year - self._months_early
        days = months.astype("datetime64[M]").astype("datetime64[D]")
        return days + periods % 2 * _SECOND_HALF if self.frequency == "half-month" else days

    def last_day(self, periods: Int[ArrayLike, "*shape"]) -> Shaped[np.ndarray, "*shape"]:
        return self.first_day(np.asarray(periods) + 1) - np.timedelta64(1, "D")

    def days(self, periods: Int[ArrayLike, "*shape"]) -> Int[np.ndarray, "*shape"]:
        """How many days each period has."""
        return (self.first_day(np.asarray(periods) + 1) - self.first_day(periods)).astype(np.int64)

    def labels(self, periods: Int[ArrayLike, " periods"]) -> pd.Index:
        """Years as integers, half-years as text, half-months as their first day, and the rest as pandas periods."""
        periods = np.asarray(periods, np.int64)
        if not self.dated:
            return pd.Index(periods, name="period")
        if self.frequency == "year":
            return pd.Index(periods + 1970, name="period")
        if self.frequency == "half-year":
            distinct, places = np.unique(periods, return_inverse=True)
            names = [f"{1970 + period // 2}H{period % 2 + 1}" for period in distinct]
            return pd.Index(names, name="period").take(places)
        if self.frequency == "half-month":
            return pd.DatetimeIndex(self.first_day(periods), name="period")
        codes = {
            "quarter": f"Q-{MONTH_CODES[self.year_end - 1]}",
            "month": "M",
            "week": f"W-{WEEKDAY_CODES[self.week_end]}",
        }
        return pd.PeriodIndex.from_ordinals(periods, freq=codes[self.frequency], name="period")

    def name(self, period: int) -> str:
        """One period, as messages write it."""
        return str(self.labels(np.array([period])).astype(str)[0])

    @property
    def unit(self) -> str:
        """Such as 'month', or 'quarter of a year to March'."""
        if not self._months_early:
            return self.frequency
        year = f"year to {calendar.month_name[self.year_end]}"
        return year if self.frequency == "year" else f"{self.frequency} of a {year}"

    @property
    def _months_early(self) -> int:
        """How long before the calendar's period of the same label each period begins."""
        return 12 - self.year_end if MONTHS_IN.get(self.frequency, 1) > 1 else 0

    @property
    def _first_day_of_week_0(self) -> int:
        """In days from 1970, so that weeks have the numbers that pandas gives them."""
        return self.week_end - 10

    @property
    def _numbering(self) -> tuple[Frequency, bool, int, int]:
        quarters_early = self._months_early // 3 if self.frequency == "quarter" else 0
        return self.frequency, self.dated, quarters_early, self.week_end

    def _require_dates(self) -> None:
        if not self.dated:
            fiscal = (
                " If they are fiscal years, such as 2001-02, set year_end to the month in which they end."
            )
            raise InputError(
                "This needs calendar periods, such as 2001-07, but the periods are plain counters."
                + (fiscal if self.frequency == "year" else "")
            )
