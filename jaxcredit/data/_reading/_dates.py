"""Reading days."""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int, Shaped

from jaxcredit._core._errors import InputError
from jaxcredit.data._reading._columns import describe_cells, refuse_cells
from jaxcredit.data._reading._labels import as_text, means_missing
from jaxcredit.data._reading._notes import in_file, note_column
from jaxcredit.data._reading._options import how_to_set

Days = Shaped[np.ndarray, " days"]

_MONTHS = "january february march april may june july august september october november december"
MONTH_NUMBERS = {"sept": 9} | {
    spelling: number for number, name in enumerate(_MONTHS.split(), 1) for spelling in (name, name[:3])
}
MONTH_NAME = f"(?P<month>{'|'.join(MONTH_NUMBERS)})\\.?"
YEAR = r"(?P<year>(?:1[6-9]|2[0-4])\d\d)"
ANY_YEAR = r"(?P<year>(?:1[6-9]|2[0-4])?\d\d)"

# The time of day is ignored, and so is its zone: a date means the day that is written.
_TIME = r"(?:[ t:]\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?(?:z|utc|[+-]\d\d(?::?\d\d)?)?)?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_SPELLINGS = [
    re.compile(pattern + _TIME, re.ASCII)
    for pattern in (
        rf"{YEAR}[-/.](?P<month>\d\d?)[-/.]{_DAY}",
        rf"{YEAR}(?P<month>\d\d)(?P<day>\d\d)",
        rf"{_DAY}[-/. ]*{MONTH_NAME}[-/, ]*{ANY_YEAR}",
        rf"{MONTH_NAME}[-/ ]*{_DAY}[-/, ]+{ANY_YEAR}",
        rf"{YEAR}[-/ ]?{MONTH_NAME}[-/ ]?{_DAY}",
    )
]
_YEAR_LAST = re.compile(rf"(\d\d?)[-/.] ?(\d\d?)[-/.] ?{ANY_YEAR}{_TIME}", re.ASCII)
_SERIAL = re.compile(r"([1-7]\d{4})(?:\.\d+)?", re.ASCII)
# What databases write where there is no date: all zeros, all nines, or the first or last day that they can hold.
_FAR_YEAR = "(?:9999|9998|2999|3000|4712|0001)"
_NO_DATE = (
    "0[-0/. ]*",
    "9{6,8}",
    "2958465",
    rf"{_FAR_YEAR}[-/.]?\d\d?[-/.]?\d\d?",
    rf"\w{{1,3}}[-/. ]\w{{1,3}},?[-/. ]{_FAR_YEAR}",
    rf"31dec{_FAR_YEAR}",
)
_NEVER = re.compile(rf"(?:{'|'.join(_NO_DATE)})(?:\.0+)?{_TIME}", re.ASCII)
_EARLIEST, _LATEST = np.datetime64("1600-01-01"), np.datetime64("2499-12-31")
_EXCEL_1970 = 25_569
_NO_DAY = np.datetime64("NaT", "D")


class AmbiguousOrderError(InputError):
    """Every date in a column can be read with the day first or with the month first."""


class _Cell(NamedTuple):
    """One cell under each order of day and month. The two differ only where the year comes last."""

    day_first: np.datetime64 = _NO_DAY
    month_first: np.datetime64 = _NO_DAY
    form: str = ""
    short_year: int = -1
    could_start_with_year: bool = False


def full_year(year: str) -> int:
    return int(year) if len(year) == 4 else int(year) + (2000 if int(year) < 50 else 1900)


