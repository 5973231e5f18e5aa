"""Maximum likelihood for the standard model, on every window at once."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcredit._core._devices import replicate
from jaxcredit._core._windows import Windows
from jaxcredit.data._panels._encoding import Terms
from jaxcredit.intensity._engine._design import (
    Design,
    Units,
    first_guess,
    mean_rate,
    risk_slopes,
    window_units,
)
from jaxcredit.intensity._engine._estimates import Estimates, FitSettings
from jaxcredit.intensity._engine._kernel import Predictor, cell_sums, differentiated
from jaxcredit.intensity._engine._links import Link, intensity_derivatives, predictor_of
from jaxcredit.intensity._engine._outcomes import Outcomes, Timing, row_log_likelihood
from jaxcredit.intensity._engine._tiles import Band, Cells, Tiles, pack
from jaxcredit.intensity._models.standard._sandwich import score_covariance
from jaxcredit.optim._covariance import inverse_information, transformed
from jaxcredit.optim._solve import Minima, Quadratic, hold_fixed, solve
from jaxcredit.optim._status import Status, usable

# Newton decrements per event, which are mean squared changes in the linear predictor.
_SAMPLE_TOLERANCE = 1e-3
_TOLERANCE = 5e-13


class StandardObjective(eqx.Module):
    """Each window's negative penalised log-likelihood, in its standard units."""

    survivors: Tiles
    events: Tiles
    band: Band
    predictor: Predictor
    free: Bool[ArrayLike, "windows params"]
    penalty: Float[ArrayLike, " params"]
    baseline: Float[ArrayLike, "windows segments"]
    period_length: Float[ArrayLike, ""]
    link: Link = eqx.field(static=True)
    timing: Timing = eqx.field(static=True)

    def __call__(
        self,
        params: Float[Array, "windows params"],
        running: Bool[Array, " windows"],
        sampled: Bool[Array, ""] | bool = False,
    ) -> Quadratic:
        def event_term(predictor: Array, extras: Array, baseline: Array) -> Array:
            before, total = jnp.split(extras[1:], 2)
            exposure = self.period_length * (baseline @ before) / (baseline @ total)
            return row_log_likelihood(self.link, self.timing, predictor, extras[:1] > 0, exposure)

        shared = self.band, self.predictor, params, running
        hazard = cell_sums(
            lambda at, *_: intensity_derivatives(self.link, at), self.survivors, *shared, sampled
        )
        events = cell_sums(
            differentiated(event_term), self.events, *shared, False, jnp.asarray(self.baseline)
        )
        loss = jax.tree.map(lambda rate, event: self.period_length * rate - event, hazard, events)
        gradient, hessian = loss.derivatives(self.predictor)
        quadratic = Quadratic(loss.value.sum((1, 2)), gradient, hessian).penalised(params, self.penalty)
        return hold_fixed(quadratic, jnp.asarray(self.free))

    def with_spare_params(self) -> "StandardObjective":
        return eqx.tree_at(
            lambda own: (own.predictor.means, own.predictor.embedding, own.free, own.penalty),
            self,
            replace_fn=_with_spares,
        )


def _with_spares(values: np.ndarray) -> np.ndarray:
    """Add idle parameters, so that models that differ in a few period-level covariates share a compilation."""
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % 8)])


@functools.partial(jax.jit, static_argnames="optimizer")
def _minimise(
    objective: StandardObjective,
    start: Float[Array, "windows params"],
    wanted: Bool[Array, " windows"],
    sampled: Bool[Array, ""],
    tolerance: Float[Array, " windows"],
    max_steps: Int[Array, ""],
    optimizer: optax.GradientTransformation | None,
) -> Minima:
    evaluate = functools.partial(objective, sampled=sampled)
    return solve(
        evaluate, start, optimizer, convex=True, tolerance=tolerance, max_steps=max_steps, wanted=wanted
    )


