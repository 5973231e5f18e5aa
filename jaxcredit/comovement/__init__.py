"""How firms' default risks move together: correlations, principal components and their change with regime."""

from jaxcredit.comovement._covariances import covariance_test
from jaxcredit.comovement._firms import FirmSeries, from_pds, from_predictions, from_series
from jaxcredit.comovement._regression import Regression, regression
from jaxcredit.comovement._simulate import simulate_pds
from jaxcredit.comovement._tables import correlations, principal_components, summary

__all__ = [
    "FirmSeries",
    "Regression",
    "correlations",
    "covariance_test",
    "from_pds",
    "from_predictions",
    "from_series",
    "principal_components",
    "regression",
    "simulate_pds",
    "summary",
]
