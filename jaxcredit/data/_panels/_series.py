"""Period-level tables, such as macro series."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from jaxcredit._core._errors import counted, require_count
from jaxcredit.data._panels._histories import RowIndex
from jaxcredit.data._panels._periods import parse_periods
from jaxcredit.data._panels._table import Columns, PanelTable
from jaxcredit.data._panels._timeline import Frequency, Timeline
from jaxcredit.data._reading._columns import column, refuse_cells
from jaxcredit.data._reading._notes import in_file, note
from jaxcredit.data._reading._numbers import parse_numbers


def period_table(
    table: pd.DataFrame, period: str, columns: Sequence[str] | None = None, frequency: Frequency | None = None
) -> tuple[Timeline, pd.DataFrame]:
    """Numeric columns indexed by period number, with a row of NaN for each period that the table skips."""
    labels = column(table, period, "period column")
    timeline, periods = parse_periods(labels, frequency)
    refuse_cells(
        labels, pd.Index(periods).duplicated(), "appears twice", "A series has one row for each period."
    )
    names = [name for name in table.columns if name != labels.name] if columns is None else columns
    values = pd.DataFrame({name: parse_numbers(column(table, name)) for name in names}, index=periods)
    return timeline, values.reindex(np.arange(periods.min(), periods.max() + 1))


def lagged_series(
    rows: RowIndex,
    table: pd.DataFrame,
    period: str,
    lag: int,
    columns: Sequence[str] | None,
    frequency: Frequency | None,
) -> Callable[[PanelTable], Columns]:
    """What gives each row the table's values `lag` of its own periods before the one in which the row begins."""
    require_count("lag", lag, least=0)
    if not rows.timeline.dated:
        frequency = rows.timeline.frequency
    timeline, values = period_table(table, period, columns, frequency)
    span = np.arange(rows.period[0], rows.period[-1] + 1)
    known = values.reindex(timeline.where_begins(span, rows.timeline) - lag)
    if (uncovered := known.isna().all(axis=1).to_numpy()).any() and "file" in table.attrs:
        first = rows.timeline.name(span[np.argmax(uncovered)])
        count = counted(int(uncovered.sum()), rows.timeline.frequency)
        note(f"{in_file(table)}with lag = {lag}, it has no values for {count} of the panel (first: {first}).")
    return partial(_values_for, timeline, values, lag)


def _values_for(timeline: Timeline, values: pd.DataFrame, lag: int, panel: PanelTable) -> Columns:
    rows = panel._rows
    span = np.arange(rows.period[0], rows.period[-1] + 1)
    known = values.reindex(timeline.where_begins(span, rows.timeline) - lag)
    return {name: known[name].to_numpy()[rows.period - span[0]] for name in known.columns}
