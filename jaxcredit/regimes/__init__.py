"""Default regimes: the Hamilton filter, and switching models of a series or of default counts."""

from jaxcredit.regimes._batches import RegimeFits, RollingRegimes
from jaxcredit.regimes._classes import ClassFit, fit_classes
from jaxcredit.regimes._filter import Filtered, Smoothed, hamilton_filter, hamilton_smoother, most_likely_path
from jaxcredit.regimes._fit import RegimeFit
from jaxcredit.regimes._fitting import fit, fit_counts, fit_rolling
from jaxcredit.regimes._model import SwitchingAR, SwitchingPDs
from jaxcredit.regimes._paths import Simulation, simulate

__all__ = [
    "ClassFit",
    "Filtered",
    "RegimeFit",
    "RegimeFits",
    "RollingRegimes",
    "Simulation",
    "Smoothed",
    "SwitchingAR",
    "SwitchingPDs",
    "fit",
    "fit_classes",
    "fit_counts",
    "fit_rolling",
    "hamilton_filter",
    "hamilton_smoother",
    "most_likely_path",
    "simulate",
]
