"""Default intensity models: likelihood, fit, rolling fit and simulation."""

from jaxcredit.data._panels._terms import Interaction, Spline
from jaxcredit.intensity._baseline import Baseline
from jaxcredit.intensity._bootstrap import BootstrapTest, bootstrap_likelihood_ratio
from jaxcredit.intensity._economy import simulate_panel, simulated_truth
from jaxcredit.intensity._exhibits import Curve, Exhibits
from jaxcredit.intensity._fit import Fit
from jaxcredit.intensity._fitting import fit, fit_rolling
from jaxcredit.intensity._likelihood import log_likelihood
from jaxcredit.intensity._model import DefaultModel
from jaxcredit.intensity._models.frailty._filter import Belief, Known
from jaxcredit.intensity._models.frailty._model import FrailtyIntensity
from jaxcredit.intensity._models.hierarchical._model import HierarchicalIntensity, Shock
from jaxcredit.intensity._models.module._model import ModuleIntensity
from jaxcredit.intensity._models.standard._model import Intensity
from jaxcredit.intensity._nested import LikelihoodRatio, likelihood_ratio
from jaxcredit.intensity._prediction import Prediction
from jaxcredit.intensity._rolling import RollingFit
from jaxcredit.intensity._rows import Rows
from jaxcredit.intensity._simulate import simulate_events

__all__ = [
    "Baseline",
    "Belief",
    "BootstrapTest",
    "Curve",
    "DefaultModel",
    "Exhibits",
    "Fit",
    "FrailtyIntensity",
    "HierarchicalIntensity",
    "Intensity",
    "Interaction",
    "Known",
    "LikelihoodRatio",
    "ModuleIntensity",
    "Prediction",
    "RollingFit",
    "Rows",
    "Shock",
    "Spline",
    "bootstrap_likelihood_ratio",
    "fit",
    "fit_rolling",
    "likelihood_ratio",
    "log_likelihood",
    "simulate_events",
    "simulate_panel",
    "simulated_truth",
]
