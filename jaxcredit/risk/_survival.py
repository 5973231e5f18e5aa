"""From each period's probabilities to those of a default within the horizon."""

import math
from typing import Any, NamedTuple

import jax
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


@jax.custom_jvp
def chance_of(hazard: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1 − exp(−hazard), in float64. On a CPU it takes half the time of `jnp.expm1`, and is as accurate."""
    hazard = jnp.minimum(hazard, 700.0)
    halvings = jnp.floor(hazard / math.log(2) + 0.5)
    rest = halvings * math.log(2) - hazard
    # Adding 2⁵² puts a whole number in a float's lowest bits, from where it moves into the exponent.
    exponent = jax.lax.bitcast_convert_type(2.0**52 + 1023 - halvings, jnp.int64) << 52
    scale = jax.lax.bitcast_convert_type(exponent, jnp.float64)
    return (1 - scale) - scale * _expm1_near_zero(rest)


@chance_of.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    chance = chance_of(*primals)
    return chance, (1 - chance) * tangents[0]


def _expm1_near_zero(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Taylor's series, for |x| ≤ log(2) / 2. Its terms are added in pairs, so that few wait for one another."""
    terms: list[Any] = [1 / math.factorial(order) for order in range(1, 15)]
    power = x
    while len(terms) > 1:
        pairs = [low + high * power for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, power = pairs + terms[2 * len(pairs) :], power * power
    return x * terms[0]
