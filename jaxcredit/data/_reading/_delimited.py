"""CSV and its relatives to a table of text. Arrow splits the cells; this decides how, and checks the result."""

import contextlib
import csv
import itertools
import re
from collections import Counter
from collections.abc import Collection
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxcredit._core._errors import InputError, counted
from jaxcredit._core._limits import require_within
from jaxcredit._core._pandas import text_mapper
from jaxcredit.data._reading._columns import matching, shortened
from jaxcredit.data._reading._decoding import as_utf8
from jaxcredit.data._reading._layout import HEAD_ROWS, filled, find_header, is_words, note_footnote, tidy
from jaxcredit.data._reading._notes import note
from jaxcredit.data._reading._numbers import COMMONLY_MISSING, proves_mark
from jaxcredit.data._reading._options import FileOptions, Mark
from jaxcredit.data._reading._unpack import Content

# In order of preference, because commas also stand inside numbers and names.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "vertical bars", ",": "commas"}
_LINE = re.compile(rb"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
_MOST_ODD_ROWS = 100_000


class _Floats(NamedTuple):
    """The columns that Arrow converts as it splits, which is much faster than converting text afterwards."""

    places: tuple[int, ...] = ()
    mark: Mark = "."
    missing: tuple[str, ...] = ("",)

    def options(self, names: list[str]) -> pyarrow.csv.ConvertOptions:
        types = dict.fromkeys(names, pa.large_string()) | {
            names[place]: pa.float64() for place in self.places
        }
        return pyarrow.csv.ConvertOptions(
            check_utf8=False,
            column_types=types,
            decimal_point=self.mark,
            null_values=list(self.missing),
            # NA is missing among numbers, but in text it can be a firm.
            strings_can_be_null=self.missing == ("",),
        )


class Delimited(NamedTuple):
    """A table of text, but for columns of plain numbers, which have then `proven` their decimal mark."""

    frame: pd.DataFrame
    separator: str
    proven: Mark | None


def read_delimited(data: Content, text: Collection[str], options: FileOptions, file: str) -> Delimited:
    data = as_utf8(data, options.encoding, file)
    if data[-1:] in (b"", b"\x1a"):  # DOS ended files with this byte
        data = data[:-1] + b"\n"
    separator = options.separator or _find_separator(_first_lines(data, options), file)
    quoted = data.find(b'"', 0) >= 0
    if quoted and data.find(f'{separator} "'.encode(), 0) >= 0:
        # A quote opens a cell only directly after the separator.
        data = re.sub(rb'("[^"]*")|(?<=%b) +(?=")' % re.escape(separator.encode()), rb"\1", data)
    lines = _first_lines(data, options)
    head, ends = _split(lines, separator)
    starts = [1, *(end + 1 for end in ends)][: len(head)]
    if lines[0].lower().startswith("sep="):
        head[0] = []
    header = find_header(head, starts, options, file)
    width = _width(head[header], head[header + 1 :])
    require_within("columns", width)
    body = pa.py_buffer(data).slice(sum(len(line.encode()) for line in lines[: ends[header]]))
    named = [found for name in (*text, *options.categories) for found in matching(name, head[header])]
    floats = _float_columns(head[header], head[header + 1 :], width, named, options.decimal)
    table, odd = _parse(body, separator, width, quoted, floats)
    numbers = _line_numbers(table, odd, ends[header] + 1, separator if quoted else None)
    frame = table.to_pandas(split_blocks=True, types_mapper=text_mapper).set_axis(range(width), axis=1)
    frame.index = (numbers.delete(list(odd)) if odd else numbers).rename("line")
    _settle_odd_rows(
        {int(numbers[row]): cells for row, cells in odd.items()}, frame, separator, options, file
    )
    proven = floats.mark if pa.float64() in table.schema.types else None
    return Delimited(tidy(frame, head[header], options, file), separator, proven)


def _first_lines(data: Content, options: FileOptions) -> list[str]:
    found = itertools.islice(_LINE.finditer(data), HEAD_ROWS + (options.header or 0))
    return [line[0].decode() for line in found]


def _split(lines: list[str], separator: str) -> tuple[list[list[str]], list[int]]:
    """The rows, and the line on which each ends."""
    reader = csv.reader(lines, delimiter=separator)
    rows = [(row, reader.line_num) for row in reader]
    return [row for row, _ in rows], [end for _, end in rows]


def _find_separator(lines: list[str], file: str) -> str:
    """The one that Excel's `sep=` line names, or else the one that gives the most rows of one width."""
    if declared := re.match(r"sep=([\t -~])", lines[0], re.IGNORECASE):
        return declared[1]

    def regular_rows(separator: str) -> int:
        try:
            widths = Counter(len(row) for row in _split(lines, separator)[0] if len(row) > 1)
        except csv.Error:
            return 0
        return max(widths.values(), default=0)

    best = max(_SEPARATORS, key=regular_rows)
    if best == "," or not regular_rows(best):
        return ","
    note(f"{file}: cells are separated by {_SEPARATORS[best]}.")
    return best


def _width(header: list[str], rows: list[list[str]]) -> int:
    """The header's width, unless the header and the rows disagree about a separator at the end of the line."""
    widths = Counter(len(row) for row in rows if len(filled(row)) > 1)
    if not widths or len(header) in widths:
        return len(header)
    usual = widths.most_common(1)[0][0]
    return len(header) if filled(header[usual:]) else usual


def _float_columns(
    header: list[str], rows: list[list[str]], width: int, named: list[str], decimal: Mark | None
) -> _Floats:
    """Judged by the first rows. If a later cell does not fit, the file is split again, as text."""
    columns = list(zip(header, *(row for row in rows if len(row) == width), strict=False))
    for mark in (decimal,) if decimal else get_args(Mark):
        places = [
            place
            for place, (name, *cells) in enumerate(columns)
            if name not in named and proves_mark(cells, mark)
        ]
        if places:
            spelled = any(cell in COMMONLY_MISSING[1:] for place in places for cell in columns[place][1:])
            return _Floats(tuple(places), mark, COMMONLY_MISSING if spelled else ("",))
    return _Floats()


def _parse(
    body: pa.Buffer, separator: str, width: int, quoted: bool, floats: _Floats
) -> tuple[pa.Table, dict[int, str]]:
    """The rows of the right width, and the text of the others by their place among all rows."""
    names, odd = [str(place) for place in range(width)], {}
    if not body.size:
        return pa.table({name: pa.array([], pa.large_string()) for name in names}), odd

    def set_aside(row: Any) -> str:
        odd[row.number - 1] = row.text
        return "skip" if len(odd) < _MOST_ODD_ROWS else "error"

    def read(floats: _Floats, careful: bool) -> pa.Table:
        # Arrow numbers the rows only on one thread, and a quoted cell must fit in one block.
        block = min(body.size + 1, 1 << 30) if careful and quoted else max(1 << 20, 256 * width)
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=not careful, block_size=block),
            pyarrow.csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=quoted,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside if careful else None,
            ),
            floats.options(names),
        )
        return table if floats.missing == ("",) else pa.table(list(map(_empty_as_null, table.columns)), names)

    for attempt in dict.fromkeys([floats, _Floats()]):
        with contextlib.suppress(pa.ArrowInvalid):
            return read(attempt, careful=False), odd
    return read(_Floats(), careful=True), odd


