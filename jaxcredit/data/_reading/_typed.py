"""Formats whose cells have types: Excel, Parquet and Stata."""

import io
import re
import warnings

import pandas as pd
import pyarrow as pa

from jaxcredit._core._errors import InputError, listing, suggest
from jaxcredit._core._limits import require_within
from jaxcredit._core._pandas import text_mapper
from jaxcredit.data._reading._columns import matching
from jaxcredit.data._reading._layout import HEAD_ROWS, find_header, tidy
from jaxcredit.data._reading._notes import note
from jaxcredit.data._reading._options import FileOptions, how_to_set
from jaxcredit.data._reading._tables import plain_frame
from jaxcredit.data._reading._unpack import ZIP, Content, opened_zip

# A sheet is held as a full rectangle, however few of its cells are used.
_BYTES_PER_CELL = 32


def read_typed(data: Content, options: FileOptions, file: str) -> pd.DataFrame | None:
    """None for any other format."""
    if data[:8].startswith((ZIP, b"\xd0\xcf\x11\xe0")):
        reader, kind = _read_excel, "an Excel workbook"
    elif data[:8].startswith(b"PAR1\x15"):
        reader, kind = _read_parquet, "a Parquet file"
    elif re.match(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", data):
        reader, kind = _read_stata, "a Stata file"
    else:
        return None
    try:
        return plain_frame(reader(data, options, file))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for damage, and some are bare built-in ones
        raise InputError(f"It begins as {kind} does, but is damaged or has a password ({error}).") from error


def _read_excel(data: Content, options: FileOptions, file: str) -> pd.DataFrame:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    if data[:8].startswith(ZIP):
        _require_small_sheets(data)
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    if options.sheet is None:
        shown = (sheet.name for sheet in book.sheets_metadata if sheet.visible == SheetVisibleEnum.Visible)
        widths = {name: book.get_sheet_by_name(name).width for name in shown}
        # A sheet of one column, beside a wider one, holds remarks.
        least = min(max(widths.values(), default=0), 2)
        names = [name for name, width in widths.items() if width >= least > 0] or book.sheet_names[:1]
    elif not (names := matching(options.sheet, book.sheet_names)):
        raise InputError(f"There is no sheet {options.sheet!r}. {suggest(options.sheet, book.sheet_names)}")
    if len(names) > 1:
        raise InputError(f"The workbook has the sheets {listing(names)}. {how_to_set('sheet', file)}")
    if options.sheet is None and len(book.sheet_names) > 1:
        note(f"{file}: read the sheet {names[0]!r}; the others hold no table, or are hidden.")
    rows = book.get_sheet_by_name(names[0]).to_python(skip_empty_area=False)
    head = rows[: HEAD_ROWS + (options.header or 0)]
    header = find_header(head, range(1, len(head) + 1), options, file)
    require_within("columns", len(rows[header]))
    lines = pd.RangeIndex(header + 2, len(rows) + 1, name="line")
    body = pd.DataFrame(rows[header + 1 :], index=lines, columns=range(len(rows[header])), dtype=object)
    return tidy(body.mask(body == ""), rows[header], options, file).infer_objects()


def _require_small_sheets(data: Content) -> None:
    with opened_zip(data) as archive:
        for name in archive.namelist():
            with archive.open(name) as part:
                corner = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', part.read(4096))
            if corner:
                columns = sum((letter - 64) * 26**place for place, letter in enumerate(corner[1][::-1]))
                reach = f"A sheet reaches to cell {(corner[1] + corner[2]).decode()}: delete any stray cells."
                require_within("file_bytes", columns * int(corner[2]) * _BYTES_PER_CELL, reach)


def _read_parquet(data: Content, options: FileOptions, file: str) -> pd.DataFrame:
    import pyarrow.parquet

    source = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
    facts = source.metadata
    require_within("columns", facts.num_columns)
    stored = sum(facts.row_group(group).total_byte_size for group in range(facts.num_row_groups))
    require_within("file_bytes", max(stored, 8 * facts.num_rows * facts.num_columns))
    frame = source.read().to_pandas(date_as_object=False, types_mapper=text_mapper)
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return _numbered(frame.reset_index(named) if named else frame, options)


def _read_stata(data: Content, options: FileOptions, file: str) -> pd.DataFrame:
    def read(labelled: bool) -> pd.DataFrame:
        with warnings.catch_warnings(action="ignore"):
            return pd.read_stata(io.BytesIO(data), convert_categoricals=labelled)

    frame = read(labelled=False)
    require_within("columns", frame.shape[1])
    try:
        labelled = read(labelled=True).select_dtypes("category")
    except ValueError:
        note(f"{file}: several values share a label, so value labels are not used.")
        return _numbered(frame, options)
    # A variable with labels on only some of its values is a number with remarks.
    for name, labels in labelled.items():
        if all(isinstance(label, str) for label in labels.cat.categories):
            frame[name] = labels
    return _numbered(frame, options)


def _numbered(frame: pd.DataFrame, options: FileOptions) -> pd.DataFrame:
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))
    return frame[~frame.index.isin(options.skip)] if options.skip else frame
