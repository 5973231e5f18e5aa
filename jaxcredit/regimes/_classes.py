"""Each rating class's AR(1) in each regime, with the regimes taken as known: eqs. 9 to 11 of the paper."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcredit._core._errors import InputError
from jaxcredit._core._precision import in_float64
from jaxcredit._core._text import Summary, Table
from jaxcredit.data._panels._timeline import Timeline
from jaxcredit.data._reading._tables import Frame, is_frame
from jaxcredit.optim._results import BatchResult
from jaxcredit.optim._status import Status
from jaxcredit.regimes._fit import RegimeFit
from jaxcredit.regimes._sample import by_period, periods_on, series_sample

# An AR(1) has three parameters, and needs one more observation than that.
_LEAST_PERIODS = 4
_NAMES = ["beta", "theta", "v"]


@dataclass(frozen=True, eq=False, repr=False)
class ClassFit(BatchResult):
    """The result of `fit_classes`, with a row for each class and regime. A pair without an estimate is NaN.

    Attributes:
        params: the columns `beta`, `theta` and `v` of the AR(1).
        std_errors: those of `params`, which take the regimes as known.
        log_likelihood: each pair's, at the estimates.
        n_periods: how many observations each pair has.
    """

    params: pd.DataFrame
    std_errors: pd.DataFrame
    log_likelihood: pd.Series
    n_periods: pd.Series
    _status: pd.Series

    @property
    def status(self) -> pd.Series:
        """Each pair's `Status`."""
        return pd.Series(list(map(Status, self._status)), self._status.index, name="status", dtype=object)

    def summary(self) -> str:
        """Describe each pair's estimates, with their standard errors in brackets.

        Returns:
            Text, which a notebook shows as HTML.
        """
        table = self.params.map("{:.4g}".format) + self.std_errors.map(" ({:.2g})".format)
        title = "AR(1) by class and regime, with standard errors that take the regimes as known"
        return Summary(title, "", Table(table.assign(periods=self.n_periods)), "", self.message)


def regime_of(regimes: Any, timeline: Timeline, periods: Int[np.ndarray, " periods"]) -> pd.Categorical:
    """The regime of each period, from a fit or from labels indexed by period. It is missing where unknown."""
    labels = regimes.classified if isinstance(regimes, RegimeFit) else regimes
    if not is_frame(labels) or (table := by_period(labels, "regime")).shape[1] != 1:
        raise InputError("regimes must be a regime fit, or a Series with the regime of each period.")
    labels = table.iloc[:, 0]
    known = labels.astype("category").set_axis(periods_on(timeline, labels.index, "regimes")).reindex(periods)
    if known.isna().all():
        raise InputError("The regimes and the series have no period in common.")
    return pd.Categorical(known)


@in_float64
def fit_classes(series: Any, regimes: RegimeFit | Frame) -> ClassFit:
    """Estimate the AR(1) of each class in each regime, taking the regimes as known.

    Args:
        series: a column for each class, such as its mean intensity.
        regimes: a fit, whose `classified` regimes are used, or each period's regime.

    Returns:
        Each pair's β, θ and v, with their standard errors.
    """
    sample = series_sample(series)
    labels = regime_of(regimes, sample.timeline, sample.periods)[1:]
    values = sample.values.to_numpy()
    rows = [
        _autoregression(values[:-1, place][labels == regime], values[1:, place][labels == regime])
        for place in range(values.shape[1])
        for regime in labels.categories
    ]
    index = pd.MultiIndex.from_product([sample.values.columns, labels.categories], names=["class", "regime"])
    params, errors, log_likelihood, count, status = zip(*rows, strict=True)
    result = ClassFit(
        pd.DataFrame(list(params), index, _NAMES),
        pd.DataFrame(list(errors), index, _NAMES),
        pd.Series(log_likelihood, index, name="log_likelihood"),
        pd.Series(count, index, name="n_periods"),
        pd.Series([cause.value for cause in status], index),
    )
    return result._warned()


def _autoregression(
    previous: Float[np.ndarray, " periods"], values: Float[np.ndarray, " periods"]
) -> tuple[list[Any], list[Any], float, int, Status]:
    """Maximum likelihood is least squares here. θ's standard error is by the delta method."""
    seen = ~np.isnan(previous + values)
    previous = previous[seen]
    values = values[seen]
    count = int(seen.sum())
    unknown = [np.nan] * 3
    if count < _LEAST_PERIODS:
        return unknown, unknown, np.nan, count, Status.SHORT_SERIES
    centre = previous.mean()
    spread = previous.std()
    noise = 1e-13 * np.abs(values).mean()
    beta = np.mean((previous - centre) * (values - values.mean())) / spread**2 if spread > noise else np.nan
    v = np.std(values - beta * previous)
    if not v > noise:
        return unknown, unknown, np.nan, count, Status.NO_VARIATION
    theta = centre + (values.mean() - centre) / (1 - beta)
    error = v / np.sqrt(count)
    errors = [
        error / spread,
        error * np.hypot(1, (theta - centre) / spread) / abs(1 - beta),
        error / np.sqrt(2),
    ]
    return [beta, theta, v], errors, -count * (np.log(np.sqrt(2 * np.pi) * v) + 0.5), count, Status.CONVERGED
