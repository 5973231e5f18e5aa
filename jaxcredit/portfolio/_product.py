"""The loss's generating function on a circle: the series' exponential, times a factor for each risky obligor.

No factor is longer than 1. So a band of frequencies that has faded away is finished, and in a large book
most bands have faded before the first factor.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from jaxcredit.portfolio._series import rows_of

# So many factors are multiplied in one vectorised loop.
_UNROLLED = 4

# A certain default beyond the lattice would have a factor of zero, which the gradient divides by.
_LEAST_SURVIVAL = 1e-100

Pds = Float[Array, "obligors lanes"]
Rests = Float[Array, " obligors"]
# Real and imaginary parts, which vectorise as complex numbers do not.
Parts = tuple[Array, Array]
Bands = Complex[Array, "groups*bands lanes band"]


class Risky(NamedTuple):
    """Where the risky obligors are, among all that are sorted.

    Attributes:
        bounds: where each group's begin, and then where the last one's end.
        damping: minus the log of the circle's radius.
        faded: values below this are taken as zero.
    """

    bounds: Int[Array, " groups+1"]
    whole: Int[Array, " obligors"]
    damping: Float[Array, " lanes"]
    faded: Float[Array, " lanes"]


class Circle(NamedTuple):
    """What is fixed when the product is compiled. A step takes `obligors` obligors at `band` frequencies."""

    points: int
    size: int
    band: int
    obligors: int

    @property
    def bands(self) -> int:
        return -(-(self.size // 2 + 1) // self.band)


def _taps(pds: Pds, rest: Rests, whole: Int[Array, " obligors"], risky: Risky, points: int) -> Array:
    """What each factor gives to no loss, to `whole` units and to one more. Beyond the lattice it gives none."""
    whole = whole[:, None]
    rest = rest[:, None]
    within = jnp.where(whole < points, pds * jnp.exp(-risky.damping[None] * whole), 0.0)
    far = within * rest * jnp.exp(-risky.damping)[None]
    return jnp.stack([1 - pds + _LEAST_SURVIVAL, within * (1 - rest), far], axis=1)


def _members(risky: Risky, circle: Circle, place: Array, first: Array) -> Int[Array, " step"]:
    """One step's obligors, out of range where the group has no more."""
    members = first + jnp.arange(circle.obligors)
    return jnp.where(members < risky.bounds[place // circle.bands + 1], members, len(risky.whole))


def _powers(whole: Int[Array, " step"], circle: Circle, place: Array) -> Float[Array, "step 3 2*band"]:
    """The real and then the imaginary parts of z to the powers 0, `whole` and `whole` + 1, in one band."""
    losses = (whole[:, None] + np.array([[0, 0, 1]])) * np.array([[0, 1, 1]])
    frequencies = place % circle.bands * circle.band + np.tile(np.arange(circle.band), 2)
    # A quarter of a turn on, the cosine is minus the sine.
    turns = (
        losses[..., None] * frequencies[None, None]
        + np.repeat([0, circle.size // 4], circle.band)[None, None]
    )
    # As a sine it is exactly 0 there. An error of 1e-16 would turn every factor the same way, and add up.
    cosines = jnp.asarray(np.sin(2 * np.pi * (0.25 - np.abs(np.fft.fftfreq(circle.size)))))
    return cosines.at[turns & (circle.size - 1)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _times(values: Parts, factors: Any) -> Parts:
    def pair(first: Any, second: Any) -> Parts:
        return first[0] * second[0] - first[1] * second[1], first[0] * second[1] + first[1] * second[0]

    while len(factors[0]) > 1:
        pieces = (jnp.split(part, min(_UNROLLED, len(part))) for part in factors)
        factors = functools.reduce(pair, zip(*pieces, strict=True))
    return pair(values, (factors[0][0], factors[1][0]))


def _live_places(is_live: Array) -> tuple[Array, Array]:
    return jnp.sort(jnp.where(is_live, jnp.arange(len(is_live)), len(is_live))), is_live.sum()


@functools.partial(jax.custom_vjp, nondiff_argnums=(4,))
def generating_function(logs: Bands, pds: Pds, rest: Rests, risky: Risky, circle: Circle) -> Bands:
    """exp(logs) times the risky obligors' factors. A NaN counts as not faded, so that it spreads."""
    places, count = _live_places(~(logs.real <= jnp.log(risky.faded)[None, :, None]).all((1, 2)))

    def is_live(values: Parts) -> Array:
        return ~(jnp.abs(values[0]) + jnp.abs(values[1]) <= risky.faded[:, None]).all()

    def finish(index: Array, found: Bands) -> Bands:
        place = places[index]
        group = place // circle.bands

        def multiply(carry: tuple[Array, Parts]) -> tuple[Array, Parts]:
            first, values = carry
            members = _members(risky, circle, place, first)
            whole = rows_of(risky.whole, members)
            taps = _taps(rows_of(pds, members), rows_of(rest, members), whole, risky, circle.points)
            factors = jnp.einsum("otl,otb->olb", taps, _powers(whole, circle, place))
            return first + circle.obligors, _times(values, jnp.split(factors, 2, axis=2))

        def goes_on(carry: tuple[Array, Parts]) -> Array:
            return (carry[0] < risky.bounds[group + 1]) & is_live(carry[1])

        start = jnp.exp(logs[place])
        _, values = lax.while_loop(goes_on, multiply, (risky.bounds[group], (start.real, start.imag)))
        return found.at[place].set(jnp.where(is_live(values), lax.complex(*values), 0.0))

    return lax.fori_loop(0, count, finish, jnp.zeros_like(logs))


def _forwards(logs: Bands, pds: Pds, rest: Rests, risky: Risky, circle: Circle) -> tuple[Bands, tuple]:
    found: Any = generating_function(logs, pds, rest, risky, circle)
    return found, (found, pds, rest, risky)


def _backwards(circle: Circle, kept: tuple, cotangent: Bands) -> tuple[Any, ...]:
    """The slope in a factor is the product divided by it."""
    found, pds, rest, risky = kept
    by_log = cotangent * found
    places, count = _live_places((found != 0).any((1, 2)))

    def add_band(index: Array, slopes: tuple[Pds, Rests]) -> tuple[Pds, Rests]:
        place = places[index]
        group = place // circle.bands
        weights = by_log[place][None]
        weight_real, weight_imaginary = weights.real, weights.imag

        def add(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            first, slopes = carry
            members = _members(risky, circle, place, first)
            whole = rows_of(risky.whole, members)
            powers = _powers(whole, circle, place)
            taps, pull_back = jax.vjp(
                functools.partial(_taps, whole=whole, risky=risky, points=circle.points),
                rows_of(pds, members),
                rows_of(rest, members),
            )
            real, imaginary = jnp.split(jnp.einsum("otl,otb->olb", taps, powers), 2, axis=2)
            square = real**2 + imaginary**2
            by_real = (weight_real * real + weight_imaginary * imaginary) / square
            by_imaginary = (weight_real * imaginary - weight_imaginary * real) / square
            by_tap = sum(
                jnp.einsum("otb,olb->otl", part, slope)
                for part, slope in zip(jnp.split(powers, 2, axis=2), (by_real, by_imaginary), strict=True)
            )
            added = jax.tree.map(
                lambda total, own: total.at[members].add(own, mode="drop"), slopes, pull_back(by_tap)
            )
            return first + circle.obligors, added

        start = risky.bounds[group], slopes
        return lax.while_loop(lambda carry: carry[0] < risky.bounds[group + 1], add, start)[1]

    return by_log, *lax.fori_loop(0, count, add_band, (jnp.zeros_like(pds), jnp.zeros_like(rest))), None


generating_function.defvjp(_forwards, _backwards)
