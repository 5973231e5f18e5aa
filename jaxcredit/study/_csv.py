"""Tables to CSV files."""

import codecs
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

_FORMULA = re.compile(r"\s*(?:[=@]|[-+](?![0-9.]+(?:e[-+]?[0-9]+)?\Z))")


def flat(frame: pd.DataFrame) -> pd.DataFrame:
    """Named index levels become the first columns, and unnamed ones are dropped."""
    named = [name for name in frame.index.names if name is not None]
    return (frame.reset_index(named, allow_duplicates=True) if named else frame).reset_index(drop=True)


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """pyarrow writes a million predictions ten times faster than pandas does."""
    frame = flat(frame)
    columns = [_column(frame.iloc[:, place]) for place in range(frame.shape[1])]
    names = [_inert(str(name)) for name in frame.columns]
    text = [pa.array(names, pa.string()), *(cells for cells in columns if cells.type == pa.string())]
    with path.open("wb") as file:
        # Without the mark, Excel reads UTF-8 in the local code page.
        if not all(pc.all(pc.string_is_ascii(cells), min_count=0).as_py() for cells in text):
            file.write(codecs.BOM_UTF8)
        pyarrow.csv.write_csv(pa.table(columns, names=names), file)


def _column(values: pd.Series) -> pa.Array:
    if pd.api.types.is_numeric_dtype(values):
        return pa.array(values, from_pandas=True)
    codes, distinct = pd.factorize(values)
    labels = pa.array([_inert(label) for label in distinct.astype(str)], pa.string())
    return labels.take(pa.array(codes, mask=np.asarray(codes < 0)))


def _inert(text: str) -> str:
    """A spreadsheet runs text that starts like a formula, even in quotes, unless an apostrophe leads it."""
    return f"'{text}" if _FORMULA.match(text) else text
