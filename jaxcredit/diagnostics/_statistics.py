"""Kernels: the clustering statistics of many histories at once, with one history in each column.

Arrays have spare rows, and loops stop at the last block in use. So one compilation serves every bin size
and every model, and the spare rows cost next to nothing.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcredit._core._compiling import ONE_CORE, tuned_jit

BLOCK = 32

Counts = Int[Array, "capacity histories"]
PerHistory = Float[Array, " histories"]
Size = Int[ArrayLike, ""]


def _block(values: Array, start: Array) -> Array:
    return jax.lax.dynamic_slice_in_dim(values, start, BLOCK)


def _over_blocks(step: Callable[[Array, Any], Any], rows: Size, initial: Any) -> Any:
    blocks = (jnp.asarray(rows) + BLOCK - 1) // BLOCK
    return jax.lax.fori_loop(0, blocks, lambda block, state: step(block * BLOCK, state), initial)


def _fold(part: Callable[[Array], Any], rows: Size, combine: Callable = jnp.add) -> Any:
    """Combine what `part` makes of each block, given the block's first row."""
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(part, jnp.zeros((), int)))
    return _over_blocks(lambda start, so_far: jax.tree.map(combine, so_far, part(start)), rows, zeros)


@tuned_jit(ONE_CORE, donate_argnames="spent")
def bin_counts(
    spent: Counts,
    times: Float[Array, "capacity histories"],
    rows: Size,
    bin_size: Float[ArrayLike, ""],
    bins: Size,
) -> Counts:
    """Counts in the memory of `spent`, since allocating costs as much as counting. Spare times are NaN.

    Counts are 0 from the last complete bin as far as the other kernels read, which they rely on.
    """
    capacity, width = times.shape

    def clear(start: Array, counts: Array) -> Array:
        return jax.lax.dynamic_update_slice_in_dim(
            counts, jnp.zeros(BLOCK * width, jnp.int32), start * width, 0
        )

    def add(start: Array, counts: Array) -> Array:
        place = _block(times, start) / bin_size
        # The last row is never read, and takes whatever falls in no bin.
        row = jnp.where(place < bins, place, capacity - 1).astype(jnp.int32)
        cells = row * width + jnp.arange(width, dtype=jnp.int32)[None]
        return counts.at[cells.ravel()].add(1, mode="promise_in_bounds", wrap_negative_indices=False)

    return _over_blocks(add, rows, _over_blocks(clear, bins + BLOCK, spent.ravel())).reshape(times.shape)


@tuned_jit(ONE_CORE)
def count_statistics(counts: Counts, bins: Size, bin_size: Float[ArrayLike, ""]) -> dict[str, PerHistory]:
    def moments(start: Array) -> tuple[Array, Array, Array]:
        now = _block(counts, start).astype(float)
        return now.sum(0), (now * now).sum(0), (now * _block(counts, start + 1)).sum(0)

    total, squares, products = _fold(moments, bins)
    first, last, pairs = counts[0].astype(float), counts[bins - 1].astype(float), jnp.asarray(bins) - 1
    covariance = pairs * products - (total - last) * (total - first)
    before, after = (pairs * (squares - end**2) - (total - end) ** 2 for end in (last, first))
    return {
        "dispersion": (squares - 2 * bin_size * total) / bin_size + bins * jnp.asarray(bin_size),
        "recentred_dispersion": bins * squares / total - total,
        "autoregression": covariance * jnp.sqrt((pairs - 2) / (before * after - covariance**2)),
        **_upper_quartile(counts, bins),
    }


