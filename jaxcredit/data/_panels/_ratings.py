"""Panels from rating histories, in which a default is a rating."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxcredit._core._errors import InputError, listing
from jaxcredit.data._panels._events import DEFAULTED, EXITED, SURVIVED
from jaxcredit.data._panels._frames import covariates_of, frame_rows, sorted_rows
from jaxcredit.data._panels._histories import RowIndex
from jaxcredit.data._panels._lags import lagged, lags_by_column
from jaxcredit.data._panels._layout import Layout
from jaxcredit.data._panels._outcomes import with_settled_defaults
from jaxcredit.data._panels._periods import spelled_frequency
from jaxcredit.data._panels._table import AnyPanel
from jaxcredit.data._panels._timeline import Frequency
from jaxcredit.data._reading._columns import column, refuse_cells
from jaxcredit.data._reading._dates import Days, parse_dates
from jaxcredit.data._reading._labels import label_places
from jaxcredit.data._reading._notes import in_file

Codes = Int[np.ndarray, " rows"]

_UNRATED = "no live rating"


@dataclass(frozen=True)
class RatingHistory:
    """A column of ratings that also gives the events. A row is used from the period after its own.

    Attributes:
        default: the ratings that mean default.
        withdrawn: the ratings that mean that the obligor left for another reason.
        changes_only: the rows are rating actions, each valid until the next, and not one for every period.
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
    obligor, period, frequency = layout.obligor, layout.period, layout.frequency
    states = history._states(column(frame, history.column, "rating column"))
    if history.changes_only:
        rows, source, days = _carried_forward(frame, obligor, period, frequency, states)
    else:
        (rows, source), days = sorted_rows(frame, obligor, period, frequency), None
    covariates, group = covariates_of(frame, [obligor, period, layout.weight], layout.group)
    states = states[source]
    panel = make(rows, covariates.iloc[source], None, None, group, _weights=layout.weights(frame, source))
    lags = lags_by_column(panel, layout.lag, least=1)
    if layout.event is None:
        return lagged(panel._drop(states == SURVIVED, _UNRATED), lags, {})
    if not (states == DEFAULTED).any():
        raise InputError(
            f"{in_file(frame)}Column {history.column!r} never holds {listing(history.default)}. List the ratings "
            'that mean default, as in rating_history = { column = "rating", default = ["Def"] }.'
        )
    before = rows.find(rows.obligor, rows.period - 1)
    follows = rows.period > rows.first_period(np.ones(len(states), bool))
    if 2 * (before >= 0).sum() < follows.sum():
        raise InputError(
            f"{in_file(frame)}Most ratings do not follow one in the {rows.timeline.frequency} before. If the rows "
            "are rating actions, set changes_only = true in rating_history."
        )
    panel = with_settled_defaults(dataclasses.replace(panel, _events=states, _dates=days), "keep_first")
    # A period that began without a live rating was not at risk.
    rows, events = panel._rows, panel._events
    assert events is not None
    before = rows.find(rows.obligor, rows.period - 1)
    return lagged(panel, lags, {_UNRATED: (before >= 0) & (events[before] != SURVIVED)})


def _carried_forward(
    frame: pd.DataFrame, obligor: str, period: str, frequency: Frequency | None, states: Codes
) -> tuple[RowIndex, Codes, Days | None]:
    """A row for each period that an action covers, with the action's place in the frame and its day."""
    labels = column(frame, period, "period column")
    if frequency is None and spelled_frequency(labels) is None:
        raise InputError('Rating actions fall on any day. Set frequency, for example frequency="month".')
    actions = frame_rows(frame, obligor, period, frequency)
    days = parse_dates(labels) if actions.timeline.dated and spelled_frequency(labels) is None else None
    order = _last_in_each_period(actions, actions.period if days is None else days.astype(np.int64), states)
    whose, start = actions.obligor[order], actions.period[order]
    end = actions.period.max() + 1
    stop = np.where(np.append(whose[1:] == whose[:-1], False), np.roll(start, -1), end)
    lengths = np.where(states[order] == SURVIVED, stop - start, 1)
    source = np.repeat(order, lengths)
    rows = actions.take(source)
    rows.period = rows.period + np.arange(len(source)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    by_period = np.argsort(rows.key(), kind="stable")
    return rows.take(by_period), source[by_period], None if days is None else days[source[by_period]]


def _last_in_each_period(actions: RowIndex, moment: Codes, states: Codes) -> Codes:
    """The action that closes each obligor's period, by obligor and period. A default closes it for good."""
    defaulted = states == DEFAULTED
    order = np.lexsort((np.where(defaulted, -moment, moment), defaulted, actions.period, actions.obligor))
    same_period = np.diff(actions.key()[order]) == 0
    tied = same_period & (np.diff(moment[order]) == 0) & ~defaulted[order][1:]
    actions.take(order[1:]).refuse(
        tied, "two rating actions have the same date, so their order is unclear", "Keep the later one."
    )
    return order[np.append(~same_period, True)]
