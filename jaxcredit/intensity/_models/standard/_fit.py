"""Maximum likelihood for the standard model, on every window at once."""

import numpy as np

from jaxcredit._core._windows import Windows
from jaxcredit.data._panels._terms import Terms
from jaxcredit.intensity._engine._design import Design, first_guess, flat_level, mean_rate, window_units
from jaxcredit.intensity._engine._estimates import Estimates, FitSettings, verdict
from jaxcredit.intensity._engine._links import Link
from jaxcredit.intensity._engine._outcomes import Outcomes
from jaxcredit.intensity._models.standard._objective import StandardData
from jaxcredit.intensity._models.standard._sandwich import score_covariance
from jaxcredit.intensity._models.standard._search import search
from jaxcredit.optim._covariance import inverse_information, transformed
from jaxcredit.optim._status import usable


def estimate(
    terms: Terms,
    link: Link,
    ridge: float,
    outcomes: Outcomes,
    windows: Windows,
    settings: FitSettings,
    offset: str | None = None,
) -> Estimates:
    panel = outcomes.panel
    design = Design.build(terms, panel, offset)
    units = window_units(design, windows, penalised=ridge > 0)
    data = StandardData(design, units, outcomes, windows, link, ridge)
    events = windows.total(outcomes.counts.sum(1))
    null = np.zeros(units.free.shape)
    null[:, 0] = flat_level(design, windows, link, mean_rate(design, windows, events, panel.period_length))
    guess = null + first_guess(design, units, windows, panel, np.flatnonzero(outcomes.happened))
    solution = search(data, null, guess, settings)
    params = np.asarray(solution.params)

    status, blamed = verdict(solution, events, units.free)
    covariance = inverse_information(solution.hessian) / data.unit[:, None, None]
    if settings.cov != "hessian":
        covariance = transformed(covariance, score_covariance(data, params, usable(status), settings.cov))
    log_likelihood = ridge * (params[:, 1:] ** 2).sum(1) / 2 - data.unit * solution.value
    if len(outcomes.baseline.segments) > 1:
        spans = map(slice, panel.view.bounds[windows.start], panel.view.bounds[windows.stop])
        log_likelihood += [
            outcomes.log_baseline(*window) for window in zip(data.baseline, spans, strict=True)
        ]
    return Estimates.from_standard_units(
        solution, status, blamed, log_likelihood, covariance, units.free, units.to_original, data.baseline
    )
