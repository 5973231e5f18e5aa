"""The result of estimating Merton's model from daily prices."""

from dataclasses import dataclass

import pandas as pd

from jaxcredit._core._arguments import Range, one_number
from jaxcredit._core._drawing import Figure, figure_of
from jaxcredit._core._errors import InputError, counted
from jaxcredit._core._text import Summary, Table
from jaxcredit.data._panels._firm_join import with_firm_series
from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._panels._timeline import Timeline
from jaxcredit.merton._estimators import Method
from jaxcredit.optim._results import BatchResult
from jaxcredit.optim._tally import quartiles

METHOD_NAMES: dict[Method, str] = {
    "inversion": "the two-equation inversion",
    "kmv": "KMV's iteration",
    "duan": "Duan's maximum likelihood",
}


@dataclass(frozen=True, eq=False, repr=False)
class MertonFit(BatchResult):
    """Estimates by obligor or, from `fit_rolling`, by obligor and the period that they forecast.

    A window without an estimate is NaN, and its `status` says why.

    Attributes:
        method: "inversion", "kmv" or "duan".
        params: `asset_vol` and `drift`, both per year, and `other_share`.
        std_errors: those of `params`. Only Duan's method has them.
        distances: `assets`, `default_point`, `distance_to_default`, `pd`, `simple_distance` and
            `default_likelihood`, on the `date` of each window's last price that is not stale.
        log_likelihood: that of the log equity values, at the estimates.
        n_days: the prices in each window, apart from those carried forward.
        status: each estimate's `Status`.
    """

    method: Method
    params: pd.DataFrame
    std_errors: pd.DataFrame
    distances: pd.DataFrame
    log_likelihood: pd.Series
    n_days: pd.Series
    status: pd.Series
    _timeline: Timeline | None = None
    _by_period: pd.DataFrame | None = None

    def add_to(self, panel: Panel, column: str = "dtd", *, cap: float | None = None) -> Panel:
        """Join a rolling fit's distances to default to a panel, as they were known when each period began.

        Args:
            panel: rows of the same obligors.
            column: the new covariate's name.
            cap: the largest distance to keep. Without one, a firm with no debt is infinitely far.

        Returns:
            The panel with that covariate too.

        Raises:
            InputError: for the result of `fit`, which would look ahead.
        """
        if self._timeline is None or self._by_period is None:
            raise InputError("This fit used each whole history, so it would look ahead. Use fit_rolling.")
        if cap is not None:
            one_number("cap", cap, Range(lambda x: x > 0, "a distance above 0"))
        return with_firm_series(panel, column, self._timeline, self._by_period.clip(upper=cap), lag=0)

    def plot(self) -> Figure:
        """Draw the distance to default, the asset volatility and the debt ratio.

        A rolling fit shows their median and middle half over time. Any other shows their histograms.

        Returns:
            A matplotlib figure.
        """
        return figure_of(self)

    def summary(self) -> str:
        """Describe the spread of the estimates and distances, and those that fell short.

        Returns:
            Text, which a notebook shows as HTML.
        """
        lines = [
            f"Merton's model by {METHOD_NAMES[self.method]}",
            f"Estimated for {self.converged.sum():,} of {counted(len(self.status), self._noun)}.",
            "",
            Table(quartiles(self.params.join(self.distances[["distance_to_default", "pd"]]))),
            "",
            *self._shortfalls(),
        ]
        return Summary(*lines)

    @property
    def _noun(self) -> str:
        return "obligor" if self._timeline is None else "window"
