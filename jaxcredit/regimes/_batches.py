"""The results of many regime fits: one for each series of a frame, or for each window of a series."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxcredit._core._errors import InputError, counted, suggest
from jaxcredit._core._text import Summary, Table
from jaxcredit.data._panels._periods import parse_period
from jaxcredit.optim._covariance import standard_errors
from jaxcredit.optim._results import BatchResult
from jaxcredit.optim._status import Status
from jaxcredit.regimes._estimates import RegimeEstimates, parameter_names
from jaxcredit.regimes._fit import RegimeFit
from jaxcredit.regimes._sample import RegimeSample


@dataclass(frozen=True, eq=False, repr=False)
class _Batch(BatchResult):
    """Tables with a row for each fit. A fit that failed is NaN."""

    _estimates: RegimeEstimates
    _sample: RegimeSample

    @property
    @abstractmethod
    def _labels(self) -> pd.Index: ...

    @property
    def regimes(self) -> list[str]:
        """The regimes' names, from the lowest to the highest."""
        return self._estimates.regimes

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, with a row for each fit and columns such as `high.theta`. A failed fit is NaN."""
        return pd.DataFrame(self._estimates.params, self._labels, parameter_names(self._sample, self.regimes))

    @property
    def std_errors(self) -> pd.DataFrame:
        """The standard errors of `params`, from the observed information."""
        return pd.DataFrame(standard_errors(self._estimates.covariance), self._labels, self.params.columns)

    @property
    def log_likelihood(self) -> pd.Series:
        """Each fit's log-likelihood, conditional on its first value."""
        return pd.Series(self._estimates.log_likelihood, self._labels, name="log_likelihood")

    @property
    def status(self) -> pd.Series:
        """Each fit's `Status`."""
        return pd.Series(list(map(Status, self._estimates.status)), self._labels, name="status", dtype=object)

    def summary(self) -> str:
        """Describe the spread of the estimates, and the fits that fell short.

        Returns:
            Text, which a notebook shows as HTML.
        """
        spread = self.params.quantile([0.05, 0.5, 0.95]).set_axis(["5%", "median", "95%"]).T
        title = f"Switching AR(1), {len(self.regimes)} regimes, {counted(len(self._labels), 'fit')}"
        return Summary(title, "", Table(spread), "", self.message)


@dataclass(frozen=True, eq=False, repr=False)
class RegimeFits(_Batch):
    """A fit for each column of a frame. `fits[name]` gives one in full."""

    @property
    def _labels(self) -> pd.Index:
        return self._sample.values.columns

    @property
    def filtered(self) -> pd.DataFrame:
        """Each regime's probability, given the data up to that period.

        The columns are by regime and then by series, so that `filtered["high"]` is shaped like the data.
        """
        return self._by_regime(self._estimates.filtered)

    @property
    def smoothed(self) -> pd.DataFrame:
        """Each regime's probability given all the data, laid out as `filtered`."""
        return self._by_regime(self._estimates.smoothed)

    def _by_regime(self, probabilities: np.ndarray) -> pd.DataFrame:
        index = self._sample.index
        tables = {
            regime: pd.DataFrame(probabilities[:, : len(index), place].T, index, self._labels)
            for place, regime in enumerate(self.regimes)
        }
        return pd.concat(tables, axis=1, names=["regime"])

    def __getitem__(self, name: Any) -> RegimeFit:
        if name not in self._labels:
            raise InputError(f"There is no series {name!r}. {suggest(name, self._labels)}")
        place = self._labels.get_loc(name)
        sample = self._sample.part(columns=slice(place, place + 1))
        return RegimeFit(self._estimates.one(place, len(sample.index)), sample)

    def __iter__(self) -> Any:
        return iter(self._labels)

    def __len__(self) -> int:
        return len(self._labels)


@dataclass(frozen=True, eq=False, repr=False)
class RollingRegimes(_Batch):
    """A fit at each past date. Rows are labelled by the period that they forecast, and know nothing of it."""

    _starts: Int[np.ndarray, " windows"]
    _stops: Int[np.ndarray, " windows"]

    @property
    def _noun(self) -> str:
        return "window"

    @property
    def _labels(self) -> pd.Index:
        return self._sample.timeline.labels(self._sample.first + self._stops)

    @property
    def filtered(self) -> pd.DataFrame:
        """The regime probabilities of each window's last period: the one before the row's label."""
        last = self._estimates.filtered[np.arange(len(self._stops)), self._stops - self._starts - 1]
        return pd.DataFrame(last, self._labels, self.regimes)

    @property
    def forecasts(self) -> pd.DataFrame:
        """Each row's own period, out of sample: the regime probabilities, `level` and `level_std`."""
        columns = [*self.regimes, "level", "level_std"]
        table = np.full((len(self._stops), len(columns)), np.nan)
        for window in np.flatnonzero(self.converged):
            table[window] = self._fit(window).forecast().iloc[0]
        return pd.DataFrame(table, self._labels, columns)

    def at(self, period: object) -> RegimeFit:
        """One window, as a fit of its own.

        Args:
            period: the period to forecast, such as "2000-01".

        Returns:
            The latest fit that was made before the period began.

        Raises:
            InputError: if the period comes before the first forecast.
        """
        row = parse_period(period, self._sample.timeline) - self._sample.first
        window = np.searchsorted(self._stops, row, side="right") - 1
        if window < 0:
            raise InputError(f"No window ends before {period}. The first forecast is for {self._labels[0]}.")
        return self._fit(window)

    def _fit(self, window: Any) -> RegimeFit:
        sample = self._sample.part(slice(int(self._starts[window]), int(self._stops[window])))
        return RegimeFit(self._estimates.one(window, len(sample.index)), sample)
