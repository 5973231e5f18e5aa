"""Finding the table among titles, empty rows, totals and footnotes."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxcredit._core._errors import InputError, counted
from jaxcredit.data._reading._columns import shortened
from jaxcredit.data._reading._labels import PADDING, as_text, cell_text
from jaxcredit.data._reading._notes import note
from jaxcredit.data._reading._numbers import parse_numbers
from jaxcredit.data._reading._options import FileOptions, how_to_set

HEAD_ROWS = 200
_MOST_TITLE_ROWS = 30
_VALUE = re.compile(r"[-+−($€£]*[.,]?\d[^a-z]*|.*\d{4}.*|\d.*\d", re.IGNORECASE | re.DOTALL)
_FOOTNOTE = re.compile(r"(sources?|notes?)\s*:|[*©]|# ", re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)


def filled(row: Sequence[object]) -> list[str]:
    """The cells of a row that hold something."""
    cells = (cell if isinstance(cell, str) else "" if pd.isna(cell) else cell_text(cell) for cell in row)
    return [text for cell in cells if (text := cell.strip(PADDING))]


def is_words(cells: Sequence[str]) -> bool:
    return not any(_VALUE.fullmatch(cell) for cell in cells)


def find_header(
    head: Sequence[Sequence[object]], lines: Sequence[int], options: FileOptions, file: str
) -> int:
    """Which of a file's first rows names the columns. A wrong choice is not silent: no column is then found."""
    rows = [[] if line in options.skip else filled(row) for line, row in zip(lines, head, strict=True)]
    if not any(rows):
        raise InputError("The file is empty.")
    if options.header is not None:
        if options.header not in lines or not rows[lines.index(options.header)]:
            raise InputError(f"header = {options.header}, but that line holds no column names.")
        return lines.index(options.header)
    widest = max(map(len, rows))
    header = next(place for place, row in enumerate(rows) if 2 * len(row) > widest)
    for place in range(header + 1, min(len(rows) - 1, _MOST_TITLE_ROWS)):
        row, above = rows[place], rows[header]
        fuller = len(row) > len(above) or (len(row) == len(above) and not rows[place - 1])
        if fuller and row != above and is_words(row) and not is_words(rows[place + 1]):
            header = place
    if titles := sum(map(bool, rows[:header])):
        note(f"{file}: the header is line {lines[header]}, below {counted(titles, 'line')} of titles.")
    return header


def tidy(body: pd.DataFrame, header: Sequence[object], options: FileOptions, file: str) -> pd.DataFrame:
    """Name the columns below a header, and drop the rows and columns that hold no data."""
    names = ["".join(filled([cell])) for cell in header] + [""] * (body.shape[1] - len(header))
    unwanted = _blank_rows(body) | body.index.isin(options.skip) if options.skip else _blank_rows(body)
    if unwanted.any():
        body = body[~unwanted]
    kept = [place for place in range(body.shape[1]) if names[place] or not _blank(body[place]).all()]
    if kept and kept[-1] >= len(header):
        raise InputError(
            f"The header names {counted(len(header), 'column')}, but the rows have {kept[-1] + 1}. Name every "
            "column, and quote cells that hold the separator. If the header is another line: "
            + how_to_set("header = its number", file)
        )
    body = _without_total(_without_footnotes(body[kept], file), file)
    return body.set_axis([names[place] or f"column {place + 1}" for place in kept], axis=1)


def _blank(values: pd.Series) -> Bool[np.ndarray, " rows"]:
    if values.dtype == float:
        return values.isna().to_numpy()
    return (as_text(values).fillna("") == "").to_numpy(bool)


def _blank_rows(body: pd.DataFrame) -> Bool[np.ndarray, " rows"]:
    """Each column is looked at only in the rows that are blank so far, so a full table costs one column."""
    blank = np.ones(len(body), bool)
    for place in sorted(body.columns, key=lambda place: body[place].dtype != float):
        if not blank.any():
            break
        if blank.all():
            blank = _blank(body[place]).copy()
        else:
            blank[blank] = _blank(body[place][blank])
    return blank


def _without_footnotes(body: pd.DataFrame, file: str) -> pd.DataFrame:
    """Last rows of one cell, from the first that follows an empty line or begins as a note does."""
    end = len(body)
    for place in range(len(body) - 1, max(len(body) - _MOST_TITLE_ROWS, 0), -1):
        cells = filled(body.iloc[place].tolist())
        if len(cells) > 1 or body.shape[1] == 1:
            break
        set_apart = body.index[place] > body.index[place - 1] + 1 and " " in cells[0]
        if set_apart or _FOOTNOTE.match(cells[0]):
            end = place
    if end < len(body):
        note_footnote(file, body.index[end], filled(body.iloc[end].tolist())[0])
    return body.iloc[:end]


def note_footnote(file: str, line: int, text: str) -> None:
    note(f"{file}: left out the notes below the table, from line {line}: {shortened(text)!r}.")


def _without_total(body: pd.DataFrame, file: str) -> pd.DataFrame:
    """A firm can be called Total, so a row of totals must also add up."""
    if len(body) < 3 or not any(map(_TOTAL.fullmatch, filled(body.iloc[-1].tolist()))):
        return body
    for place in body.columns:
        try:
            numbers = parse_numbers(body[place])
        except InputError:
            continue
        above = np.nan_to_num(numbers[:-1], posinf=0, neginf=0)
        if np.count_nonzero(above) > 1 and np.isclose(above.sum(), numbers[-1], rtol=1e-4, atol=0):
            note(f"{file}: left out the totals on line {body.index[-1]}.")
            return body.iloc[:-1]
    return body
