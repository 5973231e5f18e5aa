"""The part of a default model that every kind shares: its covariates, its design and its parameters."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcredit._core._errors import InputError, listing, suggest
from jaxcredit._core._precision import is_traced, require_float64
from jaxcredit.data._panels._encoding import design_matrix, encode, learn_terms
from jaxcredit.data._panels._events import Event
from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._panels._terms import (
    INTERCEPT,
    Term,
    Terms,
    coefficient_names,
    sources_of,
)
from jaxcredit.intensity._baseline import Baseline
from jaxcredit.intensity._engine._outcomes import Timing


class Parametrised(eqx.Module):
    """A model's only array is `coefficients`, in the order of `names`. All else about it is static."""

    coefficients: Float[ArrayLike, " params"] | None
    _encoding: Any = eqx.field(static=True)
    event: Event = eqx.field(static=True, default="default")
    offset: str | None = eqx.field(static=True, default=None)
    ridge: float = eqx.field(static=True, default=0.0)
    timing: Timing = eqx.field(static=True, default="discrete")
    baseline: Baseline | None = None

    @property
    def names(self) -> list[str]:
        """The parameters' names: by default the intercept and one for each term's column.

        Those of dummies are known once the model has been fitted.
        """
        return coefficient_names(self._features)

    @property
    def params(self) -> pd.Series:
        """The coefficients by name. On the result of `jax.grad`, this labels the gradient."""
        return pd.Series(np.asarray(self._coefficients), index=self.names, name="estimate")

    def with_params(self, params: Mapping[str, Any] | pd.Series) -> Self:
        """Set parameters by name.

        Args:
            params: a value for some of `names`, or for all if the model has none yet. They may be traced by JAX.

        Returns:
            A copy of the model with those values.

        Examples:
            >>> model = jc.Intensity(["dtd"]).with_params({"intercept": -2.0, "dtd": -0.5})
            >>> model.with_params({"dtd": -1.0}).params.to_dict()
            {'intercept': -2.0, 'dtd': -1.0}
        """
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
    def covariates(self) -> list[str]:
        """The columns of the panel that the model's terms are made from. The offset is not among them."""
        return list(dict.fromkeys(term.covariate for term in sources_of(self._features)))

    @property
    def columns(self) -> list[str]:
        """The columns of `design`: the intercept, each term's columns once, and then any offset."""
        offset = [] if self.offset is None else [f"offset({self.offset})"]
        return coefficient_names(self._features) + offset

    def design(self, panel: Panel) -> Float[np.ndarray, "rows columns"]:
        """Turn a panel's rows into numbers, for the model's kernels.

        Args:
            panel: rows with the model's covariates.

        Returns:
            A matrix with a row for each of the panel's, and the model's `columns`.
        """
        return design_matrix(self._features + self._offset_terms, panel)

    def linear_predictor(self, design: Float[ArrayLike, "*rows columns"]) -> Float[Array, "*rows"]:
        """Kernel: intercept + x·β + offset, with the leading coefficients as the intercept and β.

        Args:
            design: rows from `design(panel)`, with the model's `columns` on the last axis.

        Returns:
            The predictor of each row.
        """
        require_float64()
        count = len(coefficient_names(self._features))
        return self._plus_offset(jnp.asarray(design)[..., :count] @ self._coefficients[:count], design)

    @property
    def _features(self) -> Terms:
        """The terms of the design."""
        return self._encoding

    def _with_terms(self, change: Callable[[Terms], Terms]) -> Self:
        return self._replace(_encoding=change(self._encoding))

    @property
    def _linear_blocks(self) -> list[tuple[slice, Terms]]:
        """The runs of parameters that are an intercept and the slopes of some terms."""
        names = coefficient_names(self._features)
        return [(slice(0, len(names)), self._features)] if self.names[: len(names)] == names else []

    @property
    def _offset_terms(self) -> tuple[Term, ...]:
        return () if self.offset is None else (Term(self.offset),)

    @property
    def _terms(self) -> tuple[Term, ...]:
        """Every covariate that the model reads, with the offset."""
        return sources_of(self._features + self._offset_terms)

    @property
    def _input_names(self) -> list[str]:
        """What the design is made from: the intercept, then each numeric covariate and each dummy."""
        return coefficient_names(self._terms)

    def _inputs(self, panel: Panel) -> Float[np.ndarray, "rows inputs"]:
        return design_matrix(self._terms, panel)

    def _design_from(self, inputs: Float[Any, "*rows inputs"]) -> Float[Any, "*rows columns"]:
        """Kernel: `design` from `_inputs`, so that slopes reach the covariates beneath splines and products."""
        terms = self._features + self._offset_terms
        if terms == self._terms:
            return inputs
        named = {name: inputs[..., place] for place, name in enumerate(self._input_names)}
        columns = [named[INTERCEPT], *(values for term in terms for values in term.expand(named))]
        return inputs.__array_namespace__().stack(columns, axis=-1)

    def _plus_offset(self, predictor: Array, design: Float[ArrayLike, "*rows columns"]) -> Array:
        return predictor if self.offset is None else predictor + jnp.asarray(design)[..., -1]

    def _fitted_to(self, panel: Panel, known_periods: int | None = None) -> Self:
        """A copy without parameters that knows the panel's categories, and knots from its `known_periods`."""
        model = self._with_terms(lambda terms: learn_terms(terms, panel, known_periods))
        return model._replace(coefficients=None)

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


def predictor_by_row(
    terms: Terms,
    panel: Panel,
    params: Float[np.ndarray, "sets coefficients"],
    which: Int[np.ndarray, " rows"],
    offset: str | None = None,
) -> Float[np.ndarray, " rows"]:
    """intercept + x·β + offset in NumPy, with each row under its own set of coefficients."""
    predictor = params[which, 0]
    for index, values in enumerate(encode(terms, panel), 1):
        predictor += params[which, index] * values
    return predictor if offset is None else predictor + panel.view.numbers(offset)
