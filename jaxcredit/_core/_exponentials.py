"""Exponentials in float64 for the hottest loops. XLA's need a division, which is slow on a CPU."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcredit._core._devices import platform

# Within log(2)/2 of zero, so many terms of Taylor's series are exact to the last bit.
_TERMS = 13
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023


def exp(x: Float[Any, "*shape"]) -> Float[Any, "*shape"]:
    """In NumPy or JAX. Its relative error is about that of rounding x."""
    if isinstance(x, np.ndarray | np.generic):
        return np.exp(x)
    if platform() != "cpu" or x.dtype != np.float64:
        return jnp.exp(x)
    # At the ends of this range, the bits of the scale are those of 0 and of infinity.
    scale, rest = _factored(jnp.clip(x, -_EXPONENT_BIAS * math.log(2), (_EXPONENT_BIAS + 1) * math.log(2)))
    return scale * (1 + rest)


@jax.custom_jvp
def chance_of(hazard: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1 − exp(−hazard). It takes half the time of `jnp.expm1`, and is as accurate."""
    scale, rest = _factored(-jnp.minimum(hazard, 700.0))
    return (1 - scale) - scale * rest


@chance_of.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    chance = chance_of(*primals)
    return chance, (1 - chance) * tangents[0]


def _factored(x: Float[Array, "*shape"]) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """exp(x) as scale·(1 + rest), where the scale is a power of two."""
    doublings = jnp.floor(x * math.log2(math.e) + 0.5)
    # Adding 2⁵² puts a whole number in a float's lowest bits, from where it moves into the exponent.
    biased = doublings + (2.0**_MANTISSA_BITS + _EXPONENT_BIAS)
    bits = jax.lax.bitcast_convert_type(biased, jnp.int64) << _MANTISSA_BITS
    return jax.lax.bitcast_convert_type(bits, jnp.float64), _expm1_near_zero(x - doublings * math.log(2))


def _expm1_near_zero(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Taylor's series. Its terms are added in pairs, so that few wait for one another."""
    terms: list[Any] = [1 / math.factorial(order) for order in range(1, _TERMS + 1)]
    power = x
    while len(terms) > 1:
        pairs = [low + high * power for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, power = pairs + terms[2 * len(pairs) :], power * power
    return x * terms[0]
