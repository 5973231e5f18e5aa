"""A model's covariates summarised period by period, and the standard units of each window.

Rows are stored as deviations from their period's mean, and every window standardises with its own
moments. So no number that a window uses depends on a later period.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxcredit._core._errors import InputError
from jaxcredit._core._windows import Windows
from jaxcredit.data._panels._encoding import encode
from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._panels._terms import Terms, coefficient_names
from jaxcredit.intensity._engine._links import Link, predictor_of

# A column with less than this share of its variance left, after the columns before it, is collinear.
_COLLINEAR = 1e-11


@dataclass(frozen=True, eq=False)
class Design:
    """Columns without the intercept. Only the `varying` ones differ between the rows of a period.

    Attributes:
        offset: what is added to each row's predictor, if anything.
        counts: the total weight of each period's rows. The `means` and `scatter` are weighted too.
        offset_levels: the log of each period's total of weight·exp(offset), if there is an offset.
    """

    columns: list[Float[np.ndarray, " rows"]]
    offset: Float[np.ndarray, " rows"] | None
    varying: Int[np.ndarray, " varying"]
    counts: Float[np.ndarray, " periods"]
    means: Float[np.ndarray, "periods columns"]
    scatter: Float[np.ndarray, "periods varying varying"]
    offset_levels: Float[np.ndarray, " periods"] | None

    @classmethod
    def build(cls, terms: Terms, panel: Panel, offset: str | None = None) -> "Design":
        """`offset` names a column of the panel."""
        columns, bounds, weight = encode(terms, panel), panel.view.bounds, panel.view.weight
        counts = period_totals(panel, weight)
        filled = np.flatnonzero(counts)
        varying = [index for index, values in enumerate(columns) if varies_within(values, bounds)]
        # Measuring from a row of the period leaves a constant column with exactly no spread.
        origins = bounds[filled]
        if weight is not None:
            counted = np.flatnonzero(weight)
            origins = counted[np.searchsorted(counted, origins)]
        means = np.zeros((len(counts), len(columns)))
        for index, values in enumerate(columns):
            means[filled, index] = values[origins]
        scatter = np.zeros((len(counts), len(varying), len(varying)))
        with np.errstate(over="ignore", invalid="ignore"):
            for period in filled.tolist() if varying else ():
                rows = slice(bounds[period], bounds[period + 1])
                own = [columns[index][rows] for index in varying]
                means[period, varying], scatter[period] = _moments(
                    own, means[period, varying], None if weight is None else weight[rows]
                )
            size = np.abs(means).max(0)
            size[varying] += np.sqrt(np.abs(np.diagonal(scatter, axis1=1, axis2=2)).max(0))
        if not (size < 1e150).all():
            name = coefficient_names(terms)[1 + np.argmin(size < 1e150)]
            raise InputError(
                f"The covariate {name!r} has values too large to square. Is one a code for missing?"
            )
        offsets = None if offset is None else panel.view.numbers(offset)
        levels = None if offsets is None else _log_totals(offsets, panel, counts)
        return cls(columns, offsets, np.array(varying, int), counts, means, scatter, levels)

    def at(self, rows: Int[np.ndarray, " rows"]) -> Float[np.ndarray, "rows columns"]:
        return np.array([values[rows] for values in self.columns]).reshape(len(self.columns), len(rows)).T


def _moments(
    columns: list[Float[np.ndarray, " rows"]],
    origin: Float[np.ndarray, " columns"],
    weight: np.ndarray | None,
) -> tuple[Float[np.ndarray, " columns"], Float[np.ndarray, "columns columns"]]:
    """The columns' weighted means and their scatter around them, from deviations from an origin among the rows."""
    block = np.empty((1 + len(columns), len(columns[0])))
    block[0] = 1.0
    total = block.shape[1] if weight is None else weight.sum()
    means, scatter = origin, np.zeros((len(columns), len(columns)))
    for _ in range(2):
        for place, values in enumerate(columns):
            np.subtract(values, means[place], out=block[1 + place])
        sums = (block[1:] if weight is None else block[1:] * weight) @ block.T
        shift = sums[:, 0] / total
        means = means + shift
        scatter = sums[:, 1:] - np.outer(shift, sums[:, 0])
        # Otherwise the origin was an outlier, and the subtraction lost digits.
        if (100 * np.diagonal(scatter) >= total * shift**2).all():
            break
    return means, scatter


def row_weights(panel: Panel, rows: Int[np.ndarray, "*chosen"]) -> Float[np.ndarray, "*chosen"]:
    return np.ones(rows.shape) if panel.view.weight is None else panel.view.weight[rows]


def period_totals(panel: Panel, values: Shaped[np.ndarray, " rows"] | None) -> Float[np.ndarray, " periods"]:
    """Each period's sum of the values, or without any, its number of rows."""
    bounds = panel.view.bounds
    totals = np.diff(bounds).astype(float)
    if values is not None:
        filled = np.flatnonzero(totals)
        totals[filled] = np.add.reduceat(values, bounds[filled], dtype=float)
    return totals


def _log_totals(
    offset: Float[np.ndarray, " rows"], panel: Panel, counts: Float[np.ndarray, " periods"]
) -> Float[np.ndarray, " periods"]:
    bounds, weight = panel.view.bounds, panel.view.weight
    levels = np.full(len(counts), -np.inf)
    for period in np.flatnonzero(counts):
        rows = slice(bounds[period], bounds[period + 1])
        own = offset[rows] if weight is None else np.where(weight[rows] > 0, offset[rows], -np.inf)
        rates = np.exp(own - own.max())
        levels[period] = own.max() + np.log(rates.sum() if weight is None else rates @ weight[rows])
    return levels


