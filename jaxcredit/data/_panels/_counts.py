"""Counts of obligors and defaults, as weighted rows."""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcredit._core._errors import InputError
from jaxcredit._core._limits import require_within
from jaxcredit.data._panels._events import DEFAULTED, SURVIVED
from jaxcredit.data._panels._frames import covariates_of
from jaxcredit.data._panels._histories import NEVER, RowIndex
from jaxcredit.data._panels._keys import Key, key_names, period_column
from jaxcredit.data._panels._outcomes import with_known_outcomes
from jaxcredit.data._panels._periods import parse_periods
from jaxcredit.data._panels._table import AnyPanel
from jaxcredit.data._panels._timeline import Frequency
from jaxcredit.data._reading._columns import column, refuse_cells
from jaxcredit.data._reading._labels import as_text
from jaxcredit.data._reading._notes import in_file
from jaxcredit.data._reading._numbers import parse_numbers

Weights = Float[np.ndarray, " rows"]


def from_counts(
    make: type[AnyPanel],
    frame: pd.DataFrame,
    period: Key,
    obligors: str,
    defaults: str,
    group: str | None,
    frequency: Frequency | None,
    year_end: int | None,
) -> AnyPanel:
    """A row for each line's survivors and one for its defaults. A line with no defaults cell yet gives one row."""
    timeline, periods = parse_periods(period_column(frame, period, frequency), frequency, year_end=year_end)
    covariates, group = covariates_of(frame, key_names(period, obligors, defaults), group)
    at_risk = _parse_counts(column(frame, obligors, "column of obligors"))
    if not at_risk.any():
        raise InputError(f"{in_file(frame)}Column {obligors!r} counts no obligor in any period.")
    cells = column(frame, defaults, "column of defaults")
    empty = np.isnan(parse_numbers(cells))
    last = periods[~empty & (at_risk > 0)].max(initial=-NEVER)
    pending = empty & (periods > last) & (last > -NEVER)
    defaulted = np.zeros(len(frame))
    defaulted[~pending] = _parse_counts(cells[~pending])
    remedy = (
        f"Column {obligors!r} counts all who were at risk when the period began, with those that defaulted."
    )
    refuse_cells(cells, defaulted > at_risk, "is more defaults than there are obligors", remedy)

    by_period = np.argsort(periods, kind="stable")
    weights = np.column_stack([at_risk - defaulted, defaulted])[by_period].ravel()
    used = weights > 0
    source = np.repeat(by_period, 2)[used]
    events = np.tile(np.array([SURVIVED, DEFAULTED], np.int8), len(frame))[used]
    kinds = np.where(pending[source], "", np.where(events == DEFAULTED, ", defaults", ", survivors"))
    labels = _line_names(frame, group)[source] + kinds
    file = frame.attrs.get("file")
    lines = frame.index[source] if file else None
    rows = RowIndex(labels, np.arange(len(source)), timeline, periods[source], file, lines)
    panel = make(rows, covariates.iloc[source], events, None, group, _weights=weights[used], _is_counts=True)
    return with_known_outcomes(panel, int(last)) if pending.any() else panel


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


def expanded(panel: AnyPanel) -> AnyPanel:
    """A row for each obligor that is counted."""
    if panel._weights is None:
        return panel
    if not panel._is_counts:
        raise InputError("This needs a row for each obligor, which sampling weights do not give.")
    require_within(
        "expanded_rows", panel._weights.sum(), "This needs a row for each obligor that is counted."
    )
    repeats = panel._weights.astype(np.int64)
    each = panel._at(np.repeat(np.arange(len(panel)), repeats))
    number = np.arange(len(each)) - np.repeat(np.cumsum(repeats) - repeats, repeats) + 1
    rows = each._rows
    labels = rows.obligors.take(rows.obligor) + " " + pd.Index(number).astype(str)
    rows = RowIndex(labels, np.arange(len(each)), rows.timeline, rows.period, rows.file, rows.lines)
    return dataclasses.replace(each, _rows=rows, _weights=None, _is_counts=False, _origin=None)
