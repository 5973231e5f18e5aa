"""A long frame's obligors, periods and covariates."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxcredit.data._columns import column, refuse_cells
from jaxcredit.data._histories import Rows, refuse_repeats
from jaxcredit.data._labels import label_codes
from jaxcredit.data._periods import parse_periods
from jaxcredit.data._timeline import Frequency


def require_labels(values: pd.Series, what: str) -> None:
    refuse_cells(values, (values.isna() | (values == "")).to_numpy(bool), f"does not name {what}")


def frame_rows(frame: pd.DataFrame, obligor: str, period: str, frequency: Frequency | None) -> Rows:
    """The rows, in the frame's own order."""
    names, labels = column(frame, obligor, "obligor column"), column(frame, period, "period column")
    require_labels(names, "an obligor")
    codes, obligors = pd.factorize(names, sort=True)
    file = frame.attrs.get("file")
    timeline, periods = parse_periods(labels, frequency, codes)
    return Rows(pd.Index(obligors), codes, timeline, periods, file, frame.index if file else None)


def sorted_rows(
    frame: pd.DataFrame, obligor: str, period: str, frequency: Frequency | None
) -> tuple[Rows, Int[np.ndarray, " rows"]]:
    """The sorted rows, and where each stood in the frame."""
    unsorted = frame_rows(frame, obligor, period, frequency)
    order = np.argsort(unsorted.key(), kind="stable")
    rows = unsorted.take(order)
    refuse_repeats(rows)
    return rows, order


def covariates_of(
    frame: pd.DataFrame, roles: Iterable[str | None], group: str | None
) -> tuple[pd.DataFrame, str | None]:
    """The columns that play no other role, and the name of the group's among them."""
    taken = {column(frame, name).name for name in roles if name is not None}
    if group is None:
        return frame.drop(columns=list(taken)), None
    groups = column(frame, group, "group column")
    require_labels(groups, "a group")
    covariates = frame.drop(columns=list(taken - {groups.name})).rename(columns={groups.name: group})
    if isinstance(groups.dtype, pd.StringDtype):
        codes, labels = label_codes(groups)
        covariates[group] = pd.array(labels, dtype="str").take(codes, allow_fill=True)
    return covariates, group
