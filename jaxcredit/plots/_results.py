"""What each result's `plot()` draws: the report's figures, for one result at a time."""

from collections.abc import Mapping
from functools import singledispatch
from typing import Any, TypeVar, get_args

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxcredit import cir, comovement, diagnostics, merton, regimes, risk
from jaxcredit._core._errors import InputError, require_choice
from jaxcredit._core._precision import in_float64
from jaxcredit._core._text import years
from jaxcredit.comovement._firms import EVERY_FIRM, FirmPicture
from jaxcredit.comovement._samples import Spans
from jaxcredit.data._panels._events import EVENT_CODES
from jaxcredit.data._panels._panel import Panel, require_panel
from jaxcredit.diagnostics._rescale import RescaledPicture, require_bin_size
from jaxcredit.intensity import Curve, Fit, RollingFit
from jaxcredit.intensity._curves import spline_curves
from jaxcredit.intensity._predicting import FitPicture
from jaxcredit.plots import (
    _calendar,
    _cir,
    _clustering,
    _comovement,
    _curves,
    _estimates,
    _forecasts,
    _grades,
    _merton,
    _portfolio,
    _regimes,
    _shocks,
    _validation,
)
from jaxcredit.risk._forecast import ForecastPicture
from jaxcredit.risk._measures import Measure

R = TypeVar("R")

# The report names each line after its model. A result on its own has no name.
_MODEL = "model"
_MOST_INFLUENTIAL = 5


@singledispatch
def draw(result: object, *options: Any) -> Figure:
    """The options are the arguments of the result's `plot()`, in order."""
    raise NotImplementedError(f"No figure is registered for a {type(result).__name__}.")


def _by_label(result: R, label: str, beside: Mapping[str, R] | None) -> dict[str, R]:
    """A result and those that it is drawn beside."""
    kind, others = type(result), {} if beside is None else beside
    if not (isinstance(others, Mapping) and all(isinstance(other, kind) for other in others.values())):
        raise InputError(f'beside takes a {kind.__name__} for each label, as in {{"shocks": other}}.')
    if label in others:
        raise InputError(f"The label {label!r} is used twice. Give this result another.")
    return {str(label): result} | {str(name): other for name, other in others.items()}


@draw.register(Fit)
@draw.register(RollingFit)
@in_float64
def _fit(fit: Fit | RollingFit, panel: Panel | None, kind: FitPicture | None) -> Figure:
    if isinstance(panel, str):
        raise InputError(f"The panel comes first, as in plot(panel, {panel!r}).")
    if kind is None:
        kind = "coefficients" if panel is None else "defaults"
    require_choice("kind", kind, get_args(FitPicture))
    if kind == "coefficients":
        if isinstance(fit, RollingFit):
            return _forecasts.coefficient_paths({_MODEL: fit})
        fit._require_estimates()
        return _estimates.estimates(fit.table())
    if panel is None:
        raise InputError(f"This figure needs the panel, as in plot(panel, {kind!r}).")
    require_panel(panel)

    event = fit.model.event
    match kind:
        case "defaults":
            table = diagnostics.expected_vs_observed(fit.predict(panel), panel, event=event)
            return _forecasts.expected_and_observed({"expected": table})
        case "calibration":
            table = diagnostics.calibration(fit.predict(panel), panel, event=event)
            return _forecasts.calibration({_MODEL: table})
        case "cumulative":
            return _validation.cumulative_pds({_MODEL: diagnostics.cumulative_backtest(fit, panel)})
        case "days":
            return _days_of(fit, panel)
        case "shocks":
            return _shocks_of(fit, panel)
        case "curves":
            return _curves_of(fit, panel)


def _days_of(fit: Fit | RollingFit, panel: Panel) -> Figure:
    last = fit.at(fit.periods[-1]) if isinstance(fit, RollingFit) else fit
    last._require_estimates()
    return _calendar.defaults_by_day(panel, last.model.baseline, last.model.event)


