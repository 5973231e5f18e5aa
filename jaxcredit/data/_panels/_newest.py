"""The period after a panel: who is still at risk, and the newest values that are known of them."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Generic

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxcredit._core._errors import InputError, counted, listing
from jaxcredit.data._panels._events import SURVIVED, UNKNOWN
from jaxcredit.data._panels._histories import RowIndex
from jaxcredit.data._panels._lags import NO_EARLIER_ROW, Places, gathered
from jaxcredit.data._panels._table import AnyPanel, Mask, Origin, PanelTable
from jaxcredit.data._reading._columns import joined, matching
from jaxcredit.data._reading._notes import Caution

MISSING_COVARIATE = "a missing or infinite covariate"
_NOBODY = "No obligor is still at risk after the last period."

Obligors = Int[np.ndarray, " obligors"]


@dataclass(frozen=True)
class NextPeriod(Generic[AnyPanel]):
    """The rows of a forecast, and which of their values are older than they should be.

    Attributes:
        is_newest: whether any row is newer than the panel's last ones.
        behind: the obligors that lack the newer row that the others have.
        unlagged: the columns that have no newer value for anyone, because they have no lag.
        filled: by column, the obligors whose newest cell is missing, and that keep their last one.
        left_out: by reason, the obligors at risk that have no row.
    """

    rows: AnyPanel
    is_newest: bool = False
    behind: Obligors = field(default_factory=lambda: np.zeros(0, int))
    unlagged: Sequence[str] = ()
    filled: dict[str, Obligors] = field(default_factory=dict)
    left_out: dict[str, Obligors] = field(default_factory=dict)

    def notes(self) -> Iterator[str]:
        """Sentences for the user. Those that call for a look at the data are a `Caution`."""
        period = self.rows._rows.period[0]
        now, before = self.rows._rows.timeline.name(period), self.rows._rows.timeline.name(period - 1)
        unit = self.rows._rows.timeline.frequency
        lead = f"In the forecast for {now},"
        if not self.is_newest:
            yield (
                f"{lead} the covariates are a {unit} old: they are those of the rows for {before}. For newer ones, "
                f"add rows for {now}, and leave any event in them empty."
            )
            return
        if self.unlagged:
            yield f"{lead} the columns without a lag are a {unit} old: {listing(self.unlagged)}."
        if len(self.behind):
            yield Caution(
                f"{lead} the covariates are a {unit} old for {self._named(self.behind)}: no newer row."
            )
        for name, whose in self.filled.items():
            who = "all obligors" if len(whose) == len(self.rows) > 1 else self._named(whose)
            yield Caution(f"{lead} {name!r} has no value for {who}, so it keeps its value for {before}.")
        for reason, whose in self.left_out.items():
            yield f"The forecast for {now} leaves out {self._named(whose)}: {reason}."

    def _named(self, whose: Obligors) -> str:
        return f"{counted(len(whose), 'obligor')} ({listing(self.rows._rows.obligors.take(whose), 3)})"


def next_period(panel: AnyPanel, columns: Sequence[str] | None = None) -> NextPeriod[AnyPanel]:
    """`columns` are those that the forecast reads: by default, all that are complete in the last period."""
    period = int(panel._rows.period[-1]) + 1
    last = panel._at(_rows_in(panel._rows, period - 1))
    if panel._origin is None or (found := _from_origin(panel._origin, period)) is None:
        alive = last if last._events is None else last._take(last._events == SURVIVED, _NOBODY)
        return NextPeriod(_without_outcomes(alive, alive._rows.later(1)))

    rows = found.rows
    for step in panel._origin.steps:
        rows = step(rows) if len(rows) else rows
    if not len(rows):
        raise InputError(_NOBODY)
    if columns is None:
        used = [name for name, values in last._covariates.items() if not _missing(values).any()]
    else:
        used = [own for name in columns for own in matching(name, rows._covariates.columns)]
    rows, filled = _filled_from(last, rows)
    complete = np.ones(len(rows), bool)
    for name, values in rows._covariates.items():
        # An obligor of the last period stays, so that a missing value of its own is refused by name.
        if name in used:
            complete &= ~_missing(values) | np.isin(rows._rows.obligor, last._rows.obligor)
    left_out = {**found.left_out, MISSING_COVARIATE: rows._rows.obligor[~complete]}
    left_out = {reason: whose for reason, whose in left_out.items() if len(whose)}
    rows = rows._take(complete, _NOBODY)
    present = rows._rows.obligor
    behind = np.intersect1d(found.behind, present)
    filled = {name: np.intersect1d(whose, present) for name, whose in filled.items() if name in used}
    return NextPeriod(
        dataclasses.replace(rows, dropped={reason: len(whose) for reason, whose in left_out.items()}),
        len(behind) < len(rows),
        behind,
        [name for name in found.unlagged if name in used and name != panel._group],
        {name: whose for name, whose in filled.items() if len(whose)},
        left_out,
    )


def thin_last_period(panel: PanelTable) -> Iterator[str]:
    """A warning where the last period holds only those who report early, such as firms whose year ends in March."""
    given = panel if panel._origin is None else panel._origin.table
    timeline, period = panel._rows.timeline, int(panel._rows.period[-1])
    if panel._is_counts or (given._observed_until is not None and period > given._observed_until):
        return
    # Reports that are carried forward may well be yearly, so there the last period is set against a year before.
    back = 1 if given._carried is None else timeline.per_year
    before = _reports_of(given, period - back)
    if given._events is not None:
        before = before[given._events[before] <= SURVIVED]
    ended = [] if panel._events is None else panel._rows.obligor[panel._events != SURVIVED]
    alive = np.setdiff1d(given._rows.obligor[before], ended)
    present = int(np.isin(alive, given._rows.obligor[_reports_of(given, period)]).sum())
    if 2 * present < len(alive):
        yield Caution(
            f"The last period, {timeline.name(period)}, has data for only {present:,} of the "
            f"{counted(len(alive), 'live obligor')} of {timeline.name(period - back)}, so a forecast has nothing "
            f'new on the others. If they have yet to report, set last = "{timeline.name(period - 1)}" under [data] '
            "(in Python, panel.between)."
        )


def _reports_of(given: PanelTable, period: int) -> Places:
    """The rows that the user dated in this period."""
    places = _rows_in(given._rows, period + given._moved)
    return places if given._carried is None else places[~given._carried[places]]


def _rows_in(rows: RowIndex, period: int) -> Places:
    return np.arange(*np.searchsorted(rows.period, [period, period + 1]))


def _without_outcomes(table: AnyPanel, rows: RowIndex) -> AnyPanel:
    return dataclasses.replace(
        table, _rows=rows, _events=None, _dates=None, dropped={}, _observed_until=None, _origin=None
    )


def _from_origin(origin: Origin, period: int) -> NextPeriod | None:
    """The rows of `period` as they stood before it began, with the columns given. None if nothing is newer."""
    table, rows = origin.table, origin.table._rows
    events = np.zeros(len(table), np.int8) if table._events is None else table._events
    before, own = _rows_in(rows, period - 1), _rows_in(rows, period)
    if not origin.dated_earlier:
        own = own[events[own] == UNKNOWN]
    if not (len(own) or any(origin.lags.values()) or (events[before] == UNKNOWN).any()):
        return None
    own = own[~np.isin(rows.obligor[own], rows.obligor[before[events[before] > SURVIVED]])]
    others = before[(events[before] <= SURVIVED) & ~np.isin(rows.obligor[before], rows.obligor[own])]
    base = own if table._is_counts else np.concatenate([own, others])
    base = base[np.argsort(rows.obligor[base])]
    whose = rows.obligor[base]

    lags = {*origin.lags.values()} or {0}
    newest = {lag: rows.find(whose, np.full(len(base), period - lag)) for lag in lags}
    if 0 in lags:
        newest[0] = np.where(np.isin(base, own), base, -1)
    older = {lag: rows.find(whose, np.full(len(base), period - lag - 1)) for lag in lags}
    sources = {lag: np.where(newest[lag] >= 0, newest[lag], older[lag]) for lag in lags}
    known = np.all([found >= 0 for found in sources.values()], axis=0)
    only_lagged = not len(own) and lags != {0}
    behind = np.zeros(len(base), bool)
    for lag in lags - {0} if only_lagged else lags:
        behind |= newest[lag] < 0

    found = table._at(base[known])
    by_column = {name: sources[lag][known] for name, lag in origin.lags.items()}
    covariates = gathered(table._covariates, by_column, sources[min(lags)][known])
    moved = found._rows.later(period - found._rows.period)
    found = dataclasses.replace(_without_outcomes(found, moved), _covariates=covariates)
    return NextPeriod(
        _with_shared_values(found, behind[known], table._at(before)),
        behind=whose[behind],
        unlagged=[name for name, lag in origin.lags.items() if only_lagged and lag == 0],
        left_out={NO_EARLIER_ROW: whose[~known]},
    )


def _with_shared_values(rows: AnyPanel, behind: Mask, before: PanelTable) -> AnyPanel:
    """An obligor without a newer row still gets the newer value of what all share, such as an interest rate."""
    if behind.all() or not behind.any():
        return rows
    fresh, own = np.flatnonzero(~behind), np.arange(len(rows))
    newer = rows._at(fresh)
    sources = {}
    for place, name in enumerate(rows._covariates.columns):
        peer = _peers(rows, newer, place, evidence=[newer, before])
        sources[name] = np.where(behind & (peer >= 0), fresh[peer], own)
    return dataclasses.replace(rows, _covariates=gathered(rows._covariates, sources, own))


def _filled_from(last: PanelTable, rows: AnyPanel) -> tuple[AnyPanel, dict[str, Obligors]]:
    """A missing cell takes the obligor's value in the last period, or the value that all shared there."""
    own = pd.Index(last._rows.obligor).get_indexer(rows._rows.obligor)
    columns, filled = [], {}
    for place, (name, values) in enumerate(rows._covariates.items()):
        if (missing := _missing(values)).any():
            earlier = last._covariates.iloc[:, place]
            source = np.where(own >= 0, own, _peers(rows, last, place, evidence=[last]))
            missing = missing & (source >= 0) & ~_missing(earlier)[source]
            filled[name] = rows._rows.obligor[missing]
            if missing.any():
                both = earlier if missing.all() else pd.concat([earlier, values[~missing]])
                places = np.where(missing, source, len(earlier) + np.cumsum(~missing) - 1)
                values = both.iloc[places].set_axis(values.index)
        columns.append(values)
    return dataclasses.replace(rows, _covariates=joined(columns, rows._covariates)), filled


