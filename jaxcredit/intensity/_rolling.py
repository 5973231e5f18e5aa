"""The result of a rolling fit."""

import dataclasses
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxcredit._core._errors import InputError, counted
from jaxcredit._core._text import Summary, Table
from jaxcredit.data._panels._panel import Panel, require_panel
from jaxcredit.data._panels._periods import parse_period
from jaxcredit.intensity._applied import Applied, Schedule
from jaxcredit.intensity._engine._estimates import Covariance, Estimates
from jaxcredit.intensity._fit import Fit, errors_in_words, explain
from jaxcredit.intensity._model import DefaultModel
from jaxcredit.intensity._predicting import Predicting
from jaxcredit.intensity._sample import Sample
from jaxcredit.optim._results import Summarised
from jaxcredit.optim._status import Status, statuses, usable
from jaxcredit.optim._tally import tally

T = TypeVar("T", Estimates, Sample)


@dataclass(frozen=True, eq=False, repr=False)
class RollingFit(Predicting, Summarised):
    """A model estimated at each past date, as `fit_rolling` gives it.

    Each table has a row for each window, labelled by the first period that it forecasts.

    Attributes:
        model: the model that was rolled, without parameters. `at` gives one window's fit.
        cov: how the standard errors were found.
        window: how many periods each window holds, or the least if it is `expanding`.
        step: how many periods pass between estimates.
        expanding: whether each window holds all earlier periods.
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
        """The first period that each window forecasts. The last is the period after the data."""
        return self._sample.timeline.labels(self._sample.stop)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates. Those of a failed window, and any that a window cannot identify, are NaN."""
        values = np.where(self._estimates.reported, self._estimates.params, np.nan)
        return pd.DataFrame(values, index=self.periods, columns=self.model.names)

    @property
    def std_errors(self) -> pd.DataFrame:
        """The standard errors of `params`, by the method `cov`. NaN where there is none."""
        return pd.DataFrame(self._estimates.std_errors, index=self.periods, columns=self.model.names)

    @property
    def log_likelihood(self) -> pd.Series:
        """Each window's log-likelihood on its own rows, without any ridge penalty."""
        return pd.Series(self._estimates.log_likelihood, index=self.periods, name="log_likelihood")

    @property
    def status(self) -> pd.Series:
        """Each window's `Status`."""
        return pd.Series(statuses(self._estimates.status), index=self.periods, name="status", dtype=object)

    @property
    def converged(self) -> pd.Series:
        """Whether each window has estimates to use. `status` says whether some are missing."""
        return pd.Series(usable(self._estimates.status), index=self.periods, name="converged")

    @property
    def n_rows(self) -> pd.Series:
        """How many rows each window holds."""
        return pd.Series(self._sample.rows, index=self.periods, name="n_rows")

    @property
    def n_events(self) -> pd.Series:
        """How many of each window's rows had the model's event."""
        return pd.Series(self._sample.events, index=self.periods, name="n_events")

    @property
    def baseline(self) -> pd.DataFrame:
        """Each window's baseline weights."""
        baseline = self.model.baseline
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
        """One window, as a fit of its own.

        Args:
            period: the period to forecast, such as 2008 or "2008-09".

        Returns:
            The latest fit that was made before the period began.

        Raises:
            InputError: if the period comes before the first forecast.
        """
        (window,) = self._window_for(np.array([parse_period(period, self._sample.timeline)]))
        if window < 0:
            raise InputError(f"No window ends before {period}. The first forecast is for {self.periods[0]}.")
        estimates = _one(self._estimates, window)
        sample = _one(self._sample, window)
        return Fit(self.model._holding(estimates, 0), self.cov, estimates, sample)

    def summary(self) -> str:
        """Describe the windows, each coefficient's range over them, and any that failed.

        Returns:
            Text, which a notebook shows as HTML.
        """
        kind = f"expanding from {self.window}" if self.expanding else f"of {self.window}"
        paths = self.params.agg(["min", "median", "max"]).T.assign(latest=self.params.iloc[-1])
        lines = [
            self.model.description + (", on simulated data" if self._sample.simulated else ""),
            f"{counted(len(self.periods), 'window')} {kind} {self._sample.timeline.frequency}s, forecasting "
            f"{' to '.join(self.periods[[0, -1]].astype(str))}",
            f"Standard errors: {errors_in_words(self.model, self.cov, self._sample)}",
            "",
            Table(paths.assign(std_error=self.std_errors.iloc[-1])),
            "",
            self.message,
        ]
        return Summary(*lines)

    def _applied_to(self, panel: Panel, history: Panel | None = None) -> Applied:
        require_panel(panel)
        self._sample.require_same_timeline(panel)
        estimates, ends = self._estimates, self._sample.stop
        later = panel.view.take(
            panel.view.period >= ends[0],
            f"The panel ends before the first forecast, which is for {self.periods[0]}.",
        )
        schedule = Schedule(self.model, estimates.params, ends, estimates.state, ends)
        return Applied(schedule, later, panel if history is None else history)

    def _window_for(self, periods: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
        """The latest window that ended before each period, or −1."""
        return np.searchsorted(self._sample.stop, periods, side="right") - 1


def _one(batch: T, window: int) -> T:
    """One window's share of every array."""
    arrays = {name: value for name, value in vars(batch).items() if isinstance(value, np.ndarray)}
    return dataclasses.replace(batch, **{name: value[window : window + 1] for name, value in arrays.items()})
