"""Maximum likelihood for the frailty model, on every window at once.

The search sees a signed sd, in which the likelihood is even, and an angle whose sine gives the persistence. The
ends of both ranges are then ordinary optima, and no step can leave them.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcredit._core._windows import Windows
from jaxcredit.data._panels._panel import Panel
from jaxcredit.intensity._engine._covariances import period_scatter
from jaxcredit.intensity._engine._descent import constrained, minimise
from jaxcredit.intensity._engine._design import Design, window_units
from jaxcredit.intensity._engine._estimates import Estimates, FitSettings, verdict
from jaxcredit.intensity._engine._generic import search_by_optax
from jaxcredit.intensity._models.frailty._filter import MOST_PERSISTENCE
from jaxcredit.intensity._models.frailty._objective import (
    EXACT,
    ROUGH,
    FrailtyData,
    Members,
    Params,
    Precision,
)
from jaxcredit.intensity._models.frailty._start import best_start
from jaxcredit.optim._covariance import inverse_information, transformed
from jaxcredit.optim._solve import Minima, Quadratic
from jaxcredit.optim._status import Status, usable

# With fewer periods than this, persistence is held at 0.
_FEWEST_PERIODS = 6
# Newton decrements.
_ROUGH_TOLERANCE, _TOLERANCE = 1e-4, 1e-10
# A factor that adds less log-likelihood than this is absent.
_NO_GAIN = 1e-6
# With a standard error above this, the 95% interval is as wide as all that persistence can be.
_UNCLEAR = 0.5


class _Search:
    """The windows' negative penalised log-likelihoods, in the search's coordinates."""

    def __init__(self, data: FrailtyData, ridge: float, held: Float[np.ndarray, " windows"]) -> None:
        self.data = data
        self.ridge = np.concatenate([[0.0], np.full(len(data.design.columns), ridge), [0.0, 0.0]])[None]
        self.free = np.column_stack([data.units.free, np.ones(len(held), bool), np.isnan(held)])

    def run(
        self, start: Params, wanted: np.ndarray, precision: Precision, tolerance: float, steps: int
    ) -> Minima:
        def evaluate(params: Params, members: Members) -> Quadratic:
            return self._loss(params, members, precision)

        return minimise(
            evaluate, start, wanted, convex=False, tolerance=tolerance, max_steps=steps, runaway_gain=1e-7
        )

    def _loss(self, params: Params, members: Members, precision: Precision) -> Quadratic:
        angle = params[:, -1]
        natural = np.column_stack([params[:, :-1], MOST_PERSISTENCE * np.sin(angle)])
        sums = self.data.hazards(params[:, :-2], members, rough=precision is ROUGH)
        value, gradient, hessian = self.data.evaluate(natural, members, sums, precision).likelihood
        chain = np.ones(params.shape)
        chain[:, -1] = MOST_PERSISTENCE * np.cos(angle)
        hessian = hessian * chain[:, :, None] * chain[:, None]
        hessian[:, -1, -1] -= gradient[:, -1] * natural[:, -1]
        return constrained(
            Quadratic(-value, -gradient * chain, -hessian), params, self.ridge, self.free[members]
        )


def estimate(model: Any, panel: Panel, windows: Windows, settings: FitSettings) -> Estimates:
    design = Design.build(model._features, panel, model.offset)
    data = FrailtyData(
        design, window_units(design, windows, penalised=model.ridge > 0), model._outcomes(panel), windows
    )
    periods = windows.total(design.counts > 0)
    is_short = (periods < _FEWEST_PERIODS) & (model.persistence is None)
    held = np.where(is_short, 0.0, np.nan if model.persistence is None else model.persistence)
    search = _Search(data, model.ridge, held)

    standard = model.null()._replace(_encoding=model._features)._estimate(panel, windows, FitSettings())
    wanted = usable(standard.status)
    without = np.linalg.solve(data.units.to_original, np.nan_to_num(standard.params)[..., None])[..., 0]
    start = _start(data, without, held)
    if settings.optimizer is None:
        rough = search.run(start, wanted, ROUGH, _ROUGH_TOLERANCE, min(settings.max_steps, 30))
        found = search.run(np.asarray(rough.params), wanted, EXACT, _TOLERANCE, settings.max_steps)
    else:
        found = search_by_optax(model, panel, windows, settings, start, search.free, wanted, _natural)

    # The search's objective holds the ridge penalty, and so must the one that it is compared with.
    gain = (search.ridge[:, :-2] * without**2).sum(1) / 2 - standard.log_likelihood - found.value
    ran_out = np.isin(found.status, [Status.MAX_STEPS.code, Status.NOT_FINITE.code]) & ~(
        np.abs(gain) < _NO_GAIN
    )
    is_absent = (gain < _NO_GAIN) & ~ran_out
    params = np.array(_natural(np.asarray(found.params)))
    params[:, -1] = np.where(np.isnan(held), params[:, -1], held)
    params[is_absent] = np.column_stack([without, np.zeros(len(held)), np.nan_to_num(held)])[is_absent]
    at_bound = np.isnan(held) & (np.abs(params[:, -1]) > MOST_PERSISTENCE - 1e-7)
    estimated = search.free.copy()
    estimated[:, -2] = ~is_absent
    estimated[:, -1] &= ~is_absent & ~at_bound

    status, blamed = verdict(
        found._replace(status=np.where(is_absent, Status.CONVERGED.code, found.status)),
        np.ones(len(held)),
        np.pad(data.units.free, ((0, 0), (0, 2)), constant_values=True),
    )
    status = np.where(wanted, status, standard.status)
    blamed[~wanted] = np.pad(standard.blamed, ((0, 0), (0, 2)))[~wanted]
    log_likelihood, covariance, states = _at_estimates(
        search, params, estimated, usable(status), periods, settings
    )
    is_unclear = is_short | (covariance[:, -1, -1] > _UNCLEAR**2) & estimated[:, -1]
    is_weak = gain < search.free[:, -2:].sum(1)
    of_factor = np.select(
        [is_absent, is_short, is_weak, at_bound, is_unclear],
        [kind.code for kind in _FACTOR_STATUSES],
        Status.CONVERGED.code,
    )
    # A constant column is a mistake in a single fit. In a window it is routine, and must not hide the factor's status.
    speaks = (status == Status.CONVERGED.code) | (
        settings.rolling & usable(status) & (of_factor != Status.CONVERGED.code)
    )
    blamed[speaks] = False
    to_original = np.tile(np.eye(params.shape[1]), (len(held), 1, 1))
    to_original[:, :-2, :-2] = data.units.to_original
    result = Estimates.from_standard_units(
        found._replace(params=params),
        np.where(speaks, of_factor, status),
        blamed,
        log_likelihood,
        covariance,
        estimated,
        to_original,
    )
    # A value at a bound, or held, is shown without an error. Without a factor, persistence has no meaning.
    result.reported[:, -2] = usable(status)
    result.reported[:, -1] = usable(status) & (~is_absent | (model.persistence is not None))
    return result.with_states(states)


_FACTOR_STATUSES = (
    Status.NO_FRAILTY,
    Status.UNCLEAR_PERSISTENCE,
    Status.WEAK_FRAILTY,
    Status.AT_BOUND,
    Status.UNCLEAR_PERSISTENCE,
)


def _natural(params: Float[Any, "*windows params"]) -> Float[Array, "*windows params"]:
    """From the search's coordinates to sd and persistence."""
    arrays = np if isinstance(params, np.ndarray) else jnp
    tail = arrays.abs(params[..., -2:-1]), MOST_PERSISTENCE * arrays.sin(params[..., -1:])
    return arrays.concatenate([params[..., :-2], *tail], axis=-1)


