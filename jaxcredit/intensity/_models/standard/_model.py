"""The standard, doubly stochastic intensity model."""

from typing import Self, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcredit._core._errors import InputError, require_choice
from jaxcredit._core._windows import Windows
from jaxcredit.data._panels._events import Event
from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._panels._terms import Covariates
from jaxcredit.data._panels._timeline import Timeline
from jaxcredit.intensity._baseline import Baseline
from jaxcredit.intensity._engine import _links
from jaxcredit.intensity._engine._estimates import Estimates, FitSettings
from jaxcredit.intensity._engine._links import Link
from jaxcredit.intensity._engine._outcomes import Timing, row_log_likelihood
from jaxcredit.intensity._model import DefaultModel
from jaxcredit.intensity._models.standard._fit import estimate
from jaxcredit.intensity._parameters import predictor_by_row
from jaxcredit.intensity._rows import Rows


class Intensity(DefaultModel):
    """Obligors default independently, at the yearly rate λ = link(intercept + x·β + offset).

    Args:
        covariates: columns of the panel, splines and interactions. A text column becomes dummies named like
            `rating[BB]`.
        link: "exp", or "softplus" for λ = log(1 + exp(·)).
        timing: with "discrete", a row defaults with probability 1 − exp(−λΔt). With "continuous", exposure ends on
            the event date and a default adds log λ.
        event: "exit" models leaving for other reasons instead.
        ridge: subtracts ridge/2 · Σ (βⱼ · sdⱼ)² from the log-likelihood, with each column's standard deviation
            taken over the rows fitted. The intercept is not penalised.
        baseline: a calendar pattern within periods. It needs continuous timing.
        offset: a column with a fixed coefficient of 1, such as the log of a vendor's yearly rate.

    Examples:
        >>> jax.config.update("jax_enable_x64", True)
        >>> model = jc.Intensity(["dtd"]).with_params({"intercept": -2.0, "dtd": -0.5})
        >>> design = np.array([1.0, 4.0])  # the intercept's column, and a dtd of 4: so λ = exp(−4)
        >>> print(f"{model.intensity(design):.4f} a year, {model.probability(design, 5.0):.2%} in five")
        0.0183 a year, 8.75% in five
    """

    link: Link = eqx.field(static=True, default="exp")

    def __init__(
        self,
        covariates: Covariates = (),
        link: Link = "exp",
        timing: Timing = "discrete",
        *,
        event: Event = "default",
        ridge: float = 0.0,
        baseline: Baseline | None = None,
        offset: str | None = None,
    ) -> None:
        require_choice("link", link, get_args(Link))
        require_choice("timing", timing, get_args(Timing))
        if baseline is not None and timing != "continuous":
            raise InputError('A baseline moves intensity within a period, so it needs timing="continuous".')
        super().__init__(covariates, event=event, offset=offset, ridge=ridge)
        self.link = link
        self.timing = timing
        self.baseline = baseline

    def intensity(self, design: Float[ArrayLike, "*rows columns"]) -> Float[Array, "*rows"]:
        """Kernel: the rate at which the event comes.

        Args:
            design: rows from `design(panel)`, with the model's `columns` on the last axis.

        Returns:
            Each row's intensity, per year.
        """
        return _links.intensity(self.link, self.linear_predictor(design))

    def probability(
        self, design: Float[ArrayLike, "*rows columns"], horizon: Float[ArrayLike, ""]
    ) -> Float[Array, "*rows"]:
        """Kernel: the probability of the event within a horizon, at constant covariates.

        Args:
            design: rows from `design(panel)`, with the model's `columns` on the last axis.
            horizon: in years.

        Returns:
            Each row's 1 − exp(−λ·horizon).
        """
        return -jnp.expm1(-self.intensity(design) * horizon)

    def row_log_likelihood(self, rows: Rows) -> Float[Array, " rows"]:
        """Kernel: the log-likelihood in the model's timing, with any baseline.

        Args:
            rows: the rows, as `rows(panel)` gives them.

        Returns:
            Each row's term, before its weight.
        """
        predictor = self.linear_predictor(rows.design)
        terms = row_log_likelihood(self.link, self.timing, predictor, rows.event > 0, rows.exposure)
        return terms + rows.log_baseline

    @property
    def description(self) -> str:
        """The model in a line, for summaries."""
        parts = [f"{self.event.capitalize()} intensity", f"{self.link} link", f"{self.timing} timing"]
        return ", ".join(parts + self._options_in_words + (["with a baseline"] if self.baseline else []))

    @property
    def _form(self) -> tuple:
        return (*super()._form, self.link)

    def _hazard(self, design: Float[ArrayLike, "*rows columns"], horizon: float) -> Float[Array, "*rows"]:
        return self.intensity(design) * horizon if self._has_one_index else super()._hazard(design, horizon)

    @property
    def _has_one_index(self) -> bool:
        # A subclass may read its covariates in any way.
        return type(self) is Intensity

    def _hidden_params(self, timeline: Timeline) -> int:
        return 0 if self.baseline is None or self.baseline.fixed else self.baseline._identified(timeline)

    def _holding(self, estimates: Estimates, window: int) -> Self:
        model = super()._holding(estimates, window)
        if self.baseline is None or estimates.baseline is None:
            return model
        return model._replace(baseline=self.baseline._with_weights(estimates.baseline[window]))

    def _estimate(self, panel: Panel, windows: Windows, settings: FitSettings) -> Estimates:
        return estimate(
            self._encoding,
            self.link,
            self.ridge,
            self._outcomes(panel),
            windows,
            settings,
            offset=self.offset,
        )

    def _intensities(
        self, panel: Panel, params: Float[np.ndarray, "sets params"], which: Int[np.ndarray, " rows"]
    ) -> Float[np.ndarray, " rows"]:
        predictor = predictor_by_row(self._encoding, panel, params, which, self.offset)
        return _links.host_intensity(self.link, predictor)

    def _draw_all(
        self, panel: Panel, random: np.random.Generator
    ) -> tuple[Bool[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
        rate = self._intensities(panel, np.asarray(self._coefficients)[None], np.zeros(len(panel), int))
        return random.exponential(size=len(panel)) < rate * panel.period_length, rate
