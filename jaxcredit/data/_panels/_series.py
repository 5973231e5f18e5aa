"""Period-level tables, such as macro series."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxcredit._core._errors import counted, listing, require_count
from jaxcredit.data._panels._histories import RowIndex
from jaxcredit.data._panels._keys import Key, key_names, period_column
from jaxcredit.data._panels._periods import parse_periods, spelled_frequency
from jaxcredit.data._panels._table import Columns, PanelTable
from jaxcredit.data._panels._timeline import Frequency, Timeline
from jaxcredit.data._reading._columns import column, matching, refuse_cells
from jaxcredit.data._reading._notes import in_file, note, note_or_warn, noting
from jaxcredit.data._reading._numbers import holds_categories, parse_numbers
from jaxcredit.data._reading._tables import is_dated


def period_table(
    table: pd.DataFrame,
    period: Key,
    columns: Sequence[str] | None = None,
    frequency: Frequency | None = None,
    year_end: int | None = None,
) -> tuple[Timeline, pd.DataFrame]:
    """Numeric columns indexed by period number, with a row of NaN for each period that the table skips."""
    labels = period_column(table, period, frequency)
    timeline, periods = parse_periods(labels, frequency, year_end=year_end)
    refuse_cells(
        labels, pd.Index(periods).duplicated(), "appears twice", "A series has one row for each period."
    )
    names = series_columns(table, period) if columns is None else columns
    values = pd.DataFrame({name: parse_numbers(column(table, name)) for name in names}, index=periods)
    return timeline, values.reindex(np.arange(periods.min(), periods.max() + 1))


def series_columns(table: pd.DataFrame, period: Key) -> list[str]:
    """The columns of numbers. Those of text or dates, such as a source or a day of release, are passed over."""
    keys = [own for name in key_names(period) for own in matching(name, table.columns)]
    others = [name for name in table.columns if name not in keys]
    text = [name for name in others if is_dated(cells := column(table, name)) or holds_categories(cells)]
    if text:
        note(f"{in_file(table)}left out the columns that do not hold numbers: {listing(text)}.")
    return [name for name in others if name not in text]


def lagged_series(
    rows: RowIndex,
    table: pd.DataFrame,
    period: Key,
    lag: int,
    columns: Sequence[str] | None,
    frequency: Frequency | None,
    year_end: int | None,
) -> Callable[[PanelTable], Columns]:
    """What gives each row the table's values `lag` of its own periods before the one in which the row begins."""
    require_count("lag", lag, least=0)
    labels = period_column(table, period, frequency)
    if not rows.timeline.dated:
        frequency = spelled_frequency(labels) or rows.timeline.frequency
    elif frequency is None and lag > 1:
        frequency = _unit_of_lag(rows, labels, lag)
    timeline, values = period_table(table, period, columns, frequency, year_end)
    if "file" in table.attrs:
        covered = values.index[values.notna().any(axis=1)]
        if len(uncovered := np.unique(rows.period[~np.isin(_wanted(rows, timeline, lag), covered)])):
            count, first = counted(len(uncovered), rows.timeline.frequency), rows.timeline.name(uncovered[0])
            note(
                f"{in_file(table)}with lag = {lag}, it has no values for {count} of the panel (first: {first})."
            )
    return partial(_values_for, timeline, values, lag)


def _unit_of_lag(rows: RowIndex, labels: pd.Series, lag: int) -> Frequency | None:
    """Months, if a series that is written as every third month, say, has just those that `lag` months lead to."""
    if (spelled := spelled_frequency(labels)) is None:
        return None
    with noting():
        written, periods = parse_periods(labels, spelled)
        usual, _ = parse_periods(labels)
    step = written.per_year // usual.per_year
    if step == 1 or not written.dated or ((_wanted(rows, written, lag) - periods[0]) % step).any():
        return None
    note_or_warn(
        f"{in_file(labels)}Column {labels.name!r} holds {spelled}s a {usual.frequency} apart, and lag = {lag} is "
        f'counted in {spelled}s. Set the series\' frequency to "{spelled}" or "{usual.frequency}" to settle it.'
    )
    return spelled


def _wanted(rows: RowIndex, timeline: Timeline, lag: int) -> Int[np.ndarray, " rows"]:
    # With no lag, the series is already dated by the panel's own periods, whenever their years end.
    return rows.period if lag == 0 and timeline == rows.timeline else rows.begin_in(timeline) - lag


def _values_for(timeline: Timeline, values: pd.DataFrame, lag: int, panel: PanelTable) -> Columns:
    places = _wanted(panel._rows, timeline, lag) - values.index[0]
    places[(places < 0) | (places >= len(values))] = -1
    return {name: np.append(cells.to_numpy(), np.nan)[places] for name, cells in values.items()}
