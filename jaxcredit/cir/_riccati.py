"""The exponent of E[exp(−u∫x)] for a square-root process, accurate and smooth in every limit.

B solves B' = u − κB − σ²B²/2. The textbook solution divides by σ² and by γ = √(κ² + 2σ²u), and overflows
at long horizons. Here everything is a function of k = κT and q = σ²uT²/2, in three regions of
z = γ²T² = k² + 4q, none of which holds a singularity.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

_SERIES_TERMS = 20


class Exponent(NamedTuple):
    """log E[exp(−u∫x)] = −`slope`·x₀ − κθ·`area`, with slope = B(T) and area = ∫B, unless `exploded`."""

    slope: Float[Array, "*shape"]
    area: Float[Array, "*shape"]
    exploded: Bool[Array, "*shape"]


def _polynomial(coefficients: list[float], x: Array) -> Array:
    total = jnp.zeros_like(x)
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total


def log1p_ratio(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(1 + x)/x, with accurate derivatives at and near 0."""
    small = jnp.abs(x) < 0.01
    away, near = jnp.where(small, 1.0, x), jnp.where(small, x, 0.0)
    return jnp.where(small, _polynomial([1 / n for n in range(1, 10)], -near), jnp.log1p(away) / away)


def mean_decay(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """(1 − exp(−x))/x, with accurate derivatives at and near 0."""
    small = jnp.abs(x) < 0.01
    away, near = jnp.where(small, 1.0, x), jnp.where(small, x, 0.0)
    series = _polynomial([1 / math.factorial(n) for n in range(1, 8)], -near)
    return jnp.where(small, series, -jnp.expm1(-away) / away)


def _near_origin(k: Array, q: Array) -> tuple[Array, Array]:
    """B = u·G′/(1 + qG), where G″ + kG′ − qG = 1 starts from rest. Sum G's power series."""

    def add_term(n: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        # `term` is the coefficient of tⁿ in G′, and `integral` that of tⁿ in G.
        term, integral, rate, level = carry
        following = term / (n + 1)
        return (q * integral - k * term) / (n + 1), following, rate + term, level + following

    zero = jnp.zeros_like(k)
    # A loop, because reverse differentiation of the unrolled recurrence takes seconds to compile.
    _, _, rate, level = jax.lax.fori_loop(1, _SERIES_TERMS + 1, add_term, (zero + 1, zero, zero, zero))
    return rate / (1 + q * level), level * log1p_ratio(q * level)


def _real_roots(k: Array, q: Array) -> tuple[Array, Array]:
    """The textbook form, with exp(γT) and σ² cancelled by hand."""
    root = jnp.sqrt(k * k + 4 * q)
    decay = -jnp.expm1(-root) / root
    bend = -2 * q / (k + root) * decay
    return decay / (1 + bend), 2 / (k + root) * (1 - decay * log1p_ratio(bend))


def _oscillating(k: Array, q: Array) -> tuple[Array, Array, Array]:
    """cosh(γT/2) and sinh(γT/2)/γ as series in γ², which pass through 0 into cosine and sine."""
    square = k * k / 4 + q
    bounded = jnp.maximum(square, -(math.pi**2))
    cosh = _polynomial([1 / math.factorial(2 * n) for n in range(15)], bounded)
    sinh_ratio = _polynomial([1 / math.factorial(2 * n + 1) for n in range(15)], bounded)
    denominator = cosh + k / 2 * sinh_ratio
    # Its first zero comes before half a turn.
    exploded = (denominator <= 0) | (square <= -(math.pi**2))
    denominator = jnp.where(exploded, 1.0, denominator)
    return sinh_ratio / denominator, (jnp.log(denominator) - k / 2) / q, exploded


def exponent(kappa: Array, sigma: Array, loading: Array, horizon: Array) -> Exponent:
    """The arguments have one shape. NaN in any of them gives NaN."""
    k, q = kappa * horizon, loading * (sigma * horizon) ** 2 / 2
    real = k * k + 4 * q > 1
    oscillating = ~real & (q < -0.5)
    near = ~real & ~oscillating
    # Outside its region each form gets a harmless point, so that it adds no NaN to a gradient.
    first = _near_origin(jnp.where(near, k, 0.0), jnp.where(near, q, 0.0))
    second = _real_roots(jnp.where(real, k, 2.0), jnp.where(real, q, 0.0))
    *third, exploded = _oscillating(jnp.where(oscillating, k, 0.0), jnp.where(oscillating, q, -1.0))
    slope, area = (
        jnp.where(near, a, jnp.where(real, b, c)) for a, b, c in zip(first, second, third, strict=True)
    )
    return Exponent(loading * horizon * slope, loading * horizon**2 * area, exploded)


def log_transform(
    kappa: Array, theta: Array, sigma: Array, start: Array, loading: Array, horizon: Array
) -> Array:
    """log E[exp(−u∫x)], which is infinite from the explosion on. The arguments broadcast."""
    kappa, theta, sigma, start, loading, horizon = jnp.broadcast_arrays(
        kappa, theta, sigma, start, loading, horizon
    )
    slope, area, exploded = exponent(kappa, sigma, loading, horizon)
    # A process that starts at zero and is not pulled away stays there, and cannot explode.
    return jnp.where(exploded & (start + kappa * theta > 0), jnp.inf, -slope * start - kappa * theta * area)
