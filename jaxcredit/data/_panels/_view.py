"""A panel's rows as arrays, for the code that computes with them."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from jaxcredit._core._errors import InputError
from jaxcredit.data._panels._histories import RowIndex
from jaxcredit.data._panels._periods import parse_periods
from jaxcredit.data._panels._timeline import Timeline
from jaxcredit.data._reading._columns import column, refuse_cells
from jaxcredit.data._reading._labels import label_codes
from jaxcredit.data._reading._numbers import parse_numbers

if TYPE_CHECKING:
    from jaxcredit.data._panels._panel import Panel

MISSING_REMEDY = (
    "Fill it in, or drop such rows with drop_missing = true under [data] (in Python, panel.drop_missing)."
)


@dataclass(frozen=True, eq=False, repr=False)
class PanelView:
    """A panel's rows as NumPy arrays, sorted by period and then obligor. Get one from `panel.view`."""

    _panel: "Panel"

    @property
    def obligor(self) -> Int[np.ndarray, " rows"]:
        """Each row's place among `obligors`."""
        return self.index.obligor

    @property
    def obligors(self) -> pd.Index:
        """The obligors' identifiers."""
        return self.index.obligors

    @property
    def position(self) -> Int[np.ndarray, " rows"]:
        """Each row's place among `panel.periods`."""
        return self.period - self.period[0]

    @property
    def bounds(self) -> Int[np.ndarray, " periods+1"]:
        """The rows of the t-th period are `bounds[t]` up to `bounds[t + 1]`."""
        return np.searchsorted(self.period, np.arange(self.period[0], self.period[-1] + 2))

    @property
    def has_events(self) -> bool:
        """False for a panel whose rows are only to be scored."""
        return self._panel._events is not None

    @property
    def event(self) -> Int[np.ndarray, " rows"]:
        """What happened in each row: 0 survived, 1 defaulted, 2 left for another reason."""
        if self._panel._events is None:
            raise InputError(
                "This needs to know what happened, but the panel was made without an event column."
            )
        return self._panel._events

    @property
    def event_date(self) -> Shaped[np.ndarray, " rows"] | None:
        """The day of each row's event, or NaT. None if the panel has no dates."""
        return self._panel._dates

    @property
    def weight(self) -> Float[np.ndarray, " rows"] | None:
        """What multiplies each row's log-likelihood. None if every row counts once."""
        return self._panel._weights

    @property
    def is_counts(self) -> bool:
        """Whether `weight` is the number of obligors that a row stands for, and not a sampling weight."""
        return self._panel._is_counts

    @property
    def group(self) -> str | None:
        """The name of the group column."""
        return self._panel._group

    def numbers(self, name: str) -> Float[np.ndarray, " rows"]:
        """A covariate's values. A missing or infinite one is refused, with its row."""
        values = parse_numbers(column(self.covariates, name, "covariate"))
        if not (finite := np.isfinite(values)).all():
            problem = "missing" if np.isnan(values[np.argmin(finite)]) else "infinite"
            self.refuse(~finite, f"the covariate {name!r} is {problem}", MISSING_REMEDY)
        return values

    def categories(self, name: str) -> tuple[Int[np.ndarray, " rows"], Sequence[str]]:
        """Each row's place among a column's sorted labels, and those labels."""
        codes, labels = label_codes(column(self.covariates, name, "covariate"))
        self.refuse(codes < 0, f"the covariate {name!r} is missing", MISSING_REMEDY)
        return codes, labels

    def refuse(self, bad: Bool[np.ndarray, " rows"], problem: str, remedy: str) -> None:
        """Raise an `InputError` for the first bad row, if there is one, naming its obligor and period."""
        self.index.refuse(bad, problem, remedy)

    def take(self, keep: Bool[np.ndarray, " rows"], if_empty: str = "No rows are left.") -> "Panel":
        """The panel of the rows to keep. With none, `if_empty` is the error."""
        return self._panel._take(keep, if_empty)

    def expanded(self) -> "Panel":
        """A panel of counts with one row for each obligor and no weights. One without weights is itself."""
        return self._panel._expanded()

    def labelled(self, columns: Mapping[str, Any]) -> pd.DataFrame:
        """A frame of values by row, led by each row's obligor and period."""
        labels = {"obligor": self.obligors.take(self.obligor), "period": self.timeline.labels(self.period)}
        return pd.DataFrame(labels | dict(columns))

    # The rest serves the other packages of jaxcredit, and may change.

    @property
    def index(self) -> RowIndex:
        return self._panel._rows

    @property
    def timeline(self) -> Timeline:
        return self.index.timeline

    @property
    def period(self) -> Int[np.ndarray, " rows"]:
        """Each row's number on the `timeline`."""
        return self.index.period

    @property
    def covariates(self) -> pd.DataFrame:
        """The cells as they were read."""
        return self._panel._covariates

    def locate(
        self, frame: pd.DataFrame, obligor: str = "obligor", period: str = "period"
    ) -> Int[np.ndarray, " rows"]:
        """The panel row of each row of a frame, which must all be in the panel, once each."""
        names = column(frame, obligor, "obligor column")
        _, periods = parse_periods(column(frame, period, "period column"), self.timeline.frequency)
        found = self.index.find(self.index.places_of(names), periods)
        refuse_cells(names, found < 0, "has no row in the panel for that period")
        refuse_cells(names, pd.Index(found).duplicated(), "appears twice in one period")
        return found

    def next_period(self) -> "Panel":
        """The obligors still at risk after the last period, one period on, with their newest covariates."""
        return self._panel._next_period()

    def with_columns(self, columns: Mapping[str, Any]) -> "Panel":
        return self._panel._with_columns(columns)

    def with_simulated_events(
        self, events: Int[np.ndarray, " rows"], dates: Shaped[np.ndarray, " rows"] | None
    ) -> "Panel":
        return dataclasses.replace(self._panel, _events=events, _dates=dates, simulated=True)
