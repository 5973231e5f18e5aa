"""Equity as a call on the assets, solved for what is not observed. Derivatives are implicit.

Money is measured in units of equity, and a volatility is over the whole horizon: σ√T. So `leverage` is the
discounted debt over the equity, and no answer depends on the unit of money.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# Less debt than this is the same as none, to float64, and keeps every logarithm finite.
LEAST_LEVERAGE = 1e-100
_MOST_STEPS = 100
_BLOCK = 512
# Newton's method doubles the digits and Halley's triples them, so after steps this short only rounding is left.
_LAST_NEWTON_STEP = 1e-7
_LAST_HALLEY_STEP = 2e-5
_RESIDUAL = 1e-8
_ROUNDING = 2.0**-52


def normal_cdf(x: Array) -> Array:
    """One `erfc`, where `jax.scipy.special.ndtr` evaluates `erf` as well."""
    return jax.lax.erfc(-x * math.sqrt(0.5)) / 2


def normal_density(x: Array) -> Array:
    return jnp.exp(-x * x / 2) / math.sqrt(2 * math.pi)


def _accurate(miss: Array, size: Array) -> Bool[Array, "*shape"]:
    """Whether a residual is small beside the equity, even allowing for the rounding of terms of this size."""
    return jnp.abs(miss) + _ROUNDING * size <= _RESIDUAL


def _gap(d2: Array, leverage: Array, equity_vol: Array) -> Array:
    """The two equations as one, in d₂.

    With w = 1 + kN(d₂), they say that s = s_E/w and that V·N(d₁) = w, while log(V/k) = s·d₂ + s²/2. The
    factor w makes the gap nearly linear in d₂ for distressed firms too.
    """
    weight = 1 + leverage * normal_cdf(d2)
    vol = equity_vol / weight
    return equity_vol * (d2 + vol / 2) + weight * jnp.log(leverage * normal_cdf(d2 + vol) / weight)


class _Search(NamedTuple):
    at: Array
    low: Array
    high: Array
    running: Array
    steps: Array


def _search(leverage: Array, equity_vol: Array) -> Array:
    """Halley's method, which bisects whenever it would leave the bracket. Most firms need two or three steps."""
    ones = jnp.ones_like(leverage)

    def gap_and_slope(at: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda d2: _gap(d2, leverage, equity_vol), (at,), (ones,))

    def improve(search: _Search) -> _Search:
        (gap, slope), (_, bend) = jax.jvp(gap_and_slope, (search.at,), (ones,))
        low, high = jnp.where(gap > 0, search.low, search.at), jnp.where(gap > 0, search.at, search.high)
        halley = search.at - gap / (slope * jnp.clip(1 - gap * bend / (2 * slope**2), 0.5, 2.0))
        done = jnp.abs(halley - search.at) <= _LAST_HALLEY_STEP + 1e-14 * jnp.abs(search.at)
        following = jnp.where(done | ((halley > low) & (halley < high)), halley, (low + high) / 2)
        at = jnp.where(search.running, following, search.at)
        return _Search(at, low, high, search.running & ~done, search.steps + 1)

    # Riskless debt bounds d₂ above, and N(d₁) > 1/(1 + k) bounds it below.
    least_vol = equity_vol / (1 + leverage)
    high = jnp.log1p(1 / leverage) / least_vol - least_vol / 2
    low = -jnp.sqrt(2 * jnp.log1p(leverage)) - equity_vol
    guess = high - (equity_vol - least_vol) / 2
    # A healthy firm's answer is the upper bound itself, so leave room for a step that overshoots it.
    start = _Search(guess, low, high + 1, jnp.ones(leverage.shape, bool), jnp.zeros((), int))
    return jax.lax.while_loop(lambda now: now.running.any() & (now.steps < _MOST_STEPS), improve, start).at


def _search_in_blocks(leverage: Array, equity_vol: Array) -> Array:
    """A block stays in the processor's cache, and a firm that needs many steps holds up only its own block."""
    padded = (jnp.pad(x.ravel(), (0, -x.size % _BLOCK), constant_values=0.5) for x in (leverage, equity_vol))
    found = jax.lax.map(lambda block: _search(*block), [x.reshape(-1, _BLOCK) for x in padded])
    return found.ravel()[: leverage.size].reshape(leverage.shape)


@jax.custom_jvp
def solve_d2(leverage: Float[Array, "*shape"], equity_vol: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    if leverage.size <= _BLOCK:
        return _search(leverage, equity_vol)
    return jax.lax.platform_dependent(leverage, equity_vol, cpu=_search_in_blocks, default=_search)


@solve_d2.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    d2 = solve_d2(*primals)
    _, slope = jax.jvp(lambda at: _gap(at, *primals), (d2,), (jnp.ones_like(d2),))
    _, push = jax.jvp(lambda *inputs: _gap(d2, *inputs), primals, tangents)
    return d2, -push / slope


def assets_and_vol(
    d2: Array, leverage: Array, equity_vol: Array
) -> tuple[Array, Array, Bool[Array, "*shape"]]:
    """V and s at a solution, and whether both equations hold there."""
    weight = 1 + leverage * normal_cdf(d2)
    vol = equity_vol / weight
    assets = leverage * jnp.exp(vol * (d2 + vol / 2))
    # This one residual is the call's, and w times that of the volatility equation.
    return assets, vol, _accurate(assets * normal_cdf(d2 + vol) - weight, weight)


def d1_of(log_assets: Array, leverage: Array, vol: Array) -> Array:
    return (log_assets - jnp.log(leverage)) / vol + vol / 2


@jax.custom_jvp
def log_assets(leverage: Float[Array, "*shape"], vol: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log V at a known asset volatility, or NaN if the call's equation cannot be met.

    The log of a call is concave in log V, so Newton's method needs no safeguard.
    """
    log_leverage = jnp.log(leverage)

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        at, running, steps = carry
        d1 = (at - log_leverage) / vol + vol / 2
        stake = jnp.exp(at) * normal_cdf(d1)
        call = stake - leverage * normal_cdf(d1 - vol)
        miss = jnp.log(call)
        following = jnp.where(_accurate(jnp.zeros(()), stake), at - miss * call / stake, jnp.nan)
        return jnp.where(running, following, at), running & (jnp.abs(miss) > _LAST_NEWTON_STEP), steps + 1

    start = jnp.log1p(leverage), jnp.ones(leverage.shape, bool), jnp.zeros((), int)
    at, running, _ = jax.lax.while_loop(lambda now: now[1].any() & (now[2] < _MOST_STEPS), improve, start)
    return jnp.where(running, jnp.nan, at)


@log_assets.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (leverage, vol), at = primals, log_assets(*primals)
    d1 = d1_of(at, leverage, vol)
    push = normal_cdf(d1 - vol) * jnp.exp(-at) * tangents[0] - normal_density(d1) * tangents[1]
    return at, push / normal_cdf(d1)
