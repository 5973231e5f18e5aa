"""The obligor and the period: the two that together tell the rows apart, and make histories of them."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcredit.study._init import _words as words
from jaxcredit.study._init._columns import Column
from jaxcredit.study._init._words import names_identifier, says

# Changed year ends and repeated lines leave a few rows that share an obligor and period.
MOST_REPEATS = 0.1
_MOST_CANDIDATES = 12
_PARTS_OF_YEAR = {"month|mo|mth|mm": 12, "f?quarter|f?qtr|q": 4}


@dataclass(frozen=True, eq=False)
class Key:
    """One or two columns that could be the obligor or the period.

    Attributes:
        values: equal for equal cells, and NaN for none. Those of a period rise with time.
        merit: how well the names suit the role.
    """

    columns: tuple[Column, ...]
    values: Float[np.ndarray, " rows"]
    merit: float

    @property
    def setting(self) -> str | list[str]:
        names = [column.name for column in self.columns]
        return names[0] if len(names) == 1 else names

    @cached_property
    def codes(self) -> Int[np.ndarray, " rows"]:
        return pd.factorize(self.values, sort=True)[0]


@dataclass(frozen=True, eq=False)
class Histories:
    """The rows by obligor and then period. Those that lack either are left out."""

    obligor: Key
    period: Key

    @cached_property
    def order(self) -> Int[np.ndarray, " sorted"]:
        rows = np.flatnonzero((self.obligor.codes >= 0) & (self.period.codes >= 0))
        key = self.obligor.codes[rows] * (self.period.codes.max() + 1) + self.period.codes[rows]
        return rows[np.argsort(key, kind="stable")]

    @cached_property
    def whose(self) -> Int[np.ndarray, " sorted"]:
        return self.obligor.codes[self.order]

    @cached_property
    def is_last(self) -> Bool[np.ndarray, " sorted"]:
        return np.diff(self.whose, append=-1) != 0

    @cached_property
    def steps(self) -> Float[np.ndarray, " steps"]:
        """The time from each row to its obligor's next."""
        return np.diff(self.period.values[self.order])[~self.is_last[:-1]]

    @property
    def repeats(self) -> float:
        """The share of rows whose obligor and period another row has too."""
        return float((self.steps == 0).sum() / max(len(self.order), 1))

    @property
    def regularity(self) -> float:
        """The share of steps that are of about the usual length."""
        steps = self.steps[self.steps > 0]
        return float(np.mean(np.abs(steps / np.median(steps) - 1) < 0.25)) if len(steps) else 0.0

    @property
    def merit(self) -> float:
        continued = 1 - self.is_last.mean()
        complete = len(self.order) / len(self.period.values)
        content = 4 * continued * (1 + self.regularity) - 30 * self.repeats - 30 * (1 - complete)
        return self.obligor.merit + self.period.merit + content

    def is_constant(self, column: Column) -> bool:
        """Whether each obligor has one value of it."""
        return not np.diff(column.codes[self.order])[~self.is_last[:-1]].any()


def find_histories(columns: dict[str, Column]) -> Histories | None:
    periods = period_keys(columns)
    singles = _obligor_keys(columns)
    pairs = (_joined(*pair) for pair in itertools.combinations(singles[:6], 2))
    best = _best(singles, periods)
    if best is None or best.repeats > 0:
        # A loan's number may be unique only within its bank.
        joined = _best([pair for pair in pairs if pair.merit > 0], periods if best is None else [best.period])
        if joined is not None and (best is None or (joined.repeats == 0 and best.repeats > 0.02)):
            return joined
    return best


def _best(obligors: list[Key], periods: list[Key]) -> Histories | None:
    best = None
    for obligor, period in itertools.product(obligors, periods):
        if set(obligor.columns) & set(period.columns):
            continue
        found = Histories(obligor, period)
        # An amount is unique beside any date too, but hardly ever recurs.
        recurs = len(found.order) > 0 and 1 - found.is_last.mean() > (0.2 if obligor.merit > 0 else 0.5)
        if recurs and found.repeats <= MOST_REPEATS and (best is None or found.merit > best.merit):
            best = found
    return best


def _obligor_keys(columns: dict[str, Column]) -> list[Key]:
    keys = []
    for column in columns.values():
        if (column.is_numeric and not column.is_whole) or column.filled < 0.9:
            continue
        merit = obligor_merit(column.name)
        if merit > 0 or (column.distinct > 2 and column.times is None):
            merit += 0.5 * column.is_text
            keys.append(Key((column,), np.where(column.codes < 0, np.nan, column.codes), merit - 0.5))
    return sorted(keys, key=lambda key: -key.merit)[:_MOST_CANDIDATES]


def obligor_merit(name: str) -> float:
    """A firm's number is better than its name or ticker, which can change."""
    if says(name, words.ROW_NUMBER) or says(name, f"{words.DATE}|amount|amt|balance|age|term|status|type"):
        return 0
    changeable = says(name, "name|conm|ticker|tic|cusip")
    return 1.5 * says(name, words.OBLIGOR) + 1.5 * names_identifier(name) - 0.75 * changeable


def _joined(first: Key, second: Key) -> Key:
    values = first.values * (np.nanmax(second.values) + 1) + second.values
    named = min(first.merit, second.merit) > 0 or max(first.merit, second.merit) > 0.5
    numbers = any(key.merit < 0 and not says(key.columns[0].name, words.CODE) for key in (first, second))
    return Key(
        first.columns + second.columns, values, (first.merit + second.merit) / 2 * (named and not numbers)
    )


def period_keys(columns: dict[str, Column]) -> list[Key]:
    """The likeliest first."""
    keys = [*_split_periods(columns)]
    for column in columns.values():
        merit = 2 * says(column.name, words.PERIOD) + says(column.name, words.DATE)
        merit -= 3 * says(column.name, f"{words.OTHER_DATE}|{words.DEFAULT}")
        if column.times is not None and column.filled > 0.9:
            # Days are better than fiscal years, whose labels hide when they ended.
            keys.append(Key((column,), column.times, min(merit, 2) + 1 + 0.5 * column.holds_days))
        elif merit > 0 and column.is_whole and column.filled > 0.9:
            keys.append(Key((column,), column.cells.to_numpy(float, na_value=np.nan), merit - 2))
    return sorted(keys, key=lambda key: -key.merit)[:_MOST_CANDIDATES]


def _split_periods(columns: dict[str, Column]) -> Iterator[Key]:
    whole = [column for column in columns.values() if column.is_whole]
    years = [year for year in whole if says(year.name, "f?yearq?|yr|fy|yyyy") and year.present.min() > 1600]
    for year, part, (names, per_year) in itertools.product(years, whole, _PARTS_OF_YEAR.items()):
        if says(part.name, names) and part.present.min() >= 1 and part.present.max() <= per_year:
            values = (year.cells.astype(float) * per_year + part.cells.astype(float)).to_numpy()
            yield Key((year, part), values, 2.5 - 3 * says(year.name, words.OTHER_DATE))
