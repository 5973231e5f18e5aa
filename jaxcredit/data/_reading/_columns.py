"""Finding a frame's columns, and pointing at a bad cell."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Bool

from jaxcredit._core._errors import InputError, listing, suggest
from jaxcredit.data._reading._notes import in_file, note, noting

T = TypeVar("T")

_LONG = 100_000
_SEPARATORS = re.compile(r"[\s_]+")


class RowsError(InputError):
    """Some rows are at fault. `jaxcredit check` sets them aside, to find the problems behind them."""

    file: str | None = None
    lines: pd.Index | None = None

    def at(self, file: str | None, lines: pd.Index | None) -> "RowsError":
        self.file, self.lines = file, lines
        return self

    def lines_of(self, cells: pd.DataFrame | pd.Series) -> pd.Index:
        """The faulty lines, if they are lines of these cells' file."""
        return self.lines if self.lines is not None and self.file == cells.attrs.get("file") else pd.Index([])


def matching(name: object, names: Iterable[object]) -> list:
    """The names equal to `name`, or else those that differ only in case, padding, or a space for an underscore."""
    names = list(names)
    if name in names:
        return [name]
    wanted = _loose(name)
    return [other for other in names if _loose(other) == wanted]


def _loose(name: object) -> str:
    return _SEPARATORS.sub(" ", unicodedata.normalize("NFC", str(name)).strip()).casefold()


def column(frame: pd.DataFrame, name: str, role: str = "column") -> pd.Series:
    """The column of that name, or an error that says which `role` it was to play."""
    names = [name] if name in frame.columns else matching(name, frame.columns)
    if not names:
        hints = suggest(name, frame.columns) + _index_hint(frame)
        raise InputError(f"{in_file(frame)}The {role} {name!r} is not in the data. {hints}")
    if len(set(names)) > 1:
        raise InputError(f"{in_file(frame)}The {role} {name!r} could be any of {listing(names)}. Name one.")
    found = frame[names[0]]
    if isinstance(found, pd.DataFrame):
        raise InputError(
            f"{in_file(frame)}The data have {found.shape[1]} columns named {name!r}. Rename all but one."
        )
    return found


def _index_hint(frame: pd.DataFrame) -> str:
    names = [name for name in frame.index.names if name not in (None, "line", "row")]
    if len(names) < frame.index.nlevels and frame.index.nlevels > 1:
        return " To use the levels of the index, name them all with rename_axis."
    return f" The index holds {listing(names)}." if names else ""


def side_by_side(work: Callable[[pd.Series], T], columns: Sequence[pd.Series]) -> list[T]:
    """Work on each column, on all cores if they are long. Arrow and NumPy release the interpreter's lock."""
    if len(columns) < 2 or len(columns[0]) < _LONG:
        return [work(values) for values in columns]

    def noted(values: pd.Series) -> tuple[T, list[str]]:
        with noting() as notes:
            return work(values), notes

    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        done = list(pool.map(noted, columns))
    for text in (text for _, notes in done for text in notes):
        note(text)
    return [result for result, _ in done]


def joined(columns: Sequence[pd.Series], source: pd.DataFrame) -> pd.DataFrame:
    """New columns in place of a frame's own, which share one index."""
    if not columns:
        return source
    frame = pd.DataFrame(dict(enumerate(columns)), copy=False)
    frame.columns, frame.attrs = source.columns, source.attrs
    return frame


def describe_cells(values: pd.Series, bad: Bool[np.ndarray, " rows"], problem: str, remedy: str = "") -> str:
    """A message about the first bad cell. The index of a file's frame holds line numbers."""
    first = int(np.argmax(bad))
    cell = values.iloc[first]
    shown = "an empty cell" if pd.isna(cell) is True or str(cell) == "" else repr(shortened(str(cell)))
    place = f"{'line' if values.index.name == 'line' else 'row'} {values.index[first]}"
    others = f" (and {bad.sum() - 1:,} more)" if bad.sum() > 1 else ""
    return f"{in_file(values)}Column {values.name!r}, {place}{others}: {shown} {problem}. {remedy}".rstrip()


def refuse_cells(values: pd.Series, bad: Bool[np.ndarray, " rows"], problem: str, remedy: str = "") -> None:
    """Raise for the first bad cell, if there is one."""
    if not bad.any():
        return
    file, lines = values.attrs.get("file"), values.index[np.asarray(bad)]
    if file and len(lines) == 1 and len(values) > 1 and lines[0] in (values.index.min(), values.index.max()):
        remedy += f' If the line is not data, such as units or totals, set skip = [{lines[0]}] under [files."{file}"].'
    raise RowsError(describe_cells(values, bad, problem, remedy.strip())).at(file, lines)


def shortened(text: str, most: int = 60) -> str:
    return text if len(text) <= most else f"{text[:most]}..."
