"""The clustering statistics in plain NumPy and SciPy, vectorised over histories, straight from the papers."""

import numpy as np


def bin_counts(times: np.ndarray, size: float, bins: int) -> np.ndarray:
    """Histories are rows, and are infinite after their last default."""
    cells = np.minimum(times / size, bins).astype(int) + (bins + 1) * np.arange(len(times))[:, None]
    return np.bincount(cells.ravel(), minlength=len(times) * (bins + 1)).reshape(len(times), -1)[:, :bins]


def in_upper_quartile(counts: np.ndarray) -> np.ndarray:
    return counts >= np.percentile(counts, 75, axis=1, keepdims=True)


def upper_quartile(counts: np.ndarray) -> dict[str, np.ndarray]:
    tail = in_upper_quartile(counts)
    size, falling = tail.sum(1, keepdims=True), -np.sort(-counts, axis=1)
    return {
        "upper_quartile_mean": (counts * tail).sum(1) / size[:, 0],
        "upper_quartile_median": np.take_along_axis(falling, np.hstack([(size - 1) // 2, size // 2]), 1).mean(
            1
        ),
    }


def dispersion(counts: np.ndarray, mean: float | np.ndarray) -> np.ndarray:
    return ((counts - mean) ** 2 / mean).sum(1)


def autoregression(counts: np.ndarray) -> np.ndarray:
    x, y = (part - part.mean(1, keepdims=True) for part in (counts[:, :-1], counts[:, 1:]))
    correlation = (x * y).sum(1) / np.sqrt((x * x).sum(1) * (y * y).sum(1))
    return correlation * np.sqrt((x.shape[1] - 2) / (1 - correlation**2))


def prahl(gaps: np.ndarray) -> np.ndarray:
    return np.maximum(1 - gaps / gaps.mean(1, keepdims=True), 0).mean(1)


def kolmogorov_smirnov(gaps: np.ndarray) -> np.ndarray:
    """√n·D against the unit exponential. Spare gaps are NaN."""
    size, rank = (~np.isnan(gaps)).sum(1, keepdims=True), np.arange(gaps.shape[1])
    model = -np.expm1(-np.sort(gaps, axis=1))
    return np.sqrt(size[:, 0]) * np.nanmax(np.maximum((rank + 1) / size - model, model - rank / size), axis=1)


def robust_t(counts: np.ndarray, used: np.ndarray, values: np.ndarray) -> np.ndarray:
    """White's t statistics of the slopes."""
    design = np.column_stack([np.ones(len(values)), values])
    outer, shape = (
        (design[:, :, None] * design[:, None]).reshape(len(design), -1),
        (-1, *2 * design.shape[1:]),
    )
    bread = np.linalg.inv((used @ outer).reshape(shape))
    estimates = (bread @ ((used * counts) @ design)[:, :, None])[:, :, 0]
    covariance = bread @ ((used * (counts - estimates @ design.T) ** 2) @ outer).reshape(shape) @ bread
    variances = np.diagonal(covariance, axis1=1, axis2=2)
    return (estimates / np.sqrt(np.where(variances > 1e-20, variances, np.nan)))[:, 1:]
