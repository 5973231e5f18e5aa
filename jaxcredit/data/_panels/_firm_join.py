"""Adding a series for each firm to a panel, as a column."""

import numpy as np
import pandas as pd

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
    firm = wide.columns.astype(str).get_indexer(rows.obligors.astype(str))[rows.obligor]
    if (firm < 0).all():
        raise InputError(
            f"No obligor of the panel has a value for {name!r}: the panel has {listing(rows.obligors, 3)}, "
            f"and the other table {listing(wide.columns, 3)}. Use the same identifiers in both."
        )
    same = timeline == rows.timeline
    begins_in = rows.period if same else timeline.containing(rows.timeline.first_day(rows.period))
    period = wide.index.get_indexer(begins_in - lag)
    values = wide.to_numpy(float)[period, firm]
    return panel.view.with_columns({name: np.where((firm >= 0) & (period >= 0), values, np.nan)})
