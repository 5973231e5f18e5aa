"""Judging forecasts."""

from jaxcredit.diagnostics._accuracy import accuracy
from jaxcredit.diagnostics._calibration import calibration, expected_vs_observed, log_score

__all__ = ["accuracy", "calibration", "expected_vs_observed", "log_score"]
