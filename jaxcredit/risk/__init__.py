"""From a fitted model to a portfolio's risk: forecasts, their sensitivities, and stress tests."""

from jaxcredit.risk._dynamics import Dynamics, fit_dynamics
from jaxcredit.risk._forecast import Forecast
from jaxcredit.risk._forecasting import factor_forecast, forecast
from jaxcredit.risk._loss_measures import ExpectedShortfall, LossAtLeast, TrancheLoss, ValueAtRisk
from jaxcredit.risk._measures import (
    DefaultCorrelation,
    DefaultsAtLeast,
    DefaultsExactly,
    ExpectedDefaults,
    ExpectedLoss,
)
from jaxcredit.risk._stress import Stress
from jaxcredit.risk._through_fit import covariate_slopes, influence, interval, sensitivities

__all__ = [
    "DefaultCorrelation",
    "DefaultsAtLeast",
    "DefaultsExactly",
    "Dynamics",
    "ExpectedDefaults",
    "ExpectedLoss",
    "ExpectedShortfall",
    "Forecast",
    "LossAtLeast",
    "Stress",
    "TrancheLoss",
    "ValueAtRisk",
    "covariate_slopes",
    "factor_forecast",
    "fit_dynamics",
    "forecast",
    "influence",
    "interval",
    "sensitivities",
]
