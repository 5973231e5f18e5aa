"""What a panel holds, and the operations on rows and columns that all others are made of."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from jaxcredit._core._errors import InputError, counted
from jaxcredit.data._panels._events import DEFAULTED
from jaxcredit.data._panels._histories import RowIndex
from jaxcredit.data._reading._notes import Caution, note

Mask = Bool[np.ndarray, " rows"]
Columns = Mapping[str, Any]

AFTER_DEFAULT = "after a default"


class Origin(NamedTuple):
    """What it takes to make the rows of a period whose outcomes are not known yet.

    They are made only when a forecast asks for them. So they cost a fit nothing and cannot break one, and any
    period can become the last.

    Attributes:
        table: the rows as they were given, before any lag.
        lags: by column.
        dated_earlier: whether each row's cells are dated before its own period.
        steps: what has been done to the panel since, to be done to those rows as well.
    """

    table: "PanelTable"
    lags: Mapping[str, int]
    dated_earlier: bool
    steps: tuple[Callable[[Any], Any], ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class PanelTable:
    """The fields of a `Panel`, which adds the public methods."""

    _rows: RowIndex
    _covariates: pd.DataFrame
    _events: Int[np.ndarray, " rows"] | None = None
    _dates: Shaped[np.ndarray, " rows"] | None = None
    _group: str | None = None
    dropped: Mapping[str, int] = field(default_factory=dict)
    simulated: bool = False
    # The last period of the data as given, where a lag has moved rows beyond it.
    _observed_until: int | None = None
    _weights: Float[np.ndarray, " rows"] | None = None
    _is_counts: bool = False
    _origin: Origin | None = None
    # Whether an obligor can be at risk again after a default.
    _keeps_cured: bool = False
    # The rows that repeat an earlier one, under `carry_forward`.
    _carried: Mask | None = None

    def __len__(self) -> int:
        return len(self._rows.period)

    @property
    def _moved(self) -> int:
        """For the table of an `Origin`, by how many periods a lag has moved its rows."""
        return 0 if self._observed_until is None else int(self._rows.period[-1]) - self._observed_until

    def _count(self, chosen: Mask) -> int:
        """How many obligors the chosen rows stand for."""
        if self._is_counts and self._weights is not None:
            return int(self._weights[chosen].sum())
        return int(chosen.sum())

    def _refuse_counts(self, what: str) -> None:
        if self._is_counts:
            raise InputError(f"{what} follows each obligor over time, which a panel of counts cannot do.")

    def _at(self, places: Shaped[np.ndarray, " kept"]) -> Self:
        """The rows at these places, or where this mask is true."""
        return dataclasses.replace(
            self,
            _rows=self._rows.take(places),
            _covariates=self._covariates.iloc[places],
            _events=None if self._events is None else self._events[places],
            _dates=None if self._dates is None else self._dates[places],
            _weights=None if self._weights is None else self._weights[places],
            _carried=None if self._carried is None else self._carried[places],
        )

    def _take(self, keep: Mask, if_empty: str = "No rows are left.") -> Self:
        if not keep.any():
            raise InputError(if_empty)
        return self._at(keep)

    def _drop(self, keep: Mask, reason: str) -> Self:
        """Like `_take`, but the other rows are counted in `dropped`."""
        if keep.all():
            return self
        lost = 0 if self._events is None else self._count(~keep & (self._events == DEFAULTED))
        if lost and AFTER_DEFAULT not in reason:
            note(Caution(f"The rows dropped ({reason}) held {counted(lost, 'default')}."))
        dropped = {**self.dropped, reason: self.dropped.get(reason, 0) + int((~keep).sum())}
        return dataclasses.replace(self._take(keep, f"No rows are left: all have {reason}."), dropped=dropped)

    def _with_columns(self, columns: Columns) -> Self:
        if not columns:
            return self
        for name in columns:
            if name in self._covariates.columns:
                raise InputError(f"The panel already has a column {name!r}. Choose another name.")
        # Not `assign`, which warns when a wide file's columns lie in separate arrays.
        added = pd.DataFrame(dict(columns), self._covariates.index)
        covariates = pd.concat([self._covariates, added], axis=1)
        covariates.attrs = self._covariates.attrs
        return dataclasses.replace(self, _covariates=covariates)

    def _extended(self, compute: Callable[[Any], Columns]) -> Self:
        """With the columns that `compute` gives for these rows, and later for those of a forecast."""
        step = partial(_add_columns, compute)
        return step(self)._and_for_forecasts(step)

    def _and_for_forecasts(self, step: Callable[[Any], Any]) -> Self:
        """Remember to apply `step` to the rows of a forecast."""
        if self._origin is None:
            return self
        return dataclasses.replace(self, _origin=self._origin._replace(steps=(*self._origin.steps, step)))


AnyPanel = TypeVar("AnyPanel", bound=PanelTable)


def _add_columns(compute: Callable[[Any], Columns], table: AnyPanel) -> AnyPanel:
    return table._with_columns(compute(table))


def up_to(last: Int[np.ndarray, " obligors"], table: AnyPanel) -> AnyPanel:
    """Each obligor's rows up to its `last` period."""
    return table._at(table._rows.period <= last[table._rows.obligor])
