"""Panels from rating histories, in which a default is a rating."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxcredit._core._errors import InputError, listing
from jaxcredit.data._panels._carrying import carried_forward
from jaxcredit.data._panels._events import DEFAULTED, EXITED, SURVIVED
from jaxcredit.data._panels._frames import covariates_of, frame_rows, sorted_rows
from jaxcredit.data._panels._histories import NEVER, RowIndex
from jaxcredit.data._panels._keys import key_names, period_column
from jaxcredit.data._panels._lags import lagged, lags_by_column
from jaxcredit.data._panels._layout import Layout
from jaxcredit.data._panels._outcomes import in_default, with_settled_defaults, without_repeats
from jaxcredit.data._panels._period_steps import Periods
from jaxcredit.data._panels._periods import periods_in, read_periods, spelled_frequency
from jaxcredit.data._panels._table import AnyPanel
from jaxcredit.data._panels._timeline import Frequency, Timeline
from jaxcredit.data._reading._columns import column, refuse_cells
from jaxcredit.data._reading._dates import Days
from jaxcredit.data._reading._labels import label_places
from jaxcredit.data._reading._notes import Caution, in_file, note

Codes = Int[np.ndarray, " rows"]

_UNRATED = "no live rating"


@dataclass(frozen=True)
class RatingHistory:
    """A column of ratings that also gives the events, for the `rating_history` of `Panel.from_frame`.

    A row is used from the period after its own.

    Attributes:
        column: the column of ratings.
        default: the ratings that mean default.
        withdrawn: the ratings that mean that the obligor left for another reason.
        changes_only: whether the rows are rating actions, each valid until the next, and not one for every period.

    Examples:
        >>> rows = pd.DataFrame({"obligor": "a", "period": [2001, 2002, 2003], "rating": ["BB", "B", "D"]})
        >>> panel = jc.Panel.from_frame(rows, rating_history=jc.data.RatingHistory("rating"))
        >>> panel.to_frame()[["period", "rating", "event"]]
           period rating  event
        0    2002     BB      0
        1    2003      B      1
    """

    column: str
    default: Sequence[str] = ("D", "SD", "RD")
    withdrawn: Sequence[str] = ("NR", "WR", "WD")
    changes_only: bool = False

    def __post_init__(self) -> None:
        for labels in (self.default, self.withdrawn):
            if isinstance(labels, str):
                raise InputError(f"Ratings are given as a list: write [{labels!r}].")

    def _states(self, ratings: pd.Series) -> Codes:
        refuse_cells(ratings, ratings.isna().to_numpy(), "is not a rating", "Write NR where there is none.")
        states = [DEFAULTED] * len(self.default) + [EXITED] * len(self.withdrawn) + [SURVIVED]
        return np.array(states, np.int8)[label_places(ratings, [*self.default, *self.withdrawn])]


def from_ratings(
    make: type[AnyPanel], frame: pd.DataFrame, history: RatingHistory, layout: Layout
) -> AnyPanel:
    """An obligor is at risk in a period if it ended the one before with a live rating."""
    if layout.event_ahead or layout.event_codes or layout.event_date or layout.event not in ("event", None):
        raise InputError("A rating history gives the events. Leave out the other event options.")
    states = history._states(column(frame, history.column, "rating column"))
    if history.changes_only:
        rows, source, days = _between_actions(frame, layout, states)
    else:
        (rows, source) = sorted_rows(frame, layout)
        days = None
    covariates, group = covariates_of(
        frame, key_names(layout.obligor, layout.period, layout.weight), layout.group
    )
    keeps_cured = layout.after_default == "keep_cured"
    weights = layout.weights(frame, source)
    panel = make(
        rows, covariates.iloc[source], states[source], days, group, _weights=weights, _keeps_cured=keeps_cured
    )
    if layout.duplicates == "keep_last":
        panel, _ = without_repeats(panel)
    lags = lags_by_column(panel, layout.lag, least=1)
    if layout.event is None:
        panel = carried_forward(panel, layout.carry_forward)
        assert panel._events is not None
        live = panel._events == SURVIVED
        return lagged(dataclasses.replace(panel, _events=None, _dates=None)._drop(live, _UNRATED), lags, {})
    if not (states == DEFAULTED).any():
        raise InputError(
            f"{in_file(frame)}Column {history.column!r} never holds {listing(history.default)}. List the ratings "
            'that mean default, as in rating_history = { column = "rating", default = ["Def"] }.'
        )
    if not history.changes_only:
        _require_every_period(panel._rows, frame)
    if days is not None:
        # Only a default or a withdrawal is an event, so only those keep their date.
        panel = dataclasses.replace(
            panel, _dates=np.where(states[source] == SURVIVED, np.datetime64("NaT", "D"), days)
        )
    panel = with_settled_defaults(panel, "keep_cured" if keeps_cured else "keep_first", layout.carry_forward)
    # A period that began without a live rating was not at risk.
    rows, events = panel._rows, panel._events
    assert events is not None
    before = rows.find(rows.obligor, rows.period - 1)
    return lagged(panel, lags, in_default(panel) | {_UNRATED: (before >= 0) & (events[before] != SURVIVED)})


def _require_every_period(rows: RowIndex, frame: pd.DataFrame) -> None:
    before = rows.find(rows.obligor, rows.period - 1)
    follows = rows.period > rows.first_period(np.ones(len(before), bool))
    if 2 * (before >= 0).sum() < follows.sum():
        raise InputError(
            f"{in_file(frame)}Most ratings do not follow one in the {rows.timeline.frequency} before. If the rows "
            "are rating actions, set changes_only = true in rating_history."
        )


def _between_actions(
    frame: pd.DataFrame, layout: Layout, states: Codes
) -> tuple[RowIndex, Codes, Days | None]:
    """A row for each period that an action covers, with the action's place in the frame and its day."""
    actions, moments = frame_rows(frame, layout, _action_periods)
    labels = period_column(frame, layout.period, layout.frequency)
    are_days = actions.timeline.dated and spelled_frequency(labels) is None
    end = actions.period.max() + 1
    places = np.flatnonzero(~_superseded(actions, moments, states, are_days))
    actions = actions.take(places)
    moments = moments[places]
    states = states[places]
    if layout.after_default == "keep_cured":
        actions = actions.later(_follows_a_default(actions, moments, states).astype(np.int64))
    order = _last_in_each_period(actions, moments, states)
    order = order[actions.period[order] < end]
    whose = actions.obligor[order]
    start = actions.period[order]
    stop = np.where(np.append(whose[1:] == whose[:-1], False), np.roll(start, -1), end)
    lengths = np.where(states[order] == SURVIVED, stop - start, 1)
    source = np.repeat(order, lengths)
    rows = actions.take(source).later(
        np.arange(len(source)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    )
    by_period = np.argsort(rows.key(), kind="stable")
    source = source[by_period]
    return rows.take(by_period), places[source], moments[source].astype("datetime64[D]") if are_days else None


def _action_periods(
    labels: pd.Series, frequency: Frequency | None, obligors: Codes, year_end: int | None
) -> Periods:
    """Actions come at any time, so their spacing says nothing about the length or the end of a period."""
    if (spelled := spelled_frequency(labels)) is None and frequency is None:
        raise InputError('Rating actions fall on any day. Set frequency, for example frequency="month".')
    read = read_periods(labels, spelled or frequency, obligors, year_end)
    if not read.timeline.dated or (spelled is not None and frequency in (None, spelled)):
        return read
    timeline = Timeline(frequency or "month", year_end=year_end or 12)
    return Periods(timeline, periods_in(labels, timeline), read.moments)


def _superseded(
    actions: RowIndex, moments: Codes, states: Codes, are_days: bool
) -> Bool[np.ndarray, " rows"]:
    """The actions that a later line of the same date corrects. Only a line of the very day corrects a default."""
    dates = pd.MultiIndex.from_arrays([actions.obligor, moments])
    superseded = dates.duplicated(keep="last") & (are_days | (states != DEFAULTED))
    if superseded.any():
        note(actions.describe(superseded, "a later line has a rating of the same date", "That one counts."))
    lost = superseded & (states == DEFAULTED) & ~dates.isin(dates[~superseded & (states == DEFAULTED)])
    if lost.any():
        problem = "this default does not count, because a later line gives another rating on the same day"
        note(Caution(actions.describe(lost, problem, "If it did happen, put it after that line.")))
    return superseded


def _follows_a_default(actions: RowIndex, moments: Codes, states: Codes) -> Bool[np.ndarray, " rows"]:
    """The live ratings given after a default of the same period. They start the next period's spell."""
    defaults = pd.Series(np.where(states == DEFAULTED, moments, NEVER))
    return (states == SURVIVED) & (moments > defaults.groupby(actions.key()).transform("min").to_numpy())


def _last_in_each_period(actions: RowIndex, moments: Codes, states: Codes) -> Int[np.ndarray, " closing"]:
    """The action that closes each obligor's period, by obligor and period. A default closes it for good."""
    defaulted = states == DEFAULTED
    order = np.lexsort((np.where(defaulted, -moments, moments), defaulted, actions.period, actions.obligor))
    return order[np.append(np.diff(actions.key()[order]) != 0, True)]
