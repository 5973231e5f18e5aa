"""The log of the loss's generating function, for obligors that are unlikely to default.

With odds r = p / (1 − p), log(1 − p + p·g) is log(1 − p) + Σₖ (−1)ᵏ⁺¹ rᵏ gᵏ / k, which is De Pril's series.
A loss of `whole` units and a share `rest` of one more has g = z^whole · (1 − rest + rest·z). Obligors with
the same `whole` add to the same coefficients, so a tile of them takes one matrix product.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from scipy import special

TERMS = 16
# The terms left out of all obligors' series add up to less than this.
_TOLERANCE = 4e-15
_LIMITS = np.geomspace(0.04, 0.2, 16)

_ORDERS = np.arange(1, TERMS + 1)
_EXTRA_UNITS = np.arange(TERMS + 1)


class Tiles(NamedTuple):
    """Runs of sorted obligors that share a group and a number of whole units.

    Attributes:
        starts: where each begins, and then where the last one ends, repeated to fill the array.
    """

    starts: Int[Array, " obligors+1"]
    used: Int[Array, ""]
    whole: Int[Array, " obligors"]
    groups: Int[Array, " obligors"]


class Shape(NamedTuple):
    """What is fixed when the series is compiled. A step takes `tiles` tiles of at most `tile` obligors."""

    groups: int
    points: int
    tile: int
    tiles: int


def highest_pd(pds: Float[Array, " obligors"]) -> Float[Array, ""]:
    """A limit that keeps the series within its tolerance for all obligors at or under it."""
    odds = jnp.minimum(pds, 0.5) / (1 - jnp.minimum(pds, 0.5))
    # The first term left out is at most 2·rᵏ/k, and those after it add less than half of that.
    remainders = 3 * odds ** (TERMS + 1) / (TERMS + 1)
    totals = jnp.where(pds[None] <= _LIMITS[:, None], remainders[None], 0.0).sum(1)
    return jnp.where(totals <= _TOLERANCE, _LIMITS, 0.0).max()


def tiles_of(
    whole: Int[Array, " obligors"], groups: Int[Array, " obligors"], safe: Int[Array, ""], tile: int
) -> Tiles:
    """Of the first `safe` obligors, which are sorted by group and then by `whole`."""
    places = jnp.arange(len(whole))
    is_new = (whole != jnp.roll(whole, 1)) | (groups != jnp.roll(groups, 1))
    begins = (is_new | (places % tile == 0)) & (places < safe)
    starts = jnp.append(jnp.sort(jnp.where(begins, places, safe)), safe)
    return Tiles(starts, begins.sum(), whole, groups)


def rows_of(values: Array, members: Array) -> Array:
    """Zero for a member that is out of range."""
    return values.at[members].get(mode="fill", fill_value=0)


def _power(base: Array, exponents: np.ndarray) -> Array:
    """By repeated squaring, which vectorises as `**` does not."""
    result = jnp.ones(())
    for bit in range(int(exponents.max()).bit_length()):
        result = result * jnp.where((exponents >> bit) & 1 == 1, base, 1.0)
        base = base * base
    return result


def _binomials(
    rest: Float[Array, "tiles tile"], trials: Int[np.ndarray, " orders"]
) -> Float[Array, "tiles orders extra tile"]:
    """The coefficients of (1 − rest + rest·z) to the power of each of `trials`."""
    rest = rest[:, None, None, :]
    trials = trials[None, :, None, None]
    extra = np.arange(trials.max() + 1)[None, None, :, None]
    return special.comb(trials, extra) * _power(rest, extra) * _power(1 - rest, np.maximum(trials - extra, 0))


def _step_of(tiles: Tiles, step: Array, shape: Shape) -> tuple[Array, Array]:
    """A step's obligors, out of range where there is none, and the rows that their terms go to."""
    numbers = step * shape.tiles + jnp.arange(shape.tiles)
    starts = tiles.starts.at[numbers].get(mode="clip")
    ends = tiles.starts.at[numbers + 1].get(mode="clip")
    members = starts[:, None] + jnp.arange(shape.tile)[None]
    whole = tiles.whole.at[starts].get(mode="clip")[:, None, None]
    group = tiles.groups.at[starts].get(mode="clip")[:, None, None]
    powers = jnp.minimum(whole * _ORDERS[None, :, None] + _EXTRA_UNITS[None, None], shape.points)
    return jnp.where(members < ends[:, None], members, len(tiles.whole)), group * (shape.points + 1) + powers


@functools.partial(jax.custom_vjp, nondiff_argnums=(3,))
def log_coefficients(
    odds: Float[Array, "obligors lanes"], rest: Float[Array, " obligors"], tiles: Tiles, shape: Shape
) -> Float[Array, "groups points+1 lanes"]:
    """The coefficients of z⁰ to z^(points − 1), and last the sum of all the others. log(1 − p) is left out."""

    def add(step: Array, total: Array) -> Array:
        members, rows = _step_of(tiles, step, shape)
        orders = _ORDERS[None, :, None, None]
        powers = _power(-rows_of(odds, members)[:, None], orders)
        return total.at[rows].add(_binomials(rows_of(rest, members), _ORDERS) * (-1 / orders) @ powers)

    nothing = jnp.zeros((shape.groups * (shape.points + 1), odds.shape[1]))
    total = lax.fori_loop(0, -(-tiles.used // shape.tiles), add, nothing)
    return total.reshape(shape.groups, shape.points + 1, -1)


def _forwards(odds: Array, rest: Array, tiles: Tiles, shape: Shape) -> tuple[Array, tuple]:
    found: Any = log_coefficients(odds, rest, tiles, shape)
    return found, (odds, rest, tiles)


def _backwards(shape: Shape, kept: tuple, cotangent: Array) -> tuple[Any, ...]:
    """The slope of log(1 + r·g) is Σₖ (−r·g)ᵏ times that of r·g, which has two taps."""
    odds, rest, tiles = kept
    lanes = odds.shape[1]
    cotangent = cotangent.reshape(-1, lanes)

    def add(step: Array, slopes: Array) -> Array:
        members, rows = _step_of(tiles, step, shape)
        at_taps = cotangent[jnp.stack([rows[..., :-1], rows[..., 1:]], axis=-1)]
        binomials = _binomials(rows_of(rest, members), _ORDERS - 1).swapaxes(2, 3)
        by_order = binomials @ at_taps.reshape(*at_taps.shape[:3], 2 * lanes)
        twice = jnp.tile(rows_of(odds, members), 2)
        total = by_order[:, -1]
        for order in range(TERMS - 2, -1, -1):
            total = by_order[:, order] - twice * total
        return slopes.at[members].set(total, mode="drop")

    slopes = lax.fori_loop(0, -(-tiles.used // shape.tiles), add, jnp.zeros((len(odds), 2 * lanes)))
    near, far = jnp.split(slopes, 2, axis=1)
    return near + rest[:, None] * (far - near), (odds * (far - near)).sum(1), None


log_coefficients.defvjp(_forwards, _backwards)
