"""Gradients that reach back to the fit: to its parameters, its covariance and its data."""

from collections.abc import Callable
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from scipy import special

from jaxcredit._core._errors import InputError, require_choice
from jaxcredit._core._precision import in_float64
from jaxcredit.data._panels._encoding import coefficient_names
from jaxcredit.data._panels._panel import Panel
from jaxcredit.intensity._fit import Fit
from jaxcredit.intensity._fitting import log_likelihood
from jaxcredit.intensity._model import DefaultModel
from jaxcredit.intensity._models.hierarchical._cells import ShockCells
from jaxcredit.intensity._models.hierarchical._model import HierarchicalIntensity
from jaxcredit.optim._covariance import standard_errors, transformed
from jaxcredit.optim._implicit import minimiser_slopes

By = Literal["period", "obligor"]
OfModel = Callable[[Any], Any]


@in_float64
def sensitivities(function: OfModel, fit: Fit) -> pd.DataFrame:
    """The slopes of your own scalar `function(model)` in each parameter of `fit.model`.

    The columns are those of `Forecast.sensitivities`.
    """
    value, slopes = _scalar_gradient(function, fit)
    return slope_table(value, fit.model.params, slopes, fit.std_errors).rename_axis("parameter")


@in_float64
def interval(function: OfModel, fit: Fit, level: float = 0.95) -> pd.DataFrame:
    """Delta-method intervals for your own `function(model)`: a row for each number that it returns."""
    quantile = normal_quantile(level)
    value, jacobian = _jacobian(function, fit)
    error = standard_errors(transformed(jacobian, known_covariance(fit)))
    margin = quantile * error
    return pd.DataFrame(
        {"value": value, "std_error": error, "lower": value - margin, "upper": value + margin}
    )


@in_float64
def influence(fit: Fit, panel: Panel, by: By = "period", *, of: OfModel | None = None) -> Any:
    """How the estimates move with the weight of each period or obligor in the likelihood.

    Leaving one out changes the estimates by about minus its influence.

    Args:
        panel: the panel that was fitted.
        of: your own scalar function of the model. The result is then a Series of influences on that.
    """
    require_choice("by", by, get_args(By))
    table = data_slopes(fit, panel)[by]
    return table if of is None else (table @ _scalar_gradient(of, fit)[1]).rename("influence")


def normal_quantile(level: float) -> float:
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(special.ndtri((1 + level) / 2))


def known_covariance(fit: Fit) -> Float[np.ndarray, "params params"]:
    """A coefficient that was not estimated is held fixed."""
    reported = fit._estimates.reported[0]
    return np.where(np.outer(reported, reported), fit._estimates.covariance[0], 0.0)


def slope_table(
    figure: float, values: pd.Series, slopes: np.ndarray, steps: Any, relative: np.ndarray | None = None
) -> pd.DataFrame:
    """`relative` is the slope in a proportional change, where that is not the value times the slope."""
    relative = values.to_numpy() * slopes if relative is None else relative
    elasticity = relative / figure if figure else np.nan
    columns = {"value": values, "derivative": slopes, "elasticity": elasticity, "step": steps}
    return pd.DataFrame(columns | {"effect": slopes * steps}, values.index)


def _require_fit(fit: object) -> None:
    if not isinstance(fit, Fit):
        raise InputError(f"Expected the result of jaxcredit.fit, not a {type(fit).__name__}.")
    fit._require_estimates()


def _jacobian(function: OfModel, fit: Fit) -> tuple[np.ndarray, Float[np.ndarray, "outputs params"]]:
    _require_fit(fit)

    def outputs(coefficients: Array) -> tuple[Array, Array]:
        value = jnp.ravel(jnp.asarray(function(fit.model._replace(coefficients=coefficients)), float))
        return value, value

    jacobian, value = jax.device_get(jax.jacrev(outputs, has_aux=True)(fit.model._coefficients))
    if not np.isfinite(value).all():
        function(fit.model)  # a kernel that gives NaN when differentiated names the cause here
        raise InputError("The function is not finite at the estimates.")
    return value, jacobian


def _scalar_gradient(function: OfModel, fit: Fit) -> tuple[float, Float[np.ndarray, " params"]]:
    value, jacobian = _jacobian(function, fit)
    if len(value) != 1:
        raise InputError(f"The function must return one number, not {len(value):,}.")
    return float(value[0]), jacobian[0]


def data_slopes(fit: Fit, panel: Panel) -> dict[str, pd.DataFrame]:
    """The slope of each estimate in the weight of each period, and of each obligor."""
    _require_fit(fit)
    model, rows = fit.model, panel.view.index if isinstance(panel, Panel) else None
    if not np.isclose(log_likelihood(model, panel), fit.log_likelihood, rtol=1e-7, atol=1e-5) or rows is None:
        raise InputError("Influence needs the very panel that the model was fitted on, and this is another.")
    present, obligor = np.unique(rows.obligor, return_inverse=True)
    labels = {"period": panel.periods, "obligor": rows.obligors.take(present)}
    penalty = _ridge_weights(model, panel)

    def loss(coefficients: Array, weights: dict[str, Array]) -> Array:
        at = model._replace(coefficients=coefficients)
        return jnp.dot(penalty, coefficients**2) / 2 - _weighted(
            at, panel, weights["period"], weights["obligor"][obligor]
        )

    ones = {by: np.ones(len(index)) for by, index in labels.items()}
    slopes = minimiser_slopes(loss, model._coefficients, ones, fit._estimates.reported[0])
    return {by: pd.DataFrame(slopes[by].T, index.rename(by), model.names) for by, index in labels.items()}


def _weighted(model: DefaultModel, panel: Panel, periods: Array, rows: Array) -> Array:
    if not isinstance(model, HierarchicalIntensity):
        return model._log_likelihood(panel, rows * periods[panel.view.position])
    # A period's rows share its shocks, so its weight belongs outside the mixture.
    predictors = model._predictors(model.design(panel))
    mixture, _ = model._mixture(panel, ShockCells.of(model._blocks, panel), predictors, rows)
    return mixture.log_likelihood @ periods


def _ridge_weights(model: Any, panel: Panel) -> Float[np.ndarray, " params"]:
    if not model.ridge:
        return np.zeros(len(model.names))
    variance = dict(zip(model.columns, model.design(panel).var(0), strict=True))
    blocks = model._blocks.values() if isinstance(model, HierarchicalIntensity) else [model._terms]
    return model.ridge * np.array([variance[name] for terms in blocks for name in coefficient_names(terms)])
