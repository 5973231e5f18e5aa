"""The middle of the sandwich: how much the rows' scores vary, alone or in clusters."""

import functools

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcredit._core._windows import Windows
from jaxcredit.intensity._engine._design import Design, Units
from jaxcredit.intensity._engine._estimates import Covariance
from jaxcredit.intensity._engine._links import Link
from jaxcredit.intensity._engine._outcomes import Outcomes, Timing, row_log_likelihood
from jaxcredit.intensity._engine._tiles import pad, round_up


@functools.partial(jax.jit, static_argnums=(0, 1))
def _slopes(
    link: Link,
    timing: Timing,
    predictor: Float[Array, " rows"],
    happened: Bool[Array, " rows"],
    exposure: Float[Array, " rows"],
) -> Float[Array, " rows"]:
    return jax.grad(lambda at: row_log_likelihood(link, timing, at, happened, exposure).sum())(predictor)


def clustered(
    totals: Float[np.ndarray, "params clusters"], rows: int, params: int
) -> Float[np.ndarray, "params params"]:
    """The scatter of clusters' scores, with the small-sample factor that Stata and statsmodels use."""
    clusters = totals.shape[1]
    factor = (
        clusters / (clusters - 1) * (rows - 1) / (rows - params)
        if min(clusters - 1, rows - params) > 0
        else np.nan
    )
    return factor * totals @ totals.T


def score_covariance(
    design: Design,
    units: Units,
    link: Link,
    outcomes: Outcomes,
    windows: Windows,
    params: Float[np.ndarray, "windows params"],
    baseline: Float[np.ndarray, "windows segments"],
    wanted: Bool[np.ndarray, " windows"],
    cov: Covariance,
) -> Float[np.ndarray, "windows params params"]:
    """In each window's standard units."""
    panel = outcomes.panel
    starts, stops = panel.view.bounds[windows.start], panel.view.bounds[windows.stop]
    length = round_up((stops - starts).max())
    scatter = np.zeros((*params.shape, params.shape[1]))
    for window in np.flatnonzero(wanted):
        rows = slice(starts[window], stops[window])
        scores = np.ones((params.shape[1], rows.stop - rows.start))
        for index, values in enumerate(design.columns):
            scores[index + 1] = (values[rows] - units.centre[window, index]) / units.scale[window, index]
        parts = params[window] @ scores, outcomes.happened[rows], outcomes.exposure(baseline[window])[rows]
        slopes = _slopes(link, outcomes.timing, *(pad(part, length, 1) for part in parts))
        scores *= np.asarray(slopes)[: scores.shape[1]]
        if cov == "robust":
            scatter[window] = scores @ scores.T
            continue
        cluster = (panel.view.obligor if cov == "obligor" else panel.view.position)[rows]
        totals = np.stack([np.bincount(cluster, score) for score in scores])[:, np.bincount(cluster) > 0]
        scatter[window] = clustered(totals, len(cluster), int(units.free[window].sum()))
    return scatter
