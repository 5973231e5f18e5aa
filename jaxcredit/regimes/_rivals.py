"""One-regime models whose volatility grows with the level.

Against a constant volatility alone, two regimes win on most positive series: the high one stands for the larger
moves that come with a higher level.
"""

from collections.abc import Callable

import numpy as np
import scipy
from jaxtyping import Float

Values = Float[np.ndarray, " moves"]


def rival_likelihoods(series: Float[np.ndarray, " periods"]) -> dict[str, tuple[float, int]]:
    """Each rival's highest log-likelihood and number of parameters. A series with a negative value has none."""
    seen = ~np.isnan(series[1:] + series[:-1])
    before, after = series[:-1][seen], series[1:][seen]
    if len(before) < 5 or min(before.min(), after.min()) < 0 or np.ptp(before) == 0:
        return {}
    scale = before.mean()
    before, after = before / scale, after / scale
    with np.errstate(all="ignore"):
        found = {"volatility linear in the level": (_highest(_linear, before, after, -12, 3), 4)}
        if min(before.min(), after.min()) > 0:
            logs = _autoregression(np.log(before), np.log(after), np.ones(len(before)))
            found["volatility a power of the level"] = _highest(_power, before, after, 0, 2), 4
            found["lognormal"] = logs - np.log(after).sum(), 3
            found["square-root process"] = _square_root(before, after), 3
    units = len(before) * np.log(scale)
    return {name: (float(value - units), size) for name, (value, size) in found.items() if np.isfinite(value)}


def _autoregression(before: Values, after: Values, volatility: Values) -> float:
    """The highest log-likelihood of a normal AR(1) whose volatility is in proportion to the one given."""
    design = np.column_stack([np.ones(len(before)), before]) / volatility[:, None]
    residual = after / volatility - design @ np.linalg.lstsq(design, after / volatility)[0]
    return -len(before) / 2 * (np.log(2 * np.pi * np.mean(residual**2)) + 1) - np.log(volatility).sum()


def _power(level: Values, exponent: float) -> Values:
    return level**exponent


def _linear(level: Values, log_floor: float) -> Values:
    return level + np.exp(log_floor)


def _highest(
    volatility: Callable[[Values, float], Values], before: Values, after: Values, *bounds: float
) -> float:
    def loss(shape: float) -> float:
        return -_autoregression(before, after, volatility(before, shape))

    return -scipy.optimize.minimize_scalar(loss, bounds=bounds, method="bounded").fun


def _square_root(before: Values, after: Values) -> float:
    """The exact likelihood of a CIR process, whose next value is a scaled noncentral χ²."""

    def loss(logs: Float[np.ndarray, " 3"]) -> float:
        drift, persistence, unit = np.exp(logs)
        densities = scipy.stats.ncx2.logpdf(after / unit, drift / unit, persistence * before / unit)
        total = densities.sum() - len(after) * logs[2]
        return -total if np.isfinite(total) else 1e300

    persistence = np.clip(np.polyfit(before, after, 1)[0], 0.05, 0.99)
    unit = np.var(after - persistence * before) / (2 + 2 * persistence)
    start = np.log([1 - persistence, persistence, unit])
    simplex = start + np.vstack([np.zeros(3), np.diag([0.5, 0.02, 0.3])])
    options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": 1e-4}
    least = scipy.optimize.minimize(loss, start, method="Nelder-Mead", options=options).fun
    return -least if least < 1e300 else np.nan
