"""Rows packed into tiles of one size, and the order in which the row kernel visits them.

A cell is a period, or a group within a period. Each tile lies within one cell, so one visit can serve
every window that holds the cell. Array sizes are rounded up so that similar problems share a compilation.
"""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcredit._core._devices import deal, device_count, platform
from jaxcredit._core._windows import Windows
from jaxcredit.intensity._engine._design import Design

_MOST_ROWS = 256
_MOST_MEMBERS = 32
# Rows times members in one step of the kernel: what a CPU keeps in cache, or what fills a GPU.
_STEP_ELEMENTS = {"cpu": 2**17, "gpu": 2**23}
_SAMPLE_ONE_IN = 16


def round_up(size: int) -> int:
    """The next size among four in each doubling."""
    unit = 2 ** max(int(size - 1).bit_length() - 3, 0)
    return max(-(-int(size) // unit) * unit, 1)


def room_for(count: int) -> int:
    """As `round_up`, but a small count goes to a power of two: its padding costs far less than compiling."""
    return round_up(count) if count > 256 else 2 ** max(int(count - 1).bit_length(), 4)


def pad(array: np.ndarray, length: int, fill: float = 0) -> np.ndarray:
    """Lengthen the first axis."""
    return np.concatenate([array, np.full((length - len(array), *array.shape[1:]), fill, array.dtype)])


class Band(eqx.Module):
    """How members lie over periods. The members that hold a period are consecutive, from `first`."""

    first: Int[Array | np.ndarray, " periods"]
    periods: Int[Array | np.ndarray, "members span"]
    inside: Bool[Array | np.ndarray, "members span"]
    block: int = eqx.field(static=True)
    width: int = eqx.field(static=True)

    @classmethod
    def of(cls, members: Windows, most: int = _MOST_MEMBERS) -> "Band":
        width = max(int(members.covers.sum(0).max()), 1)
        blocks = -(-width // most)
        block = round_up(-(-width // blocks))
        first = np.searchsorted(members.stop, np.arange(round_up(members.n_periods)), side="right")
        periods = members.start[:, None] + np.arange(round_up((members.stop - members.start).max()))
        inside = periods < members.stop[:, None]
        return cls(first, np.where(inside, periods, members.start[:, None]), inside, block, block * blocks)


class Tiles(eqx.Module):
    """Rows by tile. A weight of 0 marks padding, whose other entries may hold anything.

    Attributes:
        rows: each row's weight, then each `varying` column less its period's mean, then any extras
            that the row's term needs.
        sampled: marks the tiles of a weighted sample of the rows, which stands in for them in early steps.
        complete: marks the tiles that hold every row once.
    """

    rows: Float[Array, "tiles entries rows"]
    cell: Int[Array, " tiles"]
    complete: Bool[Array, " tiles"]
    sampled: Bool[Array, " tiles"]
    varying: int = eqx.field(static=True)
    groups: int = eqx.field(static=True)
    step_elements: int = eqx.field(static=True)


class Cells(NamedTuple):
    """Some of a panel's rows, ordered by cell: those of cell c are `rows[bounds[c] : bounds[c + 1]]`."""

    rows: Int[np.ndarray, " chosen"]
    bounds: Int[np.ndarray, " cells+1"]
    groups: int = 1

    @classmethod
    def by_period(
        cls, rows: Int[np.ndarray, " chosen"], period_bounds: Int[np.ndarray, " periods+1"]
    ) -> "Cells":
        return cls(rows, np.searchsorted(rows, period_bounds))


def _tile_size(counts: Int[np.ndarray, " cells"]) -> int:
    """Balance padding against the fixed cost of a tile, which is about that of 16 rows."""
    sizes = 2 ** np.arange(3, _MOST_ROWS.bit_length())
    return int(sizes[np.argmin((-(-counts[:, None] // sizes) * (sizes + 16)).sum(0))])


def _zeros(*shape: int) -> np.ndarray:
    """Zeros on a 64-byte boundary, which JAX can use on the CPU without a copy."""
    size = int(np.prod(shape))
    memory = np.zeros(size + 8)
    skip = -memory.ctypes.data % 64 // 8
    return memory[skip : skip + size].reshape(shape)


def pack(
    design: Design,
    cells: Cells,
    extras: Float[np.ndarray, "extras chosen"] | None = None,
    risk: Float[np.ndarray, "periods varying"] | None = None,
    *,
    light: bool = False,
) -> Tiles:
    """Tile the rows. Given rough slopes as `risk`, each cell of several tiles also gets a sample.

    A `light` term is its own derivative, so it fills fewer arrays and a step can be twice as large.
    """
    counts = np.diff(cells.bounds)
    size, varying = _tile_size(counts), len(design.varying)
    extras = np.zeros((0, len(cells.rows))) if extras is None else extras
    whole = -(-counts // size)
    sample = np.where((whole > 1) & (risk is not None), np.maximum(whole // _SAMPLE_ONE_IN, 1), 0)
    runs = np.concatenate([whole, sample])
    firsts, total = np.cumsum(runs) - runs, room_for(-(-runs.sum() // device_count())) * device_count()
    packed = _zeros(total, 1 + varying + len(extras), size)

    def store(first: int, block: Float[np.ndarray, "entries rows"]) -> None:
        tiles = block.reshape(len(block), -1, size).swapaxes(0, 1)
        packed[first : first + len(tiles)] = tiles

    for cell in np.flatnonzero(counts):
        chosen, period = slice(*cells.bounds[cell : cell + 2]), cell // cells.groups
        block = np.zeros((packed.shape[1], whole[cell] * size))
        rows = block[:, : counts[cell]]
        rows[0], rows[1 + varying :] = 1.0, extras[:, chosen]
        for place, index in enumerate(design.varying, 1):
            np.subtract(
                design.columns[index][cells.rows[chosen]], design.means[period, index], out=rows[place]
            )
        store(firsts[cell], block)
        if risk is not None and sample[cell]:
            store(
                firsts[len(counts) + cell],
                _sample(rows, risk[period] @ rows[1 : 1 + varying], sample[cell] * size),
            )
    cell = np.repeat(np.tile(np.arange(len(counts)), 2), runs)
    complete = np.arange(len(cell)) < whole.sum()
    sampled = ~complete | (sample[cell] == 0)
    rows, cell, complete, sampled = deal(
        (packed, *(pad(array, total) for array in (cell, complete, sampled)))
    )
    return Tiles(
        rows,
        cell,
        complete,
        sampled,
        varying,
        cells.groups,
        _STEP_ELEMENTS["cpu" if platform() == "cpu" else "gpu"] * (2 if light else 1),
    )


def _sample(
    rows: Float[np.ndarray, "entries rows"], log_risk: Float[np.ndarray, " rows"], size: int
) -> Float[np.ndarray, "entries size"]:
    """A systematic sample, weighted to stand for all rows. It favours the risky ones, which dominate the sums."""
    chance = np.exp(log_risk - log_risk.max())
    chance += chance.mean() / 4
    running = chance.cumsum()
    spacing = running[-1] / size
    drawn = np.searchsorted(running, (np.arange(size) + 0.5) * spacing)
    sample = rows[:, drawn]
    sample[0] = spacing / chance[drawn]
    return sample
