"""Each obligor's total score in each window, for errors clustered by obligor.

A block of windows is taken at a time. Every tile in its periods adds its rows' scores to their obligors'
totals, for the whole block at once. The totals are in the user's units, which all windows share.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcredit._core._devices import batch_size, deal, device_count, sum_over_shards
from jaxcredit.intensity._engine._kernel import Layout, lanes_for, own_tiles, row_terms, runs_in_numpy
from jaxcredit.intensity._engine._links import IntensityTerm
from jaxcredit.intensity._engine._tiles import Tiles, pad, room_for
from jaxcredit.intensity._models.standard._objective import StandardData

_MOST_MEMBERS = 16


class _Block(NamedTuple):
    """Some windows, period by period.

    Attributes:
        basis: the map from a period's local coordinates to a row of the design.
    """

    coefficients: Float[Any, "periods block local"]
    inside: Bool[Any, "periods block"]
    baseline: Float[Any, "block segments"]
    basis: Float[Any, "periods local params"]
    to_original: Float[Any, "block params params"]


def obligor_scatter(
    data: StandardData, params: Float[np.ndarray, "members params"], members: Int[np.ndarray, " members"]
) -> Float[np.ndarray, "members params params"]:
    """The sum of the outer products of the obligors' scores, in each member's standard units."""
    view = data.outcomes.panel.view
    # The label 0 is left to the padding.
    label = view.obligor + 1
    obligors = room_for(len(view.obligors) + 1)
    tiles = data.pack_survivors(label=label), data.pack_events(label=label)
    band = data.band.take(members)
    holders = band.holders(data.windows.n_periods)[1]
    size = batch_size(4 * 8 * obligors * params.shape[1], most=min(int(holders.max()), _MOST_MEMBERS))
    in_numpy = runs_in_numpy(int(holders @ tiles[0].counts))
    layouts = tuple(
        Layout(
            term, own.has_offset, False, lanes_for(own.size * size * params.shape[1], False), device_count()
        )
        for term, own in zip((IntensityTerm(data.link), data.event_term), tiles, strict=True)
    )
    scatters = []
    for first in range(0, len(members), size):
        chosen = np.minimum(first + np.arange(size), len(members) - 1)
        block = _block(data, params[chosen], members[chosen])
        if in_numpy:
            scatters.append(_in_numpy(layouts, obligors, tiles, block))
            continue
        rows = tuple(own.on_devices for own in tiles)
        bounds = tuple(pad(own.bounds, len(block.inside) + 1, own.bounds[-1]) for own in tiles)
        periods = np.array([band.start[chosen[0]], band.stop[chosen[-1]]])
        device = deal(np.arange(device_count()))
        scatters.append(_compiled_scatter(layouts, obligors, (rows, device), (bounds, periods, block)))
    return np.concatenate(scatters)[: len(members)]


def _block(
    data: StandardData, params: Float[np.ndarray, "block params"], members: Int[np.ndarray, " block"]
) -> _Block:
    design, band = data.design, data.band.take(members)
    n_periods = room_for(data.windows.n_periods)
    levels, slopes = data.predictor.take(members).local(params)
    place = np.arange(n_periods)[:, None] - band.start
    inside = (place >= 0) & (place < band.stop - band.start)
    levels = levels[np.arange(len(members)), place * inside]
    coefficients = np.concatenate([levels[..., None], np.tile(slopes, (n_periods, 1, 1))], axis=2)
    basis = np.tile(np.eye(params.shape[1])[np.append(0, design.varying + 1)], (n_periods, 1, 1))
    basis[:, 0, 1:] = pad(design.means, n_periods)
    return _Block(coefficients, inside, data.baseline[members], basis, data.units.to_original[members])


def _row_scores(
    layout: Layout, rows: Float[Any, "lanes entries size"], period: Int[Any, " lanes"], block: _Block
) -> tuple[Int[Any, " rows"], Float[Any, "rows block params"]]:
    """Each row's obligor, and its score for each member."""
    xp = rows.__array_namespace__()
    basis = block.basis[period]
    baseline = xp.broadcast_to(block.baseline, (len(rows), *block.baseline.shape))
    slope = row_terms(layout, rows[:, :-1], block.coefficients[period], baseline)[1]
    slope = xp.where(block.inside[period][:, :, None], slope * rows[:, :1], 0.0)
    design = basis[:, :1] + rows[:, 1 : basis.shape[1]].mT @ basis[:, 1:]
    scores = slope.mT[..., None] * design[:, :, None]
    return rows[:, -1].astype(int).ravel(), scores.reshape(-1, *scores.shape[2:])


def _scatter(totals: Float[Any, "obligors block params"], block: _Block) -> Float[Any, "block params params"]:
    standard = totals.swapaxes(0, 1) @ block.to_original
    return standard.mT @ standard


@np.errstate(all="ignore")
def _in_numpy(
    layouts: tuple[Layout, ...], obligors: int, tiles: tuple[Tiles, ...], block: _Block
) -> Float[np.ndarray, "block params params"]:
    totals = np.zeros((obligors, *block.to_original.shape[:2]))
    for layout, own in zip(layouts, tiles, strict=True):
        for period in np.flatnonzero(block.inside[: len(own.counts)].any(1) & (own.counts > 0)).tolist():
            rows = own.of_cell(period)
            for first in range(0, len(rows), layout.lanes):
                step = rows[first : first + layout.lanes]
                label, scores = _row_scores(layout, step, np.full(len(step), period), block)
                totals[label] += scores  # an obligor has one row in a period
    return _scatter(totals, block)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _compiled_scatter(
    layouts: tuple[Layout, ...], obligors: int, dealt: Any, shared: Any
) -> Float[Array, "block params params"]:
    return _scatter(
        sum_over_shards(functools.partial(_own_totals, layouts, obligors), dealt, shared), shared[2]
    )


def _own_totals(
    layouts: tuple[Layout, ...], obligors: int, dealt: Any, shared: Any
) -> Float[Array, "obligors block params"]:
    """The totals of one device's survivors and events, from the first of `periods` up to the second."""
    (all_rows, device), (all_bounds, periods, block) = dealt, shared
    totals = jnp.zeros((obligors, *block.to_original.shape[:2]))
    for layout, rows, bounds in zip(layouts, all_rows, all_bounds, strict=True):
        totals = _add_scores(layout, rows, own_tiles(bounds, device, layout.devices), periods, block, totals)
    return totals


def _add_scores(
    layout: Layout,
    rows: Float[Array, "tiles entries size"],
    bounds: Int[Array, " periods+1"],
    periods: Int[Array, " 2"],
    block: _Block,
    totals: Float[Array, "obligors block params"],
) -> Float[Array, "obligors block params"]:
    start, stop = bounds[periods]
    lanes = min(layout.lanes, len(rows))

    def step(index: Int[Array, ""], totals: Array) -> Array:
        tile = start + index * lanes + jnp.arange(lanes)
        period = jnp.minimum((bounds[None, 1:] <= tile[:, None]).sum(1), periods[1] - 1)
        label, scores = _row_scores(layout, rows.at[tile].get(mode="clip"), period, block)
        # Lanes after the last tile go to an obligor that does not exist.
        label = jnp.where(jnp.repeat(tile < stop, rows.shape[2]), label, len(totals))
        return totals.at[label].add(scores, mode="drop")

    return jax.lax.fori_loop(0, (stop - start + lanes - 1) // lanes, step, totals)
