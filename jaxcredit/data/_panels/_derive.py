"""Derived columns. The set is closed, and none of them reads a later period."""

import datetime
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxcredit._core._errors import InputError, require_count, suggest
from jaxcredit.data._panels._histories import RowIndex
from jaxcredit.data._panels._periods import parse_period
from jaxcredit.data._panels._weights import period_means, period_quantiles
from jaxcredit.data._reading._columns import column, refuse_cells
from jaxcredit.data._reading._labels import cell_text, find_labels, label_places
from jaxcredit.data._reading._numbers import holds_categories, parse_numbers

Values = Float[np.ndarray, " rows"]


class Derived(ABC):
    """A recipe for a column. A result that does not exist, such as the log of 0, is missing."""

    @abstractmethod
    def _compute(
        self, rows: RowIndex, covariates: pd.DataFrame, weights: Values | None
    ) -> Values | pd.Categorical: ...


def _numbers(covariates: pd.DataFrame, name: str) -> Values:
    values = parse_numbers(column(covariates, name))
    return np.where(np.isfinite(values), values, np.nan)


@dataclass(frozen=True)
class Log(Derived):
    """The natural logarithm."""

    column: str

    def _compute(self, rows: RowIndex, covariates: pd.DataFrame, weights: Values | None) -> Values:
        values = _numbers(covariates, self.column)
        return np.log(np.where(values > 0, values, np.nan))


@dataclass(frozen=True)
class Ratio(Derived):
    """One column divided by another."""

    numerator: str
    denominator: str

    def _compute(self, rows: RowIndex, covariates: pd.DataFrame, weights: Values | None) -> Values:
        below = _numbers(covariates, self.denominator)
        return _numbers(covariates, self.numerator) / np.where(below == 0, np.nan, below)


@dataclass(frozen=True)
class Lag(Derived):
    """The same obligor's value `periods` earlier. It is missing where the obligor had no row then."""

    column: str
    periods: int = 1

    def __post_init__(self) -> None:
        require_count("The periods of a lag", self.periods)

    def _compute(
        self, rows: RowIndex, covariates: pd.DataFrame, weights: Values | None
    ) -> Values | pd.Categorical:
        values = column(covariates, self.column)
        earlier = rows.find(rows.obligor, rows.period - self.periods)
        if holds_categories(values):
            return pd.Categorical(values).take(earlier, allow_fill=True)
        return np.where(earlier >= 0, parse_numbers(values)[earlier], np.nan)


@dataclass(frozen=True)
class Map(Derived):
    """Labels to numbers, such as ratings to a scale. A label that is not listed is refused."""

    column: str
    values: Mapping[str, float]

    def _compute(self, rows: RowIndex, covariates: pd.DataFrame, weights: Values | None) -> Values:
        labels = column(covariates, self.column)
        mapped = np.array([*self.values.values(), np.nan], np.float64)[label_places(labels, self.values)]
        refuse_cells(
            labels, np.isnan(mapped) & labels.notna().to_numpy(), "is not in the map", "Add it to values."
        )
        return mapped


@dataclass(frozen=True)
class Winsorise(Derived):
    """Clip to the `lower` and `upper` quantiles of the same period."""

    column: str
    lower: float = 0.01
    upper: float = 0.99

    def __post_init__(self) -> None:
        if not 0 <= self.lower < self.upper <= 1:
            raise InputError(f"Winsorising needs 0 <= lower < upper <= 1, not {self.lower} and {self.upper}.")

    def _compute(self, rows: RowIndex, covariates: pd.DataFrame, weights: Values | None) -> Values:
        values = _numbers(covariates, self.column)
        low, high = (period_quantiles(values, rows.period, weights, q) for q in (self.lower, self.upper))
        return np.clip(values, low, high)


@dataclass(frozen=True)
class PeriodMean(Derived):
    """The mean in the same period, over all obligors or those whose columns have the labels in `where`."""

    column: str
    where: Mapping[str, str | int | bool | list[str | int]] | None = None

    def _compute(self, rows: RowIndex, covariates: pd.DataFrame, weights: Values | None) -> Values:
        values = _numbers(covariates, self.column)
        for name, wanted in (self.where or {}).items():
            values = np.where(_has_label(column(covariates, name), wanted), values, np.nan)
        return period_means(values, rows.period, weights)


@dataclass(frozen=True)
class Step(Derived):
    """0 before the period that holds `start`, and 1 from then on."""

    start: str | int | datetime.date

    def _compute(self, rows: RowIndex, covariates: pd.DataFrame, weights: Values | None) -> Values:
        return (rows.period >= parse_period(self.start, rows.timeline)).astype(np.float64)


def _has_label(labels: pd.Series, wanted: object) -> Bool[np.ndarray, " rows"]:
    chosen = list(wanted) if isinstance(wanted, list | tuple) else [wanted]
    present = list(labels.dropna().unique())
    for label, place in zip(chosen, find_labels(chosen, present), strict=True):
        if place < 0:
            known = sorted(map(cell_text, present))
            raise InputError(f"Column {labels.name!r} never holds {str(label)!r}. {suggest(label, known)}")
    return label_places(labels, chosen) >= 0
