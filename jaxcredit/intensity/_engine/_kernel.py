"""The row kernel: sums of weight·f(x·β) over each cell, with gradient and Hessian, for many members at once.

    periods →    0  1  2  3  4  5
    member 0     ▒  ▒  ▒ ┌▒┐              The members' windows form a band. The members that hold a
    member 1        ▒  ▒ └▒┘ ▒            period are cut into blocks; here period 3 has two blocks of two.
    member 2           ▒ ┌▒┐ ▒  ▒
    member 3             └▒┘ ▒  ▒
                          │
    tiles of period 3   [rows] [rows] [rows]

A job is one block on one cell. A visit is one job on one of the cell's tiles: it reads the tile once for
the whole block, and a matrix product turns f and its derivatives into the sums. A step makes several
visits side by side, in lanes: as many as a CPU keeps in cache, or as fill a GPU. A call takes a fixed
number of jobs, so one compilation serves any members, windows and periods.

A small sweep runs the same arithmetic in NumPy, where it is over long before a compiler would be.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcredit._core._devices import batch_size, deal, device_count, platform, sum_over_shards
from jaxcredit._core._precision import is_traced
from jaxcredit.intensity._engine._members import Band, CellSums, LocalCoefficients
from jaxcredit.intensity._engine._tiles import Tiles, pad

# From predictors, the rows' extras and the members' extras: f, f′ and f″. It must be hashable, and work on
# the arrays of both NumPy and JAX. Their shapes are (lanes, block, rows), (lanes, extras, rows) and
# (lanes, block, extras).
RowTerm = Callable[[Any, Any, Any], tuple[Any, Any, Any]]

# Rows times members up to which a sweep stays in NumPy.
_MOST_FOR_NUMPY = 2**21
# The numbers that one step holds.
_STEP_ELEMENTS = {"numpy": 2**17, "cpu": 2**19, "gpu": 2**25}
# The sums that one call returns.
_CALL_ELEMENTS = {"cpu": 2**19, "gpu": 2**23}
_MOST_JOBS = 512
_COMPILED_BLOCKS = np.array([1, 8, 32])
_NUMPY_BLOCKS = np.arange(1, 65)
_MEMBERS_A_VISIT_COSTS = 8  # the fixed cost of reading a tile, in members


def runs_in_numpy(rows_times_members: float) -> bool:
    """Whether so little work is better done on the host. Chosen devices, other than one CPU, always get it."""
    return rows_times_members <= _MOST_FOR_NUMPY and platform() == "cpu" and device_count() == 1


def lanes_for(elements_each: int, in_numpy: bool) -> int:
    """How many visits of this size make one step, within the memory budget."""
    kind = "numpy" if in_numpy else _device_kind()
    # XLA holds a few copies of a step's arrays, and the budget serves the members' sums too.
    return batch_size(8 * 8 * elements_each, most=max(_STEP_ELEMENTS[kind] // elements_each, 2))


def _device_kind() -> str:
    return "cpu" if platform() == "cpu" else "gpu"


class Layout(NamedTuple):
    """What the kernel is compiled for, beside the shapes of its arrays."""

    term: RowTerm
    has_offset: bool
    with_hessian: bool
    lanes: int
    devices: int


class _Jobs(NamedTuple):
    """Each job's tiles, from `start` up to `stop`, and the coefficients and extras of its block."""

    start: Int[Any, " jobs"]
    stop: Int[Any, " jobs"]
    coefficients: Float[Any, "jobs block local"]
    extras: Float[Any, "jobs block extras"]


