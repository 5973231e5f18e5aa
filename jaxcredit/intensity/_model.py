"""What every default model offers to `fit`, `fit_rolling` and their results."""

import copy
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcredit._core._errors import InputError, listing, suggest
from jaxcredit._core._precision import is_traced
from jaxcredit._core._windows import Windows
from jaxcredit.data._panels._encoding import Term, Terms, coefficient_names, design_matrix, learn_terms
from jaxcredit.data._panels._events import Event
from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._panels._timeline import Timeline
from jaxcredit.intensity._engine._estimates import Estimates, FitSettings
from jaxcredit.portfolio._layers import ShockLayer


class Risks(NamedTuple):
    """Each row's own yearly rate and, by layer, each shock's yearly rate and its impact on the row."""

    own: Float[Any, "*rows"]
    shocks: dict[str, tuple[Float[Any, "*rows"], Float[Any, "*rows"]]]


def require_ridge(ridge: float) -> None:
    if not 0 <= ridge < np.inf:
        raise InputError(f"ridge must be 0 or more, not {ridge!r}.")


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
    def probability(
        self, design: Float[ArrayLike, "*rows columns"], horizon: Float[ArrayLike, ""]
    ) -> Float[Array, "*rows"]:
        """Kernel: each row's probability of the event within `horizon` years, at constant covariates."""

    def layers(
        self,
        design: Float[ArrayLike, "rows columns"],
        horizon: Float[ArrayLike, ""],
        group: Int[ArrayLike, " rows"] | None = None,
        n_groups: int | None = None,
    ) -> tuple[Float[Array, " rows"], ShockLayer | None, ShockLayer | None]:
        """Kernel: one period's rows as `portfolio` takes them: own PDs, the common layer and the group layer.

        Args:
            horizon: the period's length in years.
            group: each row's group, counted from 0, for a model with a group layer.
            n_groups: needed only when `group` is traced.
        """
        own, shocks = self._rates(design)
        common = grouped = None
        if "common" in shocks:
            rate, impact = shocks["common"]
            common = ShockLayer(-jnp.expm1(-rate.mean() * horizon), impact)
        if "group" in shocks:
            if group is None:
                raise InputError("The model has a group layer, so it needs each row's group.")
            n_groups = int(np.max(group)) + 1 if n_groups is None else n_groups
            rate, impact = shocks["group"]
            total, count = (
                jax.ops.segment_sum(part, group, n_groups) for part in (rate, jnp.ones_like(rate))
            )
            grouped = ShockLayer(-jnp.expm1(-total / jnp.maximum(count, 1) * horizon), impact, group)
        return -jnp.expm1(-own * horizon), common, grouped

    @abstractmethod
    def _rates(self, design: Float[ArrayLike, "*rows columns"]) -> Risks: ...

    def _row_rates(
        self, panel: Panel, params: Float[np.ndarray, "sets params"], which: Int[np.ndarray, " rows"]
    ) -> Risks:
        """`_rates` in NumPy, with each row under its own set of parameters."""
        return Risks(self._intensities(panel, params, which), {})

    def _shock_probabilities(
        self,
        panel: Panel,
        params: Float[np.ndarray, "sets params"],
        which: Int[np.ndarray, " rows"],
        prior: bool,
    ) -> pd.DataFrame:
        raise InputError(
            "This model has no shocks. Those belong to a HierarchicalIntensity with a common or group layer."
        )

    def _fitted_to(self, panel: Panel) -> Self:
        """A copy without parameters that knows the categories of the panel's text covariates."""
        return self._with_terms({term.covariate: term for term in learn_terms(self._terms, panel)})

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

    def _window_bytes(self, panel: Panel, span: int) -> int:
        """Roughly the working memory of a window of `span` periods: a few copies of its sums by period."""
        return 8 * 4 * span * (len(self.names) + 2) ** 2

    def _hidden_params(self, timeline: Timeline) -> int:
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
    def _estimate(self, panel: Panel, windows: Windows, settings: FitSettings) -> Estimates: ...

    @abstractmethod
    def _intensities(
        self, panel: Panel, params: Float[np.ndarray, "sets params"], which: Int[np.ndarray, " rows"]
    ) -> Float[np.ndarray, " rows"]:
        """Each row's intensity λ under its own set of parameters. Its event has probability 1 − exp(−λΔt)."""

    @abstractmethod
    def _log_likelihood(
        self, panel: Panel, weights: Float[ArrayLike, " rows"] | None = None
    ) -> Float[Array, ""]:
        """Row by row, without the tiled kernel, so that it can be differentiated to any order."""

    def _draw(self, panel: Panel, random: np.random.Generator) -> Bool[np.ndarray, " rows"]:
        """Which rows have the event, each as if its obligor were still at risk."""
        rate = self._intensities(panel, self._coefficients[None], np.zeros(len(panel), int))
        return random.exponential(size=len(panel)) < rate * panel.period_length
