"""From default probabilities to count and loss distributions. All are kernels: arrays in, arrays out."""

from jaxcredit.portfolio._layers import ShockLayer

__all__ = ["ShockLayer"]
