"""Correlated default times from affine intensities."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcredit.cir._paths import advance
from jaxcredit.cir._terms import Terms


class DefaultTimes(NamedTuple):
    """Simulated defaults from `AffineIntensity.simulate`, with a row for each path and a column for each obligor.

    Attributes:
        times: in years, and infinite for an obligor that outlives the horizon.
        negative: whether the obligor's intensity was below zero at any point of the grid.
    """

    times: Float[Array, "paths obligors"]
    negative: Bool[Array, "paths obligors"]


class _State(NamedTuple):
    factors: Float[Array, "paths all_factors"]
    random: Float[Array, "paths obligors"]
    left: Float[Array, "paths obligors"]
    so_far: DefaultTimes


@functools.partial(jax.jit, static_argnames=("paths", "steps"))
def default_times(terms: Terms, key: PRNGKeyArray, horizon: Array, paths: int, steps: int) -> DefaultTimes:
    """An obligor defaults when its integrated intensity first reaches its own unit exponential."""
    obligors, shared = terms.loadings.shape
    kappa, theta, sigma, start = map(jnp.append, terms.common, terms.specific)
    step = horizon / steps

    def random_part(factors: Array) -> Array:
        return factors[:, :shared] @ terms.loadings.T + factors[:, shared:]

    def is_negative(random: Array, time: Array) -> Array:
        return random + (terms.constant - terms.a / (time + terms.b))[None] < 0

    def move(state: _State, drawn: tuple[PRNGKeyArray, Array]) -> tuple[_State, None]:
        step_key, time = drawn
        factors = advance(step_key, kappa, theta, sigma, state.factors, step)
        random = random_part(factors)
        known = terms.known_hazard(time + step) - terms.known_hazard(time)
        added = (state.random + random) * step / 2 + known[None]
        hit = jnp.isinf(state.so_far.times) & (added >= state.left)
        times = jnp.where(hit, time + step * state.left / jnp.where(hit, added, 1.0), state.so_far.times)
        negative = state.so_far.negative | is_negative(random, time + step)
        return _State(factors, random, state.left - added, DefaultTimes(times, negative)), None

    trigger_key, path_key = jax.random.split(key)
    factors = jnp.broadcast_to(start, (paths, len(start)))
    random = random_part(factors)
    triggers = jax.random.exponential(trigger_key, (paths, obligors))
    nothing_yet = DefaultTimes(jnp.full_like(triggers, jnp.inf), is_negative(random, jnp.zeros(())))
    grid = jax.random.split(path_key, steps), jnp.arange(steps) * step
    last, _ = jax.lax.scan(move, _State(factors, random, triggers, nothing_yet), grid)
    return last.so_far._replace(times=jnp.where(jnp.isnan(last.left), jnp.nan, last.so_far.times))
