"""From each period's probabilities to those of a default within the horizon."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcredit.intensity._model import DefaultModel
from jaxcredit.portfolio._layers import either


class Survival(NamedTuple):
    at_risk: Float[Array, " obligors"]
    defaulted: Float[Array, " obligors"]

    @classmethod
    def of(cls, obligors: int) -> "Survival":
        return cls(jnp.ones(obligors), jnp.zeros(obligors))

    @property
    def pds(self) -> Float[Array, " obligors"]:
        return jnp.minimum(self.defaulted, 1.0)

    def after(self, defaults: Array, leaves: Array) -> "Survival":
        return Survival(self.at_risk * (1 - leaves), self.defaulted + self.at_risk * defaults)


def chances(
    pds: Float[Array, "cases obligors"],
    model: DefaultModel,
    exits: DefaultModel | None,
    design: Any,
    exit_design: Any,
    years: float,
) -> tuple[Array, Array]:
    """The probabilities of being seen to default within the period, and of leaving in any way."""
    if exits is None:
        return pds, pds
    leaves = either(pds, exits.probability(exit_design, years)[None])
    if model.timing == "discrete":
        # The model was fitted with those who left as survivors, so its PD already allows for exits.
        return pds, leaves
    share = share_of_defaults(model._hazard(design, years), exits._hazard(exit_design, years))
    return share[None] * leaves, leaves


def share_of_defaults(hazard: Float[Array, " #obligors"], exit_hazard: Float[Array, " #obligors"]) -> Array:
    """Among those who leave, when defaults and other exits compete."""
    # The caps keep an overflow from turning a certain outcome into NaN.
    hazard, exit_hazard = jnp.minimum(hazard, 1e100), jnp.minimum(exit_hazard, 1e100)
    return hazard / jnp.maximum(hazard + exit_hazard, 1e-100)
