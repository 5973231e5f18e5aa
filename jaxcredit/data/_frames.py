"""A long frame's obligors, periods and covariates."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Int

from jaxcredit._errors import listing
from jaxcredit.data._columns import column, refuse_cells
from jaxcredit.data._histories import Rows, refuse_repeats
from jaxcredit.data._labels import label_codes, loose_identifiers
from jaxcredit.data._notes import note_or_warn
from jaxcredit.data._periods import parse_periods
from jaxcredit.data._timeline import Frequency

_LARGE = 1_000_000


def require_labels(values: pd.Series, what: str) -> None:
    refuse_cells(values, (values.isna() | (values == "")).to_numpy(bool), f"does not name {what}")


def frame_rows(frame: pd.DataFrame, obligor: str, period: str, frequency: Frequency | None) -> Rows:
    """The rows, in the frame's own order."""
    names, labels = column(frame, obligor, "obligor column"), column(frame, period, "period column")
    require_labels(names, "an obligor")
    codes, obligors = pd.factorize(names, sort=True)
    file = frame.attrs.get("file")
    timeline, periods = parse_periods(labels, frequency, codes)
    rows = Rows(pd.Index(obligors), codes, timeline, periods, file, frame.index if file else None)
    if file:
        _warn_of_split_obligors(rows)
    return rows


def _warn_of_split_obligors(rows: Rows) -> None:
    """Names that nearly match, and never share a period, may be one obligor whose history has been cut in two."""
    alike = pd.factorize(loose_identifiers(rows.obligors.to_series()))[0]
    if not (doubtful := np.bincount(alike)[alike] > 1).any():
        return
    involved = rows.take(doubtful[rows.obligor])
    pairs = pd.DataFrame(
        {"alike": alike[involved.obligor], "period": involved.period, "who": involved.obligor}
    )
    pairs = pairs.drop_duplicates()
    doubtful &= ~np.isin(alike, pairs["alike"][pairs.duplicated(["alike", "period"])])
    if doubtful.any():
        names = rows.obligors[doubtful][np.argsort(alike[doubtful], kind="stable")]
        note_or_warn(
            f"{rows.file}: The obligors {listing(names)} differ only in case, spaces or leading zeros, and count as "
            "different obligors."
        )


def sorted_rows(
    frame: pd.DataFrame, obligor: str, period: str, frequency: Frequency | None
) -> tuple[Rows, Int[np.ndarray, " rows"]]:
    """The sorted rows, and where each stood in the frame."""
    unsorted = frame_rows(frame, obligor, period, frequency)
    order = np.argsort(unsorted.key(), kind="stable")
    rows = unsorted.take(order)
    refuse_repeats(rows)
    return rows, order


def reordered(covariates: pd.DataFrame, order: Int[np.ndarray, " rows"]) -> pd.DataFrame:
    """`covariates.iloc[order]`. A large frame waits on memory, so its columns go side by side."""
    if covariates.size < _LARGE or covariates.columns.has_duplicates:
        return covariates.iloc[order]
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        arrays = [values.array for _, values in covariates.items()]
        taken = pool.map(lambda cells: cells.take(order), arrays)
        index = covariates.index[order]
        columns = [pd.Series(cells, index, cells.dtype, copy=False) for cells in taken]
    frame = pd.DataFrame(dict(zip(covariates.columns, columns, strict=True)), copy=False)
    frame.attrs = covariates.attrs
    return frame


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
