"""Judging the predicted distribution of each period's default count (Duan, sections 2.2 and 4.2)."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Float
from scipy import special

from jaxcredit._core._drawing import Figure, figure_of
from jaxcredit._core._errors import InputError, require_count
from jaxcredit._core._precision import in_float64
from jaxcredit._core._text import Table, html_of, numbers_of
from jaxcredit.data._panels._events import EVENT_CODES
from jaxcredit.data._panels._panel import Panel, require_panel
from jaxcredit.diagnostics._portfolios import Mixtures, Portfolios, portfolios_of
from jaxcredit.intensity import Fit, RollingFit
from jaxcredit.intensity._rows import room
from jaxcredit.intensity._simulate import one_row_each

_TERCILES = ("bottom third", "middle third", "top third")


@dataclass(frozen=True, eq=False, repr=False)
class CountForecast:
    """A model's distribution of the number of defaults in each period, beside the number observed.

    Attributes:
        observed: the number of defaults in each period that is forecast.
    """

    observed: pd.Series
    _portfolios: Portfolios | Mixtures
    _log_pmf: Float[np.ndarray, "periods counts"]

    @property
    def pmf(self) -> pd.DataFrame:
        """The probabilities, with a row for each period and a column for each count. Under 1e-12 lies beyond."""
        return pd.DataFrame(np.exp(self._log_pmf), index=self.observed.index).rename_axis(columns="defaults")

    @property
    def log_score(self) -> pd.Series:
        """The log of the probability given to each period's count."""
        scores = self._log_pmf[np.arange(len(self.observed)), self.observed.to_numpy()]
        return pd.Series(scores, index=self.observed.index, name="log_score")

    def signature(self, by: pd.Series | None = None) -> pd.DataFrame:
        """Compare how often each count occurred with how often it was predicted to.

        Args:
            by: a value for each period. The table then has a part for each tercile of it.

        Returns:
            For each count, the share of periods that had it (`observed`) and its mean probability (`predicted`).
        """
        predicted = self.pmf
        seen = pd.DataFrame(
            self.observed.to_numpy()[:, None] == predicted.columns.to_numpy(),
            predicted.index,
            predicted.columns,
        )
        if by is None:
            return pd.DataFrame({"observed": seen.mean(), "predicted": predicted.mean()})
        values = by.reindex(predicted.index)
        if values.isna().any() or len(values) < 3:
            raise InputError(
                "Terciles need three periods or more, and a value of `by` for each period forecast."
            )
        tercile = pd.qcut(values.rank(method="first"), 3, labels=_TERCILES).rename("tercile")
        parts = {"observed": seen, "predicted": predicted}
        return pd.DataFrame({name: part.groupby(tercile).mean().stack() for name, part in parts.items()})

    def plot(self, by: pd.Series | None = None) -> Figure:
        """Draw the `signature`: how often each count occurred, and how often it was predicted to.

        Args:
            by: a value for each period, such as a macro series. Each of its terciles then gets a panel too.

        Returns:
            A matplotlib figure.
        """
        return figure_of(self, by)

    def _repr_html_(self) -> str:
        pmf = self.pmf
        columns = {
            "observed": self.observed,
            "expected": pmf @ pmf.columns.to_numpy(),
            "log_score": self.log_score,
        }
        return html_of(repr(self), Table(pd.DataFrame(columns), max_rows=10))

    def __repr__(self) -> str:
        return f"CountForecast({len(self.observed)} periods, log score {self.log_score.sum():,.2f})"


@in_float64
def count_forecast(fit: Fit | RollingFit, panel: Panel) -> CountForecast:
    """The exact distribution of the number of defaults, in every period that a fit predicts.

    Args:
        fit: the result of `fit` or `fit_rolling`, for any model. A rolling fit is out of sample.
        panel: the obligors at risk, and what happened. Sampling weights are refused.

    Returns:
        Each period's distribution, beside the count observed.

    Examples:
        >>> panel = jc.Panel.from_counts(pd.DataFrame({"period": [2001, 2002], "obligors": 2, "defaults": 1}))
        >>> counts = jc.diagnostics.count_forecast(jc.fit(jc.Intensity(), panel), panel)
        >>> counts.pmf.loc[2001, :2].round(3).tolist()  # two obligors, each with a PD of a half
        [0.25, 0.5, 0.25]
    """
    if not isinstance(fit, Fit | RollingFit):
        raise InputError(f"Expected the result of fit or fit_rolling, not a {type(fit).__name__}.")
    require_panel(panel)
    applied = fit._applied_to(one_row_each(panel, "A count forecast"))
    view = applied.panel.view
    counts = np.bincount(view.position, view.event == EVENT_CODES[fit.model.event]).astype(int)
    periods, portfolios = portfolios_of(applied, counts)
    counts = counts[periods - view.period[0]]
    observed = pd.Series(counts, index=view.timeline.labels(periods), name="observed")
    most = room(max(portfolios.enough_counts(), counts.max(), 32))
    return CountForecast(observed, portfolios, portfolios.log_pmf(most))


