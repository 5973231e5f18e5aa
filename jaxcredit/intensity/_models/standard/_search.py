"""The search for the standard model's optimum, in as few passes over all rows as it can.

Newton's method runs on a sample, and then on the same sample balanced at its own optimum. From there one
exact step usually ends the search. Any window in doubt goes on by plain Newton steps on all rows, and only
those can give it a status other than converged.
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

# Newton decrements per event, which are mean squared changes in the linear predictor.
_ROUGH = 1e-3
_NEAR = 1e-5
_STEERED = 1e-7
_EXACT = 5e-13
_SAMPLE_STEPS = 12
# From so many coefficients on, passes for the gradient alone come before the exact Hessian.
_WIDE = 14


@np.errstate(all="ignore")
def search(
    data: StandardData,
    survivors: Tiles,
    null: Float[np.ndarray, "windows params"],
    guess: Float[np.ndarray, "windows params"],
    settings: FitSettings,
) -> Minima:
    """Each window's optimum of `data.objective`. `null` is a start that is safe, and `guess` one that is near."""
    events = data.outcomes.event_rows(data.windows)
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
    wide = np.flatnonzero(converged(near) & (data.units.free.sum(1) >= _WIDE))
    start[wide] = _steered(data, survivors, wide, start[wide], np.asarray(near.hessian)[wide], events[wide])

    evaluators = data.evaluator(survivors), data.evaluator(balanced)
    quick = take_last_steps(*evaluators, start, converged(near), settings.max_steps)
    rest = newton(survivors, np.asarray(quick.params), wanted & ~converged(quick), _EXACT, settings.max_steps)
    return either(converged(quick), quick, rest)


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
    survivors: Tiles,
    members: Int[np.ndarray, " members"],
    params: Float[np.ndarray, "members params"],
    hessian: Float[np.ndarray, "members params params"],
    events: Int[np.ndarray, " members"],
) -> Float[np.ndarray, "members params"]:
    """Step by the exact gradient and the sample's Hessian, for as long as the steps shrink quickly."""
    params = params.copy()
    allowed = 10 * _ROUGH * events
    going = np.arange(len(members))
    while len(going):
        gradient = data.objective(survivors, members[going]).gradient(params[going])
        step = newton_step(gradient, hessian[going])
        decrement = -(gradient * step).sum(1)
        shrinks = decrement < allowed[going]
        params[going[shrinks]] += step[shrinks]
        allowed[going] = decrement / 4
        going = going[shrinks & (decrement > _STEERED * events[going])]
    return params
