"""Derived columns. The set is closed, and none of them reads a later period."""

import datetime
import numbers
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcredit._core._errors import InputError, require_count, suggest
from jaxcredit._core._limits import require_within
from jaxcredit.data._panels._events import DEFAULTED
from jaxcredit.data._panels._periods import parse_period
from jaxcredit.data._panels._table import Columns, PanelTable
from jaxcredit.data._panels._weights import period_means, period_quantiles
from jaxcredit.data._reading._columns import column, refuse_cells
from jaxcredit.data._reading._labels import cell_text, find_labels, label_codes, label_places
from jaxcredit.data._reading._numbers import holds_categories, parse_numbers

Values = Float[np.ndarray, " rows"]
Codes = Int[np.ndarray, " rows"]

_UNLABELLED = 0


class Derived(ABC):
    """A recipe for a column. A result that does not exist, such as the log of 0, is missing."""

    @abstractmethod
    def _compute(self, table: PanelTable, history: PanelTable) -> Values | pd.Categorical:
        """The values for the rows of `table`. That is `history` itself, or the period after one of its own."""

    def _named(self, name: str, history: PanelTable, table: PanelTable) -> Columns:
        return {name: self._compute(table, history)}


def _numbers(table: PanelTable, name: str) -> Values:
    values = parse_numbers(column(table._covariates, name))
    return np.where(np.isfinite(values), values, np.nan)


@dataclass(frozen=True)
class Log(Derived):
    """The natural logarithm, for `Panel.derive`. It is missing where the value is not above 0.

    Attributes:
        column: a numeric covariate.
    """

    column: str

    def _compute(self, table: PanelTable, history: PanelTable) -> Values:
        values = _numbers(table, self.column)
        return np.log(np.where(values > 0, values, np.nan))


@dataclass(frozen=True)
class Ratio(Derived):
    """One column divided by another, for `Panel.derive`. It is missing where the denominator is 0.

    Attributes:
        numerator: a numeric covariate.
        denominator: another.
    """

    numerator: str
    denominator: str

    def _compute(self, table: PanelTable, history: PanelTable) -> Values:
        below = _numbers(table, self.denominator)
        return _numbers(table, self.numerator) / np.where(below == 0, np.nan, below)


@dataclass(frozen=True)
class Lag(Derived):
    """The same obligor's earlier value, for `Panel.derive`. It is missing where the obligor had no row then.

    Attributes:
        column: a covariate, of numbers or of labels.
        periods: how many of the panel's periods to look back.
    """

    column: str
    periods: int = 1

    def __post_init__(self) -> None:
        require_count("The periods of a lag", self.periods)

    def _compute(self, table: PanelTable, history: PanelTable) -> Values | pd.Categorical:
        history._refuse_counts(f"The lag of {self.column!r}")
        values = column(history._covariates, self.column)
        earlier = history._rows.find(table._rows.obligor, table._rows.period - self.periods)
        if holds_categories(values):
            return pd.Categorical(values).take(earlier, allow_fill=True)
        return np.where(earlier >= 0, parse_numbers(values)[earlier], np.nan)


@dataclass(frozen=True)
class Map(Derived):
    """Labels to numbers, such as ratings to a scale, for `Panel.derive`.

    Attributes:
        column: a covariate of labels.
        values: the number for each label. A label that is not listed is refused, and a missing one stays missing.

    Examples:
        >>> rows = {"obligor": "a", "period": [2001, 2002], "event": 0, "rating": ["BBB", "B"]}
        >>> notches = jc.data.Map("rating", {"BBB": 9, "BB": 12, "B": 15})
        >>> jc.Panel.from_frame(pd.DataFrame(rows)).derive(notch=notches).to_frame()["notch"].tolist()
        [9.0, 15.0]
    """

    column: str
    values: Mapping[str, float]

    def _compute(self, table: PanelTable, history: PanelTable) -> Values:
        labels = column(table._covariates, self.column)
        mapped = np.array([*self.values.values(), np.nan], np.float64)[label_places(labels, self.values)]
        refuse_cells(
            labels, np.isnan(mapped) & labels.notna().to_numpy(), "is not in the map", "Add it to values."
        )
        return mapped


@dataclass(frozen=True)
class Winsorise(Derived):
    """A column clipped to two quantiles of the same period, for `Panel.derive`.

    Attributes:
        column: a numeric covariate.
        lower: the quantile to which lower values are raised, as a fraction.
        upper: the quantile to which higher values are cut.
    """

    column: str
    lower: float = 0.01
    upper: float = 0.99

    def __post_init__(self) -> None:
        if not 0 <= self.lower < self.upper <= 1:
            raise InputError(f"Winsorising needs 0 <= lower < upper <= 1, not {self.lower} and {self.upper}.")

    def _compute(self, table: PanelTable, history: PanelTable) -> Values:
        values = _numbers(table, self.column)
        low, high = (
            period_quantiles(values, table._rows.period, table._weights, q) for q in (self.lower, self.upper)
        )
        return np.clip(values, low, high)


