"""The result of one fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool
from scipy import special

from jaxcredit._core._errors import EstimationError, InputError, counted, listing
from jaxcredit._core._text import Summary, Table
from jaxcredit.data._panels._panel import Panel, require_panel
from jaxcredit.intensity._applied import Applied, Schedule
from jaxcredit.intensity._engine._estimates import Covariance, Estimates
from jaxcredit.intensity._model import DefaultModel
from jaxcredit.intensity._predicting import Predicting
from jaxcredit.intensity._sample import Sample
from jaxcredit.optim._results import Summarised
from jaxcredit.optim._status import Status, statuses

COVARIANCE_NAMES: dict[Covariance, str] = {
    "hessian": "observed information",
    "robust": "robust (sandwich)",
    "obligor": "clustered by obligor",
    "period": "clustered by period",
}
_MOST_SHOWN = 60


def errors_in_words(model: DefaultModel, cov: Covariance, sample: Sample) -> str:
    """How the standard errors were found, with a caution where that way does not suit the data."""
    if reason := model.refusals.get("standard errors"):
        return f"none, since {reason}"
    if cov == "hessian" and sample.weighting == "sampling":
        suited = "robust" if model.has_independent_rows else "period"
        return f'{COVARIANCE_NAMES[cov]}, which is too small under sampling weights: use cov="{suited}"'
    return COVARIANCE_NAMES[cov]


def explain(status: Status, names: Sequence[str], blamed: Bool[np.ndarray, " params"]) -> str:
    """A status's message, led by the columns that it is about."""
    columns = [name for name, is_blamed in zip(names, blamed, strict=True) if is_blamed]
    return f"Cannot estimate {listing(columns)}. {status.message}" if columns else status.message


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Predicting, Summarised):
    """A model estimated on a whole panel, as `jaxcredit.fit` gives it.

    Attributes:
        model: the model, holding the estimates.
        cov: how the standard errors were found.

    Examples:
        >>> counts = pd.DataFrame({"period": [2001, 2002], "obligors": 1000, "defaults": [10, 30]})
        >>> fit = jc.fit(jc.Intensity(), jc.Panel.from_counts(counts))
        >>> print(fit.status, fit.n_events, fit.params.round(3).to_dict())  # log(−log(1 − 40 / 2000))
        converged 40 {'intercept': -3.902}
    """

    model: DefaultModel
    cov: Covariance
    _estimates: Estimates
    _sample: Sample

    @property
    def params(self) -> pd.Series:
        """The estimates. One that could not be estimated is NaN."""
        return self.model.params.where(self._estimates.reported[0])

    @property
    def std_errors(self) -> pd.Series:
        """The estimates' standard errors, by the method `cov`. NaN where there is none."""
        return pd.Series(self._estimates.std_errors[0], index=self.model.names, name="std_error")

    @property
    def covariance(self) -> pd.DataFrame:
        """The estimates' covariance matrix, by the method `cov`. A model without standard errors refuses it."""
        self.model._require("standard errors", "This model has no standard errors")
        assert self._estimates.covariance is not None
        return pd.DataFrame(self._estimates.covariance[0], index=self.model.names, columns=self.model.names)

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood at the estimates, without any ridge penalty."""
        return float(self._estimates.log_likelihood[0])

    @property
    def status(self) -> Status:
        """How the estimation ended."""
        return statuses(self._estimates.status)[0]

    @property
    def converged(self) -> bool:
        """Whether there are estimates to use. `status` says whether some are missing."""
        return self.status.usable

    @property
    def message(self) -> str:
        """The status in words, with its cause and remedy."""
        return explain(self.status, self.model.names, self._estimates.blamed[0])

    @property
    def n_rows(self) -> int:
        """How many rows were fitted. In a panel of counts, each obligor counts as a row."""
        return int(self._sample.rows[0])

    @property
    def n_events(self) -> int:
        """How many of the rows had the model's event."""
        return int(self._sample.events[0])

    @property
    def n_params(self) -> int:
        """How many parameters were estimated, with a baseline's weights and without any that were held."""
        unbounded = self._estimates.blamed[0].sum() if self.status == Status.UNBOUNDED_SHOCK else 0
        held = len(self.model._held_params)
        return int(self._estimates.reported[0].sum() + unbounded - held) + self.model._hidden_params(
            self._sample.timeline
        )

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2·n_params − 2·log_likelihood. Lower is better."""
        return 2 * self.n_params - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion, log(n_rows)·n_params − 2·log_likelihood. Lower is better."""
        return float(np.log(self.n_rows)) * self.n_params - 2 * self.log_likelihood

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates with standard errors, Wald tests and confidence intervals.

        Args:
            level: the intervals' confidence.

        Returns:
            For each parameter its `estimate`, `std_error`, `z`, two-sided `p_value`, and the `lower` and `upper`
                bounds.
        """
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        estimate, error = self.params, self.std_errors
        z = estimate / error
        margin = special.ndtri((1 + level) / 2) * error
        columns = {"estimate": estimate, "std_error": error, "z": z, "p_value": 2 * special.ndtr(-z.abs())}
        lower, upper = self.model._interval(estimate.to_numpy(), margin.to_numpy())
        return pd.DataFrame({**columns, "lower": lower, "upper": upper}).rename_axis("parameter")

    def summary(self) -> str:
        """Describe the model, the data, the estimates and the status.

        Returns:
            Text, which a notebook shows as HTML.
        """
        rows = counted(self.n_rows, "simulated row" if self._sample.simulated else "row")
        table = self.table().rename(columns={"lower": "lower 95%", "upper": "upper 95%"}).rename_axis(None)
        if "standard errors" in self.model.refusals:
            table = table[["estimate"]]
        formats = {"z": "{:.2f}".format, "p_value": "{:.4f}".format}
        lines = [
            self.model.description,
            f"{rows}, {counted(self.n_events, self.model.event)}, {self._sample.span(0)}",
            f"Log-likelihood {self.log_likelihood:,.3f}   AIC {self.aic:,.1f}   BIC {self.bic:,.1f}",
            f"Standard errors: {errors_in_words(self.model, self.cov, self._sample)}",
            "",
            Table(table, formatters=formats, max_rows=_MOST_SHOWN, min_rows=10, float_format="{:.5g}".format),
            "",
            *(
                f"{t.covariate} is measured against {t.categories[0]!r}."
                for t in self.model._terms
                if t.categories
            ),
            *self.model._cautions(int(self._sample.stop[0] - self._sample.start[0])),
            f"Status: {self.status}." + ("" if self.status == Status.CONVERGED else f" {self.message}"),
        ]
        return Summary(*lines)

    def _applied_to(self, panel: Panel, history: Panel | None = None) -> Applied:
        require_panel(panel)
        self._require_estimates()
        history = panel if history is None else history
        schedule = Schedule.of(self.model)
        if self.model.has_state and not self._is_within(history):
            self._sample.require_same_timeline(history)
            schedule = schedule._replace(states=self._estimates.state, states_at=self._sample.stop)
        return Applied(schedule, panel, history)

    def _is_within(self, history: Panel) -> bool:
        """Whether a panel goes back as far as the fit's own data, so that the state can be found from it alone."""
        same = history.view.timeline == self._sample.timeline
        return same and history.view.period[0] <= self._sample.start[0]

    @property
    def _free(self) -> Bool[np.ndarray, " params"]:
        """The estimates that move with the data: not those that are held, or lie at a bound."""
        reported = self._estimates.reported[0]
        has_error = np.isfinite(self._estimates.std_errors[0])
        return reported & has_error if has_error.any() else reported

    def _require_estimates(self) -> None:
        if not self.converged:
            raise EstimationError(f"This fit has no estimates. {self.message}")
