"""Judging forecasts."""

from jaxcredit.diagnostics._accuracy import accuracy
from jaxcredit.diagnostics._calibration import calibration, expected_vs_observed, log_score
from jaxcredit.diagnostics._clustering import clustering
from jaxcredit.diagnostics._counts import count_calibration, count_forecast, kullback_leibler
from jaxcredit.diagnostics._rescale import rescale
from jaxcredit.diagnostics._single_tests import fisher_dispersion, prahl

__all__ = [
    "accuracy",
    "calibration",
    "clustering",
    "count_calibration",
    "count_forecast",
    "expected_vs_observed",
    "fisher_dispersion",
    "kullback_leibler",
    "log_score",
    "prahl",
    "rescale",
]
