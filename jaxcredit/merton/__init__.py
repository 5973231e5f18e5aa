"""Merton's model: assets, their volatility and distances to default, from the market value of equity."""

from jaxcredit.merton._fit import fit, fit_rolling
from jaxcredit.merton._prices import Prices
from jaxcredit.merton._result import MertonFit
from jaxcredit.merton._simulate import simulate_prices
from jaxcredit.merton._solve import Solution, default_point, solve

__all__ = [
    "MertonFit",
    "Prices",
    "Solution",
    "default_point",
    "fit",
    "fit_rolling",
    "simulate_prices",
    "solve",
]
