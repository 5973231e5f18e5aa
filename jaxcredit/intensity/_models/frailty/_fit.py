"""Maximum likelihood for the frailty model, on every window at once.

The search sees a signed sd, in which the likelihood is even, and an angle whose sine gives the persistence. The
ends of both ranges are then ordinary optima, and no step can leave them.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcredit._core._windows import Windows
from jaxcredit.data._panels._panel import Panel
from jaxcredit.intensity._engine._covariances import period_scatter
from jaxcredit.intensity._engine._descent import constrained, minimise
from jaxcredit.intensity._engine._design import Design, window_units
from jaxcredit.intensity._engine._estimates import Covariance, Estimates, FitSettings, verdict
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
FEWEST_PERIODS = 6
# Newton decrements.
_ROUGH_TOLERANCE, _TOLERANCE = 1e-4, 1e-10
_ROUGH_STEPS = 30
# A factor that adds less log-likelihood than this is absent.
_NO_GAIN = 1e-6
# With a standard error above this, the 95% interval is as wide as all that persistence can be.
_UNCLEAR = 0.5


class _Search:
    """The windows' negative penalised log-likelihoods, in the search's coordinates.

    Args:
        held: each window's persistence, or NaN where it is estimated.
    """

    def __init__(self, data: FrailtyData, ridge: float, held: Float[np.ndarray, " windows"]) -> None:
        self.data = data
        self.held = held
        self.ridge = np.concatenate([[0.0], np.full(len(data.design.columns), ridge), [0.0, 0.0]])[None]
        self.free = np.column_stack([data.units.free, np.ones(len(held), bool), np.isnan(held)])

    def by_newton(self, start: Params, wanted: np.ndarray, max_steps: int) -> Minima:
        """Get close on coarse grids and in float32, and then finish exactly."""
        rough = self._run(start, wanted, ROUGH, _ROUGH_TOLERANCE, min(max_steps, _ROUGH_STEPS))
        return self._run(np.asarray(rough.params), wanted, EXACT, _TOLERANCE, max_steps)

    def _run(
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


class _Outcome(NamedTuple):
    """Where each window's search ended, in standard coefficients, sd and persistence.

    Attributes:
        gain: the log-likelihood that the factor adds to the standard model's.
        estimated: the parameters that get a standard error.
    """

    minima: Minima
    gain: Float[np.ndarray, " windows"]
    is_absent: Bool[np.ndarray, " windows"]
    at_bound: Bool[np.ndarray, " windows"]
    estimated: Bool[np.ndarray, "windows params"]


def estimate(model: Any, panel: Panel, windows: Windows, settings: FitSettings) -> Estimates:
    design = Design.build(model._features, panel, model.offset)
    units = window_units(design, windows, penalised=model.ridge > 0)
    periods = windows.total(design.counts > 0)
    is_short = (periods < FEWEST_PERIODS) & (model.persistence is None)
    held = np.where(is_short, 0.0, np.nan if model.persistence is None else model.persistence)
    search = _Search(FrailtyData(design, units, model._outcomes(panel), windows), model.ridge, held)

    # A window in which the standard model has no estimate has none with frailty either, for the same reason.
    standard = model.null()._estimate(panel, windows, FitSettings())
    wanted = usable(standard.status)
    without = np.linalg.solve(units.to_original, np.nan_to_num(standard.params)[..., None])[..., 0]
    start = _start(search.data, without, held)
    if settings.optimizer is None:
        found = search.by_newton(start, wanted, settings.max_steps)
    else:
        found = search_by_optax(model, panel, windows, settings, start, search.free, wanted, _natural)
    outcome = _settled(search, found, without, standard.log_likelihood)

    status, blamed = verdict(outcome.minima, wanted, _with_factor(units.free, True))
    status = np.where(wanted, status, standard.status)
    blamed[~wanted] = _with_factor(standard.blamed, False)[~wanted]
    log_likelihood, covariance, states = _at_estimates(search, outcome, usable(status), periods, settings.cov)
    of_factor = _status_of_factor(search, outcome, is_short, covariance[:, -1, -1])
    # A constant column is a mistake in a single fit. In a window it is routine, and must not hide the factor's status.
    may_yield = usable(status) if settings.rolling else status == Status.CONVERGED.code
    speaks = may_yield & (of_factor != Status.CONVERGED.code)
    status = np.where(speaks, of_factor, status)
    blamed[speaks] = False

    to_original = np.tile(np.eye(len(model.names)), (len(windows), 1, 1))
    to_original[:, :-2, :-2] = units.to_original
    result = Estimates.from_standard_units(
        outcome.minima, status, blamed, log_likelihood, covariance, outcome.estimated, to_original
    )
    # A value at a bound, or held, is shown without an error. Without a factor, persistence has no meaning.
    result.reported[:, -2] = usable(status)
    result.reported[:, -1] = usable(status) & (~outcome.is_absent | (model.persistence is not None))
    return result.with_states(states)


def _with_factor(of_coefficients: Bool[np.ndarray, "windows coefficients"], mark: bool) -> np.ndarray:
    return np.pad(of_coefficients, ((0, 0), (0, 2)), constant_values=mark)


def _settled(
    search: _Search, found: Minima, without: Params, standard_log_likelihood: Float[np.ndarray, " windows"]
) -> _Outcome:
    """Where the factor adds nothing, persistence is free to wander, and the standard model's estimates stand."""
    # The search's objective holds the ridge penalty, and so must the one that it is compared with.
    gain = (search.ridge[:, :-2] * without**2).sum(1) / 2 - standard_log_likelihood - found.value
    was_cut_short = np.isin(found.status, [Status.MAX_STEPS.code, Status.NOT_FINITE.code])
    is_absent = np.where(was_cut_short, np.abs(gain), gain) < _NO_GAIN
    is_free = np.isnan(search.held)

    params = np.array(_natural(np.asarray(found.params)))
    params[~is_free, -1] = search.held[~is_free]
    params[is_absent] = np.column_stack([without, 0 * gain, np.nan_to_num(search.held)])[is_absent]
    at_bound = is_free & (np.abs(params[:, -1]) > MOST_PERSISTENCE - 1e-7)
    estimated = search.free.copy()
    estimated[:, -2] = ~is_absent
    estimated[:, -1] &= ~is_absent & ~at_bound
    status = np.where(is_absent, Status.CONVERGED.code, found.status)
    return _Outcome(found._replace(params=params, status=status), gain, is_absent, at_bound, estimated)


