"""How a long frame is laid out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import get_args

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcredit._core._errors import require_choice, require_count
from jaxcredit.data._panels._histories import AfterDefault, Duplicates
from jaxcredit.data._panels._keys import Key, key_names
from jaxcredit.data._panels._periods import require_calendar
from jaxcredit.data._panels._timeline import Frequency
from jaxcredit.data._panels._weights import parse_weights
from jaxcredit.data._reading._columns import column


@dataclass(frozen=True, kw_only=True)
class Layout:
    """The arguments of `Panel.from_frame`, which describes them."""

    obligor: Key
    period: Key
    event: str | None
    event_date: str | None
    group: str | None
    weight: str | None
    frequency: Frequency | None
    year_end: int | None
    duplicates: Duplicates
    carry_forward: int
    after_default: AfterDefault
    event_codes: Mapping[str, int] | None
    event_ahead: bool
    lag: int | Mapping[str, int]

    def __post_init__(self) -> None:
        require_choice("after_default", self.after_default, get_args(AfterDefault))
        require_choice("duplicates", self.duplicates, get_args(Duplicates))
        require_count("carry_forward", self.carry_forward, least=0)
        require_calendar(self.frequency, self.year_end)

    @property
    def roles(self) -> list[str]:
        """The columns that are not covariates."""
        return key_names(self.obligor, self.period, self.event, self.event_date, self.weight)

    def weights(
        self, frame: pd.DataFrame, order: Int[np.ndarray, " rows"]
    ) -> Float[np.ndarray, " rows"] | None:
        return (
            None if self.weight is None else parse_weights(column(frame, self.weight, "weight column"))[order]
        )
