"""Covariances of estimates from their scores, by row or by period, for any model."""

import numpy as np
from jaxtyping import Float, Int

from jaxcredit.intensity._engine._estimates import Covariance


def row_scatter(
    scores: Float[np.ndarray, "rows params"],
    weight: Float[np.ndarray, " rows"],
    cluster: Int[np.ndarray, " rows"] | None,
    is_counts: bool,
    n_params: int,
) -> Float[np.ndarray, "params params"]:
    """The middle of the sandwich, from independent rows' scores before their weights.

    A row of counts stands for so many separate rows, while a sampling weight scales one row's score.
    Clusters get the small-sample factor that Stata and statsmodels use.
    """
    weighted = scores * weight[:, None]
    if cluster is None:
        return weighted.T @ (scores if is_counts else weighted)
    totals = np.stack([np.bincount(cluster, column) for column in weighted.T], axis=1)
    clusters = np.count_nonzero(np.bincount(cluster, weight))
    rows = weight.sum() if is_counts else np.count_nonzero(weight)
    if clusters < 2 or rows <= n_params:
        return np.full((scores.shape[1], scores.shape[1]), np.nan)
    return clusters / (clusters - 1) * (rows - 1) / (rows - n_params) * totals.T @ totals


def period_scatter(
    scores: Float[np.ndarray, "windows span params"], periods: Int[np.ndarray, " windows"], cov: Covariance
) -> Float[np.ndarray, "windows params params"]:
    """The same for a model whose independent units are its periods, of which each window has so many with rows."""
    factor = np.ones(len(periods))
    if cov == "period":
        factor = np.where(periods > 1, periods / np.maximum(periods - 1, 1), np.nan)
    return factor[:, None, None] * scores.mT @ scores
