"""A model's covariates summarised period by period, and the standard units of each window.

Rows are stored as deviations from their period's mean, and every window standardises with its own
moments. So no number that a window uses depends on a later period.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcredit._core._errors import InputError
from jaxcredit._core._windows import Windows
from jaxcredit.data._panels._encoding import Terms, coefficient_names, encode
from jaxcredit.data._panels._panel import Panel

# A column with less than this share of its variance left, after the columns before it, is collinear.
_COLLINEAR = 1e-11


@dataclass(frozen=True, eq=False)
class Design:
    """Columns without the intercept. Only the `varying` ones differ between the rows of a period."""

    columns: list[Float[np.ndarray, " rows"]]
    varying: Int[np.ndarray, " varying"]
    counts: Int[np.ndarray, " periods"]
    means: Float[np.ndarray, "periods columns"]
    scatter: Float[np.ndarray, "periods varying varying"]

    @classmethod
    def build(cls, terms: Terms, panel: Panel) -> "Design":
        columns, bounds = encode(terms, panel), panel.view.bounds
        counts = np.diff(bounds)
        filled = np.flatnonzero(counts)
        means = np.zeros((len(counts), len(columns)))
        varying = []
        for index, values in enumerate(columns):
            means[filled, index] = values[bounds[filled]]
            if varies_within(values, bounds):
                varying.append(index)
        scatter = np.zeros((len(counts), len(varying), len(varying)))
        with np.errstate(over="ignore", invalid="ignore"):
            for period in filled if varying else ():
                # Measuring from the first row leaves a constant column with exactly no spread.
                block = np.stack([columns[index][bounds[period] : bounds[period + 1]] for index in varying])
                block -= means[period, varying, None]
                shift = block.mean(1)
                block -= shift[:, None]
                means[period, varying] += shift
                scatter[period] = block @ block.T
            size = np.abs(means).max(0)
            size[varying] += np.sqrt(np.diagonal(scatter, axis1=1, axis2=2).max(0))
        if not (size < 1e150).all():
            name = coefficient_names(terms)[1 + np.argmin(size < 1e150)]
            raise InputError(
                f"The covariate {name!r} has values too large to square. Is one a code for missing?"
            )
        return cls(columns, np.array(varying, int), counts, means, scatter)

    def at(self, rows: Int[np.ndarray, " rows"]) -> Float[np.ndarray, "rows columns"]:
        return np.array([values[rows] for values in self.columns]).reshape(len(self.columns), len(rows)).T


def varies_within(values: Float[np.ndarray, " rows"], bounds: Int[np.ndarray, " runs+1"]) -> bool:
    """Whether the values change anywhere but at the bounds."""
    changes = values[1:] != values[:-1]
    changes[bounds[(bounds > 0) & (bounds < len(values))] - 1] = False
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
    spread = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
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


def risk_slopes(
    design: Design, units: Units, windows: Windows, params: Float[np.ndarray, "windows columns+1"]
) -> Float[np.ndarray, "periods varying"]:
    """Slopes that rank each period's rows, from the first window that holds the period."""
    slopes = (params[:, 1:] / units.scale)[:, design.varying]
    first = np.searchsorted(windows.stop, np.arange(windows.n_periods), side="right")
    return slopes[np.minimum(first, len(windows) - 1)]


def first_guess(
    design: Design, units: Units, windows: Windows, panel: Panel, events: Int[np.ndarray, " events"]
) -> Float[np.ndarray, "windows columns+1"]:
    """Standard coefficients of the log rate over its mean. They are exact for normal covariates and rare events."""
    periods = panel.view.period[events] - panel.view.period[0]
    sums = np.zeros_like(design.means)
    np.add.at(sums, periods, design.at(events))
    counts = windows.total(np.bincount(periods, minlength=windows.n_periods))[:, None]
    free = units.free[:, 1:] & (counts > 0)
    gap = free * (windows.total(sums) / np.maximum(counts, 1) - units.centre) / units.scale
    correlation = units.correlation * (free[:, :, None] & free[:, None, :]) + 1e-3 * np.eye(free.shape[1])
    slopes = np.linalg.solve(correlation, gap[..., None])[..., 0]
    return np.column_stack([-(slopes * gap).sum(1) / 2, slopes])


def mean_rate(
    panel: Panel, windows: Windows, events: Int[np.ndarray, " windows"]
) -> Float[np.ndarray, " windows"]:
    """Events per year at risk, kept positive so that even an empty window has a start."""
    rows = panel.view.bounds[windows.stop] - panel.view.bounds[windows.start]
    return np.maximum(events, 1) / (np.maximum(rows, 1) * panel.period_length)
