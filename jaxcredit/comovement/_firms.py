"""A series for each firm, with the firms' groups."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxcredit._core._arguments import YEARS, one_number
from jaxcredit._core._drawing import Figure, figure_of
from jaxcredit._core._errors import InputError, counted, listing
from jaxcredit._core._text import Table, html_of
from jaxcredit.data._panels._firm_series import (
    firm_series,
    long_or_wide,
    refuse_values,
    require_probabilities,
)
from jaxcredit.data._panels._timeline import Frequency, Timeline
from jaxcredit.data._reading._columns import column
from jaxcredit.data._reading._tables import Frame, as_frame, is_frame
from jaxcredit.regimes._fit import RegimeFit

Groups = str | Mapping[Any, Any] | Frame | None
FirmPicture = Literal["means", "correlations"]

EVERY_FIRM = "all firms"
NO_GROUP = "no group"


@dataclass(frozen=True, eq=False, repr=False)
class FirmSeries:
    """A series for each firm, with the firms' groups, from `from_pds`, `from_predictions` or `from_series`.

    Attributes:
        values: a row for each period and a column for each firm. PDs have become yearly intensities.
        groups: the groups' names, from the lowest mean value to the highest unless they came with an order.
    """

    values: pd.DataFrame
    groups: tuple[str, ...]
    _timeline: Timeline
    _periods: Int[np.ndarray, " periods"]
    # Each value's place in `groups`, or −1 where there is no value.
    _membership: Int[np.ndarray, "periods firms"]
    # The years that a PD covers, or None if the values are not intensities.
    _horizon: float | None

    def mean(self) -> pd.Series:
        """Average over the firms of each period.

        Returns:
            The mean by period: the series from which regimes are estimated.
        """
        return self.values.mean(axis=1).rename("mean")

    def group_means(self) -> pd.DataFrame:
        """Average over the firms that are in each group in each period.

        Returns:
            A row for each period and a column for each group.

        Raises:
            InputError: if the firms have no groups.
        """
        if not self.groups:
            raise InputError("These firms have no groups. Set group when reading them.")
        means = {
            name: self.values.where(self._membership == code).mean(axis=1)
            for code, name in enumerate(self.groups)
        }
        return pd.DataFrame(means)

    def plot(
        self, kind: FirmPicture = "means", *, regimes: RegimeFit | None = None, spans: Any = None
    ) -> Figure:
        """Draw the firms' means over time, or their correlations, for all firms and for each group.

        Args:
            kind: "means", or "correlations" for the median correlation of the firms' changes in each sample.
            regimes: a regime fit. The means shade its higher regimes, and the correlations have a sample for each.
            spans: sub-periods for the correlations: how many equal ones, or pairs of first and last period.

        Returns:
            A matplotlib figure.
        """
        return figure_of(self, kind, regimes, spans)

    def _as_given(self) -> Any:
        """PDs where the values are intensities."""
        values: Any = self.values
        return values if self._horizon is None else -np.expm1(-values * self._horizon)

    def __repr__(self) -> str:
        first, last = (self._timeline.name(period) for period in self._periods[[0, -1]])
        kind = "Series" if self._horizon is None else "Intensities"
        groups = f", in groups {listing(self.groups)}" if self.groups else ""
        return f"{kind} of {counted(self.values.shape[1], 'firm')} from {first} to {last}{groups}"

    def _repr_html_(self) -> str:
        return html_of(repr(self), Table(self.values, max_rows=10, max_cols=10))


def from_series(
    frame: Frame,
    *,
    obligor: str | None = None,
    period: str = "period",
    value: str | None = None,
    group: Groups = None,
    frequency: Frequency | None = None,
) -> FirmSeries:
    """Read any series of firms, such as their leverage or volatility, and take it as it is.

    Args:
        frame: long, with a row for each firm and period, if `obligor` names a column. Otherwise wide, with a column
            for each firm, and the periods in the column `period` or in the index.
        obligor: the column of obligors in a long table. Without it the table is wide.
        period: the column of periods. A wide table may have them in its index.
        value: the column of a long table that holds the series, unless it is the only one left.
        group: a column of a long table, which may change over time, or a mapping from firm to group, which can be a
            table of those two columns.
        frequency: the periods' length, if they do not show it.

    Returns:
        The firms' series.
    """
    return _with_groups(*_read(frame, obligor, period, value, group, frequency), None)


def from_pds(
    frame: Frame,
    *,
    obligor: str | None = None,
    period: str = "period",
    value: str | None = None,
    group: Groups = None,
    frequency: Frequency | None = None,
    horizon: float = 1.0,
) -> FirmSeries:
    """Read firms' default probabilities, and turn each into the intensity −log(1 − PD) / horizon.

    Args:
        frame: a long or a wide table, as in `from_series`.
        obligor: the column of obligors in a long table. Without it the table is wide.
        period: the column of periods. A wide table may have them in its index.
        value: the column of a long table that holds the PDs, as fractions, unless it is the only one left.
        group: a column of a long table, or a mapping from firm to group.
        frequency: the periods' length, if they do not show it.
        horizon: the years that each PD covers.

    Returns:
        The firms' yearly intensities.

    Examples:
        >>> pds = pd.DataFrame({"period": [2001, 2002], "a": [0.1, 0.5], "b": [0.1, 0.5]})
        >>> jc.comovement.from_pds(pds).mean().round(3).to_dict()  # −log(0.9) and log(2)
        {2001: 0.105, 2002: 0.693}
    """
    horizon = one_number("horizon", horizon, YEARS)
    timeline, pds, codes, labels = _read(frame, obligor, period, value, group, frequency)
    require_probabilities(timeline, pds)
    intensities = pd.DataFrame(-np.log1p(-pds.to_numpy()) / horizon, pds.index, pds.columns)
    return _with_groups(timeline, intensities, codes, labels, horizon)


def from_predictions(
    predictions: Frame, *, group: Groups = None, frequency: Frequency | None = None
) -> FirmSeries:
    """Read the intensities that a fit predicts.

    Args:
        predictions: the frame from a fit's `predict`.
        group: a column that you added to that frame, or a mapping from obligor to group.
        frequency: the periods' length, if they do not show it.

    Returns:
        The firms' yearly intensities.
    """
    timeline, intensities, codes, labels = _read(
        predictions, "obligor", "period", "intensity", group, frequency
    )
    refuse_values(timeline, intensities, intensities.to_numpy() < 0, "is negative", "An intensity cannot be.")
    return _with_groups(timeline, intensities, codes, labels, 1.0)


def _read(
    table: Frame,
    obligor: str | None,
    period: str,
    value: str | None,
    group: Groups,
    frequency: Frequency | None,
) -> tuple[Timeline, pd.DataFrame, Any, Any]:
    """The timeline, the wide table, each cell's group code, and the groups' labels as they were given."""
    frame = long_or_wide(table, obligor, period)
    layout: dict[str, Any] = {"obligor": obligor, "period": period, "frequency": frequency}
    if isinstance(group, str):
        if obligor is None:
            raise InputError(
                "A wide table has no column of groups. Give group as a mapping from firm to group."
            )
        labels = column(frame, group, "group column")
        timeline, wide = firm_series(
            frame.drop(columns=labels.name) if value is None else frame, value=value, **layout
        )
        # The codes are spread out by the same reader, so that they land in the same cells.
        coded = frame.assign(**{labels.name: pd.Categorical(labels).codes})
        return timeline, wide, firm_series(coded, value=group, **layout)[1].fillna(-1).to_numpy(int), labels
    timeline, wide = firm_series(frame, value=value, **layout)
    if group is None:
        return timeline, wide, None, None
    labels = _groups_by_firm(group)
    if labels.index.has_duplicates:
        raise InputError(
            f"group lists the firm {listing(labels.index[labels.index.duplicated()][:1])} twice."
        )
    labels = labels.reindex(wide.columns)
    if labels.isna().all():
        raise InputError(f"group names none of the firms, which are {listing(wide.columns)}.")
    return timeline, wide, np.broadcast_to(pd.Categorical(labels).codes, wide.shape), labels


def _groups_by_firm(group: Any) -> pd.Series:
    """From a mapping, a series indexed by firm, or a table of two columns: the firm and its group."""
    if not is_frame(group):
        return pd.Series(group)
    table = as_frame(group)
    if table.shape[1] not in (1, 2):
        raise InputError(f"A table of groups has two columns, the firm and its group, not {table.shape[1]}.")
    return table.iloc[:, -1].set_axis(table.index if table.shape[1] == 1 else table.iloc[:, 0])


def _with_groups(
    timeline: Timeline, wide: pd.DataFrame, codes: Any, labels: Any, horizon: float | None
) -> FirmSeries:
    values = wide.to_numpy()
    periods = wide.index.to_numpy()
    seen = ~np.isnan(values)
    membership = np.full(wide.shape, -1, np.int32)
    names = []
    if not seen.any():
        raise InputError("The table holds no values.")
    if labels is not None:
        given = pd.Categorical(labels)
        names = [*map(str, given.categories), NO_GROUP]
        codes = codes[seen].astype(int) % (len(given.categories) + 1)
        means = pd.Series(values[seen]).groupby(codes).mean()
        order = (means if given.ordered else means.sort_values(kind="stable")).index
        membership[seen] = order.get_indexer(codes)
        names = [names[code] for code in order]
        if len({*names, EVERY_FIRM}) <= len(names):
            raise InputError(f"The names {EVERY_FIRM!r} and {NO_GROUP!r} are taken. Rename that group.")
    return FirmSeries(
        wide.set_axis(timeline.labels(periods)), tuple(names), timeline, periods, membership, horizon
    )
