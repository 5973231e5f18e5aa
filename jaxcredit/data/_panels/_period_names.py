"""Periods that are named, such as 2001Q3, as against dated or counted."""

import datetime
import re

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxcredit.data._panels._timeline import MONTH_CODES, PERIODS_PER_YEAR, WEEKDAY_CODES, Frequency, Timeline
from jaxcredit.data._reading._columns import refuse_cells
from jaxcredit.data._reading._dates import (
    ANY_YEAR,
    MONTH_NAME,
    MONTH_NUMBERS,
    YEAR,
    full_year,
    require_clear_century,
)
from jaxcredit.data._reading._labels import as_text

Codes = Int[np.ndarray, " rows"]

FORMS = "Write periods as 2001, 2001H2, 2001Q3, 2001-07, 2001-W28 or 2001-07-15."
_HALF = "(?P<month>[12])"
_QUARTER = "(?P<month>[1-4])"
_MONTH = "(?P<month>0?[1-9]|1[0-2])"
_WEEK = "(?P<month>0?[1-9]|[1-4][0-9]|5[0-3])"
_FISCAL = "(?:fy ?)?"
# The group `month` is the period's place in its year.
_SPELLINGS: dict[Frequency, list[str]] = {
    "year": [rf"{_FISCAL}{YEAR}(?P<month>)(?:\.0+)?", r"fy ?(?P<year>\d\d)(?P<month>)"],
    "half-year": [
        rf"{_FISCAL}{YEAR}[-/:_ ]?[hs]{_HALF}",
        rf"[hs]{_HALF}[-/ ]?{_FISCAL}{ANY_YEAR}",
        rf"{_HALF}h[-/ ]?{_FISCAL}{ANY_YEAR}",
    ],
    "quarter": [
        rf"{_FISCAL}{YEAR}[-/:_ ]?q{_QUARTER}",
        rf"q{_QUARTER}[-/ ]?{_FISCAL}{ANY_YEAR}",
        rf"{_QUARTER}q[-/ ]?{_FISCAL}{ANY_YEAR}",
        rf"(?P<year>(?:19|20)\d\d){_QUARTER}",
    ],
    "month": [
        rf"{YEAR}(?:[-/_]|[- ]?m){_MONTH}",
        rf"{YEAR}(?P<month>0[1-9]|1[0-2])(?:\.0+)?",
        rf"{_MONTH}[-/]{YEAR}",
        rf"{MONTH_NAME}[-/, ]*{ANY_YEAR}",
        rf"{YEAR}[-/ ]?{MONTH_NAME}",
    ],
    "week": [rf"{YEAR}[-/_ ]?w{_WEEK}", rf"w{_WEEK}[-/ ]{YEAR}"],
}
_TWO_YEARS = re.compile(rf"{_FISCAL}{YEAR} ?[-/–] ?(?P<next>\d\d|\d{{4}})", re.ASCII)
# How pandas writes a week.
_TWO_DAYS = re.compile(r"(\d{4}-\d\d-\d\d)/(\d{4}-\d\d-\d\d)", re.ASCII)
_COUNTER = re.compile(r"-?[0-9]{1,4}(?:\.0+)?")


