"""Maximum likelihood for the hierarchical model, on every window at once."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcredit._core._errors import InputError
from jaxcredit._core._windows import Windows
from jaxcredit.data._panels._events import DEFAULTED
from jaxcredit.data._panels._panel import Panel
from jaxcredit.intensity._engine._covariances import period_scatter
from jaxcredit.intensity._engine._design import period_totals, row_weights
from jaxcredit.intensity._engine._estimates import Estimates, FitSettings, runaway_columns
from jaxcredit.intensity._models.hierarchical._data import ShockData, ShockLikelihood
from jaxcredit.intensity._models.hierarchical._mixture import INDIVIDUAL
from jaxcredit.intensity._models.hierarchical._search import Finalists, Search, find_optima
from jaxcredit.optim._covariance import inverse_information, transformed
from jaxcredit.optim._solve import Minima
from jaxcredit.optim._status import Status

# In standard units, less curvature than this is a standard error in the thousands.
_FLAT = 1e-7


def estimate(
    search: Search, panel: Panel, windows: Windows, settings: FitSettings, offset: str | None = None
) -> Estimates:
    if settings.cov == "obligor":
        raise InputError(
            'Shocks tie the obligors of a period together, so errors cannot be clustered by obligor. Use cov="period".'
        )
    defaulted = panel.view.event == DEFAULTED
    data = ShockData.of(search.blocks, panel, windows, defaulted, penalised=search.ridge > 0, offset=offset)
    rows = np.flatnonzero(defaulted)
    rows = rows[row_weights(panel, rows) > 0]
    first, last = (np.searchsorted(rows, panel.view.bounds[ends]) for ends in (windows.start, windows.stop))
    events = last - first
    defaults = [rows[start:stop] for start, stop in zip(first, last, strict=True)]
    likelihood = ShockLikelihood(data, data.window_rows(defaults, events.max()), search.link, search.ridge)
    finalists = find_optima(search, likelihood, settings)

    winner = np.arange(len(windows)), finalists.score.argmax(1)
    best, free = Minima(*(part[winner] for part in finalists.solution)), finalists.free[winner]
    flat = _flat_params(np.asarray(best.hessian), data.slices) & free
    status, blamed = _verdict(data, finalists, best, finalists.modes[winner], free, flat, settings.rolling)
    status = np.where(events == 0, Status.NO_EVENTS.code, status)

    estimated = free & ~flat
    covariance = inverse_information(_only(np.asarray(best.hessian), estimated))
    if settings.cov != "hessian":
        objective = likelihood.objective(likelihood.all_rows, np.arange(len(windows)), free)
        scores = objective.period_scores(np.asarray(best.params)) * estimated[:, None]
        periods = windows.total(period_totals(panel, panel.view.weight) > 0)
        covariance = transformed(covariance, period_scatter(scores, periods, settings.cov))
    log_likelihood = (likelihood.penalty * best.params**2).sum(1) / 2 - best.value
    return Estimates.from_standard_units(
        best, status, blamed, log_likelihood, covariance, estimated, data.to_original
    )


def _only(
    hessian: Float[np.ndarray, "windows params params"], kept: Bool[np.ndarray, "windows params"]
) -> Float[np.ndarray, "windows params params"]:
    return np.where(kept[:, :, None] & kept[:, None, :], hessian, np.eye(kept.shape[1]))


def _flat_params(
    hessian: Float[np.ndarray, "windows params params"], slices: dict[str, slice]
) -> Bool[np.ndarray, "windows params"]:
    """The parameters that move along a direction in which the likelihood does not bend down."""
    curvature, axes = np.linalg.eigh(np.nan_to_num(hessian, posinf=0.0, neginf=0.0))
    flat = (axes**2 * (curvature < _FLAT)[:, None, :]).sum(2) > 1e-6
    for part in slices.values():
        # An intercept in the user's units depends on every slope of its block.
        flat[:, part.start] = flat[:, part].any(1)
    return flat


def _verdict(
    data: ShockData,
    finalists: Finalists,
    best: Minima,
    modes: np.ndarray,
    free: Bool[np.ndarray, "windows params"],
    flat: Bool[np.ndarray, "windows params"],
    rolling: bool,
) -> tuple[Int[np.ndarray, " windows"], Bool[np.ndarray, "windows params"]]:
    """Each window's status and the parameters that it is about. Earlier causes take precedence."""
    plain = Minima(*(part[:, 0] for part in finalists.solution))
    at_rest = np.isin(
        best.status, [Status.CONVERGED.code, Status.NO_FINITE_ESTIMATE.code, Status.NOT_AN_OPTIMUM.code]
    )
    # A search that crawls along a flat ridge has found all the likelihood that there is.
    at_rest |= (
        (best.status == Status.MAX_STEPS.code)
        & (np.abs(np.einsum("wi,wij,wj->w", best.direction, best.hessian, best.direction)) < 1e-3)
        & flat.any(1)
    )
    causes = [
        (
            (plain.status == Status.NO_FINITE_ESTIMATE.code) & (INDIVIDUAL in data.slices),
            Status.NO_FINITE_ESTIMATE.code,
            runaway_columns(plain),
        ),
        (~at_rest, best.status, np.zeros_like(free)),
    ]
    of_columns = [(~data.free.all(1), Status.NOT_IDENTIFIED.code, ~data.free)]
    of_shocks = [
        (flat.any(1), Status.UNBOUNDED_SHOCK.code, flat),
        ((modes == "always").any(1), Status.CONSTANT_SHOCK.code, data.free & ~free),
        ((modes == "off").any(1), Status.NO_SHOCK.code, data.free & ~free),
    ]
    # A constant column is a mistake in a single fit. In a window it is routine, and must not hide the shocks.
    causes += of_shocks + of_columns if rolling else of_columns + of_shocks
    status = np.select(
        [applies for applies, _, _ in causes], [code for _, code, _ in causes], Status.CONVERGED.code
    )
    blamed = np.select(
        [applies[:, None] for applies, _, _ in causes], [params for _, _, params in causes], False
    )
    return status, blamed
