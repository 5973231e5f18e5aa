"""From the user's series, counts and covariates to arrays with a row for every period."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcredit._core._errors import InputError, counted, listing
from jaxcredit.data._panels._firm_series import long_or_wide, table_numbers
from jaxcredit.data._panels._periods import parse_periods, spelled_frequency
from jaxcredit.data._panels._timeline import Frequency, Timeline
from jaxcredit.data._reading._columns import column, refuse_cells
from jaxcredit.data._reading._numbers import parse_numbers
from jaxcredit.data._reading._tables import Frame, as_frame, as_series, is_dated, is_frame, is_series
from jaxcredit.regimes._model import TIMING

# Plain counters. How long one lasts is unknown, and never used.
COUNTERS = Timeline("year", dated=False)
# Counters with wider gaps than this are codes of some other kind.
_MOST_ROWS_PER_VALUE = 20


@dataclass(frozen=True, eq=False)
class RegimeSample:
    """Columns over consecutive periods.

    Attributes:
        first: the number of the first period on the timeline.
        values: a column for each series, or the defaults of each class.
        obligors: for default counts, the obligors of each class.
    """

    timeline: Timeline
    first: int
    values: pd.DataFrame
    covariates: pd.DataFrame
    obligors: pd.DataFrame | None = None

    @property
    def index(self) -> pd.Index:
        return self.values.index

    @property
    def periods(self) -> Int[np.ndarray, " periods"]:
        return self.first + np.arange(len(self.values))

    def part(self, rows: slice = slice(0, None), columns: slice = slice(None)) -> "RegimeSample":
        values, covariates = self.values.iloc[rows, columns], self.covariates.iloc[rows]
        return dataclasses.replace(self, first=self.first + rows.start, values=values, covariates=covariates)

    def ahead(self, horizon: int) -> pd.Index:
        return self.timeline.labels(self.periods[-1] + 1 + np.arange(horizon))


def by_period(values: Any, what: str) -> pd.DataFrame:
    """A column for each series, indexed by period if the periods are given. `what` names a nameless series."""
    if not is_frame(values):
        if np.ndim(values) not in (1, 2):
            raise InputError(f"The {what} must be a Series or DataFrame, or an array of one or two axes.")
        return pd.DataFrame(np.asarray(values), columns=[what] if np.ndim(values) == 1 else None)
    if is_series(values):
        series = as_series(values)
        return _unstacked(series.to_frame(what if series.name is None else series.name))
    frame = as_frame(values)
    # Frames of polars and Arrow have no index, so a column of dates stands for one.
    dated = ["period"] if "period" in frame else [name for name, cells in frame.items() if is_dated(cells)]
    return frame.set_index(dated[0]) if len(dated) == 1 else _unstacked(frame)


def is_one_series(values: Any) -> bool:
    if not is_frame(values):
        return np.ndim(values) == 1
    return is_series(values) and not isinstance(getattr(values, "index", None), pd.MultiIndex)


def _unstacked(frame: pd.DataFrame) -> pd.DataFrame:
    """One column that is indexed by series and period, as a column for each series."""
    index = frame.index
    if (
        not isinstance(index, pd.MultiIndex)
        or index.nlevels != 2
        or frame.shape[1] != 1
        or index.has_duplicates
    ):
        return frame
    is_time = [level.name == "period" or is_dated(level) for level in index.levels]
    return frame.iloc[:, 0].unstack(is_time.index(False)) if sum(is_time) == 1 else frame


def index_periods(
    index: pd.Index, frequency: Frequency | None = None
) -> tuple[Timeline, Int[np.ndarray, " rows"]]:
    """The periods that an index names. Whole numbers that are not years are plain counters."""
    if len(index) == 0:
        raise InputError("The series is empty.")
    if isinstance(index, pd.MultiIndex):
        raise InputError("Index the series by period alone, with a column for each series.")
    labels = pd.Series(index, name=index.name or "index")
    try:
        timeline, periods = parse_periods(labels, frequency)
    except InputError as error:
        if not pd.api.types.is_integer_dtype(index) or np.ptp(index) > _MOST_ROWS_PER_VALUE * len(index):
            raise InputError(
                f"The index must hold years, quarters, months or a count of periods. If the rows are evenly "
                f"spaced in some other way, use reset_index(drop=True). {error}"
            ) from error
        timeline, periods = COUNTERS, index.to_numpy(np.int64)
    refuse_cells(
        labels, pd.Index(periods).duplicated(), "appears twice", "A series has one row for each period."
    )
    return timeline, periods


def _numbers(frame: pd.DataFrame) -> Float[np.ndarray, "rows columns"]:
    if frame.shape[1] == 0:
        raise InputError("The table has no columns.")
    numbers = table_numbers(frame)
    for place in np.flatnonzero(np.isinf(numbers).any(0)):
        refuse_cells(frame.iloc[:, place], np.isinf(numbers[:, place]), "is not finite", "Use NaN for a gap.")
    return numbers


def series_sample(series: Any, covariates: Any = None) -> RegimeSample:
    """Rows are sorted, and a period that the index skips becomes a missing value."""
    frame = by_period(series, "series")
    timeline, periods = index_periods(frame.index)
    span = np.arange(periods.min(), periods.max() + 1)
    values = pd.DataFrame(_numbers(frame), index=periods, columns=frame.columns).reindex(span)
    values.index = frame.index if np.array_equal(periods, span) else timeline.labels(span)
    if values.index.name is None:
        values = values.rename_axis("period")
    return RegimeSample(
        timeline, int(span[0]), values, _covariates(covariates, timeline, periods, values.index)
    )


def counts_sample(
    table: Frame,
    period: str,
    group: str | None,
    obligors: str,
    defaults: str,
    frequency: Frequency | None,
    covariates: Any,
) -> RegimeSample:
    """A class has no obligors in a period that the table skips, or for which a count is empty."""
    if not is_frame(table) or len(frame := long_or_wide(table, group, period)) == 0:
        raise InputError("The counts must be a DataFrame, with a row for each period and class.")
    labels = column(frame, period, "period column")
    timeline, periods = parse_periods(labels, frequency)
    names = pd.Series("all", frame.index) if group is None else column(frame, group, "group column")
    refuse_cells(names, names.isna().to_numpy(), "names no class")
    codes, classes = pd.factorize(names.astype(str))
    repeated = pd.MultiIndex.from_arrays([periods, codes]).duplicated()
    remedy = "Set group to the column of classes." if group is None else "Keep one row for each class."
    refuse_cells(labels, repeated, "appears twice", remedy)
    at_risk, failed = _counts(frame, obligors, "obligors"), _counts(frame, defaults, "defaults")
    refuse_cells(column(frame, defaults), failed > at_risk, f"is more than the {obligors!r} of that row")

    span = np.arange(periods.min(), periods.max() + 1)
    tables = np.zeros((2, len(span), len(classes)))
    tables[:, periods - span[0], codes] = np.where(np.isnan(failed + at_risk), 0.0, [failed, at_risk])
    index = timeline.labels(span)
    values, exposed = (pd.DataFrame(table, index=index, columns=list(classes)) for table in tables)
    if len(empty := exposed.columns[exposed.sum() == 0]):
        raise InputError(f"There are no obligors in {listing(empty)}. Remove those rows.")
    return RegimeSample(
        timeline, int(span[0]), values, _covariates(covariates, timeline, span, index), exposed
    )


def _counts(frame: pd.DataFrame, name: str, role: str) -> Float[np.ndarray, " rows"]:
    cells = column(frame, name, f"column of {role}")
    counts = parse_numbers(cells)
    bad = ~np.isnan(counts) & (np.isinf(counts) | (counts < 0) | (counts != np.round(counts)))
    refuse_cells(cells, bad, "is not a count", f"Give the number of {role}, not a rate.")
    return counts


def _covariates(
    covariates: Any, timeline: Timeline, periods: Int[np.ndarray, " rows"], index: pd.Index
) -> pd.DataFrame:
    if covariates is None:
        return pd.DataFrame(index=index)
    values = covariates_on(covariates, timeline, periods, "covariates", TIMING)
    for name, cells in values.items():
        if cells.isna().any():
            when = timeline.name(cells.isna().idxmax())
            raise InputError(f"The covariate {name!r} has no value for {when}. {TIMING}")
    return values.set_axis(index)


def covariates_on(
    table: Any, timeline: Timeline, periods: Int[np.ndarray, " rows"], what: str, remedy: str
) -> pd.DataFrame:
    """A table over the span of `periods`. Labelled rows are matched by period, and others row for row."""
    frame = by_period(table, "x")
    unlabelled = frame.index.equals(pd.RangeIndex(len(frame)))
    if unlabelled and len(frame) != len(periods):
        rows = f"{counted(len(frame), 'row')} for {counted(len(periods), 'period')}"
        raise InputError(f"The {what} have {rows}. {remedy}")
    own = periods if unlabelled else periods_on(timeline, frame.index, what)
    values = pd.DataFrame(_numbers(frame), index=own, columns=frame.columns.astype(str))
    return values.reindex(np.arange(periods.min(), periods.max() + 1))


def periods_on(timeline: Timeline, index: pd.Index, what: str) -> Int[np.ndarray, " rows"]:
    """The periods that an index names, which must be of the same kind as the timeline's."""
    # Every third month is still a month here, where the series says how long a period is.
    is_alike = index.nlevels == 1 and spelled_frequency(pd.Series(index)) == timeline.frequency
    own, periods = index_periods(index, timeline.frequency if is_alike else None)
    if not timeline.dated and pd.api.types.is_integer_dtype(index):
        return index.to_numpy(np.int64)
    if own != timeline:
        theirs, ours = (f"{line.frequency}s" if line.dated else "plain numbers" for line in (own, timeline))
        raise InputError(
            f"The {what} are indexed by {theirs}, but the series by {ours}. Use the same periods."
        )
    return periods


