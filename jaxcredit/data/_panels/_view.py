"""A panel's rows as arrays, for the code that computes with them."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from jaxcredit._core._errors import InputError
from jaxcredit.data._panels._counts import expanded
from jaxcredit.data._panels._histories import RowIndex
from jaxcredit.data._panels._newest import following, next_period, thin_last_period
from jaxcredit.data._panels._periods import periods_in
from jaxcredit.data._panels._table import AnyPanel, Columns
from jaxcredit.data._panels._timeline import Timeline
from jaxcredit.data._reading._columns import column, refuse_cells
from jaxcredit.data._reading._labels import label_codes
from jaxcredit.data._reading._notes import Caution, note_or_warn
from jaxcredit.data._reading._numbers import parse_numbers

MISSING_REMEDY = (
    "Fill it in, or drop such rows with drop_missing = true under [data] (in Python, panel.drop_missing)."
)


@dataclass(frozen=True, eq=False, repr=False)
class PanelView(Generic[AnyPanel]):
    """A panel's rows as NumPy arrays, sorted by period and then obligor. Get one from `panel.view`.

    Examples:
        >>> rows = {"obligor": ["a", "a", "b"], "period": [2001, 2002, 2002], "event": 0, "debt": [4, 9, 2]}
        >>> view = jc.Panel.from_frame(pd.DataFrame(rows)).view
        >>> print(view.obligor, view.position, view.numbers("debt"))
        [0 0 1] [0 1 1] [4. 9. 2.]
    """

    _panel: AnyPanel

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
        """A covariate as numbers.

        Args:
            name: the covariate.

        Returns:
            Its value in each row.

        Raises:
            InputError: for a missing or infinite value, naming its row.
        """
        values = parse_numbers(column(self.covariates, name, "covariate"))
        if not (finite := np.isfinite(values)).all():
            problem = "missing" if np.isnan(values[np.argmin(finite)]) else "infinite"
            self.refuse(~finite, f"the covariate {name!r} is {problem}", MISSING_REMEDY)
        return values

    def categories(self, name: str) -> tuple[Int[np.ndarray, " rows"], Sequence[str]]:
        """A covariate as labels.

        Args:
            name: the covariate.

        Returns:
            Each row's place among the sorted labels, and those labels.

        Raises:
            InputError: for a missing label, naming its row.
        """
        codes, labels = label_codes(column(self.covariates, name, "covariate"))
        self.refuse(codes < 0, f"the covariate {name!r} is missing", MISSING_REMEDY)
        return codes, labels

    def refuse(self, bad: Bool[np.ndarray, " rows"], problem: str, remedy: str) -> None:
        """Raise an `InputError` for the first bad row, if there is one, naming its obligor and period.

        Args:
            bad: whether each row is at fault.
            problem: what is wrong, as the end of a sentence.
            remedy: a sentence that says what to do.
        """
        self.index.refuse(bad, problem, remedy)

    def take(self, keep: Bool[np.ndarray, " rows"], if_empty: str = "No rows are left.") -> AnyPanel:
        """Keep some of the rows.

        Args:
            keep: whether to keep each row.
            if_empty: the message of the `InputError` if none is kept.

        Returns:
            The panel of those rows.
        """
        kept = self._panel._take(keep, if_empty)
        if kept._origin is None:
            return kept
        return kept._and_for_forecasts(partial(following, kept._rows, np.unique(self.period[~keep])))

    def expanded(self) -> AnyPanel:
        """Write out a panel of counts.

        Returns:
            The panel with a row for each obligor, and no weights. A panel without weights comes back as it is.
        """
        return expanded(self._panel)

    def labelled(self, columns: Mapping[str, Any]) -> pd.DataFrame:
        """Put values by row into a frame.

        Args:
            columns: by name, arrays with a value for each row.

        Returns:
            A frame of `obligor`, `period` and those columns.
        """
        labels = {"obligor": self.obligors.take(self.obligor), "period": self.timeline.labels(self.period)}
        return pd.DataFrame(labels | dict(columns))

    def next_period(self, columns: Sequence[str] | None = None) -> AnyPanel:
        """The rows of a forecast: the obligors still at risk after the last period, one period on.

        Their covariates are the newest that were known when that period began. Where there is no newer value, the
        last one stays, with a warning if others have a newer one. A new obligor with a missing covariate is left
        out, and counted in `dropped`.

        Args:
            columns: the covariates that the forecast reads. By default, all that are complete in the last period.

        Returns:
            A panel of that one period, without events.
        """
        ahead = next_period(self._panel, columns)
        for sentence in ahead.notes():
            if isinstance(sentence, Caution):
                note_or_warn(sentence)
        return ahead.rows

    @property
    def has_newest_rows(self) -> bool:
        """False if `next_period` can only repeat the last rows, whose covariates are then a period old."""
        return next_period(self._panel).is_newest

    def forecast_notes(self, columns: Sequence[str] | None = None) -> list[str]:
        """Say which values of `next_period` are old, and whom it leaves out.

        Args:
            columns: as in `next_period`.

        Returns:
            A sentence for each case that applies.
        """
        return [*thin_last_period(self._panel), *next_period(self._panel, columns).notes()]

    # The rest is internal: it serves the other packages of jaxcredit, and may change.

    @property
    def index(self) -> RowIndex:
        """Internal: who and when each row is."""
        return self._panel._rows

    @property
    def timeline(self) -> Timeline:
        """Internal: how periods are numbered."""
        return self.index.timeline

    @property
    def period(self) -> Int[np.ndarray, " rows"]:
        """Internal: each row's number on the `timeline`."""
        return self.index.period

    @property
    def covariates(self) -> pd.DataFrame:
        """Internal: the cells as they were read."""
        return self._panel._covariates

    def locate(
        self, frame: pd.DataFrame, obligor: str = "obligor", period: str = "period"
    ) -> Int[np.ndarray, " rows"]:
        """Internal: the panel row of each row of a frame, which must all be in the panel, once each."""
        names = column(frame, obligor, "obligor column")
        periods = periods_in(column(frame, period, "period column"), self.timeline)
        found = self.index.find(self.index.places_of(names), periods)
        refuse_cells(names, found < 0, "has no row in the panel for that period")
        refuse_cells(names, pd.Index(found).duplicated(), "appears twice in one period")
        return found

    def extended(self, compute: Callable[[AnyPanel], Columns]) -> AnyPanel:
        """Internal: with the columns that `compute` gives. It is called again for the rows of a forecast."""
        return self._panel._extended(compute)

    def with_columns(self, columns: Columns) -> AnyPanel:
        """Internal: with these values by row. In a forecast, each obligor keeps its last one."""
        return self._panel._with_columns(columns)._and_for_forecasts(partial(_with_empty, list(columns)))

    def with_simulated_events(
        self, events: Int[np.ndarray, " rows"], dates: Shaped[np.ndarray, " rows"] | None
    ) -> AnyPanel:
        """Internal: with these events and dates in place of its own."""
        return dataclasses.replace(self._panel, _events=events, _dates=dates, simulated=True, _origin=None)


def _with_empty(names: Sequence[str], panel: AnyPanel) -> AnyPanel:
    return panel._with_columns({name: np.full(len(panel), np.nan) for name in names})