def kullback_leibler(base: CountForecast, other: CountForecast) -> pd.Series:
    """How far one forecast of counts lies from another (Duan's eq. 24).

    Args:
        base: a result of `count_forecast`, with the probabilities p.
        other: another, with the probabilities q.

    Returns:
        Σ p·log(p / q), in each period that both forecast. It is 0 where they agree.
    """
    periods = base.observed.index.intersection(other.observed.index)
    if periods.empty:
        raise InputError("The two forecasts have no period in common.")
    counts = base._log_pmf.shape[1]
    wide = other._log_pmf if other._log_pmf.shape[1] >= counts else other._portfolios.log_pmf(counts - 1)
    log_p = base._log_pmf[base.observed.index.get_indexer(periods)]
    log_q = wide[other.observed.index.get_indexer(periods), :counts]
    held = log_p > -600
    terms = np.exp(log_p) * (np.where(held, log_p, 0.0) - np.where(held, log_q, 0.0))
    return pd.Series(np.maximum(terms.sum(1), 0.0), index=periods, name="kullback_leibler")


@dataclass(frozen=True, eq=False)
class CountCalibration:
    """Tests of a forecast of counts, from `count_calibration`.

    Attributes:
        statistic: the Kolmogorov-Smirnov distance of the `transforms` from the uniform distribution.
        p_value: that of the distance. A small one speaks against the forecast.
        dispersion: the mean square of their normal quantiles. Above 1, counts vary more than forecast.
        dispersion_p_value: its one-sided p-value, from the χ² distribution.
        transforms: each period's count as a quantile of its forecast. If that is right, they are independent and
            uniform.
    """

    statistic: float
    p_value: float
    dispersion: float
    dispersion_p_value: float
    transforms: pd.Series = field(repr=False)

    def plot(self) -> Figure:
        """Draw the histogram of the `transforms`, which is level if the distribution is right.

        Returns:
            A matplotlib figure.
        """
        return figure_of(self)

    def _repr_html_(self) -> str:
        figures = numbers_of(self, "statistic", "p_value", "dispersion", "dispersion_p_value")
        return html_of("Calibration of a count distribution", figures)


def count_calibration(forecast: CountForecast, *, seed: int) -> CountCalibration:
    """Test a forecast of counts by the randomised probability-integral transform.

    Each period's count n becomes P(N < n) + U·P(N = n), for a uniform U. The test holds for any model, clustered or
    not. The p-values are meant for out-of-sample forecasts.

    Args:
        forecast: the result of `count_forecast`.
        seed: for the uniform numbers.

    Returns:
        The transforms, with tests of their uniformity and their dispersion.
    """
    require_count("seed", seed, least=0)
    pmf = np.exp(forecast._log_pmf)
    observed = forecast.observed.to_numpy()[:, None]
    share = np.random.default_rng(seed).random((len(pmf), 1))
    counted_below = np.clip(observed + share - np.arange(pmf.shape[1]), 0, 1)
    below = (pmf * counted_below).sum(1)
    above = (pmf * (1 - counted_below)).sum(1)
    # The square is the same from either tail. The smaller one is used, since a probability near 1 loses digits.
    squares = special.ndtri(np.clip(np.minimum(below, above), 1e-300, 1)) ** 2
    distance: Any = scipy.stats.kstest(below, "uniform")
    return CountCalibration(
        float(distance.statistic),
        float(distance.pvalue),
        float(squares.mean()),
        float(special.chdtrc(len(squares), squares.sum())),
        pd.Series(below, index=forecast.observed.index, name="transform"),
    )
