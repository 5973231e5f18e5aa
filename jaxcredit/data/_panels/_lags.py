"""Covariates that became known only after the period that they are dated in."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcredit._core._errors import require_count
from jaxcredit.data._reading._columns import column, joined, side_by_side

if TYPE_CHECKING:
    from jaxcredit.data._panels._panel import Panel

NO_EARLIER_ROW = "no earlier row to take covariates from"


def lags_by_column(panel: "Panel", lag: int | Mapping[str, int], least: int = 0) -> dict[str, int]:
    for periods in lag.values() if isinstance(lag, Mapping) else [lag]:
        require_count("lag", periods, least=0)
    if not isinstance(lag, Mapping):
        return dict.fromkeys(panel.columns, max(lag, least))
    named = {column(panel._covariates, name, "lagged column").name: lag[name] for name in lag}
    return {name: max(named.get(name, 0), least) for name in panel.columns}


def lagged(panel: "Panel", lag: int | Mapping[str, int]) -> "Panel":
    """Give each row the covariates of the same obligor's row `lag` periods before. Events stay where they are."""
    lags = lags_by_column(panel, lag)
    if panel._events is None:
        # With no events to stay behind, the rows themselves move, so the latest values get a period to predict.
        shortest = min(lags.values(), default=0) if isinstance(lag, Mapping) else lag
        lags = {name: periods - shortest for name, periods in lags.items()}
        if shortest:
            until = int(panel._rows.period[-1])
            panel = dataclasses.replace(panel, _rows=panel._rows.later(shortest), _observed_until=until)
    if not any(lags.values()):
        return panel
    rows, covariates = panel._rows, panel._covariates
    earlier = {periods: rows.find(rows.obligor, rows.period - periods) for periods in set(lags.values())}
    # Messages about a cell should name the line that it came from.
    index = covariates.index[earlier[max(earlier)]] if len(earlier) == 1 else covariates.index

    def moved(values: pd.Series) -> pd.Series:
        return pd.Series(values.array.take(earlier[lags[values.name]]), index, values.dtype, copy=False)

    covariates = joined(side_by_side(moved, [values for _, values in covariates.items()]), covariates)
    known = np.all([found >= 0 for found in earlier.values()], axis=0)
    return dataclasses.replace(panel, _covariates=covariates)._drop(known, NO_EARLIER_ROW)
