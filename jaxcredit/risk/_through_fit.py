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
from jaxcredit.data._panels._panel import Panel, require_panel
from jaxcredit.data._panels._terms import coefficient_names
from jaxcredit.intensity._fit import Fit
from jaxcredit.intensity._likelihood import log_likelihood
from jaxcredit.intensity._model import DefaultModel
from jaxcredit.intensity._rows import Rows
from jaxcredit.optim._covariance import standard_errors, transformed
from jaxcredit.optim._implicit import minimiser_pull_back, minimiser_slopes

By = Literal["period", "obligor"]
OfModel = Callable[[Any], Any]


@in_float64
def sensitivities(function: OfModel, fit: Fit) -> pd.DataFrame:
    """The slopes of your own function of a model, in each of a fit's parameters.

    Args:
        function: takes the model and gives one number, computed with JAX so that it can be differentiated.
        fit: the result of `jaxcredit.fit`.

    Returns:
        For each parameter its `value`, the `derivative`, the `elasticity`, its standard error as the `step`, and
            the `effect`, which is the derivative times the step.

    Examples:
        >>> counts = pd.DataFrame({"period": [2001, 2002], "obligors": 1000, "defaults": [10, 30]})
        >>> fit = jc.fit(jc.Intensity(), jc.Panel.from_counts(counts))
        >>> table = jc.risk.sensitivities(lambda model: model.probability(np.ones(1), 1.0), fit)
        >>> table["derivative"].round(4).to_dict()  # of a PD of 2%: −0.98·log(0.98)
        {'intercept': 0.0198}
    """
    value, slopes = _scalar_gradient(function, fit)
    return slope_table(value, fit.model.params, slopes, fit.std_errors).rename_axis("parameter")


@in_float64
def interval(function: OfModel, fit: Fit, level: float = 0.95) -> pd.DataFrame:
    """Confidence intervals for your own function of a model, by the delta method.

    Args:
        function: takes the model, and computes with JAX so that it can be differentiated.
        fit: the result of `jaxcredit.fit`.
        level: the intervals' confidence.

    Returns:
        A row for each number that the function returns, with its `value`, `std_error`, `lower` and `upper`.

    Examples:
        >>> counts = pd.DataFrame({"period": [2001, 2002], "obligors": 1000, "defaults": [10, 30]})
        >>> fit = jc.fit(jc.Intensity(), jc.Panel.from_counts(counts))
        >>> table = jc.risk.interval(lambda model: model.probability(np.ones(1), 1.0), fit)
        >>> table[["value", "std_error"]].round(5).to_dict("records")  # the error is √(0.02 · 0.98 / 2000)
        [{'value': 0.02, 'std_error': 0.00313}]
    """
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
        fit: the result of `jaxcredit.fit`.
        panel: the panel that was fitted.
        by: "period" or "obligor".
        of: your own function of the model, which gives one number.

    Returns:
        A frame with a row for each period or obligor, and a column for each parameter. With `of`, a Series of the
            influences on that function.
    """
    require_choice("by", by, get_args(By))
    table = data_slopes(fit, panel)[by]
    return table if of is None else (table @ _scalar_gradient(of, fit)[1]).rename("influence")


@in_float64
def covariate_slopes(fit: Fit, panel: Panel, of: str | OfModel) -> pd.DataFrame:
    """How an estimate moves with each numeric covariate in each row, were the model fitted again.

    Args:
        fit: the result of `jaxcredit.fit`.
        panel: the panel that was fitted.
        of: a parameter's name, or your own scalar function of the model.

    Returns:
        The columns obligor and period, and one of slopes for each covariate. Knots of splines stay in place.
    """
    _require_fit(fit)
    if isinstance(of, str):
        require_choice("parameter", of, fit.model.names)
        gradient = (np.array(fit.model.names) == of).astype(float)
    else:
        gradient = _scalar_gradient(of, fit)[1]
    slopes = row_slopes(fit, panel, gradient)
    return panel.view.labelled(slopes)


def normal_quantile(level: float) -> float:
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(special.ndtri((1 + level) / 2))


def known_covariance(fit: Fit) -> Float[np.ndarray, "params params"]:
    """A coefficient that was not estimated is held fixed."""
    fit.model._require("standard errors", "This needs standard errors, and the model has none")
    reported = fit._free
    return np.where(np.outer(reported, reported), fit.covariance.to_numpy(), 0.0)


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
    rows = _fitted_rows(fit, panel)
    model = fit.model
    present, obligor = np.unique(panel.view.obligor, return_inverse=True)
    labels = {"period": panel.periods, "obligor": panel.view.obligors.take(present)}

    def loss(coefficients: Array, weights: dict[str, Array]) -> Array:
        reweighted = rows.replace(weight=rows.weight * weights["obligor"][obligor])
        # A period's rows may share shocks, so its weight multiplies its log-likelihood as a whole.
        terms = model._replace(coefficients=coefficients)._period_terms(reweighted)
        return _penalty(model, coefficients, rows) - terms @ weights["period"]

    ones = {by: np.ones(len(index)) for by, index in labels.items()}
    slopes = minimiser_slopes(loss, model._coefficients, ones, fit._free)
    return {by: pd.DataFrame(slopes[by].T, index.rename(by), model.names) for by, index in labels.items()}


def row_slopes(fit: Fit, panel: Panel, gradient: Float[np.ndarray, " params"]) -> pd.DataFrame:
    """The slope in each row's numeric covariates of a figure that has this gradient in the estimates."""
    rows = _fitted_rows(fit, panel)
    model = fit.model

    def loss(coefficients: Array, inputs: Array) -> Array:
        moved = rows.replace(design=model._design_from(inputs))
        terms = model._replace(coefficients=coefficients)._period_terms(moved)
        return _penalty(model, coefficients, moved) - terms.sum()

    free = fit._free
    slopes = minimiser_pull_back(loss, model._coefficients, model._inputs(panel), free, gradient)
    numeric = [term.covariate for term in model._terms if term.categories is None]
    return pd.DataFrame(slopes, columns=model._input_names)[numeric]


def _fitted_rows(fit: Fit, panel: Panel) -> Rows:
    _require_fit(fit)
    require_panel(panel)
    fit.model._require("standard errors", "Slopes through the fit need its Hessian, and this model has none")
    rows = fit.model.rows(panel)
    if not np.isclose(log_likelihood(fit.model, rows), fit.log_likelihood, rtol=1e-7, atol=1e-5):
        raise InputError("Influence needs the very panel that the model was fitted on, and this is another.")
    return rows


def _penalty(model: DefaultModel, coefficients: Array, rows: Rows) -> Array | float:
    if not model.ridge:
        return 0.0
    share = rows.weight / rows.weight.sum()
    variance = share @ (rows.design - (share @ rows.design)[None]) ** 2
    total = 0.0
    for block, terms in model._linear_blocks:
        places = np.array([model.columns.index(name) for name in coefficient_names(terms)])
        total += jnp.dot(variance[places], coefficients[block] ** 2)
    return model.ridge * total / 2