def _peers(rows: PanelTable, donors: PanelTable, place: int, evidence: Sequence[PanelTable]) -> Places:
    """For each row, a donor that shares its value of the column at `place`, or −1.

    A column is shared if, in each table of `evidence`, it has one value for all rows or for each group.
    """
    for by_group in (False, True) if rows._group is not None else (False,):
        if all(_is_shared(table, place, by_group) for table in evidence) and len(evidence[-1]) > 1:
            groups, first = np.unique(_groups(donors, by_group), return_index=True)
            return np.append(first, -1)[pd.Index(groups).get_indexer(_groups(rows, by_group))]
    return np.full(len(rows), -1)


def _groups(table: PanelTable, by_group: bool) -> np.ndarray:
    return table._covariates[table._group].to_numpy(str) if by_group else np.zeros(len(table))


def _is_shared(table: PanelTable, place: int, by_group: bool) -> bool:
    values = table._covariates.iloc[:, place].astype(str).to_numpy()
    pairs = pd.DataFrame({"group": _groups(table, by_group), "value": values}).drop_duplicates()
    return pairs["group"].is_unique


def _missing(values: pd.Series) -> Mask:
    if pd.api.types.is_float_dtype(values):
        return ~np.isfinite(values.to_numpy(np.float64, na_value=np.nan))
    return values.isna().to_numpy(bool)


def following(kept: RowIndex, thinned: Int[np.ndarray, " periods"], table: AnyPanel) -> AnyPanel:
    """After one of the `thinned` periods, only the rows of obligors whose row in it was `kept`."""
    rows = table._rows
    return table._at(~np.isin(rows.period - 1, thinned) | (kept.find(rows.obligor, rows.period - 1) >= 0))
