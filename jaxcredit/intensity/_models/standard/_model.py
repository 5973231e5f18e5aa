"""The standard, doubly stochastic intensity model."""

from collections.abc import Iterable, Mapping
from typing import Self, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcredit._core._errors import InputError, require_choice
from jaxcredit._core._precision import require_float64
from jaxcredit._core._windows import Windows
from jaxcredit.data._panels._encoding import Term, Terms, coefficient_names, encode, plain_terms
from jaxcredit.data._panels._events import EVENT_CODES, Event
from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._panels._timeline import Timeline
from jaxcredit.intensity._baseline import Baseline
from jaxcredit.intensity._engine import _links
from jaxcredit.intensity._engine._estimates import Estimates, FitSettings
from jaxcredit.intensity._engine._links import Link
from jaxcredit.intensity._engine._outcomes import Outcomes, Timing, row_log_likelihood
from jaxcredit.intensity._model import DefaultModel, Risks, require_ridge
from jaxcredit.intensity._models.standard._fit import estimate


class Intensity(DefaultModel):
    """Obligors default independently, at the yearly rate λ = link(intercept + x·β).

    Args:
        covariates: columns of the panel. A text column becomes dummies named like `rating[BB]`.
        link: "exp", or "softplus" for λ = log(1 + exp(·)).
        timing: with "discrete", a row defaults with probability 1 − exp(−λΔt). With "continuous",
            exposure ends on the event date and a default adds log λ.
        event: "exit" models leaving for other reasons instead.
        ridge: subtracts ridge/2 · Σ (βⱼ · sdⱼ)² from the log-likelihood, with each column's standard
            deviation taken over the rows fitted. The intercept is not penalised.
        baseline: a calendar pattern within periods. It needs continuous timing.
    """

    coefficients: Float[ArrayLike, " params"] | None
    link: Link = eqx.field(static=True)
    timing: Timing = eqx.field(static=True)
    event: Event = eqx.field(static=True)
    ridge: float = eqx.field(static=True)
    baseline: Baseline | None
    _encoding: Terms = eqx.field(static=True)

    def __init__(
        self,
        covariates: Iterable[str] = (),
        link: Link = "exp",
        timing: Timing = "discrete",
        *,
        event: Event = "default",
        ridge: float = 0.0,
        baseline: Baseline | None = None,
    ) -> None:
        require_choice("link", link, get_args(Link))
        require_choice("timing", timing, get_args(Timing))
        require_choice("event", event, EVENT_CODES)
        require_ridge(ridge)
        if baseline is not None and timing != "continuous":
            raise InputError('A baseline moves intensity within a period, so it needs timing="continuous".')
        self.coefficients, self._encoding = None, plain_terms(covariates)
        self.link, self.timing, self.event, self.ridge, self.baseline = (
            link,
            timing,
            event,
            float(ridge),
            baseline,
        )

    @property
    def covariates(self) -> list[str]:
        return [term.covariate for term in self._encoding]

    @property
    def names(self) -> list[str]:
        return coefficient_names(self._encoding)

    def intensity(self, design: Float[ArrayLike, "*rows columns"]) -> Float[Array, "*rows"]:
        """Kernel: each row's yearly intensity."""
        require_float64()
        return _links.intensity(self.link, jnp.asarray(design) @ self._coefficients)

    def probability(
        self, design: Float[ArrayLike, "*rows columns"], horizon: Float[ArrayLike, ""]
    ) -> Float[Array, "*rows"]:
        return -jnp.expm1(-self.intensity(design) * horizon)

    def _rates(self, design: Float[ArrayLike, "*rows columns"]) -> Risks:
        return Risks(self.intensity(design), {})

    @property
    def _description(self) -> str:
        parts = [f"{self.event.capitalize()} intensity", f"{self.link} link", f"{self.timing} timing"]
        parts += [f"ridge {self.ridge:g}"] if self.ridge else []
        return ", ".join(parts + (["with a baseline"] if self.baseline else []))

    @property
    def _terms(self) -> Terms:
        return self._encoding

    def _hidden_params(self, timeline: Timeline) -> int:
        return 0 if self.baseline is None or self.baseline.fixed else self.baseline._identified(timeline)

    def _with_terms(self, terms: Mapping[str, Term]) -> Self:
        return self._replace(coefficients=None, _encoding=tuple(terms[name] for name in self.covariates))

    def _holding(self, estimates: Estimates, window: int) -> Self:
        model = super()._holding(estimates, window)
        if self.baseline is None or estimates.baseline is None:
            return model
        return model._replace(baseline=self.baseline._with_weights(estimates.baseline[window]))

    def _outcomes(self, panel: Panel) -> Outcomes:
        return Outcomes.of(panel, EVENT_CODES[self.event], self.timing, self.baseline)

    def _estimate(self, panel: Panel, windows: Windows, settings: FitSettings) -> Estimates:
        return estimate(self._encoding, self.link, self.ridge, self._outcomes(panel), windows, settings)

    def _intensities(
        self, panel: Panel, params: Float[np.ndarray, "sets params"], which: Int[np.ndarray, " rows"]
    ) -> Float[np.ndarray, " rows"]:
        return _links.host_intensity(self.link, linear_predictor(self._encoding, panel, params, which))

    def _log_likelihood(
        self, panel: Panel, weights: Float[ArrayLike, " rows"] | None = None
    ) -> Float[Array, ""]:
        outcomes = self._outcomes(panel)
        baseline = outcomes.baseline.weights.to_numpy()
        predictor = jnp.asarray(self.design(panel)) @ self._coefficients
        terms = row_log_likelihood(
            self.link, self.timing, predictor, outcomes.happened, outcomes.exposure(baseline)
        )
        return (terms if weights is None else terms * weights).sum() + outcomes.log_baseline(baseline)


def linear_predictor(
    terms: Terms,
    panel: Panel,
    params: Float[np.ndarray, "sets coefficients"],
    which: Int[np.ndarray, " rows"],
) -> Float[np.ndarray, " rows"]:
    """intercept + x·β for each row, with its own set of coefficients."""
    predictor = params[which, 0]
    for index, values in enumerate(encode(terms, panel), 1):
        predictor += params[which, index] * values
    return predictor
