"""Counts of obligors and defaults, as weighted rows."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcredit._core._errors import InputError
from jaxcredit._core._limits import require_within
from jaxcredit.data._panels._events import DEFAULTED, SURVIVED
from jaxcredit.data._panels._histories import RowIndex
from jaxcredit.data._panels._periods import parse_periods
from jaxcredit.data._panels._timeline import Frequency
from jaxcredit.data._reading._columns import column, refuse_cells
from jaxcredit.data._reading._labels import as_text
from jaxcredit.data._reading._notes import in_file
from jaxcredit.data._reading._numbers import parse_numbers

Codes = Int[np.ndarray, " rows"]
Weights = Float[np.ndarray, " rows"]


def counted_rows(
    frame: pd.DataFrame,
    period: str,
    obligors: str,
    defaults: str,
    group: str | None,
    frequency: Frequency | None,
) -> tuple[RowIndex, Codes, Codes, Weights]:
    """A row for each line's survivors and one for its defaults, with their places in the frame, events and weights."""
    timeline, periods = parse_periods(column(frame, period, "period column"), frequency)
    at_risk = _parse_counts(column(frame, obligors, "column of obligors"))
    cells = column(frame, defaults, "column of defaults")
    defaulted = _parse_counts(cells)
    remedy = (
        f"Column {obligors!r} counts all who were at risk when the period began, with those that defaulted."
    )
    refuse_cells(cells, defaulted > at_risk, "is more defaults than there are obligors", remedy)
    if not at_risk.any():
        raise InputError(f"{in_file(frame)}Column {obligors!r} counts no obligor in any period.")

    by_period = np.argsort(periods, kind="stable")
    weights = np.column_stack([at_risk - defaulted, defaulted])[by_period].ravel()
    used = weights > 0
    source = np.repeat(by_period, 2)[used]
    events = np.tile(np.array([SURVIVED, DEFAULTED], np.int8), len(frame))[used]
    labels = _line_names(frame, group)[source] + np.where(events == DEFAULTED, ", defaults", ", survivors")
    file = frame.attrs.get("file")
    lines = frame.index[source] if file else None
    rows = RowIndex(labels, np.arange(len(source)), timeline, periods[source], file, lines)
    return rows, source, events, weights[used]


def _parse_counts(cells: pd.Series) -> Weights:
    counts = parse_numbers(cells)
    whole = np.isfinite(counts) & (counts >= 0) & (counts == np.floor(counts))
    refuse_cells(cells, ~whole, "is not a count", "Write a whole number of at least 0, and not a rate.")
    return counts


def _line_names(frame: pd.DataFrame, group: str | None) -> pd.Index:
    """Such as 'BBB, line 3', which leads back to the input."""
    word = "line" if frame.index.name == "line" else "row"
    numbered = frame.index.is_unique and pd.api.types.is_integer_dtype(frame.index)
    names = [f"{word} {number}" for number in (frame.index if numbered else range(len(frame)))]
    if group is None:
        return pd.Index(names)
    groups = as_text(column(frame, group, "group column"))
    return pd.Index([f"{label}, {name}" for label, name in zip(groups, names, strict=True)])


def one_row_each(rows: RowIndex, counts: Weights) -> tuple[RowIndex, Codes]:
    """A row for each obligor counted, and the row of counts that it came from."""
    require_within("expanded_rows", counts.sum(), "This needs a row for each obligor that is counted.")
    repeats = counts.astype(np.int64)
    source = np.repeat(np.arange(len(repeats)), repeats)
    number = np.arange(len(source)) - np.repeat(np.cumsum(repeats) - repeats, repeats) + 1
    each = rows.take(source)
    labels = rows.obligors.take(each.obligor) + " " + pd.Index(number).astype(str)
    return RowIndex(labels, np.arange(len(source)), each.timeline, each.period, each.file, each.lines), source