def _upper_quartile(counts: Counts, bins: Size) -> dict[str, PerHistory]:
    """Every count at or above the interpolated 75th percentile, ties included."""
    highest = _fold(lambda start: _block(counts, start).max(), bins, jnp.maximum)
    least = _largest(counts, bins, jnp.full(counts.shape[1], (jnp.asarray(bins) + 3) // 4), highest)

    def tail(start: Array) -> tuple[Array, Array]:
        block = _block(counts, start)
        return (block >= least[None]).sum(0, dtype=jnp.int32), (block * (block >= least[None])).sum(0)

    size, total = _fold(tail, bins)
    size = jnp.minimum(size, bins)
    middle = jax.lax.map(
        lambda rank: _largest(counts, bins, rank, highest), jnp.stack([(size + 1) // 2, size // 2 + 1])
    )
    return {
        "least_in_quartile": least,
        "upper_quartile_mean": total.astype(float) / size,
        "upper_quartile_median": middle.astype(float).mean(0),
    }


def _largest(
    counts: Counts, bins: Size, rank: Int[Array, " histories"], highest: Array
) -> Int[Array, " histories"]:
    """The rank-th largest count, found bit by bit. Counts are small, so this beats sorting them."""

    def try_bit(step: Array, found: Array) -> Array:
        trial = found | (1 << (bits - 1 - step)).astype(jnp.int32)
        above = _fold(lambda start: (_block(counts, start) >= trial[None]).sum(0, dtype=jnp.int32), bins)
        return jnp.where(above >= rank, trial, found)

    bits = 32 - jax.lax.clz(highest)
    return jax.lax.fori_loop(0, bits, try_bit, jnp.zeros(rank.shape, jnp.int32))


@tuned_jit(ONE_CORE)
def gap_statistics(
    gaps: Float[Array, "capacity histories"], sizes: Int[Array, " histories"]
) -> dict[str, PerHistory]:
    """Each column holds `sizes` gaps in rising order, and then zeros."""
    rows, size = sizes.max(), sizes[None].astype(float)
    mean = _fold(lambda start: _block(gaps, start).sum(0), rows)[None] / size

    def rank(start: Array) -> Array:
        return start + jnp.arange(BLOCK)[:, None]

    def shortfall(start: Array) -> Array:
        return jnp.where(rank(start) < size, jnp.maximum(1 - _block(gaps, start) / mean, 0), 0).sum(0)

    def distances(start: Array) -> list[Array]:
        # The empirical distribution steps by 1/n at each gap, so measure from the middle of the step.
        block, middle, known = _block(gaps, start), (rank(start) + 0.5) / size, rank(start) < size
        stated, recentred = (middle - 1 + jnp.exp(-block / scale) for scale in (1.0, mean))
        sides = (jnp.abs(stated), known), (jnp.abs(recentred), known), (recentred, known & (block < mean))
        return [jnp.where(counted, apart + 0.5 / size, 0).max(0) for apart, counted in sides]

    stated, recentred, short = _fold(distances, rows, jnp.maximum)
    return {
        "prahl": _fold(shortfall, rows) / size[0],
        "kolmogorov_smirnov": jnp.sqrt(size[0]) * stated,
        "recentred_kolmogorov_smirnov": jnp.sqrt(size[0]) * recentred,
        "excess_of_short_gaps": jnp.sqrt(size[0]) * short,
    }


@tuned_jit(ONE_CORE)
def robust_t(
    counts: Counts,
    bins: Size,
    least: Int[Array, " histories"],
    designs: Float[Array, "regressions capacity terms"],
) -> Float[Array, "regressions terms histories"]:
    """White's t statistics for regressions of the counts of `least` or more. Spare design rows are 0."""
    return jax.lax.map(functools.partial(_robust_t, counts, bins, least), designs)


def _robust_t(
    counts: Counts, bins: Size, least: Int[Array, " histories"], design: Float[Array, "capacity terms"]
) -> Float[Array, "terms histories"]:
    terms = design.shape[1]

    def parts(start: Array) -> tuple[Array, Array, Array, Array]:
        x, y = _block(design, start), _block(counts, start)
        return x, (x[:, :, None] * x[:, None]).reshape(BLOCK, -1).T, y.astype(float), y >= least[None]

    def normal_equations(start: Array) -> tuple[Array, Array]:
        x, outer, y, used = parts(start)
        return outer @ used.astype(float), x.T @ (used * y)

    def scores(start: Array) -> Array:
        x, outer, y, used = parts(start)
        # Written out, this fuses with the square; a matrix product so thin is slower.
        fitted = sum(x[:, term, None] * estimate[None, term] for term in range(terms))
        return outer @ (used * (y - fitted) ** 2)

    gram, moments = _fold(normal_equations, bins)
    inverse = _inverse(gram.reshape(terms, terms, -1))
    estimate = (inverse * moments[None]).sum(1)
    meat = _fold(scores, bins).reshape(1, terms, terms, -1)
    variance = (inverse[:, :, None] * meat * inverse[:, None]).sum((1, 2))
    # Counts that the regression fits exactly leave only rounding in the variance.
    return jnp.where(variance > 1e-14, estimate / jnp.sqrt(variance), jnp.nan)


def _inverse(gram: Float[Array, "terms terms histories"]) -> Float[Array, "terms terms histories"]:
    """Gauss-Jordan across all histories at once; NaN where singular. LAPACK would take them one by one."""
    terms = len(gram)
    rows = jnp.concatenate([gram, jnp.broadcast_to(jnp.eye(terms)[:, :, None], gram.shape)], axis=1)

    def eliminate(term: Array, rows: Array) -> Array:
        pivot = rows[term, term]
        unit = rows[term] / jnp.where(pivot > 1e-9, pivot, jnp.nan)[None]
        return (rows - rows[:, term, None] * unit[None]).at[term].set(unit)

    return jax.lax.fori_loop(0, terms, eliminate, rows)[:, terms:]
