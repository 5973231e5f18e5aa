"""Tables to CSV files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv


def flat(frame: pd.DataFrame) -> pd.DataFrame:
    """Named index levels become the first columns, and unnamed ones are dropped."""
    named = [name for name in frame.index.names if name is not None]
    return (frame.reset_index(named, allow_duplicates=True) if named else frame).reset_index(drop=True)


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """pyarrow writes a million predictions ten times faster than pandas does."""
    frame = flat(frame)
    columns = [_column(frame.iloc[:, place]) for place in range(frame.shape[1])]
    pyarrow.csv.write_csv(pa.table(columns, names=[str(name) for name in frame.columns]), path)


def _column(values: pd.Series) -> pa.Array:
    if pd.api.types.is_numeric_dtype(values):
        return pa.array(values, from_pandas=True)
    codes, distinct = pd.factorize(values)
    return pa.array(list(distinct.astype(str)), pa.string()).take(pa.array(codes, mask=np.asarray(codes < 0)))