def _shocks_of(fit: Fit | RollingFit, panel: Panel) -> Figure:
    posterior, view = fit.shock_probabilities(panel), panel.view
    happened = view.event == EVENT_CODES[fit.model.event]
    counts = np.bincount(view.position, happened if view.weight is None else happened * view.weight)
    return _shocks.shock_probabilities(pd.Series(counts, panel.periods).loc[posterior.index], posterior)


def _curves_of(fit: Fit | RollingFit, panel: Panel) -> Figure:
    if isinstance(fit, RollingFit):
        raise InputError('Curves belong to one fit. Draw that of a window: at(period).plot(panel, "curves").')
    fit._require_estimates()
    curves = [*fit.model.exhibits(fit, panel).curves, *spline_curves(fit, panel)]
    if not curves:
        raise InputError(
            "This model has no curves. They come from splines, a frailty, or a model's own exhibits."
        )
    return _curves.curves(curves)


@draw.register
def _curve(curve: Curve) -> Figure:
    return _curves.curves([curve])


@draw.register
def _accuracy(
    accuracy: diagnostics.Accuracy, label: str, beside: Mapping[str, diagnostics.Accuracy] | None
) -> Figure:
    by_horizon: dict[str, dict[str, diagnostics.Accuracy]] = {}
    for name, result in _by_label(accuracy, label, beside).items():
        by_horizon.setdefault(years(result.horizon), {})[name] = result
    return _forecasts.power_curves(by_horizon)


@draw.register
def _backtest(backtest: diagnostics.Backtest) -> Figure:
    return _validation.count_bands({"Each period's count": backtest})


@draw.register
def _grade_validation(validation: diagnostics.GradeValidation) -> Figure:
    return _grades.pds_by_grade({"PDs and default rates": validation})


@draw.register
def _rescaled(rescaled: diagnostics.Rescaled, kind: RescaledPicture, bin_size: float | None) -> Figure:
    require_choice("kind", kind, get_args(RescaledPicture))
    by_sample = {"rescaled defaults": {"observed": rescaled}}
    if kind == "gaps":
        if not rescaled.gaps.any():
            raise InputError("Gaps need at least two defaults at different times.")
        return _clustering.gap_distributions(by_sample)
    if kind == "calendar":
        return _calendar.bins_on_calendar(rescaled, 8.0 if bin_size is None else bin_size)
    # The paper draws a small and a large bin size.
    sizes = [2.0, 8.0] if bin_size is None else [bin_size]
    require_bin_size(sizes[0])
    if sizes[0] > rescaled.expected:
        raise InputError(
            f"Only {rescaled.expected:,.1f} defaults are expected, too few for a bin of {sizes[0]:g}."
        )
    return _clustering.bin_histograms(by_sample, [size for size in sizes if size <= rescaled.expected])


@draw.register
def _count_forecast(forecast: diagnostics.CountForecast, by: pd.Series | None) -> Figure:
    parts = {"All periods": {"predicted": forecast.signature()}}
    if by is not None:
        for tercile, table in forecast.signature(by).groupby("tercile"):
            title = str(tercile).capitalize() if by.name is None else f"{by.name}: {tercile}"
            parts[title] = {"predicted": table.droplevel("tercile")}
    return _shocks.signatures(parts)


@draw.register
def _count_calibration(calibration: diagnostics.CountCalibration) -> Figure:
    return _shocks.transforms({"A right distribution gives level bars": calibration.transforms})


@draw.register
def _forecast(
    forecast: risk.Forecast,
    kind: ForecastPicture,
    measure: Measure | None,
    level: float,
    label: str,
    beside: Mapping[str, risk.Forecast] | None,
) -> Figure:
    require_choice("kind", kind, get_args(ForecastPicture))
    shortfall = risk.ExpectedShortfall(level)  # also checks the level
    if kind in ("losses", "defaults"):
        if measure is not None:
            raise InputError('A measure goes with the figures "sensitivities" and "influence".')
        forecasts = _by_label(forecast, label, beside)
        tables = {name: one.losses if kind == "losses" else one.counts for name, one in forecasts.items()}
        return _portfolio.distributions(tables, "Loss" if kind == "losses" else "Defaults", level)
    if beside is not None:
        raise InputError('beside goes with the figures "losses" and "defaults".')
    measure = shortfall if measure is None else measure
    if kind == "sensitivities":
        return _tornado(forecast, measure)
    obligors = forecast.influence(measure, "obligor")
    largest = obligors[obligors.abs().nlargest(_MOST_INFLUENTIAL).index]
    return _portfolio.influence(forecast.influence(measure, "period"), largest)


