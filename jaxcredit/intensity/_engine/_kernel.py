"""The row kernel: sums of f(x·β) over each cell, with gradient and Hessian, for all members at once.

A tile is read once for a whole block of members. One matrix product gives their linear predictors, and
a second turns f and its derivatives into the sums.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcredit._core._devices import sum_over_shards
from jaxcredit.intensity._engine._design import Design, Units
from jaxcredit.intensity._engine._tiles import Band, Tiles, pad

# From predictors (members × rows), the rows' extras and the members' extras: f, f′ and f″.
RowTerm = Callable[[Array, Array, Array], tuple[Array, Array, Array]]


def differentiated(term: Callable[..., Array]) -> Callable[..., tuple[Array, Array, Array]]:
    """Add two derivatives to a function that acts on each predictor separately."""

    def with_derivatives(predictor: Array, *extras: Array) -> tuple[Array, Array, Array]:
        ones = jnp.ones_like(predictor)
        (value, slope), (_, curvature) = jax.jvp(
            lambda at: jax.jvp(lambda inner: term(inner, *extras), (at,), (ones,)), (predictor,), (ones,)
        )
        return value, slope, curvature

    return with_derivatives


class Predictor(eqx.Module):
    """Maps a member's standard coefficients to the linear predictor of any tiled row."""

    means: Float[ArrayLike, "members span coefficients"]
    embedding: Float[ArrayLike, "members varying coefficients"]

    @classmethod
    def of(cls, design: Design, units: Units, band: Band) -> "Predictor":
        means = units.standardise(pad(design.means, len(band.first))[band.periods])
        select = np.eye(len(design.columns) + 1)[design.varying + 1]
        return cls(means, select / units.scale[:, design.varying, None])


class CellSums(NamedTuple):
    """Sums over the cells of each member's window, zero beyond it. Local coordinates are (1, deviations)."""

    value: Float[Array, "members span groups"]
    first: Float[Array, "members span groups local"]
    second: Float[Array, "members span groups pairs"]

    def cell_gradients(self, predictor: Predictor) -> Float[Array, "members span groups coefficients"]:
        level = self.first[..., :1] * jnp.asarray(predictor.means)[:, :, None]
        return level + jnp.einsum("msgv,mvc->msgc", self.first[..., 1:], predictor.embedding)

    def derivatives(
        self, predictor: Predictor, weight: Float[Array, "members span groups"] | None = None
    ) -> tuple[Float[Array, "members coefficients"], Float[Array, "members coefficients coefficients"]]:
        """Gradient and Hessian, in standard coefficients, of a weighted total of the cells."""
        first, second = (
            (part if weight is None else part * weight[..., None]).sum(2)
            for part in (self.first, self.second)
        )
        means, embedding, local = (
            jnp.asarray(predictor.means),
            jnp.asarray(predictor.embedding),
            first.shape[-1],
        )
        gradient = (first[..., :1] * means).sum(1) + (first.sum(1)[:, 1:, None] * embedding).sum(1)
        level = jnp.einsum("msc,msd->mcd", means * second[..., :1], means)
        cross = jnp.einsum("msc,msv->mcv", means, second[..., 1:local]) @ embedding
        within = second.sum(1)[:, _pair_index(local)[1:, 1:]]
        return gradient, level + cross + cross.mT + embedding.mT @ within @ embedding


