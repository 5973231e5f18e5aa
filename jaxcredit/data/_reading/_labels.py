"""Cells of text: identifiers, which stay as written, and labels, whose case and padding do not matter."""

import datetime
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Int

from jaxcredit._core._errors import listing
from jaxcredit._core._pandas import TEXT
from jaxcredit.data._reading._notes import note_column

# With no-break and zero-width spaces, and the NULs that fixed-width exports leave.
PADDING = " \t\r\n\0\u00a0\u2007\u202f\u3000\u200b\ufeff"

_NO_LABEL = ("", ".", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "nat", "null", "(null)", "\\n")
# These could be a category or an event's name, but never a number or a date.
_NO_VALUE = (
    *_NO_LABEL,
    *("none", "missing", "n.a", "nd", "nm", "n/m", "-nan", "?", "-", "--", "–", "—", "..", "..."),
    *("#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "#n/a n/a", "#nv"),
    *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"),
)


def means_missing(text: pd.Series, *, among_labels: bool = False) -> Bool[np.ndarray, " rows"]:
    """Which cells of trimmed text are empty, or are a usual spelling of a missing value."""
    return (text.isna() | text.str.lower().isin(_NO_LABEL if among_labels else _NO_VALUE)).to_numpy(bool)


def as_text(values: pd.Series) -> pd.Series:
    """Trimmed text. Whole numbers turn to floats in a column with a gap, which must not show."""
    if isinstance(values.dtype, pd.StringDtype):
        text = values.astype(TEXT)
    else:
        codes, distinct = pd.factorize(values)
        written = pd.array([cell_text(cell) for cell in distinct], dtype=TEXT)
        text = like(values, written.take(codes, allow_fill=True))
    text = text.str.strip(PADDING)
    if pc.all(pc.string_is_ascii(pa.array(text)), min_count=0).as_py():
        return text
    codes, distinct = pd.factorize(text)
    return like(values, pd.array([plain(cell) for cell in distinct], TEXT).take(codes, allow_fill=True))


def plain(text: str) -> str:
    """macOS stores an accent apart from its letter, and web pages have no-break spaces. Neither can be seen."""
    return unicodedata.normalize("NFC", text).replace("\u00a0", " ").replace("\u202f", " ").strip(PADDING)


def cell_text(cell: object) -> str:
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    return cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell)


def like(values: pd.Series, cells: object) -> pd.Series:
    """New cells for a column, which keep its name, its lines and its file."""
    column = pd.Series(cells, index=values.index, name=values.name, copy=False)
    column.attrs = values.attrs
    return column


def loose_identifiers(values: pd.Series) -> pd.Series:
    """Without what a spreadsheet or a second system tends to change. It serves to raise doubts, never to match."""
    decomposed = pc.utf8_lower(pc.utf8_normalize(pa.array(as_text(values)), "NFKD"))
    return like(values, pd.array(pc.replace_substring_regex(decomposed, r"^0+|[\s.,\pM]", ""), TEXT))


def folded(label: object) -> str:
    return unicodedata.normalize("NFKC", cell_text(label)).strip(PADDING).casefold()


def label_codes(values: pd.Series) -> tuple[Int[np.ndarray, " rows"], list[str]]:
    """Each row's place among the sorted labels, or −1. A label written in several ways takes the commonest."""
    codes, distinct = pd.factorize(values, sort=True)
    labels = [str(label).strip(PADDING) for label in distinct]
    keys = [folded(label) for label in labels]
    if all(keys) and len(set(keys)) == len(keys):
        return codes, labels
    spelling: dict[str, str] = {}
    for index in np.argsort(-np.bincount(codes[codes >= 0]), kind="stable"):
        spelling.setdefault(keys[index], labels[index])
    if others := sorted(set(labels) - set(spelling.values())):
        note_column(values, f"has labels that differ only in case, and count as one: {listing(others)}.")
    kept = sorted(label for label in spelling.values() if label)
    return np.append(find_labels(labels, kept), -1)[codes], kept


def find_labels(labels: Iterable[object], known: Iterable[object]) -> Int[np.ndarray, " labels"]:
    """Each label's place among the known ones, or −1. Case decides only between known labels that need it."""
    exact = {cell_text(label): place for place, label in enumerate(known)}
    loose = {folded(label): place for label, place in exact.items()}
    return np.array([exact.get(cell_text(label), loose.get(folded(label), -1)) for label in labels], np.int64)


def label_places(values: pd.Series, known: Iterable[object]) -> Int[np.ndarray, " rows"]:
    """`find_labels` for a whole column. An empty cell is the label ''."""
    codes, distinct = pd.factorize(values)
    return find_labels([*distinct, ""], known)[codes]
