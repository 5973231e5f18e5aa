"""Damped Newton's method driven from the host, for objectives that sweep over many rows.

It takes the steps of `jc.optim.newton` and gives the statuses of `optim.solve`. But only the objective is
compiled, and each step evaluates only the members that still run, so a slow one holds up no other.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from jaxcredit.optim._newton import CURVATURE_FLOOR, FIRST_RADIUS, VALUE_NOISE
from jaxcredit.optim._solve import RETREATS, RUNNING, Minima, Quadratic, judge
from jaxcredit.optim._status import Status

# Called with some members' parameters and with which members they are, in rising order.
EvaluateSome = Callable[[Float[np.ndarray, "chosen params"], Int[np.ndarray, " chosen"]], Quadratic]

_TINY = np.finfo(float).tiny


def constrained(
    loss: Quadratic,
    params: Float[Any, "members params"],
    ridge: Float[Any, "#members params"],
    free: Bool[Any, "members params"],
) -> Quadratic:
    """Add Σ ridge · params² / 2, and make the loss look minimised in the parameters that are not `free`."""
    xp = params.__array_namespace__()
    identity = xp.eye(params.shape[1])[None]
    return Quadratic(
        loss.value + (ridge * params**2).sum(1) / 2,
        xp.where(free, loss.gradient + ridge * params, 0.0),
        xp.where(free[:, :, None] & free[:, None, :], loss.hessian + ridge[:, None] * identity, identity),
    )


def newton_step(
    gradient: Float[ArrayLike, "members params"], hessian: Float[ArrayLike, "members params params"]
) -> Float[np.ndarray, "members params"]:
    """−H⁻¹g for convex objectives. It is NaN where the derivatives are not finite."""
    gradient, hessian = np.asarray(gradient), np.asarray(hessian)
    identity = np.eye(gradient.shape[1])
    lifted = hessian + identity * (CURVATURE_FLOOR * np.abs(hessian) + _TINY)
    step = np.full(gradient.shape, np.nan)
    try:
        step = -np.linalg.solve(lifted, gradient[..., None])[..., 0]
    except np.linalg.LinAlgError:
        for member in range(len(step)):
            with contextlib.suppress(np.linalg.LinAlgError):
                step[member] = -np.linalg.solve(lifted[member], gradient[member])
    # Rounding can leave a nearly singular Hessian indefinite. Go downhill as far as the radius allows.
    downhill = np.isfinite(step).all(1) & ((step * gradient).sum(1) <= 0)
    return np.where(downhill[:, None], step, -gradient / CURVATURE_FLOOR)


def _directions(here: Quadratic, reach: Float[np.ndarray, " members"], convex: bool) -> tuple[Any, Any]:
    """The Newton step, and the same with its move along each principal axis cut at `reach`."""
    if convex:
        step = newton_step(here.gradient, here.hessian)
        return step, step
    finite = np.asarray(np.isfinite(here.hessian).all((1, 2)))
    curvature, axes = np.linalg.eigh(np.where(finite[:, None, None], here.hessian, 0.0))
    # Negative curvature counts as positive, so that the direction leads downhill.
    curvature = np.abs(curvature)
    floor = CURVATURE_FLOOR * curvature.max(1, keepdims=True) + _TINY
    moves = -(here.gradient[:, None] @ axes)[:, 0] / np.maximum(curvature, floor)
    moves = np.where(finite[:, None], moves, np.nan)
    cut = np.clip(moves, -reach[:, None], reach[:, None])
    return (axes @ moves[..., None])[..., 0], (axes @ cut[..., None])[..., 0]


class _Stepper:
    """Each member's last accepted point, the direction from there, and how far along it to go."""

    def __init__(self, start: Float[np.ndarray, "members params"]) -> None:
        self.anchor = start.copy()
        self.value = np.full(len(start), np.inf)
        self.direction = np.zeros_like(start)
        self.radius = np.full(len(start), FIRST_RADIUS)

    def advance(
        self, members: Int[np.ndarray, " chosen"], params: np.ndarray, here: Quadratic, convex: bool
    ) -> tuple[Float[np.ndarray, "chosen params"], Float[np.ndarray, "chosen params"]]:
        """The whole Newton step at `params`, and the point to try next. A step that failed is cut to a quarter."""
        last_step = np.abs(params - self.anchor[members]).max(1)
        reach = np.maximum(self.radius[members], 2 * last_step)
        whole, direction = _directions(here, reach, convex)
        best = self.value[members]
        improved = here.value <= best + VALUE_NOISE * (1 + np.abs(best))
        accepted = improved & np.isfinite(here.value) & np.isfinite(direction).all(1)
        moved = members[accepted]
        self.anchor[moved] = params[accepted]
        self.value[moved] = here.value[accepted]
        self.direction[moved] = direction[accepted]
        self.radius[members] = np.where(accepted, reach, last_step / 4)
        direction, radius = self.direction[members], self.radius[members]
        length = np.abs(direction).max(1)
        share = np.where(length > radius, radius / length, 1.0)
        return whole, self.anchor[members] + share[:, None] * direction


@np.errstate(all="ignore")
def minimise(
    evaluate: EvaluateSome,
    start: Float[np.ndarray, "members params"],
    wanted: Bool[np.ndarray, " members"],
    *,
    convex: bool,
    tolerance: Float[np.ndarray, " members"] | float,
    max_steps: int,
    runaway_gain: float = 1e-9,
) -> Minima:
    """Minimise each wanted member's objective, with the arguments and the result of `optim.solve`."""
    count, size = start.shape
    tolerance = np.broadcast_to(tolerance, count)
    params = start.copy()
    value = np.full(count, np.inf)
    hessian = np.zeros((count, size, size))
    direction = np.zeros_like(start)
    status = np.where(wanted, RUNNING, Status.MAX_STEPS.code)
    steps = np.zeros(count, int)
    stepper = _Stepper(start)
    while len(members := np.flatnonzero(status == RUNNING)):
        at, taken = params[members], steps[members]
        here = evaluate(at, members)
        step, trial = stepper.advance(members, at, here, convex)
        verdict = judge(here, step, tolerance[members], runaway_gain)
        # Newton's method steps back from an overflow by itself, but has nowhere to go from a bad start.
        verdict[~np.isfinite(here.value) & (taken == 0)] = Status.NOT_FINITE.code
        # Out of steps, it first takes back a step that failed.
        retreating = ~(here.value <= value[members]) & (taken < max_steps + RETREATS)
        verdict[(verdict == RUNNING) & (taken >= max_steps) & ~retreating] = Status.MAX_STEPS.code
        running = verdict == RUNNING
        settled = verdict == Status.CONVERGED.code
        params[members] = np.select([running[:, None], settled[:, None]], [trial, at + step], at)
        value[members] = np.where(running, np.fmin(here.value, value[members]), here.value)
        hessian[members] = here.hessian
        direction[members] = step
        status[members] = verdict
        steps[members] += 1
    if not convex:
        ended = np.flatnonzero(status == Status.CONVERGED.code)
        status[ended[~(np.linalg.eigvalsh(hessian[ended])[:, 0] > 0)]] = Status.NOT_AN_OPTIMUM.code
    return Minima._make([params, value, hessian, direction, status, steps])


def converged(found: Minima) -> Bool[np.ndarray, "*members"]:
    return np.asarray(found.status) == Status.CONVERGED.code


def either(first_chosen: Bool[np.ndarray, " members"], first: Minima, second: Minima) -> Minima:
    """Each member's result from one of two searches."""
    return Minima._make(
        np.where(first_chosen, one.T, other.T).T for one, other in zip(first, second, strict=True)
    )
