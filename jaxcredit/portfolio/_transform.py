"""The loss distribution of a large book, from its generating function and two FFTs.

Three errors are bounded. The two series' remainders add up to under 4e-15, because riskier obligors are
multiplied in directly. What the FFT wraps round is under 1e-15, because the circle shrinks until Chernoff's bound says
so. Frequencies are dropped only where they add under 1e-18 to any probability.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcredit._core._compiling import IN_THREADS, tuned_jit
from jaxcredit.portfolio._product import Circle, Risky, generating_function
from jaxcredit.portfolio._series import Shape, highest_pd, log_coefficients, tiles_of
from jaxcredit.portfolio._sizes import padded_size

# The short series takes PDs up to about 4%, which are most, and the long one those up to about 25%.
_TERMS = 12, 30
_WRAPPED = 1e-15
_FADED = 1e-18
# The circle has this many times the lattice's points, so that undoing its shrinking loses few digits.
_ROOM = 4
# A short lattice wraps round most, and more room costs it little.
_LEAST_CIRCLE = 2048
# Chernoff's exponents, over the whole length of the lattice.
_TILTS = np.array([0, 0.5, 1, 2, 3, 4.5, 6.5, 9, 13, 20])
# The circle always shrinks a little, since the factor of a PD of exactly a half is zero on the unit circle.
_LEAST_DAMPING = 0.25


@tuned_jit(IN_THREADS, static_argnames=("points", "wide"))
def transform_lattice(
    pds: Float[Array, "obligors states lanes"],
    whole: Int[Array, " obligors"],
    rest: Float[Array, " obligors"],
    codes: Int[Array, " obligors"],
    weights: Float[Array, "groups states lanes"],
    count: Int[Array, ""],
    *,
    points: int,
    wide: bool,
) -> Float[Array, "lanes points"]:
    """The probabilities of losing 0 to `points` − 1 units, when each group is in one of its states.

    Args:
        rest: the probability that a default costs one unit more than `whole`.
        weights: the probabilities of each group's states.
        count: how many obligors are real. The others pad the arrays to a power of two, and cost little.
        wide: take few, large steps, as suits a GPU.
    """
    obligors, states, lanes = pds.shape
    groups = len(weights)
    shapes, circle = _step_sizes(obligors, groups, points, states * lanes, wide)
    pds = pds.reshape(obligors, states * lanes)

    # A loss of less than one unit is a less likely loss of exactly one.
    thinning = jnp.where(whole == 0, rest, 1.0)
    rest = jnp.where(whole == 0, 0.0, rest)
    # They are sorted apart, since a step without any `rest` is quick.
    rank = jnp.clip(whole, 0, points).astype(int)
    whole = jnp.maximum(rank, 1)

    # An obligor's kind is the series that it goes to, or else risky, or padding.
    highest = lax.stop_gradient(pds).max(1) * lax.stop_gradient(thinning)
    kinds = sum((highest > highest_pd(highest, shape.terms)).astype(int) for shape in shapes)
    kinds = jnp.where(jnp.arange(obligors) < count, kinds, len(shapes) + 1)
    # One sort of one key is several times faster than `argsort`.
    keys = jnp.sort(((kinds * groups + codes) * (points + 1) + rank) * obligors + jnp.arange(obligors))
    order = keys & (obligors - 1)
    pds, thinning, whole, rest, codes, kinds = (
        part.at[order].get(unique_indices=True, mode="promise_in_bounds")
        for part in (pds, thinning, whole, rest, codes, kinds)
    )
    pds *= thinning[:, None]
    firsts = np.arange((len(shapes) + 1) * groups + 1) * (points + 1) * obligors
    bounds = jnp.searchsorted(keys, firsts).astype(int)
    is_risky = kinds == len(shapes)

    series: Any = 0.0
    for kind, shape in enumerate(shapes):
        tiles = tiles_of(whole, codes, bounds[kind * groups], bounds[(kind + 1) * groups], shape.tile)
        series += log_coefficients(pds, rest, tiles, shape)

    rows = jnp.where(is_risky & (whole < points), codes * (points + 1) + whole + 1, groups * (points + 1))
    damping = _damping(*lax.stop_gradient((series, pds, weights)), rows, circle.size)
    by_lane = jnp.tile(damping, states)
    risky = Risky(bounds[-groups - 1 :], whole, by_lane, _FADED * jnp.exp(-by_lane * points))
    logs = _on_circle(series, by_lane, circle)
    values: Any = generating_function(logs, pds, rest, risky, circle)

    values = values.reshape(groups, circle.bands, states, lanes, circle.band)
    values = (values * weights[:, None, :, :, None]).sum(2).prod(0).swapaxes(0, 1).reshape(lanes, -1)
    damped = jnp.fft.irfft(values[:, : circle.size // 2 + 1], circle.size)[:, :points]
    pmf = damped * jnp.exp(damping[:, None] * np.arange(points)[None])
    return _not_negative(pmf)


@jax.custom_jvp
def _not_negative(pmf: Float[Array, "lanes points"]) -> Array:
    """Where a loss is all but impossible, rounding leaves noise. Cutting off its negative half would add up."""
    sums = jnp.pad(lax.cumsum(pmf, axis=1, reverse=True), ((0, 0), (0, 1)))
    sums = lax.cummax(sums, axis=1, reverse=True)
    return sums[:, :-1] - sums[:, 1:]


_not_negative.defjvps(lambda tangent, *_: tangent)


def _step_sizes(
    obligors: int, groups: int, points: int, lanes: int, wide: bool
) -> tuple[list[Shape], Circle]:
    size = max(1 << (_ROOM * points - 1).bit_length(), _LEAST_CIRCLE)
    # A tile is only full if many obligors have the same loss, and fewer take the long series.
    tiles = (64, 64) if obligors > 16_384 * groups else (16, 8)
    products = 2**28 if wide else 2**20
    shapes = [
        Shape(
            groups, points, terms, tile, min(max(products // (terms**2 * tile * lanes), 2), obligors // tile)
        )
        for terms, tile in zip(_TERMS, tiles, strict=True)
    ]
    if not wide:
        return shapes, Circle(points, size, min(64, size), 32)
    return shapes, Circle(points, size, size // 2 + 1, min(padded_size(2**25 // (size * lanes), 1), obligors))


def _damping(
    series: Float[Array, "groups points+1 states*lanes"],
    pds: Float[Array, "obligors states*lanes"],
    weights: Float[Array, "groups states lanes"],
    rows: Int[Array, " obligors"],
    size: int,
) -> Float[Array, " lanes"]:
    """Minus the log of the circle's radius, which shrinks what wraps round by exp(−damping·size).

    The bound takes the series' coefficients without their signs, and a risky obligor as a Poisson count.

    Args:
        rows: where each risky obligor's greater loss lies in `series`, and out of range for the others.
    """
    points = series.shape[1] - 1
    rates = jnp.zeros_like(series).reshape(-1, pds.shape[1]).at[rows].add(pds, mode="drop")
    rates = rates.reshape(series.shape)
    sizes = jnp.abs(series).at[:, -1].set(0.0) + rates
    growth = np.exp(np.outer(_TILTS, np.arange(points + 1) / points))
    log_moments = jnp.einsum("tp,gpl->tgl", growth, sizes) - (series + rates).sum(1)[None]
    log_moments = log_moments.reshape(len(_TILTS), *weights.shape) + jnp.log(weights)[None]
    log_moment = jax.nn.logsumexp(log_moments, axis=2).sum(1)
    log_wrapped = (log_moment - _TILTS[:, None] * size / points).min(0)
    return jnp.maximum((log_wrapped - np.log(_WRAPPED)) / size, _LEAST_DAMPING / points)


def _on_circle(
    series: Float[Array, "groups points+1 lanes"], damping: Float[Array, " lanes"], circle: Circle
) -> Array:
    """Σ aⱼ·(zʲ − 1), in bands. It is summed as (z − 1) times a series, which stays accurate near z = 1."""
    groups, lanes = len(series), len(damping)
    series = series.swapaxes(1, 2)
    beyond = series[..., -1:]
    tails = lax.cumsum(series[..., 1:-1], axis=2, reverse=True)
    damping = damping[None, :, None]
    transformed = jnp.fft.rfft(tails * jnp.exp(-damping * np.arange(tails.shape[2])[None, None]), circle.size)
    turn = np.expm1(-2j * np.pi * np.fft.rfftfreq(circle.size))[None, None]
    logs = (jnp.expm1(-damping) + jnp.exp(-damping) * turn) * transformed - beyond
    padding = (0, 0), (0, 0), (0, circle.bands * circle.band - logs.shape[2])
    logs = jnp.pad(logs, padding, constant_values=-1e3).reshape(groups, lanes, circle.bands, circle.band)
    return logs.swapaxes(1, 2).reshape(-1, lanes, circle.band)
