"""From default probabilities to count and loss distributions. All are kernels: arrays in, arrays out."""

from jaxcredit.portfolio._counts import CountDistribution, count_distribution
from jaxcredit.portfolio._factor import FactorIntensity, poisson_lognormal
from jaxcredit.portfolio._gaussian import basel_correlation, gaussian_quantile
from jaxcredit.portfolio._layers import ShockLayer
from jaxcredit.portfolio._losses import LossDistribution, loss_distribution, shortfall_contributions
from jaxcredit.portfolio._mixture import mixture
from jaxcredit.portfolio._pairs import Pair, PairOutcomes

__all__ = [
    "CountDistribution",
    "FactorIntensity",
    "LossDistribution",
    "Pair",
    "PairOutcomes",
    "ShockLayer",
    "basel_correlation",
    "count_distribution",
    "gaussian_quantile",
    "loss_distribution",
    "mixture",
    "poisson_lognormal",
    "shortfall_contributions",
]