def _start(data: FrailtyData, without: Params, held: Float[np.ndarray, " windows"]) -> Params:
    """The standard model's coefficients, with the factor that best explains what they leave."""
    band = data.band
    events = data.outcomes.counts.sum(1)[band.periods] * band.inside
    expected = data.hazards(without, np.arange(len(held)), rough=True).value[..., 0]
    expected *= events.sum(1, keepdims=True) / np.maximum(expected.sum(1, keepdims=True), 1e-300)
    sd, persistence = best_start(expected, events, held)
    start = np.column_stack([without, sd, np.arcsin(persistence / MOST_PERSISTENCE)])
    start[:, 0] -= sd**2 / 2
    return start


def _at_estimates(
    search: _Search,
    params: Params,
    estimated: Bool[np.ndarray, "windows params"],
    wanted: Bool[np.ndarray, " windows"],
    periods: Int[np.ndarray, " windows"],
    settings: FitSettings,
) -> tuple[Float[np.ndarray, " windows"], Float[np.ndarray, "windows params params"], np.ndarray]:
    """Each window's log-likelihood, the covariance of its standard coefficients, and its last state."""
    data, members = search.data, np.arange(len(params))
    params = np.where(wanted[:, None], params, 0.0)
    sums = data.hazards(params[:, :-2], members)
    found = data.evaluate(params, members, sums, EXACT, by_period=settings.cov != "hessian")
    value, gradient, hessian = found.likelihood
    information = constrained(Quadratic(-value, -gradient, -hessian), params, search.ridge, estimated).hessian
    covariance = inverse_information(information)
    if settings.cov != "hessian":
        covariance = transformed(
            covariance, period_scatter(found.scores * estimated[:, None], periods, settings.cov)
        )
    return np.asarray(value), covariance, found.states
