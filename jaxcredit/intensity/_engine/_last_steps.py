"""The end of a search that a balanced sample has brought close to its optimum.

Plain Newton steps would need a further pass over all rows only to confirm the optimum and to take the
Hessian there. Here that Hessian is the exact one before the last step, plus the sample's change over it.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxcredit.intensity._engine._descent import EvaluateSome, newton_step
from jaxcredit.optim._covariance import inverse_information
from jaxcredit.optim._solve import Minima
from jaxcredit.optim._status import Status

_MOST_STEPS = 3
# The relative error in the information that a last step may leave, by a cautious estimate.
_HESSIAN_ERROR = 5e-6
# How many times its misfit the sample may misjudge a change. Measured: about 3, and up to 50 with heavy tails.
_MISJUDGING = 40


@np.errstate(all="ignore")
def take_last_steps(
    exact: EvaluateSome,
    sample: EvaluateSome,
    start: Float[np.ndarray, "members params"],
    wanted: Bool[np.ndarray, " members"],
    max_steps: int,
) -> Minima:
    """Take a few exact steps. A member converges once a step is short enough to be its last.

    The others end with the status `MAX_STEPS`, at a point from which to go on.
    """
    count, size = start.shape
    params = start.copy()
    value = np.full(count, np.inf)
    hessian = np.zeros((count, size, size))
    direction = np.zeros_like(start)
    steps = np.zeros(count, int)
    done = np.zeros(count, bool)
    members = np.flatnonzero(wanted)
    for _ in range(min(_MOST_STEPS, max_steps)):
        if not len(members):
            break
        at = params[members]
        here = exact(at, members)
        step = newton_step(here.gradient, here.hessian)
        before = sample(at, members).hessian
        change = np.asarray(sample(at + step, members).hessian - before)
        inverse = inverse_information(here.hessian)
        misfit = _relative_size(np.asarray(before - here.hessian), inverse)
        # A row that the sample lacks shows in the misfit alone, so the step counts even if nothing changed.
        length = np.maximum(_relative_size(change, inverse), np.abs(step).max(1))
        error = length * (_MISJUDGING * misfit + length)
        safe = (length < 0.5) & np.isfinite(here.value)
        members = members[safe]
        # Half of the Hessian's change makes the step exact to second order.
        params[members] += (step - (inverse @ change @ step[..., None])[..., 0] / 2)[safe]
        value[members] = (here.value + (here.gradient * step).sum(1) / 2)[safe]
        hessian[members] = (here.hessian + change)[safe]
        direction[members] = step[safe]
        steps[members] += 1
        done[members] = error[safe] < _HESSIAN_ERROR
        members = members[~done[members]]
    status = np.where(done, Status.CONVERGED.code, Status.MAX_STEPS.code)
    return Minima._make([params, value, hessian, direction, status, steps])


def _relative_size(
    change: Float[np.ndarray, "members params params"], inverse: Float[np.ndarray, "members params params"]
) -> Float[np.ndarray, " members"]:
    """A bound on the share by which a change in the Hessian alters the curvature along any direction."""
    ratio = inverse @ change
    square = ratio @ ratio
    return np.abs((square * square.mT).sum((1, 2))) ** 0.25
