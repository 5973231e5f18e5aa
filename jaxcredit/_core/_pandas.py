"""What differs between the versions of pandas that the package runs on."""

import numpy as np
import pandas as pd
import pyarrow as pa

# Text held by Arrow, with NaN for a missing cell. It is the dtype "str" of pandas 3.
TEXT = (
    pd.StringDtype("pyarrow_numpy")
    if pd.__version__.startswith("2.2.")
    else pd.StringDtype("pyarrow", na_value=np.nan)
)


def text_mapper(kind: pa.DataType) -> pd.StringDtype | None:
    """The `types_mapper` for Arrow's `to_pandas`, which before pandas 3 makes an object of each cell."""
    return TEXT if kind in (pa.string(), pa.large_string()) else None
