"""Identifiers and periods, which may be split over several columns."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcredit._core._errors import InputError, listing
from jaxcredit.data._panels._timeline import Frequency
from jaxcredit.data._reading._columns import column, refuse_cells
from jaxcredit.data._reading._dates import MONTH_NUMBERS
from jaxcredit.data._reading._labels import as_text, like
from jaxcredit.data._reading._notes import in_file

Key = str | Sequence[str]

# What stands between the year and the number within it, and the column names that show the kind.
_MARKS: dict[Frequency, str] = {"half-year": "H", "quarter": "Q", "month": "M", "week": "W"}
_NAMES: dict[Frequency, str] = {
    "half-year": "half|semest",
    "quarter": "quart|qtr|trim|^f?q$",
    "month": "month|mth|monat|mois|^mon?$|^mm?$",
    "week": "week|wk|^w$",
}


def key_names(*keys: Key | None) -> list[str]:
    """The columns of these keys, in one list."""
    return [
        name for key in keys if key is not None for name in (key if isinstance(key, list | tuple) else [key])
    ]  # pyright: ignore[reportReturnType]


def require_labels(values: pd.Series, what: str) -> None:
    refuse_cells(values, unlabelled(values), f"does not name {what}")


def unlabelled(values: pd.Series) -> np.ndarray:
    return (values.isna() | (values == "")).to_numpy(bool)


def identifier_column(frame: pd.DataFrame, key: Key) -> pd.Series:
    """Several columns are joined by slashes, as in 'bank/loan'. If one of them is empty, so is the whole."""
    parts = _parts(frame, key, "obligor column")
    if len(parts) == 1:
        return parts[0]
    texts = [as_text(part).mask(unlabelled(part)) for part in parts]
    names = _named(parts, texts[0].str.cat(texts[1:], sep="/"))
    if any(text.str.contains("/", regex=False).any() for text in texts):
        is_new = ~pd.MultiIndex.from_arrays(texts).duplicated()
        same = is_new & (names.duplicated() & names.notna()).to_numpy()
        refuse_cells(
            names, same, "stands for two obligors once the columns are joined", "Take the slashes out."
        )
    return names


def period_column(
    frame: pd.DataFrame, key: Key, frequency: Frequency | None, role: str = "period column"
) -> pd.Series:
    """Two columns are a year and a part of it. Three are a year, a month and a day."""
    parts = _parts(frame, key, role)
    if len(parts) == 1:
        return parts[0]
    if len(parts) > 3:
        raise InputError(
            f"A period has at most three columns, the year, month and day, not {listing(key_names(key))}."
        )
    for part in parts:
        require_labels(part, "a period")
    texts = [as_text(part) for part in parts]
    is_year = [bool(text.str.fullmatch(r"(?i)(?:fy ?)?\d{4}").mean() > 0.5) for text in texts]
    if sum(is_year) != 1:
        raise InputError(
            f"{in_file(frame)}One of the columns {listing(key_names(key))} must hold years, such as 2001."
        )
    year = texts.pop(is_year.index(True))
    if len(texts) == 2:
        month, day = texts[::-1] if re.search("day|^dd?$", str(texts[0].name).lower()) else texts
        return _named(parts, year + "-" + month + "-" + day)
    return _named(parts, year + _mark(texts[0], frequency) + texts[0])


def _parts(frame: pd.DataFrame, key: Key, role: str) -> list[pd.Series]:
    if not (names := key_names(key)):
        raise InputError(f"Name at least one {role}.")
    return [column(frame, name, role) for name in names]


def _named(parts: Sequence[pd.Series], cells: pd.Series) -> pd.Series:
    joined = like(parts[0], cells.array)
    joined.name = " + ".join(str(part.name) for part in parts)
    return joined


def _mark(part: pd.Series, frequency: Frequency | None) -> str:
    """What makes '2001' and '3' into '2001Q3' or '2001M3'. The column's name speaks first, and then its numbers."""
    cells = pd.Series(part.unique()).str.lower()
    if cells.str.fullmatch(r"[hsqmw]\d+").any() or cells.str.rstrip(".").isin(MONTH_NUMBERS).any():
        return " "
    for kind, pattern in _NAMES.items():
        if re.search(pattern, str(part.name).lower()):
            return _MARKS[kind]
    most = pd.to_numeric(cells, errors="coerce").max()
    if most > 4:
        return "W" if most > 12 or frequency == "week" else "M"
    if frequency not in _MARKS:
        raise InputError(
            f"{in_file(part)}Column {part.name!r} could count half-years, quarters or months. Set frequency to one "
            "of those."
        )
    return _MARKS[frequency]
