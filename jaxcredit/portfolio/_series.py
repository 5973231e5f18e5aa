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

# The terms that one series leaves out add up to less than this, over all its obligors.
_TOLERANCE = 2e-15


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
    terms: int
    tile: int
    tiles: int


def highest_pd(pds: Float[Array, " obligors"], terms: int) -> Float[Array, ""]:
    """A limit that keeps a series of so many terms within its tolerance for all obligors at or under it."""
    # The first term left out is at most 2·rᵏ/k, and those after it add less than as much again.
    factor = 4 / (terms + 1)
    # The lowest limit holds even if every obligor is at it, and the highest if only one is.
    odds = (_TOLERANCE / factor / np.geomspace(len(pds), 1, 6)) ** (1 / (terms + 1))
    limits = odds / (1 + odds)
    remainders = factor * (pds / (1 - pds)) ** (terms + 1)
    totals = jnp.where(pds[None] <= limits[:, None], remainders[None], 0.0).sum(1)
    return jnp.where(totals <= _TOLERANCE, limits, limits[0]).max()


def tiles_of(
    whole: Int[Array, " obligors"], groups: Int[Array, " obligors"], first: Array, end: Array, tile: int
) -> Tiles:
    """Of the obligors from `first` up to `end`, which are sorted by group and then by `whole`."""
    places = jnp.arange(len(whole))
    is_new = (whole != jnp.roll(whole, 1)) | (groups != jnp.roll(groups, 1))
    begins = (is_new | ((places - first) % tile == 0)) & (places >= first) & (places < end)
    starts = jnp.append(jnp.sort(jnp.where(begins, places, end)), end)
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


def _polynomial(
    coefficients: Float[Array, "tiles orders #tile lanes"], x: Float[Array, "tiles tile lanes"]
) -> Float[Array, "tiles tile lanes"]:
    total = jnp.zeros_like(x)
    for order in reversed(range(coefficients.shape[1])):
        total = total * x + coefficients[:, order]
    return total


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
    orders, extra = np.arange(1, shape.terms + 1), np.arange(shape.terms + 1)
    powers = jnp.minimum(whole * orders[None, :, None] + extra[None, None], shape.points)
    return jnp.where(members < ends[:, None], members, len(tiles.whole)), group * (shape.points + 1) + powers


@functools.partial(jax.custom_vjp, nondiff_argnums=(3,))
def log_coefficients(
    pds: Float[Array, "obligors lanes"], rest: Float[Array, " obligors"], tiles: Tiles, shape: Shape
) -> Float[Array, "groups points+1 lanes"]:
    """The coefficients of z⁰ to z^(points − 1), and last the sum of all the others. log(1 − p) is left out."""

    def add(step: Array, total: Array) -> Array:
        members, rows = _step_of(tiles, step, shape)
        trials = np.arange(1, shape.terms + 1)
        orders = trials[None, :, None, None]
        chances, rests = rows_of(pds, members), rows_of(rest, members)

        def powers() -> Float[Array, "tiles orders tile lanes"]:
            return _power((chances / (chances - 1))[:, None], orders)

        def spread(total: Array) -> Array:
            return total.at[rows].add(_binomials(rests, trials) * (-1 / orders) @ powers())

        def on_points(total: Array) -> Array:
            # As a product, the sum over each tile is several times faster.
            sums = np.ones((1, 1, 1, shape.tile)) * (-1 / orders) @ powers()
            return total.at[rows[..., 0]].add(sums[:, :, 0])

        return lax.cond((rests == 0).all(), on_points, spread, total)

    nothing = jnp.zeros((shape.groups * (shape.points + 1), pds.shape[1]))
    total = lax.fori_loop(0, -(-tiles.used // shape.tiles), add, nothing)
    return total.reshape(shape.groups, shape.points + 1, -1)


def _forwards(pds: Array, rest: Array, tiles: Tiles, shape: Shape) -> tuple[Array, tuple]:
    found: Any = log_coefficients(pds, rest, tiles, shape)
    return found, (pds, rest, tiles)


def _backwards(shape: Shape, kept: tuple, cotangent: Array) -> tuple[Any, ...]:
    """The slope of log(1 + r·g) is Σₖ (−r·g)ᵏ times that of r·g, which has two taps."""
    pds, rest, tiles = kept
    lanes = pds.shape[1]
    cotangent = cotangent.reshape(-1, lanes)

    def add(step: Array, slopes: tuple[Array, Array]) -> tuple[Array, Array]:
        members, rows = _step_of(tiles, step, shape)
        chances, rests = rows_of(pds, members), rows_of(rest, members)
        odds = chances / (1 - chances)

        both_odds = -jnp.tile(odds, 2)

        def at_taps(extra: np.ndarray) -> Float[Array, "tiles orders extra 2*lanes"]:
            taps = cotangent[jnp.stack([rows[..., extra], rows[..., extra + 1]], axis=-1)]
            return taps.reshape(*taps.shape[:3], 2 * lanes)

        def spread() -> Array:
            binomials = _binomials(rests, np.arange(shape.terms)).swapaxes(2, 3)
            return _polynomial(binomials @ at_taps(np.arange(shape.terms)), both_odds)

        def on_points() -> Array:
            return _polynomial(at_taps(np.arange(1)), both_odds)

        near, far = jnp.split(lax.cond((rests == 0).all(), on_points, spread), 2, axis=2)
        by_pd = (near + rests[..., None] * (far - near)) * (1 + odds) ** 2
        by_rest = (odds * (far - near)).sum(2)
        return slopes[0].at[members].set(by_pd, mode="drop"), slopes[1].at[members].set(by_rest, mode="drop")

    nothing = jnp.zeros_like(pds), jnp.zeros_like(rest)
    return *lax.fori_loop(0, -(-tiles.used // shape.tiles), add, nothing), None


log_coefficients.defvjp(_forwards, _backwards)
