"""Adding a series for each firm to a panel, as a column."""

from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcredit._core._errors import InputError, listing, require_count
from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._panels._timeline import Timeline


def with_firm_series(panel: Panel, name: str, timeline: Timeline, wide: pd.DataFrame, lag: int) -> Panel:
    """Each row gets its obligor's value `lag` periods of `timeline` before the one in which the row begins.

    `wide` has a column for each obligor and is indexed by period number. A row without a value gets NaN.
    """
    require_count("lag", lag, least=0)
    rows = panel.view.index
    # One file's 10001 is another's "10001".
    places = wide.columns.astype(str).get_indexer(rows.obligors.astype(str))
    if (places[rows.obligor] < 0).all():
        raise InputError(
            f"No obligor of the panel has a value for {name!r}: the panel has {listing(rows.obligors, 3)}, "
            f"and the other table {listing(wide.columns, 3)}. Use the same identifiers in both."
        )
    return panel.view.extended(partial(_values_for, name, timeline, wide, places, lag))


def _values_for(
    name: str,
    timeline: Timeline,
    wide: pd.DataFrame,
    places: Int[np.ndarray, " obligors"],
    lag: int,
    panel: Panel,
) -> dict[str, Float[np.ndarray, " rows"]]:
    rows = panel.view.index
    firm = places[rows.obligor]
    period = wide.index.get_indexer(rows.begin_in(timeline) - lag)
    return {name: np.where((firm >= 0) & (period >= 0), wide.to_numpy(float)[period, firm], np.nan)}
