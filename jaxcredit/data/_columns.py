"""Finding a frame's columns, and pointing at a bad cell."""

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxcredit._errors import InputError, suggest


def column(frame: pd.DataFrame, name: str, role: str = "column") -> pd.Series:
    """The column of that name, or an error that says which `role` it was to play."""
    if name not in frame.columns:
        raise InputError(f"The {role} {name!r} is not in the data. {suggest(name, frame.columns)}")
    found = frame[name]
    if isinstance(found, pd.DataFrame):
        raise InputError(f"The data have {found.shape[1]} columns named {name!r}. Rename all but one.")
    return found


def refuse_cells(values: pd.Series, bad: Bool[np.ndarray, " rows"], problem: str, remedy: str = "") -> None:
    """Raise for the first bad cell, if there is one. The index of a file's frame holds line numbers."""
    if not bad.any():
        return
    first = int(np.argmax(bad))
    cell = values.iloc[first]
    shown = "an empty cell" if pd.isna(cell) else repr(str(cell))
    place = f"{'line' if values.index.name == 'line' else 'row'} {values.index[first]}"
    others = f" (and {bad.sum() - 1:,} more)" if bad.sum() > 1 else ""
    raise InputError(f"Column {values.name!r}, {place}{others}: {shown} {problem}. {remedy}".rstrip())
