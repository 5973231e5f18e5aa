"""The panel: one row for each obligor at risk in each period."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, get_args

import numpy as np
import pandas as pd

from jaxcredit._core._errors import InputError, counted, require_choice
from jaxcredit._core._pandas import with_usual_text
from jaxcredit._core._text import Table, html_of
from jaxcredit.data._panels._building import from_events
from jaxcredit.data._panels._counts import from_counts
from jaxcredit.data._panels._derive import Derived
from jaxcredit.data._panels._event_table import Unmatched, place_events
from jaxcredit.data._panels._events import DEFAULTED, EXITED
from jaxcredit.data._panels._histories import AfterDefault, Duplicates
from jaxcredit.data._panels._keys import Key, key_names
from jaxcredit.data._panels._layout import Layout
from jaxcredit.data._panels._newest import MISSING_COVARIATE
from jaxcredit.data._panels._periods import parse_period
from jaxcredit.data._panels._ratings import RatingHistory, from_ratings
from jaxcredit.data._panels._series import lagged_series
from jaxcredit.data._panels._table import PanelTable
from jaxcredit.data._panels._timeline import Frequency
from jaxcredit.data._panels._view import PanelView
from jaxcredit.data._reading._columns import column
from jaxcredit.data._reading._files import FilePath, frame_or_file, read_table
from jaxcredit.data._reading._labels import label_codes
from jaxcredit.data._reading._notes import in_file
from jaxcredit.data._reading._numbers import holds_categories, parse_numbers
from jaxcredit.data._reading._options import OPTION_NAMES
from jaxcredit.data._reading._tables import Frame, as_frame

_ROWS_SHOWN = 5


@dataclass(frozen=True, eq=False, repr=False)
class Panel(PanelTable):
    """Obligors over periods, sorted by period and then obligor. Make one with `from_frame` or `read_panel`.

    A row's covariates were known when its period began, and its event is what happened during the
    period. Panels never change: every method returns a new one.

    Attributes:
        dropped: how many rows were dropped at the user's request, by reason.
        simulated: whether the data come from a simulator.
    """

    @classmethod
    def from_frame(
        cls,
        frame: Frame,
        *,
        obligor: Key = "obligor",
        period: Key = "period",
        event: str | None = "event",
        event_date: str | None = None,
        group: str | None = None,
        frequency: Frequency | None = None,
        after_default: AfterDefault = "refuse",
        event_codes: Mapping[str, int] | None = None,
        event_ahead: bool = False,
        lag: int | Mapping[str, int] = 0,
        rating_history: str | RatingHistory | None = None,
        weight: str | None = None,
        year_end: int | None = None,
        duplicates: Duplicates = "refuse",
        carry_forward: int = 0,
    ) -> "Panel":
        """Check a long frame and sort it. Every column not named here becomes a covariate.

        Args:
            obligor: a column, or a list of those that together identify an obligor.
            period: a column, or a list such as ["year", "month"].
            event: 0 survived, 1 defaulted, 2 left for another reason. None for rows that are only to be scored,
                or whose events come from `with_events`. An obligor's newest rows may leave it empty: they are
                then forecast and not fitted.
            event_date: the day of the event, which continuous timing needs.
            group: a sector, country or the like. It stays available as a covariate.
            frequency: needed only where the periods do not show it.
            after_default: "keep_first" drops the rows after an obligor's first default; "keep_last"
                reads a label on all of a failed obligor's rows as a default in the last one; "keep_cured"
                keeps every spell of an obligor that recovers.
            event_codes: the code of every label in the event column, such as {"alive": 0, "failed": 1}.
            event_ahead: each row is dated in the period before the one that its event belongs to.
            lag: how many periods after its row's a covariate can first be used, for all columns or by name.
                1 suits values measured at the end of the row's period; add any delay in publication.
            rating_history: a column of ratings, from which the events are read in place of `event`.
            weight: a column that multiplies each row's log-likelihood, such as 10 where one survivor in ten
                was kept. It is no covariate, and is not lagged.
            year_end: the month in which all obligors' years end, from 1 to 12. Dates show it by themselves.
            duplicates: "keep_last" uses the later of two rows in one period, as after a change of year end.
            carry_forward: for how many periods a row is repeated where its obligor has no newer one, so that a
                default that comes long after the last accounts has a row. Survivors are carried too.
        """
        table = as_frame(frame, obligor, event, event_date, group, time=period)
        if table.empty and len(table.columns):
            raise InputError(f"{in_file(table)}The data have no rows.")
        layout = Layout(
            obligor=obligor,
            period=period,
            event=event,
            event_date=event_date,
            group=group,
            weight=weight,
            frequency=frequency,
            year_end=year_end,
            duplicates=duplicates,
            carry_forward=carry_forward,
            after_default=after_default,
            event_codes=event_codes,
            event_ahead=event_ahead,
            lag=lag,
        )
        if rating_history is None:
            return from_events(cls, table, layout)
        history = RatingHistory(rating_history) if isinstance(rating_history, str) else rating_history
        return from_ratings(cls, table, history, layout)

    @classmethod
    def from_counts(
        cls,
        frame: Frame | FilePath,
        *,
        period: Key = "period",
        obligors: str = "obligors",
        defaults: str = "defaults",
        group: str | None = None,
        frequency: Frequency | None = None,
        year_end: int | None = None,
    ) -> "Panel":
        """A panel from a frame or file of counts, such as by rating and year. Other columns are covariates.

        Each line becomes a row of survivors and a row of defaults, weighted by their numbers.

        Args:
            obligors: the column that counts those at risk when the period began.
            defaults: the column that counts those of them that defaulted during it.
            period, group, frequency, year_end: as in `from_frame`.
        """
        frame = frame_or_file(frame, group, time=period, text=[] if group is None else [group], what="counts")
        return from_counts(cls, frame, period, obligors, defaults, group, frequency, year_end)

    def __repr__(self) -> str:
        name, periods = self.view.timeline.name, self._rows.period
        parts = [
            counted(len(self), "simulated row" if self.simulated else "row"),
            counted(self.n_obligors, f"obligor-{self.frequency}" if self._is_counts else "obligor"),
            f"{counted(len(self.periods), self.frequency)} from {name(periods[0])} to {name(periods[-1])}",
        ]
        if self._events is not None:
            parts += [counted(self.n_defaults, "default"), counted(self.n_exits, "other exit")]
        return f"Panel({', '.join(parts)})"

    def _repr_html_(self) -> str:
        first_rows = self._take(np.arange(len(self)) < _ROWS_SHOWN, "").to_frame()
        return html_of(repr(self), Table(first_rows, index=False, max_cols=30))

    @property
    def view(self) -> "PanelView[Panel]":
        """The rows as arrays, for those who write a model or a check of their own."""
        return PanelView(self)

    @property
    def frequency(self) -> Frequency:
        return self.view.timeline.frequency

    @property
    def period_length(self) -> float:
        """Δt, in years."""
        return self.view.timeline.period_length

    @property
    def periods(self) -> pd.Index:
        """Every period from the first to the last, empty ones included."""
        return self.view.timeline.labels(np.arange(self._rows.period[0], self._rows.period[-1] + 1))

    @property
    def columns(self) -> list[str]:
        """The names that a model can use as covariates."""
        return list(self._covariates.columns)

    @property
    def n_obligors(self) -> int:
        """Counts do not say who is who, so there an obligor counts once in each of its periods."""
        if self._is_counts:
            return self._count(np.ones(len(self), bool))
        return int(np.count_nonzero(np.bincount(self._rows.obligor)))

    @property
    def n_defaults(self) -> int:
        return self._count(self.view.event == DEFAULTED)

    @property
    def n_exits(self) -> int:
        return self._count(self.view.event == EXITED)

    def to_frame(self) -> pd.DataFrame:
        """The rows, under the names obligor, period, event, event_date and weight, and then the covariates."""
        known = {"event": self._events, "event_date": self._dates, "weight": self._weights}
        frame = self.view.labelled({name: values for name, values in known.items() if values is not None})
        covariates = with_usual_text(self._covariates.reset_index(drop=True))
        clashes = {name: f"{name}_covariate" for name in frame.columns}
        return pd.concat([frame, covariates.rename(columns=clashes)], axis=1)

    def between(self, first: object = None, last: object = None) -> "Panel":
        """The rows from period `first` to period `last`, both included. Either end may be left open.

        A forecast from the result uses what was known at the end of `last`, as if the data ended there.
        """
        keep = np.ones(len(self), bool)
        if first is not None:
            keep &= self._rows.period >= parse_period(first, self.view.timeline)
        if last is not None:
            keep &= self._rows.period <= parse_period(last, self.view.timeline, end=True)
        return self._take(keep, f"The panel has no rows from {first} to {last}: it is {self!r}.")

    def derive(self, **columns: Derived) -> "Panel":
        """Add derived columns, in order, so that each can use the ones before it."""
        panel = self
        for name, recipe in columns.items():
            if not isinstance(recipe, Derived):
                raise InputError(
                    f"{name!r} must be one of the derived columns of jaxcredit.data, such as Log."
                )
            panel = panel._extended(partial(recipe._named, name, panel))
        return panel

    def join(
        self,
        series: Frame | FilePath,
        *,
        period: Key,
        lag: int,
        columns: Sequence[str] | None = None,
        frequency: Frequency | None = None,
        year_end: int | None = None,
    ) -> "Panel":
        """Add period-level columns, such as macro series, from a frame or a file.

        Args:
            lag: counted in the periods of `series`, back from the one in which a row begins. Use 1 for
                values dated when measured, more if they are published late, and 0 only if they are
                already dated by the period that they predict.
            columns: by default, all that hold numbers.
            period, frequency, year_end: as in `from_frame`, for the series.
        """
        table = frame_or_file(series, time=period, what="series")
        return self._extended(lagged_series(self._rows, table, period, lag, columns, frequency, year_end))

    def with_events(
        self,
        events: Frame | FilePath,
        *,
        obligor: Key = "obligor",
        date: Key = "date",
        event: str | None = None,
        event_codes: Mapping[str, int] | None = None,
        unmatched: Unmatched = "refuse",
    ) -> "Panel":
        """Take events from a frame or file that lists them. An obligor's first one ends its history.

        Args:
            date: the column with each event's day, or its period.
            event: a column that tells defaults from other exits. Without it, every row is a default.
            unmatched: what to do with a default that falls within the panel's periods, after its obligor's
                first row, but on no row: "refuse" or "ignore".
        """
        require_choice("unmatched", unmatched, get_args(Unmatched))
        self._refuse_counts("A table of events")
        table = frame_or_file(events, obligor, event, time=date, text=key_names(obligor), what="events")
        return place_events(self, table, obligor, date, event, event_codes, unmatched)

    def drop_missing(self, columns: Sequence[str] | None = None) -> "Panel":
        """Drop the rows where any of these columns is missing or infinite, and count them in `dropped`."""
        names = self.columns if columns is None else [columns] if isinstance(columns, str) else columns
        keep = np.ones(len(self), bool)
        for name in names:
            values = column(self._covariates, name, "covariate")
            keep &= (
                label_codes(values)[0] >= 0
                if holds_categories(values)
                else np.isfinite(parse_numbers(values))
            )
        return self._drop(keep, MISSING_COVARIATE)


def require_panel(panel: object) -> None:
    if not isinstance(panel, Panel):
        raise InputError(f"Expected a Panel, not a {type(panel).__name__}. Make one with Panel.from_frame.")


def read_panel(
    path: FilePath,
    *,
    obligor: Key = "obligor",
    period: Key = "period",
    event: str | None = "event",
    group: str | None = None,
    **options: Any,
) -> Panel:
    """Read a panel from a file. It takes the arguments of `Panel.from_frame`, and the options of `read_table`."""
    reading = {name: options.pop(name) for name in OPTION_NAMES if name in options}
    frame = read_table(path, text=key_names(obligor, group), **reading)
    return Panel.from_frame(frame, obligor=obligor, period=period, event=event, group=group, **options)