def _pair_index(size: int) -> Int[np.ndarray, "size size"]:
    """Where each entry of a symmetric matrix stands in its upper triangle, read row by row."""
    index = np.zeros((size, size), int)
    index[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(index, index.T)


def cell_sums(
    term: RowTerm,
    tiles: Tiles,
    band: Band,
    predictor: Predictor,
    params: Float[Array, "members coefficients"],
    running: Bool[Array, " members"],
    sampled: Bool[Array, ""] | bool = False,
    member_extras: Float[Array, "members extras"] | None = None,
) -> CellSums:
    """Sum `term` over every cell for the members that hold it. Blocks with no running member are skipped."""
    members = len(params)
    first, periods = jnp.asarray(band.first), jnp.asarray(band.periods)
    slots = jnp.arange(members)[:, None] - first[periods]
    levels = (jnp.asarray(predictor.means) * params[:, None, :]).sum(2)
    levels = (
        jnp.zeros((len(first), band.width))
        .at[jnp.where(band.inside, periods, len(first)), slots]
        .set(levels, mode="drop")
    )
    slopes = (jnp.asarray(predictor.embedding) * params[:, None, :]).sum(2)
    member_extras = jnp.zeros((members, 0)) if member_extras is None else member_extras
    slopes, member_extras = (jnp.pad(part, ((0, band.width), (0, 0))) for part in (slopes, member_extras))

    needed = jnp.zeros((len(first), band.width // band.block), bool)
    needed = needed.at[periods, slots // band.block].max(running[:, None] & band.inside)
    work = _Work(first, levels, slopes, member_extras, needed, jnp.asarray(sampled))
    totals = sum_over_shards(functools.partial(_sweep, term), tiles, work)
    local = tiles.varying + 1
    totals = totals.reshape(len(first), tiles.groups, band.width, -1)[periods, :, slots]
    totals = jnp.where(jnp.asarray(band.inside)[:, :, None, None], totals, 0.0)
    return CellSums(totals[..., 0], totals[..., 1 : 1 + local], totals[..., 1 + local :])


class _Work(NamedTuple):
    """What one sweep needs of the members. Those that hold a period fill its slots, from member `first`."""

    first: Int[Array, " periods"]
    levels: Float[Array, "periods slots"]
    slopes: Float[Array, "members varying"]
    extras: Float[Array, "members extras"]
    needed: Bool[Array, "periods blocks"]
    sampled: Bool[Array, ""]


def _sweep(term: RowTerm, tiles: Tiles, work: _Work) -> Float[Array, "cells blocks block sums"]:
    """Visit each pair of a tile and a block of members that has work, several pairs to a step."""
    periods, blocks = work.needed.shape
    block, local = work.levels.shape[1] // blocks, tiles.varying + 1
    used = jnp.where(work.sampled, tiles.sampled, tiles.complete)
    wanted = (work.needed[tiles.cell // tiles.groups] & used[:, None]).ravel()
    visits, count = jnp.flatnonzero(wanted, size=len(wanted)), wanted.sum()
    lanes = int(np.clip(tiles.step_elements // (tiles.rows.shape[2] * max(block, local)), 1, len(visits)))

    def visit(index: Int[Array, ""]) -> tuple[Array, Array, Array]:
        tile, which = jnp.divmod(visits[index], blocks)
        period, slot = tiles.cell[tile] // tiles.groups, which * block
        level = jax.lax.dynamic_slice_in_dim(work.levels[period], slot, block)
        slope, extras = (
            jax.lax.dynamic_slice_in_dim(part, work.first[period] + slot, block)
            for part in (work.slopes, work.extras)
        )
        return (
            tiles.cell[tile],
            which,
            jnp.where(index < count, _tile_sums(term, tiles.rows[tile], level, slope, extras), 0.0),
        )

    def step(index: Int[Array, ""], totals: Array) -> Array:
        cell, which, sums = jax.vmap(visit)(index * lanes + jnp.arange(lanes))
        return totals.at[cell, which].add(sums)

    totals = jnp.zeros((periods * tiles.groups, blocks, block, 1 + local + local * (local + 1) // 2))
    return jax.lax.fori_loop(0, -(-count // lanes), step, totals)


def _tile_sums(
    term: RowTerm,
    rows: Float[Array, "entries rows"],
    level: Float[Array, " block"],
    slope: Float[Array, "block varying"],
    member_extras: Float[Array, "block extras"],
) -> Float[Array, "block sums"]:
    weight, size = rows[0], 1 + slope.shape[1]
    real = weight[None] > 0
    local = jnp.where(real, rows[:size], 0.0).at[0].set(1.0)
    row_extras = jnp.where(real, rows[size:], 1.0)
    value, first, second = term(
        jnp.concatenate([level[:, None], slope], axis=1) @ local, row_extras, member_extras
    )
    weighted = local * weight[None]
    left, right = np.triu_indices(len(local))
    if len(level) < len(local) / 2:
        # For a few members, the products of all pairs of columns cost more than they save.
        seconds = ((second[:, None] * weighted[None]) @ local.T)[:, left, right]
    else:
        seconds = second @ (weighted[left] * local[right]).T
    if value is first is second:
        return jnp.concatenate([seconds[:, :1], seconds[:, : len(local)], seconds], axis=1)
    return jnp.concatenate([value @ weight[:, None], first @ weighted.T, seconds], axis=1)
