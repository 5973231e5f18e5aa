"""The middle of the sandwich: how much the rows' scores vary, alone or in clusters.

With sampling weights a row's score is its weight times that of its term. With counts a row stands for so
many obligors, each with the term's own score. A row whose weight is 0 is absent.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcredit._core._windows import Windows
from jaxcredit.data._panels._panel import Panel
from jaxcredit.intensity._engine._design import period_totals
from jaxcredit.intensity._engine._estimates import Covariance
from jaxcredit.intensity._engine._kernel import Sweep
from jaxcredit.intensity._engine._links import IntensityTerm
from jaxcredit.intensity._engine._tile_sums import RowTerm
from jaxcredit.intensity._models.standard._objective import StandardData
from jaxcredit.intensity._models.standard._obligor_scores import obligor_scatter


@dataclass(frozen=True)
class _SquaredSlope:
    """A term whose second derivative is another's squared slope. Its Hessian is then the scores' scatter."""

    term: RowTerm
    is_own_derivative = True

    def __call__(self, *arguments: Any) -> tuple[Any, Any, Any]:
        square = self.term(*arguments)[1] ** 2
        return square, square, square


def score_covariance(
    data: StandardData,
    params: Float[np.ndarray, "windows params"],
    wanted: Bool[np.ndarray, " windows"],
    cov: Covariance,
) -> Float[np.ndarray, "windows params params"]:
    """In each window's standard units, for the `wanted` windows."""
    members = np.flatnonzero(wanted)
    scatter = np.zeros((*params.shape, params.shape[1]))
    if not len(members):
        return scatter
    if cov == "robust":
        scatter[members] = _row_scatter(data, params[members], members)
        return scatter
    panel = data.outcomes.panel
    if cov == "period":
        objective = data.objective(data.survivors, members)
        losses = objective.cell_losses(params[members], with_hessian=False)
        scores = np.sum([part.cell_gradients(objective.predictor)[:, :, 0] for part in losses], axis=0)
        scatter[members] = scores.mT @ scores
        clusters = data.windows.total(data.design.counts > 0)
    else:
        scatter[members] = obligor_scatter(data, params[members], members)
        clusters = _obligors_in(panel, data.windows)
    rows = data.windows.total(_observations(panel))
    return _small_sample_factor(clusters, rows, data.units.free.sum(1))[:, None, None] * scatter


def _row_scatter(
    data: StandardData, params: Float[np.ndarray, "members params"], members: Int[np.ndarray, " members"]
) -> Float[np.ndarray, "members params params"]:
    panel = data.outcomes.panel
    band, predictor = data.band.take(members), data.predictor.take(members)
    local = predictor.local(params)
    # A score's square holds the square of the years at risk, and of a sampling weight, but not of a count.
    squares_weights = not panel.view.is_counts
    tiles = data.survivors if squares_weights else data.pack_survivors(exposure_power=2)
    survivors, events = (
        replace(Sweep.of(own, band, like=data.band), squares_weights=squares_weights)
        for own in (tiles, data.events)
    )
    of_survivors = survivors(_SquaredSlope(IntensityTerm(data.link)), local)
    of_events = events(_SquaredSlope(data.event_term), local, data.baseline[members])
    return of_survivors.hessian(predictor) + of_events.hessian(predictor)


def _observations(panel: Panel) -> Float[np.ndarray, " periods"]:
    weight = panel.view.weight
    return period_totals(panel, weight if weight is None or panel.view.is_counts else weight > 0)


def _obligors_in(panel: Panel, windows: Windows) -> Int[np.ndarray, " windows"]:
    bounds, obligor, weight = panel.view.bounds, panel.view.obligor, panel.view.weight
    last_seen = np.full(len(panel.view.obligors), -1)
    counts = np.zeros(len(windows), int)
    for period in range(windows.start[0], windows.stop[-1]):
        rows = slice(bounds[period], bounds[period + 1])
        last_seen[obligor[rows] if weight is None else obligor[rows][weight[rows] > 0]] = period
        for window in np.flatnonzero(windows.stop == period + 1):
            counts[window] = np.count_nonzero(last_seen >= windows.start[window])
    return counts


def _small_sample_factor(
    clusters: Int[np.ndarray, " windows"],
    rows: Float[np.ndarray, " windows"],
    params: Int[np.ndarray, " windows"],
) -> Float[np.ndarray, " windows"]:
    """The factor that Stata and statsmodels use."""
    enough = (clusters > 1) & (rows > params)
    return clusters * (rows - 1) / np.where(enough, (clusters - 1) * (rows - params), np.nan)
