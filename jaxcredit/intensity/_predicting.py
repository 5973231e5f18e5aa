"""What a fit and a rolling fit both do with a panel."""

from abc import abstractmethod
from typing import Any, Literal, cast

import numpy as np
import pandas as pd

from jaxcredit._core._drawing import Figure, figure_of
from jaxcredit._core._precision import in_float64
from jaxcredit.data._panels._panel import Panel, require_panel
from jaxcredit.intensity._applied import Applied
from jaxcredit.intensity._model import DefaultModel
from jaxcredit.intensity._ranges import covariates_read
from jaxcredit.intensity._wild_rows import dominating_forecast, warn_of

FitPicture = Literal["coefficients", "defaults", "calibration", "cumulative", "days", "curves", "shocks"]


class Predicting:
    """A rolling fit is out of sample in all of these: each period gets the latest estimates made before it."""

    model: DefaultModel

    @in_float64
    def predict(self, panel: Panel) -> pd.DataFrame:
        """Apply the estimates to each row of a panel.

        A rolling fit is out of sample: each period gets the latest estimates made before it. It leaves out the rows
        before its first forecast, and gives NaN for those of a failed window. A coefficient that could not be
        identified counts as 0.

        Args:
            panel: any rows with the model's covariates.

        Returns:
            The columns `obligor`, `period`, the yearly `intensity`, and `pd`, which is the probability of the event
                within the row's period.

        Examples:
            >>> counts = pd.DataFrame({"period": [2001, 2002], "obligors": 1000, "defaults": [10, 30]})
            >>> panel = jc.Panel.from_counts(counts)
            >>> jc.fit(jc.Intensity(), panel).predict(panel)[["intensity", "pd"]].iloc[0].round(4).to_dict()
            {'intensity': 0.0202, 'pd': 0.02}
        """
        return _predictions(self._applied_to(panel))

    @in_float64
    def forecast(self, panel: Panel) -> pd.DataFrame:
        """Predict the period after a panel, for the obligors still at risk, at their newest covariates.

        Args:
            panel: the history up to now.

        Returns:
            A row for each of those obligors, with the columns of `predict`.
        """
        require_panel(panel)
        ahead = panel.view.next_period(covariates_read(self.model))
        forecast = _predictions(self._applied_to(ahead, history=panel))
        warn_of(dominating_forecast(cast(Any, self), ahead, forecast["pd"].to_numpy()))
        return forecast

    @in_float64
    def shock_probabilities(self, panel: Panel, *, prior: bool = False) -> pd.DataFrame:
        """When the shocks of a `HierarchicalIntensity` struck.

        Args:
            panel: rows with the model's covariates, and their events.
            prior: give the probability as the period began, in place of that given who defaulted in it.

        Returns:
            Probabilities with a row for each period, and the columns `common` and `group[NAME]` for the model's
                layers.
        """
        return self.model._shock_probabilities(self._applied_to(panel), prior)

    @in_float64
    def frailty(self, panel: Panel) -> pd.DataFrame:
        """By period, the hidden factor Y of a `FrailtyIntensity`, in its own standard deviations.

        Args:
            panel: rows with the model's covariates, and their events.

        Returns:
            Its mean as the period began (`predicted`), once the period's defaults were seen (`filtered`) and given
                all periods (`smoothed`), each with its standard deviation (`predicted_sd` and so on). A rolling fit
                never looks ahead, so it has no `smoothed`.
        """
        return self.model._frailty(self._applied_to(panel))

    def plot(self, panel: Panel | None = None, kind: FitPicture | None = None) -> Figure:
        """Draw the estimates, or what they say about a panel.

        | `kind` | Shows |
        |---|---|
        | "coefficients" | the estimates with 95% intervals; for a rolling fit, their paths over time |
        | "defaults" | expected against observed events, in each period and as a running total |
        | "calibration" | the observed rate against the mean PD, in buckets of PD |
        | "cumulative" | cumulative PDs against default rates over 1, 3 and 5 years, by decile |
        | "days" | events by day of the month, with any baseline (for a rolling fit, the last window's) |
        | "curves" | a single fit's splines, its frailty's path, and the curves of a model's own `exhibits` |
        | "shocks" | each period's defaults, above the probability that each shock struck |

        Ranges and intervals of counts here take defaults as independent. For a model with shocks or frailty, draw
        its `jaxcredit.diagnostics.backtest` to see the range that the model itself gives.

        Args:
            panel: the rows to apply the estimates to. Every kind but "coefficients" needs it.
            kind: which figure. By default "coefficients" without a panel, and "defaults" with one.

        Returns:
            A matplotlib figure.
        """
        return figure_of(self, panel, kind)

    @abstractmethod
    def _applied_to(self, panel: Panel, history: Panel | None = None) -> Applied:
        """On the rows that this result predicts. The state follows the events of `history`, or else their own."""


def _predictions(applied: Applied) -> pd.DataFrame:
    intensity = applied.intensities()
    probability = -np.expm1(-intensity * applied.panel.period_length)
    return applied.panel.view.labelled({"intensity": intensity, "pd": probability})
