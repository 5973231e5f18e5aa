"""The calls that estimate a model on a panel."""

import warnings
from typing import get_args

import numpy as np
import optax

from jaxcredit._core._batches import in_batches
from jaxcredit._core._devices import batch_size, release_borrowed_memory
from jaxcredit._core._errors import (
    EstimationError,
    EstimationWarning,
    InputError,
    require_choice,
    require_count,
)
from jaxcredit._core._precision import in_float64
from jaxcredit._core._windows import Windows
from jaxcredit.data._panels._events import EVENT_CODES
from jaxcredit.data._panels._panel import Panel, require_panel
from jaxcredit.intensity._engine._estimates import Covariance, Estimates, FitSettings
from jaxcredit.intensity._fit import Fit
from jaxcredit.intensity._model import DefaultModel, require_model
from jaxcredit.intensity._ranges import ranges_of
from jaxcredit.intensity._rolling import RollingFit
from jaxcredit.intensity._sample import Sample
from jaxcredit.intensity._wild_rows import dominating_fit, dominating_windows, warn_of
from jaxcredit.optim._solve import require_optimizer
from jaxcredit.optim._status import Status


@in_float64
def fit(
    model: DefaultModel,
    panel: Panel,
    cov: Covariance = "hessian",
    *,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Fit:
    """Estimate a model on the whole panel by maximum likelihood.

    Args:
        model: any default model, such as `Intensity(["dtd"])`. Parameters that it already has are not used.
        panel: the rows to fit, with their events.
        cov: standard errors from the observed information ("hessian"), the sandwich ("robust"), or the sandwich
            clustered by "obligor" or by "period".
        optimizer: any optax optimiser, in place of damped Newton. It sees standardised coefficients.
        max_steps: by default 200 for Newton's method, 10,000 for another optimiser, and 2,000 for a
            `ModuleIntensity`.
        throw: whether a fit that fails raises `EstimationError`, or returns with its status.

    Returns:
        The estimates with their errors, ready to `predict` and `forecast`.

    Raises:
        EstimationError: with `throw`, if there is no estimate or a column cannot be identified.

    Examples:
        >>> panel = jc.simulate_panel(seed=0)
        >>> fit = jc.fit(jc.simulated_truth(), panel)  # the model that made the panel, in which dtd has −0.55
        >>> fit.table().loc["dtd", ["estimate", "lower", "upper"]].round(2).to_dict()
        {'estimate': -0.56, 'lower': -0.64, 'upper': -0.48}
    """
    settings = _settings(model, panel, cov, optimizer, max_steps)
    model = model._fitted_to(panel)
    windows = Windows.whole(len(panel.periods))
    estimates = _estimate_in_batches(model, panel, windows, settings)
    sample = Sample.of(panel, windows, EVENT_CODES[model.event], ranges_of(model, panel))
    result = Fit(model._holding(estimates, 0), cov, estimates, sample)
    if throw and (not result.status.usable or result.status == Status.NOT_IDENTIFIED):
        raise EstimationError(result.message)
    warn_of(dominating_fit(result, panel))
    return result


@in_float64
def fit_rolling(
    model: DefaultModel,
    panel: Panel,
    window: int,
    *,
    step: int = 1,
    expanding: bool = False,
    cov: Covariance = "hessian",
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
) -> RollingFit:
    """Estimate a model as it would have been estimated at each past date, all in one batch.

    A window that fails is marked and gives NaN, with one warning for them all.

    Args:
        model: any default model, such as `Intensity(["dtd"])`. Parameters that it already has are not used.
        panel: the rows to fit, with their events.
        window: how many periods before each forecast period to use.
        step: how many periods pass between estimates. The period after the data always gets one.
        expanding: use all earlier periods, with `window` as the least.
        cov: standard errors from the observed information ("hessian"), the sandwich ("robust"), or the sandwich
            clustered by "obligor" or by "period".
        optimizer: any optax optimiser, in place of damped Newton. It sees standardised coefficients.
        max_steps: by default 200 for Newton's method, 10,000 for another optimiser, and 2,000 for a
            `ModuleIntensity`.

    Returns:
        The estimates, with a row for each period that they forecast.

    Examples:
        >>> counts = pd.DataFrame({"period": [2001, 2002, 2003], "obligors": 1000, "defaults": [10, 30, 50]})
        >>> rolling = jc.fit_rolling(jc.Intensity(), jc.Panel.from_counts(counts), window=2)
        >>> pds = 1 - np.exp(-np.exp(rolling.params["intercept"]))
        >>> pds.round(4).to_dict()  # the default rate of the two years before
        {2003: 0.02, 2004: 0.04}
    """
    settings = _settings(model, panel, cov, optimizer, max_steps)
    windows = Windows.rolling(len(panel.periods), window, step, expanding)
    model = model._fitted_to(panel, known_periods=window)
    estimates = _estimate_in_batches(model, panel, windows, settings._replace(rolling=True))
    sample = Sample.of(panel, windows, EVENT_CODES[model.event], ranges_of(model, panel))
    result = RollingFit(model, cov, window, step, expanding, estimates, sample)
    if not np.all(estimates.status == Status.CONVERGED.code):
        warnings.warn(result.message, EstimationWarning, stacklevel=3)
    warn_of(dominating_windows(result, panel))
    return result


def require_model_and_panel(model: object, panel: object) -> None:
    require_model(model)
    require_panel(panel)


def _estimate_in_batches(
    model: DefaultModel, panel: Panel, windows: Windows, settings: FitSettings
) -> Estimates:
    """As many windows at once as the memory budget allows. A study can resume after any batch."""
    cost = model._window_bytes(panel, int((windows.stop - windows.start).max()))

    def estimate(members: np.ndarray) -> dict[str, np.ndarray]:
        found = vars(model._estimate(panel, windows.take(members), settings))
        release_borrowed_memory()
        return {name: values for name, values in found.items() if values is not None}

    found = in_batches(estimate, len(windows), batch_size(cost), "Windows")
    return Estimates(covariance=found.pop("covariance", None), **found)


def _settings(
    model: DefaultModel,
    panel: Panel,
    cov: Covariance,
    optimizer: optax.GradientTransformation | None,
    max_steps: int | None,
) -> FitSettings:
    require_model_and_panel(model, panel)
    model._require_own_estimator()
    require_choice("cov", cov, get_args(Covariance))
    if cov != "hessian":
        model._require("standard errors", f"cov={cov!r} does not apply, as this model has no standard errors")
    if cov == "obligor":
        model._require("errors by obligor", "This model's errors cannot be clustered by obligor")
        if panel.view.is_counts:
            raise InputError(
                'Counts do not follow obligors, so errors cannot be clustered by obligor. Use cov="period".'
            )
    require_optimizer(optimizer)
    if max_steps is None:
        max_steps = model._default_steps(optimizer)
    require_count("max_steps", max_steps)
    return FitSettings(cov, optimizer, max_steps)
