"""The one reader of tables."""

import csv
import lzma
import os
import zipfile
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxcredit._core._errors import InputError
from jaxcredit.data._reading._cells import settle_columns
from jaxcredit.data._reading._delimited import read_delimited
from jaxcredit.data._reading._notes import note
from jaxcredit.data._reading._options import options_for
from jaxcredit.data._reading._tables import Frame, as_frame, is_frame
from jaxcredit.data._reading._typed import read_typed
from jaxcredit.data._reading._unpack import unpacked

FilePath = str | os.PathLike[str]

_DAMAGE = (
    EOFError,
    NotImplementedError,  # what zipfile raises for a compression method that it does not know
    csv.Error,
    lzma.LZMAError,
    pa.ArrowInvalid,
    zipfile.BadZipFile,
    zlib.error,
)


def read_table(path: FilePath, *, text: Collection[str] = (), **options: Any) -> pd.DataFrame:
    """Read a CSV, TSV, Parquet, Excel or Stata file, which may be compressed.

    The format is told from the content. A column that is all numbers becomes numeric. Any other stays text, and is
    judged when it is used. The keyword options are needed only where a file can be read in two ways.

    Args:
        path: the file.
        text: columns of identifiers, which are kept as written.

    Keyword Args:
        decimal (str): "." or ",", where 1,234 could be read either way.
        day_first (bool): whether 03/04/2001 is in April.
        encoding (str): that of text which is not UTF-8, UTF-16 or Western, such as "cp1251".
        separator (str): the character between cells.
        sheet (str): the one to read, in a workbook with several.
        header (int): the line that names the columns, counted from 1.
        skip (list[int]): lines to leave out, such as a row of units.
        missing (list[str | float]): further codes for a missing value, such as -999.
        categories (list[str]): columns of labels that look like numbers or like missing values, such as industry
            codes.

    Returns:
        The table. Its index holds line numbers, so that later errors can name a line.

    Examples:
        >>> with open("accounts.csv", "w") as file:
        ...     print("firm;debt", file=file)
        ...     print("001004;1.200,5", file=file)
        >>> jc.data.read_table("accounts.csv", text=["firm"]).to_dict("records")
        [{'firm': '001004', 'debt': 1200.5}]
    """
    if not isinstance(path, str | os.PathLike):
        remedy = " For a table in memory, use Panel.from_frame." if is_frame(path) else ""
        raise InputError(f"Expected the path of a file, not a {type(path).__name__}.{remedy}")
    path = Path(path)
    chosen = options_for(path, options)
    require_file(path)
    try:
        data = unpacked(path)
        separator = None
        proven = None
        if (frame := read_typed(data, chosen, path.name)) is None:
            frame, separator, proven = read_delimited(data, text, chosen, path.name)
        del data
    except InputError as error:
        raise InputError(f"Cannot read {str(path)!r}: {error}") from error
    except (OSError, *_DAMAGE) as error:
        cause = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
        raise InputError(f"Cannot read {str(path)!r}: {cause}.") from error
    if chosen.skip:
        note(f"{path.name}: skipped line {', '.join(map(str, chosen.skip))}, as asked.")
    frame.attrs = {"file": path.name, "decimal": chosen.decimal, "day_first": chosen.day_first}
    return settle_columns(frame, text, chosen, separator, proven)


def frame_or_file(
    source: Frame | FilePath, *keys: object, time: object = None, text: Collection[str] = (), what: str
) -> pd.DataFrame:
    """`read_table` of a path, and `as_frame` of anything else."""
    if isinstance(source, str | os.PathLike):
        return read_table(source, text=text)
    if not is_frame(source):
        raise InputError(f"{what} must be a DataFrame or a file's path, not a {type(source).__name__}.")
    return as_frame(source, *keys, time=time, what=what)


def require_file(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{str(path)!r} is a folder. Name a file.")
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}.")
