"""Each obligor's total score in each window, for errors clustered by obligor.

A block of windows is taken at a time. Every tile in its periods adds its rows' scores to their obligors'
totals, for the whole block at once. The totals are in the user's units, which all windows share.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcredit._core._batches import batches_of, join_batches
from jaxcredit._core._devices import batch_size, sum_over_shards
from jaxcredit.intensity._engine._calls import cores, send
from jaxcredit.intensity._engine._links import IntensityTerm
from jaxcredit.intensity._engine._steps import Visits, lanes_for, runs_in_numpy
from jaxcredit.intensity._engine._tile_sums import TileSums
from jaxcredit.intensity._engine._tiles import Tiles, pad, room_for
from jaxcredit.intensity._models.standard._objective import StandardData

_MOST_MEMBERS = 16


@dataclass(frozen=True)
class _PlainExp:
    """The exp link by the library's function. XLA would compute the kernel's own again for each coefficient."""

    is_own_derivative = True

    def __call__(self, predictor: Any, *_: Any) -> tuple[Any, Any, Any]:
        rate = predictor.__array_namespace__().exp(predictor)
        return rate, rate, rate


class _Sweep(NamedTuple):
    """How the survivors' or the events' tiles are read."""

    sums: TileSums
    lanes: int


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
    holders = data.band.holders(data.windows.n_periods)[1]
    size = batch_size(
        4 * 8 * cores() * obligors * params.shape[1], most=min(int(holders.max()), _MOST_MEMBERS)
    )
    in_numpy = runs_in_numpy(int(holders @ tiles[0].counts))
    terms = _PlainExp() if data.link == "exp" else IntensityTerm(data.link), data.event_term
    sweeps = tuple(
        _Sweep(
            TileSums(term, 1 + own.varying, own.has_offset),
            lanes_for(own.size * size * params.shape[1], in_numpy),
        )
        for term, own in zip(terms, tiles, strict=True)
    )
    blocks = [_block(data, params[chosen], members[chosen]) for chosen in batches_of(len(members), size)]
    if in_numpy:
        return join_batches([_in_numpy(sweeps, obligors, tiles, block) for block in blocks], len(members))
    calls = [
        ([(own.on_devices, _visits(own, block).dealt(len(own.rows))) for own in tiles], block)
        for block in blocks
    ]
    return join_batches(list(send(_on_devices, (sweeps, obligors), calls)), len(members))


def _visits(tiles: Tiles, block: _Block) -> Visits:
    """To each tile of the block's periods. The job is the period."""
    start, stop = tiles.bounds[:-1], tiles.bounds[1:]
    visits = Visits.of(start, np.where(block.inside[: len(start)].any(1), stop, start))
    # Tiles of the same obligors come in a row, so that their totals stay in cache.
    order = np.argsort(tiles.rows[visits.tile, -1, 0], kind="stable")
    return Visits(visits.tile[order], visits.job[order], visits.count)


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
    sums: TileSums, rows: Float[Any, "lanes entries size"], period: Int[Any, " lanes"], block: _Block
) -> tuple[Int[Any, " rows"], Float[Any, "rows params block"]]:
    """Each row's obligor, and its score for each member."""
    xp = rows.__array_namespace__()
    basis = block.basis[period]
    baseline = xp.broadcast_to(block.baseline, (len(rows), *block.baseline.shape))
    slope = sums.terms(rows[:, :-1], block.coefficients[period], baseline)[1]
    slope = xp.where(block.inside[period][:, :, None], slope * rows[:, :1], 0.0)
    design = basis[:, :1] + rows[:, 1 : basis.shape[1]].mT @ basis[:, 1:]
    scores = design[..., None] * slope.mT[:, :, None]
    return rows[:, -1].astype(int).ravel(), scores.reshape(-1, *scores.shape[2:])


def _scatter(totals: Float[Any, "obligors params block"], block: _Block) -> Float[Any, "block params params"]:
    standard = totals.transpose(2, 0, 1) @ block.to_original
    return standard.mT @ standard


@np.errstate(all="ignore")
def _in_numpy(
    sweeps: tuple[_Sweep, ...], obligors: int, tiles: tuple[Tiles, ...], block: _Block
) -> Float[np.ndarray, "block params params"]:
    members, size = block.to_original.shape[:2]
    totals = np.zeros((obligors, members * size))
    for (sums, lanes), own in zip(sweeps, tiles, strict=True):
        tile, period, count = _visits(own, block)
        for step in (slice(first, first + lanes) for first in range(0, count, lanes)):
            label, scores = _row_scores(sums, own.rows[tile[step]], period[step], block)
            # Flat indices put `add.at` on its fast path.
            places = label[:, None] * totals.shape[1] + np.arange(totals.shape[1])
            np.add.at(totals.ravel(), places.ravel(), scores.ravel())
    return _scatter(totals.reshape(obligors, size, members), block)


def _on_devices(
    sweeps: tuple[_Sweep, ...], obligors: int, dealt: list[tuple[Array, Visits]], block: _Block
) -> Float[Array, "block params params"]:
    def own_share(dealt: list[tuple[Array, Visits]], block: _Block) -> Float[Array, "obligors params block"]:
        totals = jnp.zeros((obligors, block.basis.shape[2], len(block.baseline)))
        for (sums, lanes), (rows, visits) in zip(sweeps, dealt, strict=True):
            totals = visits.fold(functools.partial(_add_scores, sums, rows, block), totals, lanes)
        return totals

    return _scatter(sum_over_shards(own_share, dealt, block), block)


def _add_scores(
    sums: TileSums,
    rows: Float[Array, "tiles entries size"],
    block: _Block,
    totals: Float[Array, "obligors params block"],
    tile: Int[Array, " lanes"],
    period: Int[Array, " lanes"],
) -> Float[Array, "obligors params block"]:
    label, scores = _row_scores(sums, rows.at[tile].get(mode="clip"), period, block)
    idle = jnp.repeat(period >= len(block.inside), rows.shape[2])
    return totals.at[jnp.where(idle, len(totals), label)].add(scores, mode="drop")
