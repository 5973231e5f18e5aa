"""Correlated corporate default risk in JAX."""

from importlib.metadata import version as _version

from jaxcredit import cir, comovement, data, diagnostics, merton, optim, portfolio, regimes, risk
from jaxcredit._core._devices import use_devices
from jaxcredit._core._errors import EstimationError, EstimationWarning, InputError, JaxcreditError
from jaxcredit._core._memory_maps import guard_memory_maps as _guard_memory_maps
from jaxcredit._storage._archive import load, save
from jaxcredit.data import Panel, read_panel
from jaxcredit.intensity import (
    Baseline,
    BootstrapTest,
    Curve,
    DefaultModel,
    Exhibits,
    Fit,
    FrailtyIntensity,
    HierarchicalIntensity,
    Intensity,
    Interaction,
    LikelihoodRatio,
    ModuleIntensity,
    Prediction,
    RollingFit,
    Rows,
    Shock,
    Spline,
    bootstrap_likelihood_ratio,
    fit,
    fit_rolling,
    likelihood_ratio,
    log_likelihood,
    simulate_events,
    simulate_panel,
    simulated_truth,
)
from jaxcredit.optim import Status

__version__ = _version("jaxcredit")
_guard_memory_maps()

__all__ = [
    "Baseline",
    "BootstrapTest",
    "Curve",
    "DefaultModel",
    "EstimationError",
    "EstimationWarning",
    "Exhibits",
    "Fit",
    "FrailtyIntensity",
    "HierarchicalIntensity",
    "InputError",
    "Intensity",
    "Interaction",
    "JaxcreditError",
    "LikelihoodRatio",
    "ModuleIntensity",
    "Panel",
    "Prediction",
    "RollingFit",
    "Rows",
    "Shock",
    "Spline",
    "Status",
    "bootstrap_likelihood_ratio",
    "cir",
    "comovement",
    "data",
    "diagnostics",
    "fit",
    "fit_rolling",
    "likelihood_ratio",
    "load",
    "log_likelihood",
    "merton",
    "optim",
    "portfolio",
    "read_panel",
    "regimes",
    "risk",
    "save",
    "simulate_events",
    "simulate_panel",
    "simulated_truth",
    "use_devices",
]