def _empty_as_null(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    if cells.type != pa.large_string():
        return cells
    return pc.if_else(pc.equal(cells, ""), pa.scalar(None, cells.type), cells)


def _line_numbers(table: pa.Table, odd: dict[int, str], first: int, separator: str | None) -> pd.Index:
    """The line on which each row begins. With a `separator`, cells may be quoted and so span lines."""
    numbers = pd.RangeIndex(first, first + table.num_rows + len(odd))
    if separator is None:
        return numbers
    regular = np.delete(np.arange(len(numbers)), list(odd))
    breaks, swallowed = np.zeros(len(numbers), int), np.zeros(len(numbers), bool)
    for cells in (cells for cells in table.columns if cells.type == pa.large_string()):
        if any(re.search(rb"[\r\n]", chunk.buffers()[2] or b"") for chunk in cells.chunks):
            count = pc.count_substring_regex(cells, r"\r\n|\r|\n").fill_null(0).to_numpy()
            separators = pc.count_substring(cells, separator).fill_null(0).to_numpy()
            breaks[regular] += count
            swallowed[regular] |= (count > 0) & (separators >= table.num_columns - 1)
    numbers = numbers + (np.cumsum(breaks) - breaks)
    if swallowed.any():
        raise InputError(_unclosed(numbers[np.argmax(swallowed)]))
    return numbers


def _unclosed(line: int) -> str:
    return f'Line {line} opens a quote (") that runs on over other rows. Close it, or remove it.'


def _settle_odd_rows(
    odd: dict[int, str], frame: pd.DataFrame, separator: str, options: FileOptions, file: str
) -> None:
    """A row of another width is refused, unless it is blank or a note below the table: its cells may have slid."""
    if not odd:
        return
    last = max(frame.index[frame.notna().any(axis=1)][-1:], default=0)
    faulty, footnotes = [], []
    for line, text in odd.items():
        if line in options.skip or not filled(text.split(separator)):
            continue
        if re.search(r"[\r\n]", text):
            raise InputError(_unclosed(line))
        # A last row that was cut short has no space in its first cell, or has a value after it.
        cells = filled(text.split(separator))
        is_note = is_words(cells[1:]) and (" " in cells[0] or not any(map(str.isalnum, text)))
        (footnotes if line > last > 0 and is_note else faulty).append(line)
    if faulty:
        text, others = odd[faulty[0]], f" (and {len(faulty) - 1:,} more)" if len(faulty) > 1 else ""
        raise InputError(
            f"Line {faulty[0]}{others} has {counted(len(_split([text], separator)[0][0]), 'cell')} where the "
            f"table has {frame.shape[1]}: {shortened(text)!r}. Complete the row, quote a cell that holds the "
            f'separator, or set skip = [{faulty[0]}] under [files."{file}"].'
        )
    if footnotes:
        note_footnote(file, footnotes[0], odd[footnotes[0]])
