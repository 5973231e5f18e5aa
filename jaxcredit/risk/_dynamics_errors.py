"""How far the true dynamics may lie from the fitted ones.

Obligors share a period's shock, so it is the number of periods that limits what is known, not that of rows.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg

Columns = list[Float[np.ndarray, " rows"]]


class DynamicsErrors(NamedTuple):
    """The mean and covariance of the true parameters less their estimates.

    The parameters are each line's height at its `centre`, each line's slope, and the logs of the sizes of the
    common and of the group shocks.
    """

    centre: Float[np.ndarray, " covariates"]
    mean: Float[np.ndarray, " errors"]
    covariance: Float[np.ndarray, "errors errors"]


class _Line(NamedTuple):
    """One covariate's sums by period.

    Attributes:
        shock: the mean residual.
        by_height: how that moves the line's height.
        by_slope: how it moves the slope.
        within: what the residuals' spread about their mean adds to the slope.
        between: the share of the covariate's variance that lies between periods.
    """

    shock: Float[np.ndarray, " periods"]
    by_height: Float[np.ndarray, " periods"]
    by_slope: Float[np.ndarray, " periods"]
    within: Float[np.ndarray, " periods"]
    between: float
    centre: float


def errors_of_lines(
    lagged: Columns,
    residuals: Columns,
    weights: Columns,
    period: Int[np.ndarray, " rows"],
    group: Int[np.ndarray, " rows"],
    persistence: Float[np.ndarray, " covariates"],
) -> DynamicsErrors:
    lines = [_line(*columns, period) for columns in zip(lagged, residuals, weights, strict=True)]
    shock, by_height, by_slope, within, between, centre = map(np.array, zip(*lines, strict=True))
    periods, count = shock.shape[1], len(lines)
    freedom = periods - 2

    # Dividing by two less than the degrees of freedom gives the variance of Student's t.
    shocks = shock @ shock.T / max(freedom - 2, 1)
    loadings = np.vstack([by_height, by_slope])
    covariance = loadings @ loadings.T * np.tile(shocks, (2, 2))
    covariance[count:, count:] += within @ within.T
    group_freedom = len(np.unique(period * (group.max() + 1) + group)) - periods
    log_size_variances = np.diag([1 / (2 * freedom), 1 / (2 * max(group_freedom, 1))])

    # Least squares understates the persistence of one series by about (1 + 3·persistence) / periods (Kendall).
    bias = between * (1 + 3 * persistence) / max(periods - 3, 1)
    slopes = np.clip(persistence + bias, -1, 1) - persistence
    log_size = np.log(periods / freedom) / 2 + 1 / (2 * freedom)
    mean = np.concatenate([np.zeros(count), slopes, [log_size, 0.0]])
    return DynamicsErrors(centre, mean, linalg.block_diag(covariance, log_size_variances))


def _line(before: np.ndarray, residual: np.ndarray, weights: np.ndarray, period: np.ndarray) -> _Line:
    shares = weights / weights.sum()
    centre = shares @ before
    gaps = before - centre
    pull = shares * gaps / (shares @ gaps**2) if np.ptp(before) else 0 * gaps
    by_height = np.bincount(period, shares)
    by_slope = np.bincount(period, pull)
    shock = np.bincount(period, shares * residual) / by_height
    within = np.bincount(period, pull * (residual - shock[period]))
    between = by_slope @ (np.bincount(period, shares * gaps) / by_height)
    return _Line(shock, by_height, by_slope, within, float(between), centre)