@dataclass(frozen=True)
class PeriodMean(Derived):
    """A column's mean over the obligors of the same period, for `Panel.derive`.

    Attributes:
        column: a numeric covariate.
        where: a label, or a list of labels, for other columns, such as `{"sector": "retail"}`. Only the rows that
            have them enter the mean, which all rows get.
    """

    column: str
    where: Mapping[str, str | int | bool | list[str | int]] | None = None

    def _compute(self, table: PanelTable, history: PanelTable) -> Values:
        values = _numbers(table, self.column)
        for name, wanted in (self.where or {}).items():
            chosen = _known_labels(column(history._covariates, name), wanted)
            values = np.where(label_places(column(table._covariates, name), chosen) >= 0, values, np.nan)
        return period_means(values, table._rows.period, table._weights)


@dataclass(frozen=True)
class Step(Derived):
    """A column that turns from 0 to 1, such as at a change in the law, for `Panel.derive`.

    Attributes:
        start: a period or a day. The column is 1 from the period that holds it.
    """

    start: str | int | datetime.date

    def _compute(self, table: PanelTable, history: PanelTable) -> Values:
        return (table._rows.period >= parse_period(self.start, table._rows.timeline)).astype(np.float64)


@dataclass(frozen=True)
class PastDefaults(Derived):
    """The number of defaults in earlier periods, each counting less as it ages, for `Panel.derive`.

    It never sees its own period, so it can stand for contagion in a model.

    Attributes:
        half_life: in years. A default of the period before counts as 1, and one `half_life` earlier as a half.
        by: a column, such as the sector. A row then sees only the defaults with its own label.
        rate: divide by the obligor-years at risk, decayed alike, to get a yearly default rate.

    Examples:
        >>> counts = pd.DataFrame({"period": [2001, 2002, 2003], "obligors": 100, "defaults": [8, 0, 0]})
        >>> panel = jc.Panel.from_counts(counts).derive(past=jc.data.PastDefaults(half_life=1))
        >>> panel.to_frame().groupby("period")["past"].first().tolist()
        [0.0, 8.0, 4.0]
    """

    half_life: float
    by: str | None = None
    rate: bool = False

    def __post_init__(self) -> None:
        is_number = isinstance(self.half_life, numbers.Real) and not isinstance(self.half_life, bool)
        if not (is_number and 0 < self.half_life < np.inf):
            raise InputError(f"half_life must be a number of years above 0, not {self.half_life!r}.")

    def _compute(self, table: PanelTable, history: PanelTable) -> Values:
        if history._events is None:
            raise InputError(
                "Past defaults need to know what happened, but the panel was made without events."
            )
        past, own, groups = self._groups(history, table)
        first = history._rows.period[0]
        periods = int(history._rows.period[-1] - first) + 1
        cell = (history._rows.period - first) * groups + past
        weights = np.ones(len(history)) if history._weights is None else history._weights
        length = history._rows.timeline.period_length

        def decayed(amounts: Values) -> Values:
            added = np.bincount(cell, amounts, periods * groups).reshape(periods, groups)
            before = np.zeros((periods + 1, groups))
            for period in range(periods):
                before[period + 1] = 0.5 ** (length / self.half_life) * before[period] + added[period]
            return before[table._rows.period - first, own]

        defaults = np.where(own == _UNLABELLED, np.nan, decayed(weights * (history._events == DEFAULTED)))
        if not self.rate:
            return defaults
        years = decayed(weights * length)
        return defaults / np.where(years > 0, years, np.nan)

    def _groups(self, history: PanelTable, table: PanelTable) -> tuple[Codes, Codes, int]:
        """Each row's group in both, and how many there are. The last stands for labels with no past."""
        if self.by is None:
            return np.ones(len(history), int), np.ones(len(table), int), 2
        past, labels = label_codes(column(history._covariates, self.by))
        require_within("categories", len(labels), f"Past defaults are counted for each label of {self.by!r}.")
        cells = column(table._covariates, self.by)
        own, own_labels = (past, labels) if table is history else label_codes(cells)
        places = find_labels(own_labels, labels)
        places = np.append(np.where(places < 0, len(labels), places), -1)
        return past + 1, places[own] + 1, len(labels) + 2


def _known_labels(labels: pd.Series, wanted: object) -> list[object]:
    chosen = list(wanted) if isinstance(wanted, list | tuple) else [wanted]
    present = list(labels.dropna().unique())
    for label, place in zip(chosen, find_labels(chosen, present), strict=True):
        if place < 0:
            known = sorted(map(cell_text, present))
            raise InputError(f"Column {labels.name!r} never holds {str(label)!r}. {suggest(label, known)}")
    return chosen