class PeriodNames:
    """A column of periods with no empty cell. Each distinct cell is read once."""

    def __init__(self, values: pd.Series) -> None:
        self.values = values
        self.codes, distinct = pd.factorize(values)
        self.cells = list(distinct)
        self.text: list[str] = as_text(pd.Series(distinct)).str.lower().tolist()

    def counters(self) -> Codes | None:
        """The numbers, if all cells are small whole numbers."""
        if not all(map(_COUNTER.fullmatch, self.text)):
            return None
        return np.array([int(float(cell)) for cell in self.text], np.int64)[self.codes]

    def read(self, frequency: Frequency | None, year_end: int | None) -> tuple[Timeline, Codes] | None:
        """The periods in their own unit, or None if they are not named. `frequency` only settles a doubt."""
        if (own := self._of_pandas() or self._weeks_of_pandas()) is not None:
            return own
        if (years := self._second_years(frequency)) is not None:
            # Without the month in which they end, such years cannot be placed in the calendar.
            if year_end is None:
                return Timeline("year", dated=False), years
            return Timeline("year", year_end=year_end), years - 1970
        if (spelled := self._commonest_spelling()) is None:
            return None
        return Timeline(spelled, year_end=year_end or 12), self._numbers(spelled)

    def frequency(self) -> Frequency | None:
        """The unit that the names are written in."""
        if (own := self._of_pandas() or self._weeks_of_pandas()) is not None:
            return own[0].frequency
        return "year" if self._second_years(None) is not None else self._commonest_spelling()

    def _of_pandas(self) -> tuple[Timeline, Codes] | None:
        """Periods of pandas know their own days."""
        kinds = {cell.freqstr if isinstance(cell, pd.Period) else "" for cell in self.cells}
        unit, _, end = kinds.pop().partition("-") if len(kinds) == 1 else ("", "", "")
        if unit in ("Y", "Q"):
            timeline = Timeline("year" if unit == "Y" else "quarter", year_end=MONTH_CODES.index(end) + 1)
        elif unit == "W":
            timeline = Timeline("week", week_end=WEEKDAY_CODES.index(end))
        else:
            return None
        return timeline, np.array([cell.ordinal for cell in self.cells], np.int64)[self.codes]

    def _weeks_of_pandas(self) -> tuple[Timeline, Codes] | None:
        matches = [found.groups() for cell in self.text if (found := _TWO_DAYS.fullmatch(cell))]
        if not matches or len(matches) < len(self.text):
            return None
        try:
            first, last = np.array(matches, "datetime64[D]").T
        except ValueError:
            return None
        timeline = Timeline("week", week_end=int(weekday(last[0])))
        weeks = timeline.containing(last)
        is_week = (timeline.first_day(weeks) == first) & (timeline.last_day(weeks) == last)
        return (timeline, weeks[self.codes]) if is_week.all() else None

    def _second_years(self, frequency: Frequency | None) -> Codes | None:
        """The years in which fiscal years such as 2001-02 and 2002-03 end."""
        matches = [found for cell in self.text if (found := _TWO_YEARS.fullmatch(cell))]
        if not matches or len(matches) < len(self.text):
            return None
        years = [int(found["year"]) + 1 for found in matches]
        if not all(str(year).endswith(found["next"]) for year, found in zip(years, matches, strict=True)):
            return None
        could_be_months = all(_match(cell, "month") for cell in self.text)
        if could_be_months and (frequency != "year" if frequency else len(set(years)) == 1):
            return None
        return np.array(years, np.int64)[self.codes]

    def _commonest_spelling(self) -> Frequency | None:
        """The kind of period that most rows name, so that a message blames the odd one out."""
        rows = np.bincount(self.codes, minlength=len(self.text))
        for frequency in _SPELLINGS:
            named = np.array([_match(cell, frequency) is not None for cell in self.text], bool)
            if named.any() and 2 * rows[named].sum() >= len(self.codes):
                return frequency
        return None

    def _numbers(self, frequency: Frequency) -> Codes:
        matches = [_match(cell, frequency) for cell in self.text]
        odd = np.array([found is None for found in matches])
        if odd.any():
            refuse_cells(self.values, odd[self.codes], f"is not a {frequency} like the other rows'", FORMS)
        written = [found["year"] for found in matches if found]
        require_clear_century(self.values, np.array([int(year) for year in written if len(year) == 2], int))
        years = np.array([full_year(year) for year in written])
        parts = [MONTH_NUMBERS.get(found["month"]) or int(found["month"] or 1) for found in matches if found]
        if frequency != "week":
            return ((years - 1970) * PERIODS_PER_YEAR[frequency] + parts - 1)[self.codes]
        weeks_in_year = np.array([datetime.date(year, 12, 28).isocalendar().week for year in years])
        refuse_cells(self.values, (parts > weeks_in_year)[self.codes], "is not an ISO week: that year has 52")
        # The first ISO week of a year holds the 4th of January.
        fourth = (years - 1970).astype("datetime64[Y]") + np.timedelta64(3, "D")
        return (Timeline("week").containing(fourth) + parts - 1)[self.codes]


def weekday(days: np.ndarray) -> np.ndarray:
    """From Sunday as 0."""
    return (days.astype(np.int64) + 4) % 7


def _match(cell: str, frequency: Frequency) -> re.Match[str] | None:
    matches = (re.fullmatch(pattern, cell, re.ASCII) for pattern in _SPELLINGS[frequency])
    return next(filter(None, matches), None)
