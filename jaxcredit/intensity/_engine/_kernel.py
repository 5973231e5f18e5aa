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

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcredit._core._devices import sum_over_shards
from jaxcredit._core._precision import is_traced
from jaxcredit.intensity._engine._calls import send
from jaxcredit.intensity._engine._members import Band, CellSums, LocalCoefficients
from jaxcredit.intensity._engine._steps import Visits, block_size, jobs_per_call, lanes_for, runs_in_numpy
from jaxcredit.intensity._engine._tile_sums import RowTerm, TileSums
from jaxcredit.intensity._engine._tiles import Tiles, pad, round_up


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Sweep:
    """The plan for taking a band of members over some tiles. Making one is cheap.

    Attributes:
        visits: those of each call, with its jobs counted from 0.
        member: for each job, the members of its block. A block that is not full repeats its last.
        place: how far into each of those members' windows the job's period lies.
        source: where each member's cells lie among the jobs' results, or −1 beyond its window.
        each_call: how many jobs a call takes, or None if the sweep runs in NumPy.
        squares_weights: whether a row counts with the square of its weight.
    """

    rows: Float[Any, "tiles entries size"]
    visits: list[Visits]
    member: Int[Any, "jobs block"]
    place: Int[Any, "jobs block"]
    source: Int[Any, "members span groups"]
    has_offset: bool = field(metadata={"static": True})
    each_call: int | None = field(metadata={"static": True})
    squares_weights: bool = field(default=False, metadata={"static": True})

    @classmethod
    def of(
        cls, tiles: Tiles, band: Band, *, like: Band | None = None, traced: bool = False, calls: int = 1
    ) -> "Sweep":
        """A sweep to call from the host, or if it is `traced`, to pass into a jitted function.

        The size of block, and whether to compile, change a result's last bits. They are chosen for the band
        given as `like`, if any, so that they need not depend on which of its members are still running.
        The more `calls` of this kind are to come, the sooner compiling pays.
        """
        groups = tiles.groups
        first, holders = (np.repeat(part, groups) for part in band.holders(len(tiles.counts) // groups))
        planned = holders if like is None else np.repeat(like.holders(len(holders) // groups)[1], groups)
        in_numpy = not traced and runs_in_numpy(int(planned @ tiles.counts) * tiles.row_cost * calls)
        block = block_size(planned, np.diff(tiles.bounds), in_numpy)
        blocks = -(-holders // block)
        first_job = np.cumsum(blocks) - blocks
        cell = np.repeat(np.arange(len(blocks)), blocks)
        slot = (np.arange(len(cell)) - first_job[cell])[:, None] * block + np.arange(block)
        member = first[cell, None] + np.minimum(slot, holders[cell, None] - 1)
        own_cells = band.periods[:, :, None] * groups + np.arange(groups)
        source = first_job[own_cells] * block + np.arange(len(band.start))[:, None, None] - first[own_cells]

        start, stop = tiles.bounds[cell], tiles.bounds[cell + 1]
        if in_numpy:
            each_call, visits = None, [Visits.of(start, stop)]
        else:
            each_call = len(cell) if traced else jobs_per_call(block, 1 + tiles.varying)
            room = each_call * round_up(np.diff(tiles.bounds).max())
            by_call = (slice(job, job + each_call) for job in range(0, len(cell), each_call))
            visits = [Visits.of(start[jobs], stop[jobs]).dealt(room) for jobs in by_call]
        return cls(
            rows=tiles.rows if in_numpy else tiles.on_devices,
            visits=visits,
            member=member,
            place=cell[:, None] // groups - band.start[member],
            source=np.where(band.inside[:, :, None], source, -1),
            has_offset=tiles.has_offset,
            each_call=each_call,
        )

    def only(self, running: Bool[Array, " members"] | None) -> "Sweep":
        """Skip the blocks in which no member is running, for a compiled search. None skips nothing."""
        if running is None:
            return self
        return replace(self, visits=[self.visits[0].only(running[self.member].any(1))])

    def __call__(
        self,
        term: RowTerm,
        coefficients: LocalCoefficients,
        member_extras: Float[Any, "members extras"] | None = None,
        *,
        with_hessian: bool = True,
        rough: bool = False,
    ) -> CellSums:
        """Sum `term` over every cell, for the members that hold it.

        A `rough` sweep works on each tile in float32. It is for steering a search, never for a result.
        """
        return self.start(term, coefficients, member_extras, with_hessian=with_hessian, rough=rough)()

    def start(
        self,
        term: RowTerm,
        coefficients: LocalCoefficients,
        member_extras: Float[Any, "members extras"] | None = None,
        *,
        with_hessian: bool = True,
        rough: bool = False,
    ) -> Callable[[], CellSums]:
        """As a call, but the host can do other work before it asks for the result."""
        xp: Any = jnp if is_traced(coefficients) else np
        levels, slopes = coefficients
        extras = slopes[:, :0] if member_extras is None else member_extras
        local = xp.concatenate([levels[self.member, self.place][..., None], slopes[self.member]], axis=2)
        jobs = local, extras[self.member]
        sums = TileSums(term, local.shape[2], self.has_offset, with_hessian, rough, self.squares_weights)
        lanes = lanes_for(sums.elements(local.shape[1], self.rows.shape[2]), self.each_call is None)
        lanes = min(lanes, len(self.rows))
        if self.each_call is None:
            parts = [_in_numpy(sums, lanes, self.rows, self.visits[0], *jobs)]
        elif xp is jnp:
            parts = [_sweep(sums, lanes, (self.rows, self.visits[0]), jobs)]
        else:
            parts = self._send(sums, lanes, jobs, self.each_call)

        def result() -> CellSums:
            # The place −1 finds a last job of zeros.
            nothing = xp.zeros((1, local.shape[1], sums.width))
            return sums.split(xp.concatenate([*parts, nothing]).reshape(-1, sums.width)[self.source])

        return result

    def _send(
        self, sums: TileSums, lanes: int, jobs: tuple[np.ndarray, ...], each_call: int
    ) -> Iterable[Any]:
        count = len(self.visits)
        by_call = (pad(part, count * each_call).reshape(count, each_call, *part.shape[1:]) for part in jobs)
        calls = [
            ((self.rows, visits), tuple(own)) for visits, *own in zip(self.visits, *by_call, strict=True)
        ]
        return send(_sweep, (sums, lanes), calls)


@np.errstate(all="ignore")
def _in_numpy(
    sums: TileSums,
    lanes: int,
    rows: Float[np.ndarray, "tiles entries size"],
    visits: Visits,
    coefficients: Float[np.ndarray, "jobs block local"],
    extras: Float[np.ndarray, "jobs block extras"],
) -> Float[np.ndarray, "jobs block sums"]:
    totals = np.zeros((*coefficients.shape[:2], sums.width))
    for first in range(0, visits.count, lanes):
        job = visits.job[first : first + lanes]
        found = sums(rows[visits.tile[first : first + lanes]], coefficients[job], extras[job])
        if (job[1:] - job[:-1] == 1).all():
            totals[job[0] : job[-1] + 1] += found
        else:
            for own, part in zip(job.tolist(), found, strict=True):
                totals[own] += part
    return totals


def _sweep(
    sums: TileSums, lanes: int, dealt: tuple[Array, Visits], jobs: tuple[Array, Array]
) -> Float[Array, "jobs block sums"]:
    """From the rows and visits that are dealt out to the devices, and each job's coefficients and extras."""

    def own_share(dealt: tuple[Array, Visits], jobs: tuple[Array, Array]) -> Array:
        rows, visits = dealt

        def add(totals: Array, tile: Array, job: Array) -> Array:
            found = sums(rows.at[tile].get(mode="clip"), *(part.at[job].get(mode="clip") for part in jobs))
            return totals.at[job].add(found.astype(totals.dtype), mode="drop", indices_are_sorted=True)

        return visits.fold(add, jnp.zeros((*jobs[0].shape[:2], sums.width)), lanes)

    # A GPU would otherwise round the factors of a rough sweep's products to ten bits.
    with jax.default_matmul_precision("highest"):
        return sum_over_shards(own_share, dealt, jobs)
