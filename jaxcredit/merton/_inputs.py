"""Liabilities and interest rates, from a frame's columns."""

import numbers

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcredit._core._errors import InputError
from jaxcredit.data._reading._columns import column, refuse_cells
from jaxcredit.data._reading._notes import in_file, note_or_warn
from jaxcredit.data._reading._numbers import parse_numbers

# Beside the firm's other amounts, a negative one this small is what a subtraction left, even in float32.
ROUNDING = 1e-6
# Positive amounts can be small in earnest, so only the rounding of float64 is taken for none.
_POSITIVE_ROUNDING = 1e-12
_RATE_REMEDY = "Write it as a fraction, such as 0.05."
# Riskless rates of the large currencies have stayed within these.
_USUAL_RATES = -0.02, 0.2
# A rate that takes so many values, all with two decimals, is quoted in percent.
_QUOTED_VALUES = 8


def balance_sheets(
    frame: pd.DataFrame, debt: str, long_debt: str | None, other: str | None, book: str | None
) -> Float[np.ndarray, "4 rows"]:
    """Short-term debt, long-term debt, other liabilities and book assets."""

    def values(name: str | None, absent: float) -> Float[np.ndarray, " rows"]:
        return np.full(len(frame), absent) if name is None else parse_numbers(column(frame, name))

    return np.stack([values(debt, 0.0), values(long_debt, 0.0), values(other, 0.0), values(book, 1.0)])


def liabilities(
    sheets: Float[np.ndarray, "4 rows"], equity: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, "3 rows"]:
    """The KMV default point, the other liabilities and the book assets."""
    owed, book = sheets[:3], sheets[3]
    size = np.nan_to_num(np.fmax(owed.max(0), equity), posinf=0.0)
    short, long, other = np.where((owed >= -ROUNDING * size) & (owed <= _POSITIVE_ROUNDING * size), 0.0, owed)
    # A negative part must not hide in a positive sum.
    point = np.where((short < 0) | (long < 0), -1.0, np.abs(short) + np.abs(long) / 2)
    return np.stack([point, other, book])


def rates(frame: pd.DataFrame, rate: str | float) -> Float[np.ndarray, " rows"]:
    if not isinstance(rate, str):
        if not (isinstance(rate, numbers.Real) and abs(float(rate)) < 1):
            raise InputError(f"rate must be a column's name or a yearly rate, not {rate!r}. {_RATE_REMEDY}")
        _warn_of_percent(np.array([float(rate)]), "The rate")
        return np.full(len(frame), float(rate))
    written = column(frame, rate, "rate column")
    values = parse_numbers(written)
    refuse_cells(written, np.abs(values) >= 1, "is too large for a yearly rate", _RATE_REMEDY)
    _warn_of_percent(np.unique(values[~np.isnan(values)]), f"{in_file(frame)}The column {rate!r}")
    return values


def _warn_of_percent(distinct: Float[np.ndarray, " values"], what: str) -> None:
    """Rates below 1% that are written in percent are possible as fractions too, so they are not refused."""
    least, most = _USUAL_RATES
    is_quoted = len(distinct) >= _QUOTED_VALUES and np.allclose(distinct, distinct.round(2), 0, 1e-7)
    if is_quoted or (distinct < least).any() or (distinct > most).any():
        span = " to ".join(f"{100 * value:.3g}%" for value in np.unique(distinct[[0, -1]]))
        note_or_warn(f"{what} is read as {span} a year. If it is written in percent, divide it by 100.")
