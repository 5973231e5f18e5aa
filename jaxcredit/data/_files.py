"""The one reader of tables."""

import os
from collections.abc import Collection
from pathlib import Path

import pandas as pd
import pyarrow as pa

from jaxcredit._errors import InputError

FilePath = str | os.PathLike[str]


def read_table(path: FilePath, *, text: Collection[str] = ()) -> pd.DataFrame:
    """Read a CSV or Parquet file. The `text` columns are identifiers, and are kept as written."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}.")
    try:
        if path.suffix.lower() in (".parquet", ".pq"):
            return pd.read_parquet(path)
        frame = pd.read_csv(path, converters=dict.fromkeys(text, str), low_memory=False)
    except (OSError, ValueError, pa.ArrowException) as error:
        raise InputError(f"Cannot read {str(path)!r}: {error}") from error
    frame.index = pd.RangeIndex(2, len(frame) + 2, name="line")
    return frame
