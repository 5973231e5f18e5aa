"""Giving a file's columns their types. What one column proves about the file's habits settles the others."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float

from jaxcredit._core._errors import InputError
from jaxcredit._core._pandas import TEXT
from jaxcredit.data._reading._columns import column, joined, matching, side_by_side
from jaxcredit.data._reading._dates import proven_day_first
from jaxcredit.data._reading._labels import as_text, cell_text, folded, like, means_missing, plain
from jaxcredit.data._reading._notes import in_file, note, note_column
from jaxcredit.data._reading._numbers import AmbiguousMarkError, look_like_numbers, read_numbers
from jaxcredit.data._reading._options import FileOptions, Mark

_GLANCE = 50
_MARK_NAMES: dict[Mark, str] = {".": "point", ",": "comma"}


class _Settled(NamedTuple):
    values: pd.Series
    proven: Mark | None = None
    unclear: Mark | None = None


def settle_columns(
    frame: pd.DataFrame, text: Collection[str], options: FileOptions, separator: str | None, mark: Mark | None
) -> pd.DataFrame:
    """Types for a frame fresh from a file. `mark` is the decimal mark of any columns already converted."""
    frame.columns = _headers(frame, text)
    categories = {column(frame, name, "column of categories").name for name in options.categories}

    def settle(values: pd.Series) -> _Settled:
        if values.name in text:
            return _Settled((values if _is_bare(values) else _cleaned(values)[0]).fillna(""))
        values = _without_codes(values, options.missing)
        if values.name in categories:
            return _Settled(as_text(values).replace("", np.nan).astype("category"))
        try:
            return _Settled(*_typed(values)) if _is_untyped(values) else _Settled(values)
        except AmbiguousMarkError as error:
            return _Settled(values, unclear=error.mark)

    settled = side_by_side(settle, [values for _, values in frame.items()])
    proven: set[Mark | None] = {mark, *(each.proven for each in settled)}
    if "," in proven and options.decimal is None:
        note(f"{in_file(frame)}numbers have decimal commas.")
    columns = [
        each.values
        if each.unclear is None
        else _by_other_columns(each.values, each.unclear, proven, separator)
        for each in settled
    ]
    columns = [
        values if values.name in text else _without_codes(values, options.missing) for values in columns
    ]
    typed = joined(columns, frame)
    _share_date_order(typed)
    return typed


def _headers(frame: pd.DataFrame, wanted: Collection[str]) -> list[str]:
    """Trimmed names, with the wanted columns spelled as the caller spells them."""
    names = [plain(cell_text(name)) for name in frame.columns]
    spelling = {found[0]: name for name in wanted if len(found := matching(name, names)) == 1}
    return [spelling.get(name, name) for name in names]


def _is_untyped(values: pd.Series) -> bool:
    if values.dtype == object:
        return not pd.api.types.is_list_like(next(iter(values.dropna()), None))
    return isinstance(values.dtype, pd.StringDtype)


def _is_bare(values: pd.Series) -> bool:
    """Whether it is all ASCII without a space or an apostrophe, as most keys are. That needs no cleaning."""
    if values.dtype != TEXT:
        return False
    cells = pa.array(values)
    chunks = cells.chunks if isinstance(cells, pa.ChunkedArray) else [cells]
    # With a sign, the bytes beyond ASCII are negative.
    texts = (np.frombuffer(chunk.buffers()[2] or b"", np.int8) for chunk in chunks)
    return all(letters.min(initial=127) > ord(" ") and ord("'") not in letters for letters in texts)


def _cleaned(values: pd.Series) -> tuple[pd.Series, pd.Series]:
    """A column as clean text, and its distinct cells. Most columns are clean already, which those cells show."""
    if values.dtype == TEXT:
        distinct = pd.Series(values.unique()).dropna()
        if _unguarded(as_text(distinct)).equals(distinct):
            return values, distinct
    text = _unguarded(as_text(values))
    return text, pd.Series(text.unique()).dropna()


def _unguarded(text: pd.Series) -> pd.Series:
    """Result files put an apostrophe before text that a spreadsheet would run as a formula."""
    return text.str.replace("^'([-=+@])", r"\1", regex=True) if text.str.startswith("'").any() else text


def _without_codes(values: pd.Series, codes: Sequence[str | float]) -> pd.Series:
    """Runs on the text and again on the numbers, so that -999 also matches -999.00."""
    if not codes:
        return values
    if pd.api.types.is_numeric_dtype(values):
        return values.mask(values.isin(pd.to_numeric(pd.Series(codes), errors="coerce").dropna()))
    if _is_untyped(values) or isinstance(values.dtype, pd.CategoricalDtype):
        return values.mask(as_text(values).str.lower().isin([folded(code) for code in codes]))
    return values


def _typed(values: pd.Series) -> tuple[pd.Series, Mark | None]:
    """Numbers if every cell is one, with the decimal mark that they prove. Otherwise clean text."""
    if (whole := _integers(values)) is not None:
        return whole, None
    if look_like_numbers(values.iloc[:_GLANCE]).all():
        try:
            numbers, mark = read_numbers(values)
            return _unless_codes(values, numbers), mark
        except AmbiguousMarkError:
            raise
        except InputError:
            pass
    text, distinct = _cleaned(values)
    if (absent := means_missing(distinct, among_labels=True)).any():
        if "NA" in distinct.array and not distinct.str.contains("[0-9]").any():
            note_column(values, "has 'NA', read as missing. If it is a label, list the column in categories.")
        text = text.mask(text.isin(distinct[absent]))
    if distinct[~absent].str.lower().isin(["true", "false"]).all():
        truth = text.str.lower() == "true"
        return truth.astype(float).mask(text.isna()) if text.hasnans else truth, None
    return text, None


def _integers(values: pd.Series) -> pd.Series | None:
    """Plain whole numbers, which can be too long for a float."""
    if values.dtype != TEXT or values.hasnans:
        return None
    try:
        pc.cast(pa.array(values.iloc[:_GLANCE]), pa.int64())
        whole = pc.cast(pa.array(values), pa.int64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None
    long = values.str.len() > 1
    return None if long.any() and (long & values.str.startswith("0")).any() else like(values, whole)


def _unless_codes(values: pd.Series, numbers: Float[np.ndarray, " rows"]) -> pd.Series:
    """Codes such as 001004 stay text, which loses nothing."""
    if values.dtype == object or (np.floor(numbers) < numbers).any():
        return like(values, numbers)
    padded = values.str.match(" *0[0-9]+ *$", na=False).any()
    return as_text(values).mask(np.isnan(numbers)) if padded else like(values, numbers)


def _by_other_columns(
    values: pd.Series, written: Mark, proven: set[Mark | None], separator: str | None
) -> pd.Series:
    """A column of numbers like 1,234, under the decimal mark of the other columns if they agree on one."""
    # Where commas separate the cells, 1.234 speaks for itself.
    usual = "." if written == "." and separator in (",", None) else None
    marks: list[Mark] = [mark for mark in _MARK_NAMES if mark in proven or mark == usual]
    if len(marks) != 1:
        return values
    (decimal,) = marks
    try:
        numbers = read_numbers(values, decimal).numbers
    except InputError:
        return values
    if written != decimal:
        note_column(
            values, f"has thousands separators, since other columns have a decimal {_MARK_NAMES[decimal]}."
        )
    return like(values, numbers)


def _share_date_order(frame: pd.DataFrame) -> None:
    columns = (frame.iloc[:, place] for place, kind in enumerate(frame.dtypes) if kind == TEXT)
    if len(orders := {proven_day_first(values) for values in columns} - {None}) == 1:
        frame.attrs["day_first_elsewhere"] = orders.pop()
