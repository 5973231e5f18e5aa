"""Drawing shocks over several periods, more often than they happen.

Each path stands on one of a few rungs, which add to the hazard of the common shock and of the groups' shocks.
Its weight is its probability under the model, over its mean probability under all the rungs. One rung adds
nothing, so no weight is large.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcredit.portfolio._layers import either, for_each_obligor

RUNGS = 4
# The times of so many first shocks of each layer are spread evenly over the paths, and later ones are random.
CLOCKS = 2

Ladder = Float[Any, "rungs 2"]


class ShockDraws(NamedTuple):
    """Of one path, or with the paths on a first axis.

    Attributes:
        clocks: for each layer, the cumulative hazards at which its first shocks arrive.
        uniforms: for later arrivals of the common shock and of each group's.
    """

    rung: Int[Any, "*paths"]
    clocks: Float[Any, "*paths 2 clocks"]
    uniforms: Float[Any, "*paths periods shocks"]


class Tally(NamedTuple):
    """A path's shocks so far.

    Attributes:
        hazard: each layer's cumulative hazard on the path's own rung.
        expected: how many shocks of each layer the model expects.
        actual: the log probability of what was drawn, under the model.
        proposed: the same on each rung.
    """

    hazard: Float[Array, " 2"]
    expected: Float[Array, " 2"]
    actual: Float[Array, ""]
    proposed: Float[Array, " rungs"]

    @classmethod
    def empty(cls) -> "Tally":
        return cls(jnp.zeros(2), jnp.zeros(2), jnp.zeros(()), jnp.zeros(RUNGS))

    @property
    def log_weight(self) -> Float[Array, ""]:
        return self.actual - jax.nn.logsumexp(self.proposed) + np.log(RUNGS)


def ladder_for(expected: Float[np.ndarray, " 2"], periods: int) -> Ladder:
    """The hazard that each rung adds to each layer in a period. The top rung reaches about one year in 10,000."""
    # Rounded, so that a slightly different model has the very same ladder.
    middle, top = (
        np.round(least + spread * np.sqrt(expected), 1) for least, spread in ((0.5, 1.6), (1.3, 3.3))
    )
    if expected.all():
        return np.array([[0, 0], [middle[0], 0], [0, middle[1]], top]) / periods
    return np.array([0 * middle, middle, 0 * middle, top]) / periods


def struck(
    pds: Array, layers: list, anchors: tuple, tally: Tally, draws: ShockDraws, ladder: Ladder
) -> tuple[Array, Tally]:
    """One period's PDs given a draw of its shocks. `draws` has that period's uniforms alone."""
    for index, (layer, anchor) in enumerate(zip(layers, anchors, strict=True)):
        if layer is None:
            continue
        chance = jnp.minimum(jnp.ravel(anchor.probability), 1 - 1e-15)
        # A shock that cannot happen is never proposed.
        extra = ladder[:, index, None] * (chance > 0)[None] / jnp.maximum((chance > 0).sum(), 1)
        hazards = extra - jnp.log1p(-chance)[None]
        uniforms = draws.uniforms[1:] if index else draws.uniforms[:1]
        arrived = _arrivals(hazards[draws.rung], tally.hazard[index], draws.clocks[index], uniforms)

        actual = jnp.ravel(layer.probability)
        proposed = jnp.where(arrived[None], jnp.log(-jnp.expm1(-hazards)), -hazards)
        tally = Tally(
            tally.hazard.at[index].add(hazards[draws.rung].sum()),
            tally.expected.at[index].add(chance.sum()),
            tally.actual + jnp.log(jnp.where(arrived, actual, 1 - actual)).sum(),
            tally.proposed + proposed.sum(1),
        )
        pds = either(pds, for_each_obligor(layer, arrived.reshape(layer.probability.shape)) * layer.impact)
    return pds, tally


def _arrivals(hazards: Float[Array, " shocks"], so_far: Array, clocks: Array, uniforms: Array) -> Array:
    """Laid end to end, the hazards carry a Poisson process, and a shock arrives if its stretch holds a point."""
    ends = so_far + jnp.cumsum(hazards)
    starts = jnp.append(so_far, ends[:-1])
    by_clock = ((starts[None] <= clocks[:, None]) & (clocks[:, None] < ends[None])).any(0)
    return by_clock | ((clocks[-1] < starts) & (uniforms < -jnp.expm1(-hazards)))
