"""The iterated moment estimator of Das, Duffie and Kapadia's Appendix B, for all firms at once.

An intensity is linear in y = −log(1 − PD), so the regression of its changes on its level is that of y in
other units. It is run once, and gives κ. Only θ and σ are iterated.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcredit.cir._riccati import exponent
from jaxcredit.optim._status import Status

_TOLERANCE = 1e-12
_MOST_STEPS = 500


class Moments(NamedTuple):
    params: Float[Array, "firms 3"]
    intensity: Float[Array, "periods firms"]
    changes: Int[Array, " firms"]
    status: Int[Array, " firms"]


def _centred(values: Array, known: Bool[Array, "changes firms"]) -> tuple[Array, Array]:
    """Each firm's mean over its known values, and the deviations from it, which are 0 elsewhere."""
    mean = jnp.where(known, values, 0.0).sum(0, keepdims=True) / known.sum(0, keepdims=True)
    return mean, jnp.where(known, values - mean, 0.0)


def _regress(hazard: Array, paired: Bool[Array, "changes firms"]) -> tuple[Array, Array, Array]:
    """The slope of the change on the level, the level at which no change is expected, and the residuals."""
    mean_level, level = _centred(hazard[:-1], paired)
    mean_change, change = _centred(jnp.diff(hazard, axis=0), paired)
    slope = (level * change).sum(0, keepdims=True) / (level * level).sum(0, keepdims=True)
    return slope, mean_level - mean_change / slope, change - slope * level


@functools.partial(jax.jit, static_argnames="by_level")
def estimate(
    pds: Float[Array, "periods firms"], step: float, horizon: float, least_changes: int, by_level: bool
) -> Moments:
    """NaN marks a gap. `by_level` scales each residual by its own intensity (eq. 17), not by θ (footnote 4)."""
    hazard = -jnp.log1p(-pds)
    paired = ~jnp.isnan(hazard[:-1] + hazard[1:])
    changes = paired.sum(0, keepdims=True)
    reversion, resting, residuals = _regress(hazard, paired)
    kappa, lowest = -reversion / step, jnp.nanmin(hazard, 0, keepdims=True)

    def implied(sigma: Array) -> tuple[Array, Array, Array]:
        """B, −log A and θ. Eq. 17 asks that the intensity at the resting level be θ, which is linear in θ."""
        slope, area, _ = exponent(kappa, sigma, jnp.ones_like(kappa), jnp.full_like(kappa, horizon))
        theta = resting / (slope + kappa * area)
        return slope, kappa * theta * area, theta

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sigma, running, steps = carry
        slope, floor, theta = implied(sigma)
        level = (hazard[:-1] - floor) / slope if by_level else theta
        _, shocks = _centred(residuals / slope / jnp.sqrt(step * level), paired)
        updated = jnp.sqrt((shocks**2).sum(0, keepdims=True) / (changes - 1))
        running &= lowest > floor
        moved = jnp.abs(updated - sigma) > _TOLERANCE * updated
        return jnp.where(running, updated, sigma), running & moved, steps + 1

    # A square-root process is positively autocorrelated at every lag, so a slope under −1 is not one.
    reverts = (reversion < 0) & (reversion > -1) & (resting > 0)
    sigma, unfinished, _ = jax.lax.while_loop(
        lambda carry: carry[1].any() & (carry[2] < _MOST_STEPS),
        improve,
        (jnp.zeros_like(kappa), reverts & (changes >= least_changes), jnp.zeros((), int)),
    )
    slope, floor, theta = implied(sigma)
    endings = {
        Status.SHORT_HISTORY: changes < least_changes,
        Status.NO_MEAN_REVERSION: ~reverts,
        Status.NEGATIVE_INTENSITY: ~(lowest > floor),
        Status.MAX_STEPS: unfinished,
    }
    status = jnp.select(list(endings.values()), [kind.code for kind in endings], Status.CONVERGED.code)
    fitted = status == Status.CONVERGED.code
    fallback = jnp.where(unfinished, jnp.nan, hazard / horizon)
    params = jnp.where(fitted, jnp.concatenate([kappa, theta, sigma]), jnp.nan).T
    return Moments(params, jnp.where(fitted, (hazard - floor) / slope, fallback), changes[0], status[0])
