"""The search for the standard model's optimum, in as few passes over all rows as it can.

Newton's method runs on a sample, and then on the same sample balanced at its own optimum. A cheap pass for
the gradient corrects that, and one exact step usually ends the search. Any window in doubt goes on by plain
Newton steps on all rows, and only those can give it a status other than converged.
"""

import functools

import jax
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from jaxcredit._core._devices import replicate
from jaxcredit.intensity._engine._descent import converged, either, minimise, newton_step
from jaxcredit.intensity._engine._estimates import FitSettings
from jaxcredit.intensity._engine._last_steps import take_last_steps
from jaxcredit.intensity._engine._sampling import RowSample, period_anchors
from jaxcredit.intensity._engine._tiles import Tiles
from jaxcredit.intensity._models.standard._objective import StandardData, StandardObjective
from jaxcredit.optim._solve import Minima, solve
from jaxcredit.optim._status import Status

# Newton decrements per event, which are mean squared changes in the linear predictor.
_ROUGH = 1e-2
_NEAR = 2e-5
_FROM_ANCHOR = 1e-2  # how far a window typically lies from the anchors of its periods
_STEERED = 2e-11
_STEERED_WIDE = 1e-12
_EXACT = 5e-13
_POLISHED = 1e-18
_SAMPLE_STEPS = 12
# From so many coefficients on, even a single fit gains from passes for the gradient alone.
_WIDE = 14


@np.errstate(all="ignore")
def search(
    data: StandardData,
    null: Float[np.ndarray, "windows params"],
    guess: Float[np.ndarray, "windows params"],
    settings: FitSettings,
) -> Minima:
    """Each window's optimum of `data.objective`. `null` is a start that is safe, and `guess` one that is near."""
    survivors, events = data.survivors, data.outcomes.event_rows(data.windows)
    wanted = events > 0
    if settings.optimizer is not None:
        objective = replicate(data.objective(survivors, np.arange(len(null)), traced=True))
        limits = _EXACT * np.maximum(events, 1.0), np.int64(settings.max_steps)
        return jax.device_get(_with_optimizer(objective, null, wanted, *limits, settings.optimizer))

    def newton(tiles: Tiles, start: np.ndarray, chosen: np.ndarray, tolerance: float, steps: int) -> Minima:
        limits = {"tolerance": tolerance * events, "max_steps": min(steps, settings.max_steps)}
        return minimise(data.evaluator(tiles), start, chosen, convex=True, **limits)

    n_periods = data.windows.n_periods
    sample = RowSample.draw(
        survivors, period_anchors(data.band, data.predictor.local(guess), n_periods).slopes
    )
    thinned = sample.thins(data.windows)
    rough = newton(sample.tiles, guess, wanted, _ROUGH, _SAMPLE_STEPS)
    start = np.where(converged(rough)[:, None], rough.params, null)
    balanced = sample.balanced(data.link, data.band, data.predictor.local(start), converged(rough))
    near = newton(balanced, start, converged(rough) & thinned, _NEAR, _SAMPLE_STEPS)
    start = np.where(converged(near)[:, None], near.params, start)
    far = np.flatnonzero(converged(near) & (settings.rolling | (data.units.free.sum(1) >= _WIDE)))
    start[far] = _steered(data, far, start[far], np.asarray(near.hessian)[far], events[far])

    evaluators = data.evaluator(survivors), data.evaluator(balanced)
    quick = take_last_steps(*evaluators, start, converged(near), settings.max_steps)
    rest = newton(survivors, np.asarray(quick.params), wanted & ~converged(quick), _EXACT, settings.max_steps)
    # An extreme row that the sample missed can overflow at the sample's optimum, or all but do so.
    misled = (
        wanted
        & ~converged(quick)
        & thinned
        & np.isin(rest.status, [Status.NOT_FINITE.code, Status.MAX_STEPS.code])
    )
    rest = either(misled, newton(survivors, null, misled, _EXACT, settings.max_steps), rest)
    # The Hessian is that before the last step, in which one extreme row can move far more than the others.
    last_step = np.einsum("wi,wij,wj->w", rest.direction, rest.hessian, rest.direction)
    loose = converged(rest) & (last_step > _POLISHED * events)
    polished = newton(survivors, np.asarray(rest.params), loose, _EXACT, 0)
    return either(converged(quick), quick, either(converged(polished), polished, rest))


@functools.partial(jax.jit, static_argnames="optimizer")
def _with_optimizer(
    objective: StandardObjective,
    start: Float[Array, "windows params"],
    wanted: Bool[Array, " windows"],
    tolerance: Float[Array, " windows"],
    max_steps: Int[Array, ""],
    optimizer: optax.GradientTransformation,
) -> Minima:
    """A line search calls the objective itself, so the whole search is compiled."""
    limits = {"tolerance": tolerance, "max_steps": max_steps, "wanted": wanted}
    return solve(objective, start, optimizer, convex=True, **limits)


def _steered(
    data: StandardData,
    members: Int[np.ndarray, " members"],
    params: Float[np.ndarray, "members params"],
    hessian: Float[np.ndarray, "members params params"],
    events: Int[np.ndarray, " members"],
) -> Float[np.ndarray, "members params"]:
    """Step by the gradient of all rows and the sample's Hessian, for as long as the steps shrink quickly."""
    params = params.copy()
    goal = np.where(data.units.free[members].sum(1) >= _WIDE, _STEERED_WIDE, _STEERED)
    previous = np.full(len(members), _FROM_ANCHOR)
    going = np.arange(len(members))
    while len(going):
        gradient = data.objective(data.survivors, members[going]).rough_gradient(params[going])
        step = newton_step(gradient, hessian[going])
        decrement = -(gradient * step).sum(1) / events[going]
        ratio = decrement / previous[going]
        shrinks = ratio < 0.25
        params[going[shrinks]] += step[shrinks]
        previous[going] = decrement
        going = going[shrinks & (decrement * ratio > goal[going])]
    return params
