"""Judging forecasts."""

from jaxcredit.diagnostics._accuracy import Accuracy, accuracy
from jaxcredit.diagnostics._backtest import Backtest, backtest
from jaxcredit.diagnostics._calibration import calibration, expected_vs_observed, log_score
from jaxcredit.diagnostics._clustering import Clustering, clustering
from jaxcredit.diagnostics._compare import Comparison, compare
from jaxcredit.diagnostics._counts import (
    CountCalibration,
    CountForecast,
    count_calibration,
    count_forecast,
    kullback_leibler,
)
from jaxcredit.diagnostics._cumulative import cumulative_backtest
from jaxcredit.diagnostics._grades import GradeValidation, validate_grades
from jaxcredit.diagnostics._rescale import Rescaled, rescale
from jaxcredit.diagnostics._single_tests import SingleTest, fisher_dispersion, prahl

__all__ = [
    "Accuracy",
    "Backtest",
    "Clustering",
    "Comparison",
    "CountCalibration",
    "CountForecast",
    "GradeValidation",
    "Rescaled",
    "SingleTest",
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
