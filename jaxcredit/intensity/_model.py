"""What every default model offers to `fit`, `fit_rolling` and their results."""

import copy
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcredit._errors import InputError, listing, suggest
from jaxcredit._precision import is_traced
from jaxcredit.data._encoding import Term, Terms, coefficient_names, design_matrix
from jaxcredit.data._events import Event
from jaxcredit.data._panel import Panel
from jaxcredit.intensity._windows import Windows

Covariance = Literal["hessian", "robust", "obligor", "period"]


class Settings(NamedTuple):
    """How to estimate: the choices that do not change the model."""

    cov: Covariance = "hessian"
    optimizer: optax.GradientTransformation | None = None
    max_steps: int = 200


@dataclass(frozen=True, eq=False)
class Estimates:
    """One estimate for each window, in the units of the user's columns.

    Attributes:
        params: what to predict with. A coefficient that is not `reported` holds a value that has no effect.
        blamed: the coefficients that a status other than converged is about.
        baseline: each window's baseline weights, for a model that has a baseline.
    """

    params: Float[np.ndarray, "windows params"]
    reported: Bool[np.ndarray, "windows params"]
    covariance: Float[np.ndarray, "windows params params"]
    log_likelihood: Float[np.ndarray, " windows"]
    status: Int[np.ndarray, " windows"]
    blamed: Bool[np.ndarray, "windows params"]
    steps: Int[np.ndarray, " windows"]
    baseline: Float[np.ndarray, "windows segments"] | None = field(default=None)


class DefaultModel(eqx.Module):
    """A model of which rows end in an event. Its only array is `coefficients`, in the order of `names`."""

    coefficients: eqx.AbstractVar[Float[ArrayLike, " params"] | None]
    event: eqx.AbstractVar[Event]

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """The parameters' names. Those of dummies are known once the model has been fitted."""

    @property
    def params(self) -> pd.Series:
        """The coefficients by name. On the result of `jax.grad`, this labels the gradient."""
        return pd.Series(np.asarray(self._coefficients), index=self.names, name="estimate")

    def with_params(self, params: Mapping[str, Any] | pd.Series) -> Self:
        """A copy with these parameters. A model that has none yet needs them all."""
        given, names = dict(params.items()), self.names
        for name in given:
            if name not in names:
                raise InputError(f"The model has no parameter {name!r}. {suggest(name, names)}")
        if self.coefficients is None and (missing := [name for name in names if name not in given]):
            raise InputError(f"The model also needs a value for {listing(missing)}.")
        values = [
            given[name] if name in given else self._coefficients[index] for index, name in enumerate(names)
        ]
        if is_traced(values):
            return self._replace(coefficients=jnp.stack([jnp.asarray(value, float) for value in values]))
        coefficients = np.array(values, np.float64)
        if not np.isfinite(coefficients).all():
            raise InputError(f"The parameter {names[np.argmin(np.isfinite(coefficients))]!r} is not finite.")
        return self._replace(coefficients=coefficients)

    @property
    def columns(self) -> list[str]:
        """The columns of `design`: the intercept, then each covariate or dummy once."""
        return coefficient_names(self._terms)

    def design(self, panel: Panel) -> Float[np.ndarray, "rows columns"]:
        """The panel's rows as numbers, for the model's kernels."""
        return design_matrix(self._terms, panel)

    @abstractmethod
    def intensity(self, design: Float[ArrayLike, "*rows columns"]) -> Float[Array, "*rows"]:
        """Kernel: each row's yearly intensity."""

    def probability(
        self, design: Float[ArrayLike, "*rows columns"], horizon: Float[ArrayLike, ""]
    ) -> Float[Array, "*rows"]:
        """Kernel: each row's probability of the event within `horizon` years, at constant covariates."""
        return -jnp.expm1(-self.intensity(design) * horizon)

    @property
    def _coefficients(self) -> Any:
        if self.coefficients is None:
            raise InputError("This model has no parameters yet. Use fit(model, panel).model, or with_params.")
        return self.coefficients

    def _replace(self, **fields: Any) -> Self:
        changed = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(changed, name, value)
        return changed

    def _holding(self, estimates: Estimates, window: int) -> Self:
        return self._replace(coefficients=estimates.params[window])

    @property
    def _hidden_params(self) -> int:
        """How many estimated parameters are not among the coefficients."""
        return 0

    @property
    @abstractmethod
    def _description(self) -> str:
        """The model in a line, for summaries."""

    @property
    @abstractmethod
    def _terms(self) -> Terms:
        """Every covariate that the model reads."""

    @abstractmethod
    def _with_terms(self, terms: Mapping[str, Term]) -> Self:
        """A copy without parameters that encodes its covariates as in `terms`."""

    @abstractmethod
    def _estimate(self, panel: Panel, windows: Windows, settings: Settings) -> Estimates: ...

    @abstractmethod
    def _intensities(
        self, panel: Panel, params: Float[np.ndarray, "sets params"], which: Int[np.ndarray, " rows"]
    ) -> Float[np.ndarray, " rows"]:
        """Each row's intensity λ under its own set of parameters. Its event has probability 1 − exp(−λΔt)."""

    @abstractmethod
    def _log_likelihood(self, panel: Panel) -> Float[Array, ""]:
        """Row by row, without the tiled kernel, so that it can be differentiated to any order."""

    def _draw(self, panel: Panel, random: np.random.Generator) -> Bool[np.ndarray, " rows"]:
        """Which rows have the event, each as if its obligor were still at risk."""
        rate = self._intensities(panel, self._coefficients[None], np.zeros(len(panel), int))
        return random.exponential(size=len(panel)) < rate * panel.period_length
