"""What happened during a row."""

from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxcredit.data._columns import refuse_cells

SURVIVED, DEFAULTED, EXITED = 0, 1, 2

Event = Literal["default", "exit"]
EVENT_CODES: dict[Event, int] = {"default": DEFAULTED, "exit": EXITED}


def parse_events(values: pd.Series) -> Int[np.ndarray, " rows"]:
    codes = pd.to_numeric(values, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    refuse_cells(
        values,
        ~np.isin(codes, (SURVIVED, DEFAULTED, EXITED)),
        "is not an event code",
        "Use 0 for survived, 1 for defaulted and 2 for left for another reason.",
    )
    return codes.astype(np.int8)