def future_covariates(
    sample: RegimeSample, covariates: Any, horizon: int
) -> Float[np.ndarray, "moves covariates"]:
    """The rows that drive the moves out of each forecast period but the last. By default the last known."""
    names = list(sample.covariates.columns)
    if covariates is None:
        return np.repeat(sample.covariates.to_numpy(float)[-1:], horizon - 1, axis=0)
    if not names:
        raise InputError("This fit has constant transitions, so it takes no covariates.")
    frame = by_period(covariates, names[0])
    if is_frame(covariates) and not is_series(covariates):
        frame = pd.concat([column(frame.rename(columns=str), name, "covariate") for name in names], axis=1)
    if isinstance(frame.index, pd.PeriodIndex | pd.DatetimeIndex) and horizon > 1:
        frame = frame.set_axis(periods_on(sample.timeline, frame.index, "covariates"))
        frame = frame.reindex(sample.periods[-1] + np.arange(1, horizon))
    rows = _numbers(frame)
    if len(rows) not in (horizon - 1, horizon) or rows.shape[1] != len(names) or np.isnan(rows).any():
        raise InputError(
            f"Give {listing(names)} for each forecast period. A row drives the move out of its period, so the "
            f"last of the {horizon} is not used and may be left out."
        )
    return rows[: horizon - 1]
