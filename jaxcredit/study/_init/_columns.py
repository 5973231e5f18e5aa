"""What a column holds, whatever it is called."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcredit._core._errors import InputError
from jaxcredit.data._panels._periods import parse_periods, spelled_frequency
from jaxcredit.data._reading._dates import WrittenDates
from jaxcredit.data._reading._labels import as_text, label_codes
from jaxcredit.data._reading._numbers import holds_categories
from jaxcredit.study._init import _words as words
from jaxcredit.study._init._words import says

_GLANCE = 200
# Dates beyond these stand for "never".
_REAL_DAYS = np.array(["1901-01-01", "2200-01-01"], "datetime64[D]").astype(float)


@dataclass(frozen=True, eq=False)
class Column:
    cells: pd.Series

    @property
    def name(self) -> str:
        return str(self.cells.name)

    @cached_property
    def codes(self) -> Int[np.ndarray, " rows"]:
        """The same number for the same value, and −1 for none."""
        return pd.factorize(self.cells)[0]

    @property
    def distinct(self) -> int:
        return int(self.codes.max(initial=-1)) + 1

    @property
    def filled(self) -> float:
        return float(np.mean(self.codes >= 0))

    @property
    def is_numeric(self) -> bool:
        return self.cells.dtype.kind in "biuf"

    @cached_property
    def is_text(self) -> bool:
        return holds_categories(self.cells)

    @cached_property
    def present(self) -> Float[np.ndarray, " present"]:
        """The finite values of a numeric column."""
        values = self.cells.to_numpy(float, na_value=np.nan)
        return values[np.isfinite(values)]

    @cached_property
    def is_whole(self) -> bool:
        return self.is_numeric and len(self.present) > 0 and bool((self.present % 1 == 0).all())

    @cached_property
    def labels(self) -> tuple[Int[np.ndarray, " rows"], list[str]]:
        """Each row's place among the labels as a config would write them. An empty cell is the label ''."""
        codes, labels = label_codes(as_text(self.cells))
        return (
            (np.where(codes < 0, len(labels), codes), [*labels, ""]) if (codes < 0).any() else (codes, labels)
        )

    @cached_property
    def times(self) -> Float[np.ndarray, " rows"] | None:
        """Numbers that rise with time, if the column holds dates or periods. A cell without one is NaN."""
        if self.cells.dtype.kind == "M":
            days = self.cells.dt.tz_localize(None).to_numpy().astype("datetime64[D]")
            return _real(days)
        if not self.distinct or (self.is_numeric and not self.is_whole):
            return None
        first_rows = np.unique(self.codes, return_index=True)[1][-self.distinct :]
        distinct = self.cells.iloc[first_rows]
        if _read_times(distinct.iloc[:_GLANCE], self._may_be_serial) is None:
            return None
        times = _read_times(distinct, self._may_be_serial)
        return None if times is None else np.append(times, np.nan)[self.codes]

    @cached_property
    def holds_days(self) -> bool:
        """Whether its `times` are days since 1970, and not periods."""
        return self.times is not None and (
            self.cells.dtype.kind == "M" or spelled_frequency(self.cells) is None
        )

    @property
    def _may_be_serial(self) -> bool:
        """Five digits are Excel's number for a day only where the name says so."""
        return says(self.name, f"{words.DATE}|{words.PERIOD}")


def _real(days: np.ndarray) -> Float[np.ndarray, " rows"]:
    numbers = np.where(np.isnat(days), np.nan, days.astype(float))
    return np.where((numbers > _REAL_DAYS[0]) & (numbers < _REAL_DAYS[1]), numbers, np.nan)


def _read_times(distinct: pd.Series, may_be_serial: bool) -> Float[np.ndarray, " distinct"] | None:
    """Nearly all must be readable: a few slips are for `check` to name."""
    if spelled_frequency(distinct) is not None:
        return _read_periods(distinct)
    written = WrittenDates(distinct)
    if (written.form == "serial").any() and not may_be_serial:
        return None
    days = written.by_order[written.proven_order is not False][written.codes]
    unreadable = int(written.unreadable.sum())
    return None if np.isnat(days).all() or unreadable > max(0.05 * len(days), len(days) > 3) else _real(days)


def _read_periods(distinct: pd.Series) -> Float[np.ndarray, " distinct"] | None:
    readable = np.ones(len(distinct), bool)
    for _ in range(2):
        try:
            times = np.full(len(distinct), np.nan)
            times[readable] = parse_periods(distinct[readable], spelled_frequency(distinct))[1]
        except InputError:
            readable = np.array(
                [spelled_frequency(distinct.iloc[[at]]) is not None for at in range(len(distinct))]
            )
            if (~readable).sum() > max(0.05 * len(distinct), 1):
                return None
        else:
            return times
    return None


def columns_of(frame: pd.DataFrame) -> dict[str, Column]:
    """Without those whose cells are lists or records, as a Parquet file's can be."""
    return {str(name): Column(cells) for name, cells in frame.items() if not _is_nested(cells)}


def _is_nested(cells: pd.Series) -> bool:
    return cells.dtype == object and not all(map(pd.api.types.is_hashable, cells.dropna().iloc[:_GLANCE]))
