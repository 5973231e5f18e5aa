"""Appendix B of Das, Duffie and Kapadia (2004) for one firm, step by step in NumPy, to check and time against."""

import numpy as np


def _regress(series: np.ndarray) -> tuple[float, float, np.ndarray, np.ndarray]:
    level, change = series[:-1], np.diff(series)
    level, change = level[~np.isnan(change)], change[~np.isnan(change)]
    slope = np.cov(level, change)[0, 1] / level.var(ddof=1)
    intercept = change.mean() - slope * level.mean()
    return intercept, slope, change - intercept - slope * level, level


def _invert(pds: np.ndarray, kappa: float, theta: float, sigma: float, horizon: float) -> np.ndarray:
    gamma = np.sqrt(kappa**2 + 2 * sigma**2)
    denominator = (kappa + gamma) * np.expm1(gamma * horizon) + 2 * gamma
    log_a = (
        2 * kappa * theta / sigma**2 * np.log(2 * gamma * np.exp((kappa + gamma) * horizon / 2) / denominator)
    )
    return (log_a - np.log1p(-pds)) * denominator / (2 * np.expm1(gamma * horizon))


def appendix_b(
    pds: np.ndarray, step: float, horizon: float = 1.0, by_level: bool = True
) -> tuple[np.ndarray, np.ndarray] | None:
    """(κ, θ, σ) and the intensities, or None where the iteration breaks down."""
    intercept, slope, residuals, _ = _regress(pds)
    if not (slope < 0 < intercept):
        return None
    theta = -intercept / slope
    params = np.array([-slope / step, theta, residuals.std(ddof=1) / np.sqrt(theta * step)])
    for _ in range(500):
        intensity = _invert(pds, *params, horizon)
        if np.nanmin(intensity) <= 0:
            return None
        intercept, slope, residuals, level = _regress(intensity)
        theta = -intercept / slope
        sigma = (residuals / np.sqrt(step * (level if by_level else theta))).std(ddof=1)
        params, before = np.array([-slope / step, theta, sigma]), params
        if np.abs(params / before - 1).max() < 1e-10:
            return params, intensity
    return None