def _tornado(forecast: risk.Forecast, measure: Measure) -> Figure:
    table = forecast.sensitivities(measure)
    default_fit, exit_fit = forecast._fits or (None, None)
    has_errors = default_fit is not None and "standard errors" not in default_fit.model.refusals
    if has_errors and exit_fit is None:
        # A given exit rate has no standard error to be drawn by.
        names = table.index.get_level_values("name").astype(str)
        table = table[
            ~((table.index.get_level_values("kind") == "parameter") & names.str.startswith("exit."))
        ]
    return _portfolio.tornado(table, has_errors)


@draw.register
def _regime_fit(
    fit: regimes.RegimeFit, horizon: int | None, rolling: regimes.RollingRegimes | None
) -> Figure:
    sample = fit._sample
    forecast = fit.forecast(sample.timeline.per_year if horizon is None else horizon)
    if sample.obligors is None:
        series = sample.values.iloc[:, 0]
        if not isinstance(series.name, str):  # such as a simulated path's number
            series = series.rename(f"Series {series.name}")
    else:
        series = (sample.values.sum(axis=1) / sample.obligors.sum(axis=1)).rename("Default rate")
    is_rate = sample.obligors is not None
    real_time = None if rolling is None else _real_time(rolling, fit)
    return _regimes.regimes_over_time(fit, series.set_axis(sample.index), forecast, real_time, is_rate)


def _real_time(rolling: regimes.RollingRegimes, fit: regimes.RegimeFit) -> pd.Series:
    """The highest regime's probability in each window's last period, which comes before the window's label."""
    is_alike = (
        isinstance(rolling, regimes.RollingRegimes)
        and rolling.regimes == fit.regimes
        and rolling._sample.index.equals(fit._sample.index)
    )
    if not is_alike:
        raise InputError("rolling must come from fit_rolling, with this fit's periods and number of regimes.")
    return rolling.filtered[fit.regimes[-1]].set_axis(fit._sample.index[rolling._stops - 1])


@draw.register
def _firms(
    firms: comovement.FirmSeries,
    kind: FirmPicture,
    fit: regimes.RegimeFit | None,
    spans: Spans,
) -> Figure:
    require_choice("kind", kind, get_args(FirmPicture))
    if not isinstance(fit, regimes.RegimeFit | None):
        raise InputError(f"regimes must be the result of jaxcredit.regimes.fit, not a {type(fit).__name__}.")
    if kind == "correlations":
        table = comovement.correlations(firms, spans=spans, regimes=fit, shocks="change", methods="pearson")
        medians = table["pearson"].droplevel("shock")
        by_group = medians.unstack("group").loc[medians.index.unique("sample"), medians.index.unique("group")]
        return _comovement.correlation_bars(by_group, "Median correlation of changes")
    means = firms.mean().to_frame(EVERY_FIRM)
    if firms.groups:
        means = means.join(firms.group_means())
    are_intensities = firms._horizon is not None
    title = "Mean intensity" if are_intensities else "Mean value"
    return _comovement.means_over_time(means, title, None if fit is None else fit.classified, are_intensities)


@draw.register
def _cir_fit(fit: cir.CIRFit) -> Figure:
    return _cir.mean_intensity(fit)


@draw.register
def _merton_fit(fit: merton.MertonFit) -> Figure:
    if not fit.converged.any():
        raise InputError(f"There is no estimate to draw. {fit.message}")
    table = fit.params.join(fit.distances)
    table["debt_ratio"] = table["default_point"] / table["assets"]
    return _merton.quartile_paths(table) if "period" in table.index.names else _merton.histograms(table)
