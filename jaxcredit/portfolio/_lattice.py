"""The convolution behind loss distributions, and its adjoint.

An obligor has three taps: the probabilities that it loses nothing, `shift` units, and `shift` + 1 units.
Obligors join one at a time, in blocks. The reverse pass keeps only the distribution before each block and
recomputes the rest, and it works on so few distributions at once that they stay in the processor's cache.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcredit._core._compiling import IN_THREADS, tuned_jit
from jaxcredit.portfolio._convolve import end_of_group

_LONGEST_BLOCK = 32
_CACHED_POINTS = 4200
_KEPT_POINTS = 2**24  # above this many in checkpoints, the reverse pass recomputes them too
_STRIPS = 27  # not a power of two, or the strips of the usual lattices would compete for one cache set

Pmf = Float[Array, "lanes points"]
Pmfs = Float[Array, "chunks states lanes points"]
Taps = Float[Array, "size 3 lanes"]
Shifts = Int[Array, " size"]


def lattice_block_size(obligors: int, groups: int) -> int:
    """Long blocks save memory in the reverse pass, but each group is padded to whole ones."""
    return min(max(obligors // (4 * groups), 4), _LONGEST_BLOCK)


def _window(buffer: Array, start: Array | int, points: int) -> Pmf:
    return lax.dynamic_slice_in_dim(buffer, start, points, 1, allow_negative_indices=False)


def _write(buffer: Array, pmf: Pmf, start: Array | int) -> Array:
    return lax.dynamic_update_slice_in_dim(buffer, pmf, start, 1, allow_negative_indices=False)


def _combine(taps: Float[Array, "3 lanes"], windows: list[Pmf]) -> Pmf:
    return taps[0, :, None] * windows[0] + taps[1, :, None] * windows[1] + taps[2, :, None] * windows[2]


def _add_block(pmf: Pmf, taps: Taps, shifts: Shifts) -> Pmf:
    lanes, points = pmf.shape

    # Writing into a padded buffer is several times faster than padding at each step.
    def step(carry: tuple[Pmf, Array], obligor: tuple[Array, Array]) -> tuple[tuple[Pmf, Array], None]:
        (pmf, padded), (tap, shift) = carry, obligor
        padded = _write(padded, pmf, points + 1)
        windows = [_window(padded, points + 1 - lag, points) for lag in (0, shift, shift + 1)]
        return (_combine(tap, windows), padded), None

    return lax.scan(step, (pmf, jnp.zeros((lanes, 2 * points + 1))), (taps, shifts))[0][0]


def _retrace(history: Array, pmf: Pmf, taps: Taps, shifts: Shifts) -> tuple[Array, Int[Array, " size"]]:
    """Write the distribution before each obligor of a block into `history`, and say where each starts."""
    points = pmf.shape[1]
    starts = (1 + jnp.arange(len(shifts))) * (history.shape[1] // len(shifts)) - points

    def step(carry: tuple[Pmf, Array], obligor: tuple[Array, ...]) -> tuple[tuple[Pmf, Array], None]:
        (pmf, history), (tap, shift, start) = carry, obligor
        history = _write(history, pmf, start)
        windows = [_window(history, start - lag, points) for lag in (0, shift, shift + 1)]
        return (_combine(tap, windows), history), None

    return lax.scan(step, (pmf, history), (taps, shifts, starts))[0][1], starts


def _add_block_backwards(
    shifts: Shifts, history: Array, block: tuple[Pmf, Taps, Pmf]
) -> tuple[Array, tuple[Pmf, Taps]]:
    pmf, taps, cotangent = block
    lanes, points = pmf.shape
    history, starts = _retrace(history, pmf, taps, shifts)

    def step(carry: tuple[Pmf, Array], obligor: tuple[Array, ...]) -> tuple[tuple[Pmf, Array], list[Array]]:
        (cotangent, padded), (tap, shift, start) = carry, obligor
        padded = _write(padded, cotangent, 0)
        windows = [_window(padded, lead, points) for lead in (0, shift, shift + 1)]
        before = _window(history, start, points)
        # Adding strips vectorises, which a sum along the axis does not.
        gains = [
            functools.reduce(jnp.add, jnp.split((moved - windows[0]) * before, _STRIPS, 1))
            for moved in windows[1:]
        ]
        return (_combine(tap, windows), padded), gains

    first = cotangent, jnp.zeros((lanes, 2 * points + 1))
    (cotangent, _), strips = lax.scan(step, first, (taps, shifts, starts), reverse=True)
    near, far = (strip.sum(-1) for strip in strips)
    # The result is homogeneous in each obligor's taps, so two of their slopes give the third.
    total = (cotangent * pmf).sum(-1)[None]
    none = (total - taps[:, 1] * near - taps[:, 2] * far) / taps.sum(1)
    return history, (cotangent, jnp.stack([none, none + near, none + far], axis=1))


class _Blocks(NamedTuple):
    """`swaps` ends the group of the block before."""

    taps: Float[Array, "*blocks chunks states size 3 lanes"]
    shifts: Int[Array, "*blocks size"]
    swaps: Float[Array, "*blocks chunks 2 lanes"] | None


def _swapped(pmfs: Pmfs, swaps: Array | None) -> Pmfs:
    return pmfs if swaps is None else jax.vmap(end_of_group)(pmfs, swaps[..., None])


def _in_a_row(*parts: Array) -> Any:
    """Merge the axes of chunks and states."""
    return tuple(part.reshape(-1, *part.shape[2:]) for part in parts)


def _add_blocks_forwards(start: Pmfs, blocks: _Blocks) -> tuple[Pmfs, tuple[Array, _Blocks]]:
    def step(pmfs: Pmfs, block: _Blocks) -> tuple[Pmfs, Pmfs]:
        each: tuple[Pmf, Taps] = _in_a_row(_swapped(pmfs, block.swaps), block.taps)
        return lax.map(lambda own: _add_block(own[0], own[1], block.shifts), each).reshape(pmfs.shape), pmfs

    end, checkpoints = lax.scan(step, start, blocks)
    return end, (checkpoints, blocks)


def _add_blocks_backwards(kept: tuple[Array, _Blocks], cotangent: Pmfs) -> tuple[Pmfs, _Blocks]:
    def step(carry: tuple[Pmfs, Array], checkpoint: tuple[Pmfs, _Blocks]) -> tuple[Any, _Blocks]:
        (cotangent, history), (pmfs, block) = carry, checkpoint
        pmfs, unswap = jax.vjp(_swapped, pmfs, block.swaps)
        history, (cotangent, taps) = lax.scan(
            functools.partial(_add_block_backwards, block.shifts),
            history,
            _in_a_row(pmfs, block.taps, cotangent),
        )
        cotangent, swaps = unswap(cotangent.reshape(pmfs.shape))
        return (cotangent, history), block._replace(
            taps=taps.reshape(block.taps.shape), shifts=None, swaps=swaps
        )

    # One history serves all blocks, since clearing it costs as much as a convolution. The gaps stay zero.
    lanes, points = cotangent.shape[2:]
    history = jnp.zeros((lanes, kept[1].shifts.shape[1] * (2 * points + 1)))
    (cotangent, _), slopes = lax.scan(step, (cotangent, history), kept, reverse=True)
    return cotangent, slopes


_add_blocks = jax.custom_vjp(lambda start, blocks: _add_blocks_forwards(start, blocks)[0])
_add_blocks.defvjp(_add_blocks_forwards, _add_blocks_backwards)


@tuned_jit(IN_THREADS, static_argnames="points")
def convolve_lattice(
    taps: Float[Array, "blocks states size 3 lanes"],
    shifts: Int[Array, "blocks size"],
    swaps: Float[Array, "blocks 2 lanes"] | None,
    points: int,
) -> Pmf:
    """The probabilities of losing 0 to `points` − 1 units. With `swaps`, states are those of a group's shock."""
    blocks, states, lanes = len(taps), taps.shape[1], taps.shape[-1]
    length = points + -points % _STRIPS
    width = min(max(_CACHED_POINTS // length, 1), lanes)
    shifts = jnp.minimum(shifts, length)

    def in_chunks(values: Array) -> Array:
        padded = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -lanes % width)], mode="edge")
        return jnp.moveaxis(padded.reshape(*values.shape[:-1], padded.shape[-1] // width, width), -2, 0)

    def together(chunks: tuple[Array, Array | None]) -> Float[Array, "chunks width length"]:
        taps, swaps = jax.tree.map(lambda part: part.swapaxes(0, 1), chunks)
        start = jnp.zeros((taps.shape[1], states, width, length)).at[..., 0].set(1.0)
        if swaps is None:
            return _add_blocks(start, _Blocks(taps, shifts, None))[:, 0]
        earlier = jnp.concatenate([jnp.zeros_like(swaps[:1]), swaps[:-1]])
        return _swapped(_add_blocks(start, _Blocks(taps, shifts, earlier)), swaps[-1])[:, 0]

    chunks = jax.tree.map(in_chunks, (taps, swaps))
    if lanes > width and blocks * states * lanes * length > _KEPT_POINTS:
        pmfs = lax.map(jax.checkpoint(together), jax.tree.map(lambda part: part[:, None], chunks))
    else:
        pmfs = together(chunks)
    return pmfs.reshape(-1, length)[:lanes, :points]