def _status_of_factor(
    search: _Search,
    outcome: _Outcome,
    is_short: Bool[np.ndarray, " windows"],
    persistence_variance: Float[np.ndarray, " windows"],
) -> Int[np.ndarray, " windows"]:
    """Earlier causes take precedence."""
    causes = [
        (outcome.is_absent, Status.NO_FRAILTY),
        (is_short, Status.UNCLEAR_PERSISTENCE),
        (outcome.gain < search.free[:, -2:].sum(1), Status.WEAK_FRAILTY),
        (outcome.at_bound, Status.AT_BOUND),
        (outcome.estimated[:, -1] & (persistence_variance > _UNCLEAR**2), Status.UNCLEAR_PERSISTENCE),
    ]
    return np.select(
        [applies for applies, _ in causes], [kind.code for _, kind in causes], Status.CONVERGED.code
    )


def _natural(params: Float[Any, "*windows params"]) -> Float[Any, "*windows params"]:
    """From the search's coordinates to sd and persistence."""
    arrays = np if isinstance(params, np.ndarray) else jnp
    tail = arrays.abs(params[..., -2:-1]), MOST_PERSISTENCE * arrays.sin(params[..., -1:])
    return arrays.concatenate([params[..., :-2], *tail], axis=-1)


def _start(
    data: FrailtyData, without: Float[np.ndarray, "windows coefficients"], held: Float[np.ndarray, " windows"]
) -> Params:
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
    outcome: _Outcome,
    wanted: Bool[np.ndarray, " windows"],
    periods: Int[np.ndarray, " windows"],
    cov: Covariance,
) -> tuple[Float[np.ndarray, " windows"], Float[np.ndarray, "windows params params"], np.ndarray]:
    """Each window's log-likelihood, the covariance of its standard coefficients, and its last state."""
    data, members, estimated = search.data, np.arange(len(wanted)), outcome.estimated
    params = np.where(wanted[:, None], outcome.minima.params, 0.0)
    sums = data.hazards(params[:, :-2], members)
    found = data.evaluate(params, members, sums, EXACT, by_period=cov != "hessian")
    value, gradient, hessian = found.likelihood
    information = constrained(Quadratic(-value, -gradient, -hessian), params, search.ridge, estimated).hessian
    covariance = inverse_information(information)
    if cov != "hessian":
        covariance = transformed(covariance, period_scatter(found.scores * estimated[:, None], periods, cov))
    return np.asarray(value), covariance, found.states
