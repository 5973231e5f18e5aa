"""What differs between the versions of pandas that the package runs on."""

from typing import TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

# Text held by Arrow, with NaN for a missing cell. It is the dtype "str" of pandas 3.
TEXT = (
    pd.StringDtype("pyarrow_numpy")
    if pd.__version__.startswith("2.2.")
    else pd.StringDtype("pyarrow", na_value=np.nan)
)


_HOLDS_TEXT_AS_OBJECTS = pd.Series([""]).dtype == object
Labelled = TypeVar("Labelled", pd.DataFrame, pd.Index)


def with_usual_text(values: Labelled) -> Labelled:
    """With text as this version of pandas holds it by default, for what goes back to the caller."""
    if not _HOLDS_TEXT_AS_OBJECTS:
        return values
    if isinstance(values, pd.Index):
        return values.astype(object) if values.dtype == TEXT else values
    return values.astype({name: object for name, kind in values.dtypes.items() if kind == TEXT})


def text_mapper(kind: pa.DataType) -> pd.StringDtype | None:
    """The `types_mapper` for Arrow's `to_pandas`, which before pandas 3 makes an object of each cell."""
    return TEXT if kind in (pa.string(), pa.large_string()) else None
