"""From a linear predictor to an intensity and a default probability, stably at any size."""

from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxcredit._core._exponentials import exp

Link = Literal["exp", "softplus"]


def _artanh_below_third(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """artanh on [0, 1/3] to the last bits. It stands in for log1p, which XLA does not vectorise in float64."""
    square, series = x * x, 1 / 31
    for odd in range(29, 0, -2):
        series = series * square + 1 / odd
    return x * series


@jax.custom_jvp
def softplus(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(1 + eˣ). Several times faster than `jax.nn.softplus` in float64."""
    return jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x)))


@softplus.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Differentiating the formula itself gives a wrong slope at 0.
    return softplus(primals[0]), jax.nn.sigmoid(primals[0]) * tangents[0]


def intensity(link: Link, predictor: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.exp(predictor) if link == "exp" else softplus(predictor)


def intensity_derivatives(link: Link, predictor: Float[Any, "*shape"]) -> tuple[Any, Any, Any]:
    """The intensity and its first two derivatives, in NumPy or JAX. For "exp" they are one array."""
    xp = predictor.__array_namespace__()
    if link == "exp":
        value = exp(predictor)
        return value, value, value
    small = exp(-xp.abs(predictor))
    if xp is np:
        share = 1 / (1 + small)
        excess = np.log1p(small)
    else:
        # One division serves 1 / (1 + s) and log(1 + s) = 2·artanh(s / (2 + s)).
        inverse = 1 / ((1 + small) * (2 + small))
        share = inverse * (2 + small)
        excess = 2 * _artanh_below_third(small * inverse * (1 + small))
    rest = small * share
    return xp.maximum(predictor, 0) + excess, xp.where(predictor > 0, share, rest), rest * share


@dataclass(frozen=True)
class IntensityTerm:
    """The row kernel's term for rows that survive: the intensity itself."""

    link: Link

    @property
    def is_own_derivative(self) -> bool:
        return self.link == "exp"

    def __call__(self, predictor: Float[Any, "*shape"], *_: Any) -> tuple[Any, Any, Any]:
        return intensity_derivatives(self.link, predictor)


def log_intensity_derivatives(link: Link, predictor: Float[Any, "*shape"]) -> tuple[Any, Any, Any]:
    """The log of the intensity and its first two derivatives, in NumPy or JAX."""
    if link == "exp":
        return predictor, 1.0, 0.0
    xp = predictor.__array_namespace__()
    value, slope, bend = intensity_derivatives(link, xp.maximum(predictor, -36.0))
    ratio = slope / value
    return xp.where(predictor < -36, predictor, xp.log(value)), ratio, bend / value - ratio**2


def log_event_derivatives(log_hazard: Float[Any, "*shape"]) -> tuple[Any, Any, Any]:
    """`log_event_probability` and its first two derivatives, in NumPy or JAX."""
    xp = log_hazard.__array_namespace__()
    hazard = xp.exp(xp.clip(log_hazard, -36.0, 6.5))
    odds = xp.expm1(hazard)
    probability, slope = odds / (1 + odds), hazard / odds
    return xp.where(log_hazard <= -36, log_hazard, xp.log(probability)), slope, slope * (1 - slope - hazard)


def log_intensity(link: Link, predictor: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    if link == "exp":
        return predictor
    tiny = predictor < -36  # below this, softplus equals exp to the last bit
    return jnp.where(tiny, predictor, jnp.log(softplus(jnp.where(tiny, 0.0, predictor))))


def predictor_of(link: Link, rate: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """The inverse of the link."""
    return np.log(rate) if link == "exp" else rate + np.log(-np.expm1(-rate))


def log_event_probability(log_hazard: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
    """log(1 − exp(−h)) from log h, with finite derivatives everywhere."""
    hazard = jnp.exp(jnp.clip(log_hazard, -36.0, 6.5))
    likely = jnp.log1p(-jnp.exp(-jnp.maximum(hazard, 0.5)))
    unlikely = jnp.log(-jnp.expm1(-hazard))
    return jnp.where(jnp.asarray(log_hazard) <= -36, log_hazard, jnp.where(hazard > 1, likely, unlikely))


def host_intensity(link: Link, predictor: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """`intensity` in NumPy. Predicting is one pass over rows of a new length, so compiling would not pay."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.exp(predictor) if link == "exp" else np.logaddexp(0, predictor)