def varies_within(values: Float[np.ndarray, " rows"], bounds: Int[np.ndarray, " runs+1"]) -> bool:
    """Whether the values change anywhere but at the bounds."""
    filled = np.flatnonzero(np.diff(bounds))
    # Most columns that vary show it at the ends of some run, which saves reading them.
    if (values[bounds[filled]] != values[bounds[filled + 1] - 1]).any():
        return True
    changes = values[1:] != values[:-1]
    changes[bounds[filled[1:]] - 1] = False
    return bool(changes.any())


class Units(NamedTuple):
    """Each window's centre and scale, in which the coefficients are of order one."""

    centre: Float[np.ndarray, "windows columns"]
    scale: Float[np.ndarray, "windows columns"]
    correlation: Float[np.ndarray, "windows columns columns"]
    free: Bool[np.ndarray, "windows columns+1"]

    def standardise(
        self, values: Float[np.ndarray, "windows rows columns"]
    ) -> Float[np.ndarray, "windows rows columns+1"]:
        """Rows of a design matrix, intercept first, in these units."""
        standard = (values - self.centre[:, None]) / self.scale[:, None]
        return np.concatenate([np.ones((*standard.shape[:2], 1)), standard], axis=2)

    @property
    def to_original(self) -> Float[np.ndarray, "windows columns+1 columns+1"]:
        """The linear map from standard coefficients to those of the user's columns."""
        windows, columns = self.scale.shape
        jacobian = np.tile(np.eye(columns + 1), (windows, 1, 1))
        jacobian[:, 0, 1:] = -self.centre
        jacobian[:, :, 1:] /= self.scale[:, None, :]
        return jacobian


def window_units(design: Design, windows: Windows, *, penalised: bool = False) -> Units:
    """Moments over each window's rows. A column that the window cannot identify is not `free`."""
    size = len(design.columns)
    centre, covariance = np.zeros((len(windows), size)), np.zeros((len(windows), size, size))
    within = np.ix_(design.varying, design.varying)
    for index, (start, stop) in enumerate(zip(windows.start, windows.stop, strict=True)):
        counts, means = design.counts[start:stop], design.means[start:stop]
        if rows := counts.sum():
            first = means[np.argmax(counts > 0)]
            centre[index] = first + counts @ (means - first) / rows
            between = means - centre[index]
            covariance[index] = between.T * counts @ between / rows
            covariance[index][within] += design.scatter[start:stop].sum(0) / rows
    spread = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0.0))
    varies = spread > 1e-13 * np.abs(centre)
    scale = np.where(varies, spread, 1.0)
    correlation = covariance / (scale[:, :, None] * scale[:, None, :])
    # A ridge penalty makes the estimate unique even among collinear columns.
    free = varies if penalised else _independent(correlation, varies)
    return Units(centre, scale, correlation, np.insert(free, 0, True, axis=1))


def _independent(
    correlation: Float[np.ndarray, "windows columns columns"], varies: Bool[np.ndarray, "windows columns"]
) -> Bool[np.ndarray, "windows columns"]:
    """Sweep the columns in order, keeping each one that adds something to those kept before it."""
    left, kept = correlation.copy(), varies.copy()
    for index in range(varies.shape[1]):
        pivot = left[:, index, index]
        kept[:, index] &= pivot > _COLLINEAR
        loading = left[:, index] * kept[:, index, None] / np.sqrt(np.maximum(pivot, _COLLINEAR))[:, None]
        left -= loading[:, :, None] * loading[:, None, :]
    return kept


def first_guess(
    design: Design, units: Units, windows: Windows, panel: Panel, events: Int[np.ndarray, " events"]
) -> Float[np.ndarray, "windows columns+1"]:
    """Standard coefficients of the log rate over its mean. They are exact for normal covariates and rare events."""
    periods = panel.view.period[events] - panel.view.period[0]
    sums = np.zeros_like(design.means)
    weight = row_weights(panel, events)
    np.add.at(sums, periods, weight[:, None] * design.at(events))
    counts = windows.total(np.bincount(periods, weight, windows.n_periods))[:, None]
    free = units.free[:, 1:] & (counts > 0)
    gap = free * (windows.total(sums) / np.where(counts > 0, counts, 1) - units.centre) / units.scale
    correlation = units.correlation * (free[:, :, None] & free[:, None, :]) + 1e-3 * np.eye(free.shape[1])
    slopes = np.linalg.solve(correlation, gap[..., None])[..., 0]
    return np.column_stack([-(slopes * gap).sum(1) / 2, slopes])


def mean_rate(
    design: Design, windows: Windows, events: Float[np.ndarray, " windows"], period_length: float
) -> Float[np.ndarray, " windows"]:
    """Events per year at risk, kept positive so that even an empty window has a start."""
    rows = windows.total(design.counts)
    return np.where(events > 0, events, 1) / (np.where(rows > 0, rows, 1) * period_length)


def flat_level(
    design: Design, windows: Windows, link: Link, rate: Float[np.ndarray, " windows"]
) -> Float[np.ndarray, " windows"]:
    """The intercept at which a model without slopes has about this mean rate."""
    level = predictor_of(link, rate)
    if design.offset_levels is None:
        return level
    totals = np.logaddexp.reduce(np.where(windows.covers, design.offset_levels, -np.inf), axis=1)
    rows = windows.total(design.counts)
    return level - np.where(rows > 0, totals - np.log(np.where(rows > 0, rows, 1)), 0.0)
