"""Rows that count more or less than once."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcredit.data._reading._columns import refuse_cells
from jaxcredit.data._reading._numbers import parse_numbers

Values = Float[np.ndarray, " rows"]


def parse_weights(cells: pd.Series) -> Values:
    weights = parse_numbers(cells)
    remedy = "Every row needs a finite number of at least 0."
    refuse_cells(cells, ~np.isfinite(weights) | (weights < 0), "is not a weight", remedy)
    return weights


def period_means(values: Values, period: Int[np.ndarray, " rows"], weights: Values | None) -> Values:
    """For each row, the mean of its period's values. Missing values are passed over."""
    if weights is None:
        return pd.Series(values).groupby(period).transform("mean").to_numpy()
    place = period - period[0]
    known = ~np.isnan(values)
    totals = np.bincount(place, np.where(known, weights * values, 0.0))
    masses = np.bincount(place, np.where(known, weights, 0.0))
    return (totals / np.where(masses > 0, masses, np.nan))[place]


def period_quantiles(
    values: Values, period: Int[np.ndarray, " rows"], weights: Values | None, level: float
) -> Values:
    """For each row, a quantile of its period's values. The rows are sorted by period."""
    if weights is None:
        return pd.Series(values).groupby(period).transform("quantile", level).to_numpy()
    quantiles = np.empty(len(values))
    for rows in np.split(np.arange(len(values)), np.flatnonzero(np.diff(period)) + 1):
        quantiles[rows] = _quantile(values[rows], weights[rows], level)
    return quantiles


def _quantile(values: Values, weights: Values, level: float) -> float:
    """With whole weights, this is the usual quantile of the values repeated that often."""
    used = np.flatnonzero(~np.isnan(values) & (weights > 0))
    if not len(used):
        return np.nan
    used = used[np.argsort(values[used])]
    copies = weights[used] / min(1.0, weights[used].min())
    last_rank = np.cumsum(copies) - 1
    ranks = np.column_stack([last_rank - (copies - 1), last_rank]).ravel()
    return float(np.interp(level * last_rank[-1], ranks, np.repeat(values[used], 2)))
