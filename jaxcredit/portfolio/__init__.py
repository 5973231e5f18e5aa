"""From default probabilities to count and loss distributions. All are kernels: arrays in, arrays out."""

from jaxcredit.portfolio._counts import CountDistribution, count_distribution
from jaxcredit.portfolio._layers import ShockLayer
from jaxcredit.portfolio._pairs import Pair

__all__ = ["CountDistribution", "Pair", "ShockLayer", "count_distribution"]
