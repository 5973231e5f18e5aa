"""The result of one fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import special

from jaxcredit._core._errors import EstimationError, InputError, counted, listing
from jaxcredit._core._precision import in_float64
from jaxcredit._core._text import Summary
from jaxcredit.data._panels._panel import Panel
from jaxcredit.intensity._engine._estimates import Covariance, Estimates
from jaxcredit.intensity._model import DefaultModel
from jaxcredit.intensity._sample import Sample
from jaxcredit.intensity._wild_rows import watched_forecast
from jaxcredit.optim._covariance import standard_errors
from jaxcredit.optim._status import Status, statuses

COVARIANCE_NAMES: dict[Covariance, str] = {
    "hessian": "observed information",
    "robust": "robust (sandwich)",
    "obligor": "clustered by obligor",
    "period": "clustered by period",
}


def explain(status: Status, names: Sequence[str], blamed: Bool[np.ndarray, " params"]) -> str:
    """A status's message, led by the columns that it is about."""
    columns = [name for name, is_blamed in zip(names, blamed, strict=True) if is_blamed]
    return f"Cannot estimate {listing(columns)}. {status.message}" if columns else status.message


def predictions(panel: Panel, intensity: Float[np.ndarray, " rows"]) -> pd.DataFrame:
    return panel.view.labelled({"intensity": intensity, "pd": -np.expm1(-intensity * panel.period_length)})


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A model estimated on a whole panel.

    Attributes:
        model: the model, holding the estimates.
        cov: how the standard errors were found.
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
        return pd.Series(
            standard_errors(self._estimates.covariance[0]), index=self.model.names, name="std_error"
        )

    @property
    def covariance(self) -> pd.DataFrame:
        return pd.DataFrame(self._estimates.covariance[0], index=self.model.names, columns=self.model.names)

    @property
    def log_likelihood(self) -> float:
        """Without any ridge penalty."""
        return float(self._estimates.log_likelihood[0])

    @property
    def status(self) -> Status:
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
        return int(self._sample.rows[0])

    @property
    def n_events(self) -> int:
        return int(self._sample.events[0])

    @property
    def n_params(self) -> int:
        unbounded = self._estimates.blamed[0].sum() if self.status == Status.UNBOUNDED_SHOCK else 0
        return int(self._estimates.reported[0].sum() + unbounded) + self.model._hidden_params(
            self._sample.timeline
        )

    @property
    def aic(self) -> float:
        return 2 * self.n_params - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """With the number of rows as the sample size."""
        return float(np.log(self.n_rows)) * self.n_params - 2 * self.log_likelihood

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates with standard errors, Wald tests and confidence intervals."""
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        estimate, error = self.params, self.std_errors
        z, margin = estimate / error, special.ndtri((1 + level) / 2) * error
        columns = {"estimate": estimate, "std_error": error, "z": z, "p_value": 2 * special.ndtr(-z.abs())}
        return pd.DataFrame({**columns, "lower": estimate - margin, "upper": estimate + margin}).rename_axis(
            "parameter"
        )

    def summary(self) -> str:
        rows = counted(self.n_rows, "simulated row" if self._sample.simulated else "row")
        table = self.table().rename(columns={"lower": "lower 95%", "upper": "upper 95%"}).rename_axis(None)
        formats = {"z": "{:.2f}".format, "p_value": "{:.4f}".format}
        lines = [
            self.model._description,
            f"{rows}, {counted(self.n_events, self.model.event)}, {self._sample.span(0)}",
            f"Log-likelihood {self.log_likelihood:,.3f}   AIC {self.aic:,.1f}   BIC {self.bic:,.1f}",
            f"Standard errors: {COVARIANCE_NAMES[self.cov]}",
            "",
            table.to_string(formatters=formats, float_format="{:.5g}".format),
            "",
            *(
                f"{t.covariate} is measured against {t.categories[0]!r}."
                for t in self.model._terms
                if t.categories
            ),
            f"Status: {self.status}." + ("" if self.status == Status.CONVERGED else f" {self.message}"),
        ]
        return Summary("\n".join(lines))

    def __repr__(self) -> str:
        return self.summary()

    @in_float64
    def predict(self, panel: Panel) -> pd.DataFrame:
        """Each row's yearly intensity, and its probability (`pd`) of the event within its period."""
        return predictions(panel, self.model._intensities(*self._applied_to(panel)))

    def forecast(self, panel: Panel) -> pd.DataFrame:
        """The period after the panel, for the obligors still at risk, at their last known covariates."""
        return watched_forecast(self, panel.view.next_period())

    @in_float64
    def shock_probabilities(self, panel: Panel, *, prior: bool = False) -> pd.DataFrame:
        """By period, the probability that the common shock struck, and each group's, given who defaulted.

        With `prior`, the probability as the period began.
        """
        return self.model._shock_probabilities(*self._applied_to(panel), prior)

    def _applied_to(
        self, panel: Panel
    ) -> tuple[Panel, Float[np.ndarray, "sets params"], Int[np.ndarray, " rows"]]:
        """The rows that this result predicts, its sets of parameters, and which set serves each row."""
        self._require_estimates()
        return panel, self._estimates.params, np.zeros(len(panel), int)

    def _require_estimates(self) -> None:
        if not self.converged:
            raise EstimationError(f"This fit has no estimates. {self.message}")
