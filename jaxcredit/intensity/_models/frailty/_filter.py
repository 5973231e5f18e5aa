"""Kernels: what is known of the factor Y, and how one period's rows change it.

This is Hamilton's filter on a grid of Y. For a smooth bell of width c, a sum over nodes h apart misses the integral
by a share of only 2·exp(−2π²c²/h²). Each period's grid is centred on its own posterior and shrinks with it, so
one number of nodes serves a period without defaults and one with thousands.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, ndtr, ndtri
from jaxtyping import Array, Float

from jaxcredit.intensity._engine._links import log_event_derivatives, log_event_probability
from jaxcredit.intensity._engine._outcomes import Timing

NODES = 256
# At this persistence the nodes are as far apart as Y moves in a period, and the error is 1e-7 at worst.
MOST_PERSISTENCE = 0.998
# The grid reaches this far each way, or so many of the posterior's standard deviations. Later periods can pull
# Y well away from where this one puts it.
_REACH, _REACH_IN_SDS = 8.5, 30.0
_MODE_STEPS = 40


class Belief(NamedTuple):
    """The state of a `FrailtyIntensity`: Y's distribution in the period before, from which this period's follows.

    Attributes:
        levels: a grid of values of Y.
        log_weights: the log of their probabilities, up to a constant.
        shift: is added to this period's Y, to ask what another level would mean.
    """

    levels: Float[Any, " nodes"]
    log_weights: Float[Any, " nodes"]
    shift: Float[Any, ""]

    @classmethod
    def stationary(cls) -> "Belief":
        """Internal: Y as a standard normal."""
        levels = np.linspace(-_REACH, _REACH, NODES)
        return cls(levels, -(levels**2) / 2, np.zeros(()))

    def moments(self, persistence: Array) -> tuple[Array, Array]:
        """Internal: the mean and standard deviation of this period's Y."""
        weights = jax.nn.softmax(self.log_weights)
        mean = weights @ self.levels
        variance = persistence**2 * (weights @ (self.levels - mean) ** 2) + 1 - persistence**2
        return persistence * mean + self.shift, jnp.sqrt(variance)

    def log_density(self, persistence: Array, levels: Float[Array, " points"]) -> Float[Array, " points"]:
        """Internal: the log density of this period's Y."""
        moves = log_transition(persistence, levels - self.shift, self.levels)
        return logsumexp(moves + jax.nn.log_softmax(self.log_weights)[None], axis=1)

    def quantile(self, persistence: Array, normal: Float[Array, ""]) -> Float[Array, ""]:
        """Internal: the level of this period's Y that is as likely to be exceeded as the normal number is."""
        side = jnp.where(normal > 0, -1.0, 1.0)

        def as_normal(level: Array) -> Array:
            # The smaller tail keeps its digits.
            moves = (level - self.shift - persistence * self.levels) / jnp.sqrt(1 - persistence**2)
            return side * ndtri(jax.nn.softmax(self.log_weights) @ ndtr(side * moves))

        def newton_step(level: Array) -> Array:
            value, slope = jax.value_and_grad(as_normal)(level)
            return level - (value - normal) / slope

        mean, spread = self.moments(persistence)
        level = jax.lax.fori_loop(0, 4, lambda _, level: newton_step(level), mean + spread * normal)
        return newton_step(jax.lax.stop_gradient(level))


class Known(NamedTuple):
    """The state of a `FrailtyIntensity` on a simulated path.

    Attributes:
        level: the period's Y itself.
    """

    level: Float[Any, "*periods"]


def drawn_levels(
    persistence: Any, periods: int, random: np.random.Generator
) -> Float[np.ndarray, "periods *paths"]:
    """A stationary path of Y for each persistence."""
    levels = random.standard_normal((periods, *np.shape(persistence)))
    for period in range(1, periods):
        levels[period] = persistence * levels[period - 1] + np.sqrt(1 - persistence**2) * levels[period]
    return levels


def log_transition(
    persistence: Any, levels: Float[Any, "*batch now"], before: Float[Any, "*batch before"]
) -> Float[Array, "*batch now before"]:
    """The log density of each level, given each level of the period before."""
    variance = 1 - persistence**2
    moves = levels[..., :, None] - persistence * before[..., None, :]
    return -(moves**2) / (2 * variance) - jnp.log(2 * jnp.pi * variance) / 2


def event_terms(timing: Timing, log_hazard: Float[Array, "*shape"]) -> tuple[Array, Array, Array]:
    """What an event adds to the log-likelihood beyond its exposure, with two derivatives in its log hazard."""
    if timing == "continuous":
        return log_hazard, jnp.ones_like(log_hazard), jnp.zeros_like(log_hazard)
    return log_event_derivatives(log_hazard)


class Evidence(NamedTuple):
    """All that one period's rows say of Y.

    Attributes:
        hazard: the weighted sum of exp(x·β)·exposure over what was survived.
        events: each event's log hazard at Y = 0, or in continuous timing its log intensity.
    """

    hazard: Float[Array, ""]
    events: Float[Array, " events"]
    weight: Float[Array, " events"]

    def log_likelihood(self, timing: Timing, effects: Float[Array, " nodes"]) -> Float[Array, " nodes"]:
        """At each value of sd·Y."""
        moved = self.events[:, None] + effects[None]
        terms = moved if timing == "continuous" else log_event_probability(moved)
        return self.weight @ terms - self.hazard * jnp.exp(jnp.minimum(effects, 600.0))

    def slope_and_bend(self, timing: Timing, effect: Float[Array, ""]) -> tuple[Array, Array]:
        _, slopes, bends = event_terms(timing, self.events + effect)
        hazard = self.hazard * jnp.exp(effect)
        return self.weight @ slopes - hazard, self.weight @ bends - hazard


def update(
    belief: Belief, evidence: Evidence, timing: Timing, sd: Array, persistence: Array
) -> tuple[Float[Array, ""], Belief]:
    """The period's log-likelihood given those before, and Y's distribution once its rows are seen."""
    centre, spread = _near_mode(*belief.moments(persistence), evidence, timing, sd)
    reach = jnp.minimum(_REACH, _REACH_IN_SDS * spread)
    levels = centre + reach * np.linspace(-1, 1, NODES)
    joint = belief.log_density(persistence, levels) + evidence.log_likelihood(timing, sd * levels)
    total = logsumexp(joint)
    return total + jnp.log(2 * reach / (NODES - 1)), Belief(levels, joint - total, jnp.zeros(()))


def _near_mode(
    mean: Array, spread: Array, evidence: Evidence, timing: Timing, sd: Array
) -> tuple[Array, Array]:
    """The posterior's mode and width if the prior were normal. They place the grid, and need not be exact."""

    def newton_step(level: Array, inputs: tuple) -> tuple[Array, Array]:
        mean, spread, evidence, sd = inputs
        slope, bend = evidence.slope_and_bend(timing, sd * level)
        precision = spread**-2 - sd**2 * bend
        step = (sd * slope - (level - mean) / spread**2) / precision
        # The hazard is exponential in the level, so a long step up would overshoot.
        return level + step / jnp.maximum(1, jnp.abs(sd * step)), precision**-0.5

    inputs = mean, spread, evidence, sd
    fixed = jax.lax.stop_gradient(inputs)
    level = jax.lax.fori_loop(0, _MODE_STEPS, lambda _, level: newton_step(level, fixed)[0], fixed[0])
    # Through this last step the grid moves with the parameters, so that the weights on it hardly do.
    return newton_step(level, inputs)
