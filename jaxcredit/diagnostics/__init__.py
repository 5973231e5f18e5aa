"""Judging forecasts."""

from jaxcredit.diagnostics._accuracy import accuracy
from jaxcredit.diagnostics._backtest import backtest
from jaxcredit.diagnostics._calibration import calibration, expected_vs_observed, log_score
from jaxcredit.diagnostics._clustering import clustering
from jaxcredit.diagnostics._compare import compare
from jaxcredit.diagnostics._counts import count_calibration, count_forecast, kullback_leibler
from jaxcredit.diagnostics._cumulative import cumulative_backtest
from jaxcredit.diagnostics._grades import validate_grades
from jaxcredit.diagnostics._rescale import rescale
from jaxcredit.diagnostics._single_tests import fisher_dispersion, prahl

__all__ = [
    "accuracy",
    "backtest",
    "calibration",
    "clustering",
    "compare",
    "count_calibration",
    "count_forecast",
    "cumulative_backtest",
    "expected_vs_observed",
    "fisher_dispersion",
    "kullback_leibler",
    "log_score",
    "prahl",
    "rescale",
    "validate_grades",
]
