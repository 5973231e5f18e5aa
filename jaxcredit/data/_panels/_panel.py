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

    A row's covariates were known when its period began, and its event is what happened during the period. Panels
    never change: every method returns a new one.

    Attributes:
        dropped: how many rows were dropped at the user's request, by reason.
        simulated: whether the data come from a simulator.

    Examples:
        >>> panel = jc.simulate_panel(obligors=100, periods=24, start=2001, seed=0)
        >>> panel.frequency, len(panel.periods), len(panel.between("2002-01").periods)
        ('month', 24, 12)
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
            frame: a pandas, polars or Arrow table, with a row for each obligor and period in any order.
            obligor: a column, or a list of those that together identify an obligor.
            period: a column, or a list such as ["year", "month"].
            event: 0 survived, 1 defaulted, 2 left for another reason. None for rows that are only to be scored, or
                whose events come from `with_events`. An obligor's newest rows may leave it empty: they are then
                forecast and not fitted.
            event_date: the day of the event, which continuous timing needs.
            group: a sector, country or the like. It stays available as a covariate.
            frequency: "year", "half-year", "quarter", "month", "half-month" or "week". It is needed only where the
                periods do not show it.
            after_default: what to do with rows after a default. "refuse" raises an error; "keep_first" drops them;
                "keep_last" reads a label on all of a failed obligor's rows as a default in the last one;
                "keep_cured" keeps every spell of an obligor that recovers.
            event_codes: the code of every label in the event column, such as {"alive": 0, "failed": 1}.
            event_ahead: whether each row is dated in the period before the one that its event belongs to.
            lag: how many periods after its row's a covariate can first be used, for all columns or by name. 1 suits
                values measured at the end of the row's period; add any delay in publication.
            rating_history: a column of ratings, from which the events are read in place of `event`.
            weight: a column that multiplies each row's log-likelihood, such as 10 where one survivor in ten was
                kept. It is no covariate, and is not lagged.
            year_end: the month in which all obligors' years end, from 1 to 12. Dates show it by themselves.
            duplicates: what to do with two rows of an obligor in one period: "refuse", or "keep_last" to use the
                later one, as after a change of year end.
            carry_forward: for how many periods a row is repeated where its obligor has no newer one, so that a
                default that comes long after the last accounts has a row. Survivors are carried too.

        Returns:
            The panel. Its `dropped` counts the rows that an option left out.

        Raises:
            InputError: for a row that cannot be used, naming its obligor and period.

        Examples:
            >>> rows = {"firm": ["a", "a", "b"], "year": [2001, 2002, 2002], "event": [0, 1, 0], "debt": [4, 9, 2]}
            >>> jc.Panel.from_frame(pd.DataFrame(rows), obligor="firm", period="year")
            Panel(3 rows, 2 obligors, 2 years from 2001 to 2002, 1 default, 0 other exits)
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
            frame: the table, or the path of its file.
            period: the column of periods, or a list such as ["year", "month"].
            obligors: the column that counts those at risk when the period began.
            defaults: the column that counts those of them that defaulted during it.
            group: a column of classes, such as ratings.
            frequency: the periods' length, if they do not show it.
            year_end: the month in which years end, from 1 to 12.

        Returns:
            A weighted panel, whose fits equal those of a panel with a row for each obligor.

        Examples:
            >>> counts = pd.DataFrame({"period": [2001, 2002], "obligors": 1000, "defaults": [10, 30]})
            >>> panel = jc.Panel.from_counts(counts)
            >>> len(panel), panel.n_obligors, panel.n_defaults
            (4, 2000, 40)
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
        """The kind of period: "year", "half-year", "quarter", "month", "half-month" or "week"."""
        return self.view.timeline.frequency

    @property
    def period_length(self) -> float:
        """The length Δt of a period, in years."""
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
        """How many obligors have a row.

        Counts do not say who is who, so in a panel of counts an obligor counts once in each of its periods.
        """
        if self._is_counts:
            return self._count(np.ones(len(self), bool))
        return int(np.count_nonzero(np.bincount(self._rows.obligor)))

    @property
    def n_defaults(self) -> int:
        """How many defaults the panel holds. Sampling weights are not applied."""
        return self._count(self.view.event == DEFAULTED)

    @property
    def n_exits(self) -> int:
        """How many exits for another reason the panel holds. Sampling weights are not applied."""
        return self._count(self.view.event == EXITED)

    def to_frame(self) -> pd.DataFrame:
        """The rows as a pandas frame.

        Returns:
            The columns `obligor` and `period`; then `event`, `event_date` and `weight` if the panel has them; and
                then the covariates. A covariate with one of those names gets the suffix `_covariate`.
        """
        known = {"event": self._events, "event_date": self._dates, "weight": self._weights}
        frame = self.view.labelled({name: values for name, values in known.items() if values is not None})
        covariates = with_usual_text(self._covariates.reset_index(drop=True))
        clashes = {name: f"{name}_covariate" for name in frame.columns}
        return pd.concat([frame, covariates.rename(columns=clashes)], axis=1)

    def between(self, first: object = None, last: object = None) -> "Panel":
        """Keep a span of periods.

        A forecast from the result uses what was known at the end of `last`, as if the data ended there.

        Args:
            first: the first period to keep, such as 2001 or "2001-07". By default the panel's first.
            last: the last period to keep, which is included. By default the panel's last.

        Returns:
            The panel of those rows.

        Raises:
            InputError: if the span holds no row.
        """
        keep = np.ones(len(self), bool)
        if first is not None:
            keep &= self._rows.period >= parse_period(first, self.view.timeline)
        if last is not None:
            keep &= self._rows.period <= parse_period(last, self.view.timeline, end=True)
        return self._take(keep, f"The panel has no rows from {first} to {last}: it is {self!r}.")

    def derive(self, **columns: Derived) -> "Panel":
        """Add derived columns, in order, so that each can use the ones before it.

        Args:
            **columns: for each new column's name, its recipe from `jaxcredit.data`, such as `Log("assets")`.

        Returns:
            The panel with those covariates too.

        Examples:
            >>> rows = {"obligor": "a", "period": [2001, 2002], "event": 0, "debt": [4, 9], "assets": 10}
            >>> panel = jc.Panel.from_frame(pd.DataFrame(rows))
            >>> panel = panel.derive(leverage=jc.data.Ratio("debt", "assets"), before=jc.data.Lag("leverage"))
            >>> panel.to_frame()[["period", "leverage", "before"]]
               period  leverage  before
            0    2001       0.4     NaN
            1    2002       0.9     0.4
        """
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
            series: a table with one row for each of its periods, or the path of its file.
            period: its column of periods, or a list such as ["year", "month"].
            lag: counted in the periods of `series`, back from the one in which a row begins. Use 1 for values dated
                when measured, more if they are published late, and 0 only if they are already dated by the period
                that they predict.
            columns: those to add. By default, all that hold numbers.
            frequency: the length of the series' periods, if they do not show it. It may differ from the panel's.
            year_end: the month in which the series' years end, from 1 to 12.

        Returns:
            The panel with those covariates too.

        Examples:
            >>> panel = jc.Panel.from_frame(pd.DataFrame({"obligor": "a", "period": [2001, 2002], "event": 0}))
            >>> rates = pd.DataFrame({"year": [2000, 2001, 2002], "tbill": [5.8, 3.4, 1.6]})
            >>> panel.join(rates, period="year", lag=1).to_frame()["tbill"].tolist()
            [5.8, 3.4]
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
            events: a table with a row for each event, or the path of its file.
            obligor: its column of obligors, or a list of those that together identify one.
            date: the column with each event's day, or its period.
            event: a column that tells defaults from other exits. Without it, every row is a default.
            event_codes: the code of every label in that column: 1 for a default, and 2 for another exit.
            unmatched: what to do with a default that falls within the panel's periods, after its obligor's first
                row, but on no row: "refuse" or "ignore".

        Returns:
            The panel with those events, and without the rows that follow them.

        Examples:
            >>> rows = pd.DataFrame({"obligor": "a", "period": [2001, 2002, 2003]})
            >>> failures = pd.DataFrame({"obligor": ["a"], "date": ["2002-07-15"]})
            >>> jc.Panel.from_frame(rows, event=None).with_events(failures).to_frame()["event"].tolist()
            [0, 1]
        """
        require_choice("unmatched", unmatched, get_args(Unmatched))
        self._refuse_counts("A table of events")
        table = frame_or_file(events, obligor, event, time=date, text=key_names(obligor), what="events")
        return place_events(self, table, obligor, date, event, event_codes, unmatched)

    def drop_missing(self, columns: Sequence[str] | None = None) -> "Panel":
        """Drop the rows in which a covariate is missing or infinite.

        Args:
            columns: the covariates to look at. By default, all of them.

        Returns:
            The panel of the other rows. Its `dropped` counts those that went.
        """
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
    """Read a panel from a CSV, TSV, Parquet, Excel or Stata file.

    Args:
        path: the file, which may be compressed. It has a row for each obligor and period.
        obligor: the column that identifies an obligor, or a list of those that together do.
        period: the column of periods, or a list such as ["year", "month"].
        event: the column of outcomes: 0 survived, 1 defaulted, 2 left for another reason. None if there is none.
        group: a column of sectors, countries or the like.
        **options: any other argument of `Panel.from_frame`, and any keyword option of `jaxcredit.data.read_table`.

    Returns:
        The panel. Every column without another role is a covariate.

    Raises:
        InputError: for a file or a row that cannot be used, naming the line and a remedy.

    Examples:
        >>> rows = {"firm": ["a", "a", "b"], "year": [2001, 2002, 2002], "event": [0, 1, 0], "debt": [4, 9, 2]}
        >>> pd.DataFrame(rows).to_csv("firms.csv", index=False)
        >>> jc.read_panel("firms.csv", obligor="firm", period="year")
        Panel(3 rows, 2 obligors, 2 years from 2001 to 2002, 1 default, 0 other exits)
    """
    reading = {name: options.pop(name) for name in OPTION_NAMES if name in options}
    frame = read_table(path, text=key_names(obligor, group), **reading)
    return Panel.from_frame(frame, obligor=obligor, period=period, event=event, group=group, **options)
