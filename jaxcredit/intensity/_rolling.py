"""The result of a rolling fit."""

import dataclasses
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcredit._core._errors import InputError, counted
from jaxcredit._core._precision import in_float64
from jaxcredit._core._text import Summary
from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._panels._periods import parse_period
from jaxcredit.intensity._engine._estimates import Covariance, Estimates
from jaxcredit.intensity._fit import COVARIANCE_NAMES, Fit, explain, predictions
from jaxcredit.intensity._model import DefaultModel
from jaxcredit.intensity._sample import Sample
from jaxcredit.intensity._wild_rows import watched_forecast
from jaxcredit.optim._covariance import standard_errors
from jaxcredit.optim._status import Status, statuses, usable
from jaxcredit.optim._tally import tally

T = TypeVar("T", Estimates, Sample)


@dataclass(frozen=True, eq=False, repr=False)
class RollingFit:
    """A model estimated at each past date. Rows are labelled by the period that they forecast.

    Attributes:
        model: the model that was rolled, without parameters. `at` gives one window's fit.
    """

    model: DefaultModel
    cov: Covariance
    window: int
    step: int
    expanding: bool
    _estimates: Estimates
    _sample: Sample

    @property
    def periods(self) -> pd.Index:
        return self._sample.timeline.labels(self._sample.stop)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates. Those of a failed window, and any that a window cannot identify, are NaN."""
        values = np.where(self._estimates.reported, self._estimates.params, np.nan)
        return pd.DataFrame(values, index=self.periods, columns=self.model.names)

    @property
    def std_errors(self) -> pd.DataFrame:
        return pd.DataFrame(
            standard_errors(self._estimates.covariance), index=self.periods, columns=self.model.names
        )

    @property
    def log_likelihood(self) -> pd.Series:
        return pd.Series(self._estimates.log_likelihood, index=self.periods, name="log_likelihood")

    @property
    def status(self) -> pd.Series:
        return pd.Series(statuses(self._estimates.status), index=self.periods, name="status", dtype=object)

    @property
    def converged(self) -> pd.Series:
        """Whether each window has estimates to use. `status` says whether some are missing."""
        return pd.Series(usable(self._estimates.status), index=self.periods, name="converged")

    @property
    def n_rows(self) -> pd.Series:
        return pd.Series(self._sample.rows, index=self.periods, name="n_rows")

    @property
    def n_events(self) -> pd.Series:
        return pd.Series(self._sample.events, index=self.periods, name="n_events")

    @property
    def baseline(self) -> pd.DataFrame:
        """Each window's baseline weights."""
        baseline = getattr(self.model, "baseline", None)
        if baseline is None:
            raise InputError("This model has no baseline.")
        return pd.DataFrame(self._estimates.baseline, index=self.periods, columns=baseline.names)

    @property
    def message(self) -> str:
        """Which windows did not fully converge, with the cause and the remedy."""
        estimates = self._estimates

        def cause(status: Status) -> str:
            return explain(status, self.model.names, estimates.blamed[estimates.status == status.code].max(0))

        names = self.periods.astype(str)
        return " ".join(tally(self.status.set_axis(names), "window", cause)) or "Every window converged."

    def at(self, period: object) -> Fit:
        """The fit that forecasts a period: the latest one made before it began."""
        (window,) = self._window_for(np.array([parse_period(period, self._sample.timeline)]))
        if window < 0:
            raise InputError(f"No window ends before {period}. The first forecast is for {self.periods[0]}.")
        estimates, sample = _one(self._estimates, window), _one(self._sample, window)
        return Fit(self.model._holding(estimates, 0), self.cov, estimates, sample)

    @in_float64
    def predict(self, panel: Panel) -> pd.DataFrame:
        """Out of sample: each row under the latest estimates made before its period.

        Rows before the first forecast are left out, and those of a failed window are NaN. A coefficient
        that a window could not identify counts as 0.
        """
        later, params, which = self._applied_to(panel)
        return predictions(later, self.model._intensities(later, params, which))

    def forecast(self, panel: Panel) -> pd.DataFrame:
        """The period after the panel, for the obligors still at risk, at their last known covariates.

        If newer covariates are at hand, put them in a panel with `event=None` and use `predict`.
        """
        return watched_forecast(self, panel.view.next_period())

    def summary(self) -> str:
        kind = f"expanding from {self.window}" if self.expanding else f"of {self.window}"
        paths = self.params.agg(["min", "median", "max"]).T.assign(latest=self.params.iloc[-1])
        lines = [
            self.model._description + (", on simulated data" if self._sample.simulated else ""),
            f"{counted(len(self.periods), 'window')} {kind} {self._sample.timeline.frequency}s, forecasting "
            f"{' to '.join(self.periods[[0, -1]].astype(str))}",
            f"Standard errors: {COVARIANCE_NAMES[self.cov]}",
            "",
            paths.assign(std_error=self.std_errors.iloc[-1]).to_string(float_format="{:.4g}".format),
            "",
            self.message,
        ]
        return Summary("\n".join(lines))

    def __repr__(self) -> str:
        return self.summary()

    @in_float64
    def shock_probabilities(self, panel: Panel, *, prior: bool = False) -> pd.DataFrame:
        """As `Fit.shock_probabilities`, with each period under the estimates made before it."""
        return self.model._shock_probabilities(*self._applied_to(panel), prior)

    def _applied_to(
        self, panel: Panel
    ) -> tuple[Panel, Float[np.ndarray, "sets params"], Int[np.ndarray, " rows"]]:
        """The rows that this result predicts, its sets of parameters, and which set serves each row."""
        self._sample.require_same_timeline(panel)
        which = self._window_for(panel.view.period)
        later = panel.view.take(
            which >= 0, f"The panel ends before the first forecast, which is for {self.periods[0]}."
        )
        return later, self._estimates.params, which[which >= 0]

    def _window_for(self, periods: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
        """The latest window that ended before each period, or −1."""
        return np.searchsorted(self._sample.stop, periods, side="right") - 1


def _one(batch: T, window: int) -> T:
    """One window's share of every array."""
    arrays = {name: value for name, value in vars(batch).items() if isinstance(value, np.ndarray)}
    return dataclasses.replace(batch, **{name: value[window : window + 1] for name, value in arrays.items()})
