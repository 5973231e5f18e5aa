"""Tables with one series for each firm, such as default probabilities, laid out long or wide."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxcredit._core._errors import InputError, counted, listing
from jaxcredit.data._panels._histories import RowIndex, refuse_repeats
from jaxcredit.data._panels._periods import parse_periods
from jaxcredit.data._panels._timeline import Frequency, Timeline
from jaxcredit.data._reading._columns import column, refuse_cells
from jaxcredit.data._reading._numbers import parse_numbers
from jaxcredit.data._reading._tables import Frame, as_frame


def firm_series(
    frame: Frame,
    *,
    obligor: str | None = None,
    period: str = "period",
    value: str | None = None,
    frequency: Frequency | None = None,
) -> tuple[Timeline, pd.DataFrame]:
    """A column for each obligor and a row for every period number from first to last. Gaps are NaN.

    With `obligor`, the frame is long: a row for each obligor and period, with the series in the column
    `value`, which may be left out when it is the only other one. Without, it is wide: a row for each
    period and a column for each obligor. The periods may be the frame's index.
    """
    table = long_or_wide(frame, obligor, period)
    if len(table) == 0:
        raise InputError("The table has no rows.")
    if obligor is None:
        timeline, wide = _from_wide(table, period, value, frequency)
    else:
        timeline, wide = _from_long(table, obligor, period, value, frequency)
    refuse_values(timeline, wide, np.isinf(wide.to_numpy()), "is not finite", "Leave that cell empty.")
    return timeline, wide.rename_axis(index="period", columns="obligor")


def long_or_wide(frame: Frame, obligor: str | None, period: str) -> pd.DataFrame:
    """A plain frame with its periods in a column, and its obligors too if it is long."""
    return with_period_column(as_frame(frame, obligor, time=period), period)


def with_period_column(frame: pd.DataFrame, period: str) -> pd.DataFrame:
    """Move periods that stand in the index into a column."""
    in_index = frame.index.name == period or isinstance(frame.index, pd.PeriodIndex | pd.DatetimeIndex)
    if period in frame.columns or not in_index:
        return frame
    periods = pd.Series(frame.index, name=period)
    return pd.concat([periods, frame.reset_index(drop=True)], axis=1)


def require_probabilities(timeline: Timeline, wide: pd.DataFrame) -> None:
    """Refuse a default probability outside [0, 1). Missing values pass."""
    values = wide.to_numpy()
    bad = (values < 0) | (values >= 1)
    if not bad.any():
        return
    least, most = np.nanmin(values), np.nanmax(values)
    if least < 0:
        remedy = "If that number stands for a missing value, leave the cell empty."
    elif most == 1:
        remedy = "A PD of 1 has no finite intensity. If it marks a default, leave the cell empty."
    elif most <= 100:
        remedy = "The values look like percentages: divide them by 100."
    else:
        remedy = "If the values are basis points, divide them by 10,000."
    refuse_values(timeline, wide, bad, "is not a default probability in [0, 1)", remedy)


def refuse_values(
    timeline: Timeline, wide: pd.DataFrame, bad: Bool[np.ndarray, "periods firms"], problem: str, remedy: str
) -> None:
    """Raise for the earliest bad value, if there is one, naming its obligor and period."""
    if not bad.any():
        return
    row, firm = np.unravel_index(np.argmax(bad), bad.shape)
    who, when = str(wide.columns[firm]), timeline.name(wide.index[row])
    others = f" (and {counted(int(bad.sum()) - 1, 'more value')})" if bad.sum() > 1 else ""
    raise InputError(f"Obligor {who!r}, period {when}{others}: {wide.iat[row, firm]:g} {problem}. {remedy}")


def _from_wide(
    frame: pd.DataFrame, period: str, value: str | None, frequency: Frequency | None
) -> tuple[Timeline, pd.DataFrame]:
    if value is not None:
        raise InputError(
            f"value={value!r} belongs to a long table. Name its obligor column too, or leave value out for "
            "a table with a column for each obligor."
        )
    labels = column(frame, period, "period column")
    refuse_cells(
        labels,
        (labels.duplicated() & labels.notna()).to_numpy(),
        "appears twice",
        "If the table has a row for each obligor and period, name its obligor column.",
    )
    if frame.shape[1] == 1:
        raise InputError(f"The table has no column besides {period!r}.")
    timeline, periods = parse_periods(labels, frequency)
    refuse_cells(labels, pd.Index(periods).duplicated(), "appears twice", "Keep one row for each period.")
    series = frame.drop(columns=labels.name)
    wide = pd.DataFrame(table_numbers(series), index=periods, columns=series.columns)
    return timeline, wide.reindex(np.arange(periods.min(), periods.max() + 1))


def table_numbers(frame: pd.DataFrame) -> Float[np.ndarray, "rows columns"]:
    """`parse_numbers` of every column. Thousands of columns that are already numeric are taken at once."""
    if frame.columns.has_duplicates:
        column(frame, frame.columns[frame.columns.duplicated()][0])
    if all(pd.api.types.is_numeric_dtype(kind) for kind in set(frame.dtypes)):
        return frame.to_numpy(np.float64, na_value=np.nan)
    return np.column_stack([parse_numbers(values) for _, values in frame.items()])


def _from_long(
    frame: pd.DataFrame, obligor: str, period: str, value: str | None, frequency: Frequency | None
) -> tuple[Timeline, pd.DataFrame]:
    names = column(frame, obligor, "obligor column")
    refuse_cells(names, (names.isna() | names.isin([""])).to_numpy(), "names no obligor")
    codes, obligors = pd.factorize(names, sort=True)
    labels = column(frame, period, "period column")
    timeline, periods = parse_periods(labels, frequency, codes)
    choices = list(frame.columns.drop([names.name, labels.name])) if value is None else [value]
    if len(choices) != 1:
        choice = f": one of {listing(choices)}" if choices else ", which the table lacks"
        raise InputError(f"Set value to the column that holds the series{choice}.")
    values = parse_numbers(column(frame, choices[0], "value column"))

    rows = RowIndex(pd.Index(np.asarray(obligors)), codes, timeline, periods)
    refuse_repeats(rows.take(np.argsort(rows.key(), kind="stable")))
    span = np.arange(periods.min(), periods.max() + 1)
    table = np.full((len(span), len(obligors)), np.nan)
    table[periods - span[0], codes] = values
    return timeline, pd.DataFrame(table, index=span, columns=rows.obligors)