def require_clear_century(values: pd.Series, short_years: Int[np.ndarray, " years"]) -> None:
    if not len(short_years):
        return
    if {4, 5} <= set(short_years // 10):
        raise InputError(
            f"{in_file(values)}Column {values.name!r} has two-digit years on both sides of 50, so their "
            "century is unclear. Write years with four digits."
        )
    note_column(values, "has two-digit years, read as 1950 to 2049.")


def _day(year: str, month: str, day: str) -> np.datetime64:
    try:
        return np.datetime64(datetime.date(full_year(year), MONTH_NUMBERS.get(month) or int(month), int(day)))
    except ValueError:
        return _NO_DAY


def _read_cell(text: str) -> _Cell:
    for spelling in _SPELLINGS:
        if found := spelling.fullmatch(text):
            day, year = _day(**found.groupdict()), found["year"]
            return _Cell(day, day, "clear", int(year) if len(year) == 2 else -1)
    if found := _YEAR_LAST.fullmatch(text):
        one, two, year = found.groups()
        days = _day(year, two, one), _day(year, one, two)
        if len(year) == 4:
            return _Cell(*days, "year last")
        return _Cell(*days, "year last", int(year), len(one) == 2 and not np.isnat(_day(one, two, year)))
    if found := _SERIAL.fullmatch(text):
        day = np.datetime64(int(found[1]) - _EXCEL_1970, "D")
        return _Cell(day, day, "serial")
    return _Cell()


class WrittenDates:
    """A column of dates as text. Each distinct cell is read once."""

    def __init__(self, values: pd.Series) -> None:
        self.values = values
        self.codes, distinct = pd.factorize(values)
        # The last cell stands for the empty ones, whose code is −1.
        text = as_text(pd.Series([*distinct, ""], dtype=object))
        self.missing = means_missing(text) | _are_never(text)
        parts = map(np.array, zip(*map(_read_cell, text.str.lower()), strict=True))
        day_first, month_first, self.form, self.short_year, could_start_with_year = parts
        self.by_order: dict[bool, Days] = {True: day_first, False: month_first}
        self.year_last = self.form == "year last"
        self.could_start_with_year = could_start_with_year[self.year_last].all()

    @property
    def unreadable(self) -> Shaped[np.ndarray, " rows"]:
        return (np.isnat(self.by_order[True]) & np.isnat(self.by_order[False]) & ~self.missing)[self.codes]

    @property
    def proven_order(self) -> bool | None:
        """Whether the day comes first, if the cells show it."""
        day_first, month_first = (int((~np.isnat(self.by_order[order])).sum()) for order in (True, False))
        return None if day_first == month_first or self.could_start_with_year else day_first > month_first

    def days(self, day_first: bool | None = None) -> Days:
        """Each row's day. `day_first` serves only where neither the file's options nor the cells decide."""
        refuse_cells(self.values, self.unreadable, "is not a date", "Write 2001-07-15.")
        require_clear_century(self.values, self.short_year[self.short_year >= 0])
        order = self._order(day_first) if self.year_last.any() else True
        days = self.by_order[order]
        refuse_cells(
            self.values,
            (np.isnat(days) & ~self.missing)[self.codes],
            f"is not a date with the {'day' if order else 'month'} first, as this column is read",
        )
        self._require_excel_serials(days)
        self._refuse_half_converted(days)
        return days[self.codes]

    def _order(self, fallback: bool | None) -> bool:
        attrs = self.values.attrs
        if attrs.get("day_first") is not None:
            return attrs["day_first"]
        for order in (self.proven_order, attrs.get("day_first_elsewhere"), fallback):
            if order is not None:
                note_column(self.values, f"has dates with the {'day' if order else 'month'} first.")
                return order
        differs = self.year_last & (self.by_order[True] != self.by_order[False])
        if not differs.any():
            return True
        remedy = how_to_set("day_first = true or day_first = false", attrs.get("file"))
        problem = "does not show which part is the day, and the other dates do not settle it"
        raise AmbiguousOrderError(describe_cells(self.values, differs[self.codes], problem, remedy))

    def _require_excel_serials(self, days: Days) -> None:
        """SAS and Stata count days from 1960, so their recent dates look like Excel's from before 1970."""
        if not (serial := self.form == "serial").any():
            return
        if days[serial].max() < np.datetime64("1970-01-01"):
            problem = "could count days from 1900, as Excel does, or from 1960, as SAS and Stata do"
            remedy = "Export the column as dates, such as 2001-07-15."
            raise InputError(describe_cells(self.values, serial[self.codes], problem, remedy))
        note_column(self.values, "holds Excel's serial numbers of days.")

    def _refuse_half_converted(self, days: Days) -> None:
        """A spreadsheet that expects the other order swaps day and month where it can, and leaves the rest."""
        converted = ~self.year_last & ~self.missing
        could_swap = (days - days.astype("datetime64[M]")).astype(np.int64) < 12
        if converted.any() and self.year_last.any() and (could_swap == converted)[~self.missing].all():
            problem = (
                "is written unlike the dates after the 12th, so a spreadsheet may have swapped day and month"
            )
            remedy = "Export the column again, with all dates in one form."
            raise InputError(describe_cells(self.values, converted[self.codes], problem, remedy))


def parse_dates(values: pd.Series) -> Days:
    """Days as datetime64[D]. Missing cells become NaT, and so do stand-ins such as 9999-12-31."""
    if pd.api.types.is_datetime64_any_dtype(values):
        days = values.dt.tz_localize(None).to_numpy().astype("datetime64[D]")
        return np.where((days < _EARLIEST) | (days > _LATEST), _NO_DAY, days)
    return WrittenDates(values).days()


def means_never(values: pd.Series) -> Shaped[np.ndarray, " rows"]:
    """Which cells hold a stand-in for no date, such as 9999-12-31. An empty cell is not one."""
    if pd.api.types.is_datetime64_any_dtype(values):
        return np.isnat(parse_dates(values)) & values.notna().to_numpy()
    codes, distinct = pd.factorize(values)
    return _are_never(as_text(pd.Series([*distinct, ""], dtype=object)))[codes]


def _are_never(text: pd.Series) -> Shaped[np.ndarray, " cells"]:
    return np.array([_NEVER.fullmatch(cell) is not None for cell in text.str.lower()], bool)


def proven_day_first(values: pd.Series) -> bool | None:
    """The order of day and month that a column of text proves, if it holds such dates at all."""
    first = values.first_valid_index()
    if first is None or not _YEAR_LAST.fullmatch(str(values[first]).lower()):
        return None
    return WrittenDates(values).proven_order
