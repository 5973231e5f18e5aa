"""Covariates that became known only after the period that they are dated in."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxcredit._core._errors import require_count
from jaxcredit.data._panels._table import AnyPanel, Mask, Origin, PanelTable
from jaxcredit.data._reading._columns import column, joined, side_by_side

NO_EARLIER_ROW = "no earlier row to take covariates from"

Places = Int[np.ndarray, " rows"]


def lags_by_column(table: PanelTable, lag: int | Mapping[str, int], least: int = 0) -> dict[str, int]:
    for periods in lag.values() if isinstance(lag, Mapping) else [lag]:
        require_count("lag", periods, least=0)
    names = table._covariates.columns
    if not isinstance(lag, Mapping):
        return dict.fromkeys(names, max(lag, least))
    named = {column(table._covariates, name, "lagged column").name: lag[name] for name in lag}
    return {name: max(named.get(name, 0), least) for name in names}


def lagged(
    table: AnyPanel, lag: int | Mapping[str, int], unfit: Mapping[str, Mask], dated_earlier: bool = False
) -> AnyPanel:
    """Give each row the covariates of the same obligor's row `lag` periods before. Events stay where they are.

    Args:
        unfit: rows that are to be dropped, by reason, but that later rows may take their covariates from.
        dated_earlier: whether the rows have already been moved one period on.
    """
    lags = lags_by_column(table, lag)
    if table._events is None:
        # With no events to stay behind, the rows themselves move, so the latest values get a period to predict.
        shortest = min(lags.values(), default=0) if isinstance(lag, Mapping) else lag
        lags = {name: periods - shortest for name, periods in lags.items()}
        if shortest or dated_earlier:
            until = int(table._rows.period[-1]) - dated_earlier
            table = dataclasses.replace(table, _rows=table._rows.later(shortest), _observed_until=until)
            dated_earlier = True
    if not (any(lags.values()) or dated_earlier or unfit):
        return table

    rows = table._rows
    earlier = {
        periods: rows.find(rows.obligor, rows.period - periods) if periods else np.arange(len(table))
        for periods in {*lags.values()} or {0}
    }
    known = np.all([found >= 0 for found in earlier.values()], axis=0)
    # The covariates stay behind until the rows are settled, so that they are copied only once.
    kept = dataclasses.replace(table, _covariates=pd.DataFrame({"place": np.arange(len(table))}))
    for reason, bad in {**unfit, NO_EARLIER_ROW: ~known}.items():
        kept = kept._drop(~bad[kept._covariates["place"].to_numpy()], reason)
    places = kept._covariates["place"].to_numpy()
    sources = {periods: found[places] for periods, found in earlier.items()}
    # Messages about a cell should name the line that it came from.
    lines = sources[max(sources)] if len(sources) == 1 else places
    covariates = gathered(table._covariates, {name: sources[lags[name]] for name in lags}, lines)
    return dataclasses.replace(kept, _covariates=covariates, _origin=Origin(table, lags, dated_earlier))


def gathered(covariates: pd.DataFrame, sources: Mapping[str, Places], lines: Places) -> pd.DataFrame:
    """Each column's cells from rows of its own, under the index of the rows at `lines`."""
    if covariates.columns.empty:
        return covariates.iloc[lines]
    index = covariates.index[lines]

    def moved(values: pd.Series) -> pd.Series:
        return pd.Series(values.array.take(sources[values.name]), index, values.dtype, copy=False)

    return joined(side_by_side(moved, [values for _, values in covariates.items()]), covariates)
