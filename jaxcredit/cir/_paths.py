"""Exact steps of a square-root process."""

import jax
import jax.numpy as jnp
from jax.scipy.stats import gamma
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcredit.cir._riccati import mean_decay

# Above this shape a gamma variable is normal to within rounding, and rejection sampling loses its digits.
_NORMAL_SHAPE = 1e12


def _root(x: Array) -> Array:
    """√max(x, 0), with a finite derivative at 0."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1.0)), 0.0)


@jax.custom_jvp
def _gamma_above_one(shape: Array, key: PRNGKeyArray) -> Array:
    """Marsaglia and Tsang's sampler, with each round drawn for the whole array at once.

    `jax.random.gamma` splits a key for every element and round, which made it most of a simulation's time.
    """
    centre = shape - 1 / 3

    def propose(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        attempt, drawn = carry
        normal_key, threshold_key = jax.random.split(jax.random.fold_in(key, attempt))
        normal = jax.random.normal(normal_key, shape.shape)
        offset = normal / jnp.sqrt(9 * centre)
        growth = offset * (3 + offset * (3 + offset))
        log_odds = normal**2 / 2 + centre * (3 * jnp.log1p(jnp.maximum(offset, -1.0)) - growth)
        accepted = jax.random.uniform(threshold_key, shape.shape) < jnp.exp(log_odds)
        return attempt + 1, jnp.where((drawn < 0) & accepted, centre * (1 + growth), drawn)

    start = jnp.zeros((), int), jnp.full_like(shape, -1.0)
    return jax.lax.while_loop(lambda carry: (carry[1] < 0).any(), propose, start)[1]


@_gamma_above_one.defjvp
def _(primals: tuple[Array, PRNGKeyArray], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # The draw moves so as to stay at the same quantile.
    shape, drawn = primals[0], _gamma_above_one(*primals)
    return drawn, -jax.lax.igamma_grad_a(shape, drawn) / gamma.pdf(drawn, shape) * tangents[0]


def _gamma(key: PRNGKeyArray, shape: Array) -> Array:
    first, second = jax.random.split(key)
    return _gamma_above_one(shape + 1, first) * jnp.exp(-jax.random.exponential(second, shape.shape) / shape)


def _scaled_chi_square(key: PRNGKeyArray, mean: Array, scale: Array, normal: Array) -> Array:
    """`scale` times a χ² with mean/scale degrees of freedom. Either may be 0."""
    ordinary = (mean > 0) & (mean < 2 * _NORMAL_SHAPE * scale)
    shape = jnp.where(ordinary, mean, 2.0) / jnp.where(ordinary, 2 * scale, 1.0)
    return jnp.where(ordinary, 2 * scale * _gamma(key, shape), mean + _root(2 * mean * scale) * normal)


def advance(
    key: PRNGKeyArray, kappa: Array, theta: Array, sigma: Array, x: Float[Array, "*shape"], step: Array
) -> Float[Array, "*shape"]:
    """Draw x one `step` later: a scaled noncentral χ² with d = 4κθ/σ² degrees of freedom.

    For d > 1 that is χ²(d − 1) plus one shifted normal squared. Otherwise it is a χ²(d + 2N) for a Poisson
    N. `jax.random.poisson` works in float32, so only the Poisson process's first arrival is drawn: if it
    comes in time, the rest is a noncentral χ² with two degrees of freedom.
    """
    kappa, theta, sigma, x, step = jnp.broadcast_arrays(kappa, theta, sigma, x, step)
    gamma_key, normal_key, arrival_key = jax.random.split(key, 3)
    first, second, third = jax.random.normal(normal_key, (3, *x.shape))
    effective = step * mean_decay(kappa * step)
    kept, pull = x * jnp.exp(-kappa * step), kappa * theta * effective
    noise = sigma * _root(effective) / 2
    scale = noise**2
    smooth = pull > scale
    left = jnp.where(smooth, kept, kept - 2 * scale * jax.random.exponential(arrival_key, x.shape))
    shifted = (noise * first + _root(left)) ** 2
    noncentral = jnp.where(smooth, shifted, jnp.where(left > 0, shifted + scale * second**2, 0.0))
    drawn = noncentral + _scaled_chi_square(gamma_key, jnp.where(smooth, pull - scale, pull), scale, third)
    return jnp.where(jnp.isnan(kept + pull + scale), jnp.nan, drawn)