def build_objective(
    design: Design,
    units: Units,
    link: Link,
    ridge: float,
    outcomes: Outcomes,
    windows: Windows,
    guess: Float[np.ndarray, "windows params"],
) -> StandardObjective:
    panel, band = outcomes.panel, Band.of(windows)
    extras = np.vstack([outcomes.happened[outcomes.eventful], outcomes.before.T, outcomes.total.T])
    return StandardObjective(
        survivors=pack(
            design,
            Cells.by_period(outcomes.uneventful, panel.view.bounds),
            risk=risk_slopes(design, units, windows, guess),
            light=link == "exp",
        ),
        events=pack(design, Cells.by_period(outcomes.eventful, panel.view.bounds), extras),
        band=band,
        predictor=Predictor.of(design, units, band),
        free=units.free,
        penalty=np.append(0.0, np.full(len(design.columns), ridge)),
        baseline=outcomes.window_weights(windows),
        period_length=np.float64(panel.period_length),
        link=link,
        timing=outcomes.timing,
    )


def estimate(
    terms: Terms, link: Link, ridge: float, outcomes: Outcomes, windows: Windows, settings: FitSettings
) -> Estimates:
    design = Design.build(terms, outcomes.panel)
    units = window_units(design, windows, penalised=ridge > 0)
    events = windows.total(outcomes.counts.sum(1))
    null = np.zeros(units.free.shape)
    null[:, 0] = predictor_of(link, mean_rate(outcomes.panel, windows, events))
    guess = null + first_guess(design, units, windows, outcomes.panel, np.flatnonzero(outcomes.happened))
    objective = build_objective(design, units, link, ridge, outcomes, windows, guess)
    solution = search(objective, null, guess, events, settings)

    weights, bounds = np.asarray(objective.baseline), outcomes.panel.view.bounds
    status = np.where(events == 0, Status.NO_EVENTS.code, solution.status)
    status = np.where(
        (status == Status.CONVERGED.code) & ~units.free.all(1), Status.NOT_IDENTIFIED.code, status
    )
    covariance = inverse_information(solution.hessian)
    if settings.cov != "hessian":
        scores = score_covariance(
            design,
            units,
            link,
            outcomes,
            windows,
            np.asarray(solution.params),
            weights,
            usable(status),
            settings.cov,
        )
        covariance = transformed(covariance, scores)
    log_likelihood = (np.asarray(objective.penalty) * solution.params**2).sum(1) / 2 - solution.value
    if len(outcomes.baseline.segments) > 1:
        spans = map(slice, bounds[windows.start], bounds[windows.stop])
        log_likelihood += [outcomes.log_baseline(*window) for window in zip(weights, spans, strict=True)]
    runaway = (status == Status.NO_FINITE_ESTIMATE.code)[:, None] & runaway_columns(solution)
    blamed = np.where(usable(status)[:, None], ~units.free, runaway)
    return Estimates.from_standard_units(
        solution, status, blamed, log_likelihood, covariance, units.free, units.to_original, weights
    )


def runaway_columns(solution: Minima) -> Bool[np.ndarray, "windows params"]:
    """The coefficients that the Newton step still moves. The intercept follows any, so it is named only alone."""
    step = np.abs(solution.direction)
    columns = step > 0.01 * step.max(1, keepdims=True)
    columns[:, 0] &= ~columns[:, 1:].any(1)
    return columns


def search(
    objective: StandardObjective,
    null: Float[np.ndarray, "windows params"],
    guess: Float[np.ndarray, "windows params"],
    events: Int[np.ndarray, " windows"],
    settings: FitSettings,
) -> Minima:
    """Get close on a sample of the survivors, then finish on all rows. One compilation serves both."""
    objective, size = replicate(objective.with_spare_params()), null.shape[1]
    wanted, scale = events > 0, np.maximum(events, 1.0)

    def run(start: np.ndarray, sampled: bool, tolerance: float, max_steps: int) -> Minima:
        arguments = _with_spares(start), wanted, np.bool_(sampled), tolerance * scale, np.int64(max_steps)
        found = jax.device_get(_minimise(objective, *arguments, settings.optimizer))
        return found._replace(
            params=found.params[:, :size],
            hessian=found.hessian[:, :size, :size],
            direction=found.direction[:, :size],
        )

    if settings.optimizer is not None:
        return run(null, False, _TOLERANCE, settings.max_steps)
    rough = run(guess, True, _SAMPLE_TOLERANCE, 12)
    start = np.where(usable(rough.status)[:, None], rough.params, null)
    return run(start, False, _TOLERANCE, settings.max_steps)
