"""A long frame's obligors, periods and covariates."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxcredit._core._errors import listing
from jaxcredit._core._pandas import TEXT, with_usual_text
from jaxcredit.data._panels._histories import RowIndex, refuse_repeats
from jaxcredit.data._panels._periods import parse_periods
from jaxcredit.data._panels._timeline import Frequency
from jaxcredit.data._reading._columns import column, joined, refuse_cells, side_by_side
from jaxcredit.data._reading._labels import label_codes, like, loose_identifiers
from jaxcredit.data._reading._notes import note_or_warn


def require_labels(values: pd.Series, what: str) -> None:
    refuse_cells(values, (values.isna() | (values == "")).to_numpy(bool), f"does not name {what}")


def frame_rows(frame: pd.DataFrame, obligor: str, period: str, frequency: Frequency | None) -> RowIndex:
    """The rows, in the frame's own order."""
    names, labels = column(frame, obligor, "obligor column"), column(frame, period, "period column")
    (codes, obligors), spellings = side_by_side(
        lambda values: pd.factorize(values, sort=values is names), [names, labels]
    )
    if isinstance(labels.dtype, pd.StringDtype):
        labels = like(labels, pd.Categorical.from_codes(*spellings))  # so that the text is hashed only once
    if (codes < 0).any() or (obligors == "").any():
        require_labels(names, "an obligor")
    file = frame.attrs.get("file")
    timeline, periods = parse_periods(labels, frequency, codes)
    rows = RowIndex(
        with_usual_text(pd.Index(obligors)), codes, timeline, periods, file, frame.index if file else None
    )
    if file:
        _warn_of_split_obligors(rows)
    return rows


def _warn_of_split_obligors(rows: RowIndex) -> None:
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
) -> tuple[RowIndex, Int[np.ndarray, " rows"]]:
    """The sorted rows, and where each stood in the frame."""
    unsorted = frame_rows(frame, obligor, period, frequency)
    key = unsorted.key()
    if (order := _order_by_slots(key)) is not None:
        return unsorted.take(order), order
    rows = unsorted.take(order := np.argsort(key, kind="stable"))
    refuse_repeats(rows)
    return rows, order


def _order_by_slots(key: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"] | None:
    """Sort distinct keys that lie close together in one pass, by putting each in its own slot."""
    least = key.min()
    if (span := int(key.max() - least) + 1) > min(8 * len(key), 2**31 - 1):
        return None
    slots = np.full(span, -1, np.int32)
    slots[key - least] = np.arange(len(key), dtype=np.int32)
    order = slots[slots >= 0].astype(np.intp)
    return order if len(order) == len(key) else None


def reordered(covariates: pd.DataFrame, order: Int[np.ndarray, " rows"]) -> pd.DataFrame:
    """`covariates.iloc[order]`, which for a long frame mostly waits on memory."""
    if not 1 < covariates.shape[1] < len(order) / 1000:
        return covariates.iloc[order]
    index = covariates.index[order]

    def taken(values: pd.Series) -> pd.Series:
        return pd.Series(values.array.take(order), index, values.dtype, copy=False)

    return joined(side_by_side(taken, [values for _, values in covariates.items()]), covariates)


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
        covariates[group] = pd.array(labels, dtype=TEXT).take(codes, allow_fill=True)
    return covariates, group
