"""Reading numbers, and telling a column of numbers from a column of categories."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcredit.data._columns import refuse_cells


def parse_numbers(values: pd.Series) -> Float[np.ndarray, " rows"]:
    """float64 values. Empty cells become NaN; any other text is refused."""
    if pd.api.types.is_numeric_dtype(values):
        return values.to_numpy(np.float64, na_value=np.nan)
    numbers = pd.to_numeric(values.astype("str"), errors="coerce")
    refuse_cells(values, (numbers.isna() & values.notna()).to_numpy(), "is not a number")
    return numbers.to_numpy(np.float64, na_value=np.nan)


def holds_categories(values: pd.Series) -> bool:
    """Whether a column is text. One of mostly numbers is not, so a stray word never makes dummies of it."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return True
    if pd.api.types.is_numeric_dtype(values) or pd.api.types.is_datetime64_any_dtype(values):
        return False
    distinct = pd.Series(values.dropna().unique()).astype("str")
    return len(distinct) > 0 and pd.to_numeric(distinct, errors="coerce").notna().mean() < 0.5
