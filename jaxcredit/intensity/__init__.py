"""Default intensity models: likelihood, fit, rolling fit and simulation."""

from jaxcredit.intensity._baseline import Baseline
from jaxcredit.intensity._economy import simulate_panel, simulated_truth
from jaxcredit.intensity._fit import Fit
from jaxcredit.intensity._fitting import fit, fit_rolling, log_likelihood
from jaxcredit.intensity._models.hierarchical._bootstrap import bootstrap_likelihood_ratio
from jaxcredit.intensity._models.hierarchical._model import HierarchicalIntensity, Shock
from jaxcredit.intensity._models.standard._model import Intensity
from jaxcredit.intensity._nested import likelihood_ratio
from jaxcredit.intensity._rolling import RollingFit
from jaxcredit.intensity._simulate import simulate_events

__all__ = [
    "Baseline",
    "Fit",
    "HierarchicalIntensity",
    "Intensity",
    "RollingFit",
    "Shock",
    "bootstrap_likelihood_ratio",
    "fit",
    "fit_rolling",
    "likelihood_ratio",
    "log_likelihood",
    "simulate_events",
    "simulate_panel",
    "simulated_truth",
]
