"""Duan's eq. 22 in log space: each period's likelihood, mixed over the shocks that may have struck.

Every source of default is a hazard h, survived with probability exp(−h), so the hazards of layers add.
Given the common shock, groups are independent, which keeps the cost linear in groups. A mapping by layer
holds only the layers that the model has.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxcredit._core._compiling import QUICK_TO_COMPILE, light_jit
from jaxcredit.intensity._engine._links import Link, intensity, log_event_probability, log_intensity, softplus

INDIVIDUAL, COMMON, GROUP = "individual", "common", "group"
SHOCKS = COMMON, GROUP

# Stands for the log of 0, which would turn gradients into NaN.
IMPOSSIBLE = -1e7
LEAST_HAZARD = 1e-100
MOST_LOG_INTENSITY = 200.0
MOST_LOG_ARRIVAL = 30.0
# In which states, of the common shock and then the group's, each layer acts.
STRUCK = {INDIVIDUAL: np.ones((1, 1)), COMMON: np.array([[0.0], [1.0]]), GROUP: np.array([[0.0, 1.0]])}


def hazard_block(layer: str) -> str:
    """The block of coefficients that gives a row's hazard in a layer."""
    return layer if layer == INDIVIDUAL else f"{layer}.impact"


def bounded(link: Link, predictor: Float[Array, "*rows"]) -> Float[Array, "*rows"]:
    """An infinite hazard would turn gradients into NaN."""
    return jnp.minimum(predictor, MOST_LOG_INTENSITY) if link == "exp" else predictor


def hazards(link: Link, predictors: Mapping[str, Array], years: Float[ArrayLike, ""]) -> dict[str, Array]:
    """Each layer's hazard when it strikes, from predictors by block. For a shock it is −log(1 − impact)."""
    found = {
        layer: softplus(predictors[block]) for layer in SHOCKS if (block := hazard_block(layer)) in predictors
    }
    if INDIVIDUAL in predictors:
        found[INDIVIDUAL] = intensity(link, bounded(link, predictors[INDIVIDUAL])) * years
    return found


def log_arrival(
    link: Link, predictor: Float[Array, "*cells"], years: Float[ArrayLike, ""]
) -> Float[Array, "*cells 2"]:
    """The log probabilities of no shock and of a shock."""
    log_hazard = jnp.minimum(log_intensity(link, predictor) + jnp.log(years), MOST_LOG_ARRIVAL)
    return jnp.stack([-jnp.exp(log_hazard), log_event_probability(log_hazard)], axis=-1)


def by_state(layers: Mapping[str, Float[Array, "*rows"]]) -> Float[Array, "*rows common group"]:
    """The total hazard without and with each shock. The axis of an absent shock has length 1."""
    terms = [
        hazard[..., None, None] * np.expand_dims(STRUCK[layer], tuple(range(hazard.ndim)))
        for layer, hazard in layers.items()
    ]
    return sum(terms[1:], terms[0])


def log_default(hazard: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    possible = hazard > LEAST_HAZARD
    return jnp.where(possible, jnp.log(-jnp.expm1(-jnp.where(possible, hazard, 1.0))), IMPOSSIBLE)


class Mixture(NamedTuple):
    """Log probabilities of what happened, jointly with each state of the shocks.

    Attributes:
        groups: of a group's rows and its shock, given the common state.
        common: of all the period's rows and the common state.
    """

    groups: Float[Array, "periods groups common group"]
    common: Float[Array, "periods common"]

    @classmethod
    def of(
        cls, cells: Float[Array, "periods groups common group"], arrivals: Mapping[str, Array]
    ) -> "Mixture":
        """From the cells' log-likelihoods by state, and each shock's `log_arrival` by period and group."""
        groups = cells + arrivals[GROUP][:, :, None, :] if GROUP in arrivals else cells
        common = _log_total(groups).sum(1)
        return cls(groups, common + arrivals[COMMON][:, 0] if COMMON in arrivals else common)

    @property
    def log_likelihood(self) -> Float[Array, " periods"]:
        return _log_total(self.common)

    @property
    def states(self) -> Float[Array, "periods groups common group"]:
        """The posterior probability of each state of a cell."""
        return jax.nn.softmax(self.groups, axis=-1) * jax.nn.softmax(self.common, axis=-1)[:, None, :, None]

    @property
    @light_jit(QUICK_TO_COMPILE)
    def posterior(self) -> dict[str, Array]:
        """The probability that each shock struck, by period and group."""
        return {COMMON: self.states[:, :1, -1].sum(-1), GROUP: self.states[..., -1].sum(-1)}


def _log_total(states: Float[Array, "*rest states"]) -> Float[Array, "*rest"]:
    if states.shape[-1] == 1:
        return states[..., 0]
    quiet, struck = states[..., 0], states[..., 1]
    # Starting from the larger keeps it exact beside an impossible state.
    return jnp.where(quiet > struck, quiet + softplus(struck - quiet), struck + softplus(quiet - struck))