class Sweep(eqx.Module):
    """The plan for taking a band of members over some tiles. Making one is cheap.

    Attributes:
        member: for each job, the members of its block. A block that is not full repeats its last.
        place: how far into each of those members' windows the job's period lies.
        source: where each member's cells lie among the jobs' results, or −1 beyond its window.
    """

    rows: Float[Any, "tiles entries size"]
    start: Int[Any, " jobs"]
    stop: Int[Any, " jobs"]
    member: Int[Any, "jobs block"]
    place: Int[Any, "jobs block"]
    source: Int[Any, "members span groups"]
    device: Int[Array, " devices"] | None
    has_offset: bool = eqx.field(static=True)

    @classmethod
    def of(cls, tiles: Tiles, band: Band, *, traced: bool = False) -> "Sweep":
        """A sweep to call from the host, or if it is `traced`, to pass into a jitted function."""
        groups = tiles.groups
        first, holders = (np.repeat(part, groups) for part in band.holders(len(tiles.counts) // groups))
        in_numpy = not traced and runs_in_numpy(int(holders @ tiles.counts))
        block = _cheapest_block(
            _NUMPY_BLOCKS if in_numpy else _COMPILED_BLOCKS, holders, np.diff(tiles.bounds)
        )
        blocks = -(-holders // block)
        first_job = np.cumsum(blocks) - blocks
        cell = np.repeat(np.arange(len(blocks)), blocks)
        slot = (np.arange(len(cell)) - first_job[cell])[:, None] * block + np.arange(block)
        member = first[cell, None] + np.minimum(slot, holders[cell, None] - 1)
        own_cells = band.periods[:, :, None] * groups + np.arange(groups)
        source = first_job[own_cells] * block + np.arange(len(band.start))[:, None, None] - first[own_cells]
        return cls(
            rows=tiles.rows if in_numpy else tiles.on_devices,
            start=tiles.bounds[cell],
            stop=tiles.bounds[cell + 1],
            member=member,
            place=cell[:, None] // groups - band.start[member],
            source=np.where(band.inside[:, :, None], source, -1),
            device=None if in_numpy else deal(np.arange(device_count())),
            has_offset=tiles.has_offset,
        )

    def only(self, running: Bool[Array, " members"] | None) -> "Sweep":
        """Skip the blocks in which no member is running, for a compiled search. None skips nothing."""
        if running is None:
            return self
        return dataclasses.replace(self, stop=jnp.where(running[self.member].any(1), self.stop, self.start))

    def __call__(
        self,
        term: RowTerm,
        coefficients: LocalCoefficients,
        member_extras: Float[Any, "members extras"] | None = None,
        *,
        with_hessian: bool = True,
    ) -> CellSums:
        """Sum `term` over every cell, for the members that hold it."""
        xp = jnp if is_traced(coefficients) else np
        levels, slopes = coefficients
        extras = slopes[:, :0] if member_extras is None else member_extras
        local = xp.concatenate([levels[self.member, self.place][..., None], slopes[self.member]], axis=2)
        jobs = _Jobs(self.start, self.stop, local, extras[self.member])
        block, size = local.shape[1:]
        sums = _sums_per_member(size, with_hessian)
        in_numpy = self.device is None
        elements = self.rows.shape[2] * (2 * block + min(sums, block * size)) + block * sums
        layout = Layout(term, self.has_offset, with_hessian, lanes_for(elements, in_numpy), device_count())
        totals = _in_numpy(layout, self.rows, jobs) if in_numpy else self._on_devices(layout, jobs, sums)
        totals = totals.reshape(-1, sums)[self.source]
        if xp is np:
            totals[self.source < 0] = 0.0
        else:
            totals = jnp.where(self.source[..., None] < 0, 0.0, totals)
        return CellSums(totals[..., 0], totals[..., 1 : 1 + size], totals[..., 1 + size :])

    def _on_devices(self, layout: Layout, jobs: _Jobs, sums: int) -> Float[Any, "jobs block sums"]:
        count, block = self.member.shape
        each = int(np.clip(_CALL_ELEMENTS[_device_kind()] // (block * sums), 1, _MOST_JOBS))
        sweep = functools.partial(_compiled_sweep, layout, self.rows, self.device)
        if is_traced(jobs):
            # A batch of jobs can be no longer than needed here, since the caller is compiled anyway.
            each = min(each, count)
            padded = (jnp.pad(part, [(0, -count % each)] + [(0, 0)] * (part.ndim - 1)) for part in jobs)
            return jax.lax.map(sweep, _Jobs(*(_in_calls(part, each) for part in padded)))
        calls = zip(*(_in_calls(pad(part, count + -count % each), each) for part in jobs), strict=True)
        # All calls are sent before the first result is awaited.
        return np.concatenate([sweep(_Jobs(*call)) for call in calls])


def _in_calls(array: Any, each: int) -> Any:
    return array.reshape(len(array) // each, each, *array.shape[1:])


def _cheapest_block(
    sizes: Int[np.ndarray, " sizes"], holders: Int[np.ndarray, " cells"], tiles: Int[np.ndarray, " cells"]
) -> int:
    visits = tiles @ -(-holders[:, None] // sizes)
    return int(sizes[np.argmin(visits * (sizes + _MEMBERS_A_VISIT_COSTS))])


def _sums_per_member(local: int, with_hessian: bool) -> int:
    return 1 + local + with_hessian * local * (local + 1) // 2


def _in_numpy(layout: Layout, rows: np.ndarray, jobs: _Jobs) -> Float[np.ndarray, "jobs block sums"]:
    count, block, local = jobs.coefficients.shape
    visits = jobs.stop - jobs.start
    job = np.repeat(np.arange(count), visits)
    tile = np.arange(len(job)) + (jobs.stop - np.cumsum(visits))[job]
    totals = np.zeros((count, block, _sums_per_member(local, layout.with_hessian)))
    for first in range(0, len(job), layout.lanes):
        lanes = slice(first, first + layout.lanes)
        own = job[lanes]
        with np.errstate(all="ignore"):
            sums = _tile_sums(layout, rows[tile[lanes]], jobs.coefficients[own], jobs.extras[own])
            distinct, starts = np.unique(own, return_index=True)
            totals[distinct] += sums if len(distinct) == len(own) else np.add.reduceat(sums, starts)
    return totals


@functools.partial(jax.jit, static_argnums=0)
def _compiled_sweep(
    layout: Layout, rows: Float[Array, "tiles entries size"], device: Int[Array, " devices"], jobs: _Jobs
) -> Float[Array, "jobs block sums"]:
    return sum_over_shards(functools.partial(_own_share, layout), (rows, device), jobs)


def own_tiles(bound: Int[Array, "*shape"], device: Int[Array, " 1"], devices: int) -> Int[Array, "*shape"]:
    """How many of the tiles before `bound` were dealt to this device."""
    return jax.lax.div(bound + (devices - 1 - device[0]), jnp.asarray(devices, bound.dtype))


def _own_share(layout: Layout, dealt: tuple[Array, Array], jobs: _Jobs) -> Float[Array, "jobs block sums"]:
    """One device's visits, a step at a time."""
    rows, device = dealt
    count, block, local = jobs.coefficients.shape
    stop = own_tiles(jobs.stop, device, layout.devices)
    visits_so_far = jnp.cumsum(stop - own_tiles(jobs.start, device, layout.devices))
    lanes = min(layout.lanes, len(rows))

    def step(index: Int[Array, ""], totals: Array) -> Array:
        visit = index * lanes + jnp.arange(lanes)
        # Lanes after the last visit get a job that does not exist, and their sums are dropped.
        job = (visits_so_far[None] <= visit[:, None]).sum(1)
        shift, coefficients, extras = (
            part.at[job].get(mode="clip") for part in (stop - visits_so_far, jobs.coefficients, jobs.extras)
        )
        sums = _tile_sums(layout, rows.at[visit + shift].get(mode="clip"), coefficients, extras)
        return totals.at[job].add(sums, mode="drop", indices_are_sorted=True)

    totals = jnp.zeros((count, block, _sums_per_member(local, layout.with_hessian)))
    return jax.lax.fori_loop(0, (visits_so_far[-1] + lanes - 1) // lanes, step, totals)


def row_terms(
    layout: Layout,
    rows: Float[Any, "lanes entries size"],
    coefficients: Float[Any, "lanes block local"],
    member_extras: Float[Any, "lanes block extras"],
) -> tuple[Any, Any, Any]:
    """f, f′ and f″ for every member and row of each lane."""
    local = coefficients.shape[2]
    predictor = coefficients[:, :, :1]
    if isinstance(rows, np.ndarray) or local > 8:
        predictor = predictor + coefficients[:, :, 1:] @ rows[:, 1:local]
    else:
        # XLA fuses a short sum with the term, and never stores the predictors.
        predictor = jnp.broadcast_to(predictor, (*predictor.shape[:2], rows.shape[2]))
        for entry in range(1, local):
            predictor = predictor + coefficients[:, :, entry, None] * rows[:, None, entry]
    if layout.has_offset:
        predictor = predictor + rows[:, None, local]
    return layout.term(predictor, rows[:, local + layout.has_offset :], member_extras)


def _tile_sums(
    layout: Layout,
    rows: Float[Any, "lanes entries size"],
    coefficients: Float[Any, "lanes block local"],
    member_extras: Float[Any, "lanes block extras"],
) -> Float[Any, "lanes block sums"]:
    xp = np if isinstance(rows, np.ndarray) else jnp
    lanes, block, size = coefficients.shape
    value, first, second = row_terms(layout, rows, coefficients, member_extras)
    weight = rows[:, :1]
    local = xp.concatenate([xp.ones_like(weight), rows[:, 1:size]], axis=1)
    weighted = local * weight
    if not layout.with_hessian:
        firsts = first @ weighted.mT
        return xp.concatenate([firsts[..., :1] if value is first else value @ weight.mT, firsts], axis=2)
    if block < size / 2:
        # For a few members, the products of all pairs of columns cost more than they save.
        scaled = (second[:, :, None] * weighted[:, None]).reshape(lanes, block * size, -1)
        seconds = (scaled @ local.mT).reshape(lanes, block, size, size)[:, :, *np.triu_indices(size)]
    else:
        pairs = [weighted[:, entry, None] * local[:, entry:] for entry in range(size)]
        seconds = second @ xp.concatenate(pairs, axis=1).mT
    if value is first is second:
        return xp.concatenate([seconds[..., :1], seconds[..., :size], seconds], axis=2)
    return xp.concatenate([value @ weight.mT, first @ weighted.mT, seconds], axis=2)
