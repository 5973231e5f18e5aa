"""Rows packed into tiles of one size, for the row kernel.

A cell is a period, or a group within a period. Each tile lies within one cell, so one visit can serve
every window that holds the cell. Array sizes are rounded up so that similar problems share a compilation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxcredit._core._batches import spare_zeros
from jaxcredit._core._devices import deal, device_count
from jaxcredit._core._windows import Windows
from jaxcredit.intensity._engine._design import Design

# Gives the weights of a run of rows, which saves holding those of a whole panel.
WeightOfRows = Callable[[slice], Float[np.ndarray, " run"]]

_TILE_SIZES = 2 ** np.arange(2, 10)
_TILE_COST = 16  # the fixed cost of visiting a tile, in survivors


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


class Cells(NamedTuple):
    """Some of a panel's rows, ordered by cell: those of cell c are `rows[bounds[c] : bounds[c + 1]]`.

    `rows` is None for all of the panel's rows in their own order, which saves looking each one up.
    """

    rows: Int[np.ndarray, " chosen"] | None
    bounds: Int[np.ndarray, " cells+1"]
    groups: int = 1

    @classmethod
    def by_period(
        cls, rows: Int[np.ndarray, " chosen"], period_bounds: Int[np.ndarray, " periods+1"]
    ) -> "Cells":
        return cls(rows, np.searchsorted(rows, period_bounds))


@dataclass(frozen=True, eq=False)
class Tiles:
    """Rows by tile. Padding is all zeros, and so is any row whose weight is 0.

    Attributes:
        rows: each row's weight, then each `varying` column less its period's mean, then its offset if
            it `has_offset`, then any extras that the row's term needs.
        bounds: the tiles of cell c are `rows[bounds[c] : bounds[c + 1]]`.
        counts: how many rows each cell has, without the padding.
        row_cost: how many times a survivor's work each row's term takes.
    """

    rows: Float[np.ndarray, "tiles entries size"]
    bounds: Int[np.ndarray, " cells+1"]
    counts: Int[np.ndarray, " cells"]
    varying: int
    groups: int
    has_offset: bool
    row_cost: int

    @classmethod
    def empty(
        cls,
        counts: Int[np.ndarray, " cells"],
        entries: int,
        varying: int,
        groups: int,
        has_offset: bool,
        row_cost: int = 1,
    ) -> "Tiles":
        """Room for so many rows in each cell, in the size of tile that wastes the least."""
        tiles_by_size = -(-counts[:, None] // _TILE_SIZES)
        best = np.argmin(tiles_by_size.sum(0) * (_TILE_SIZES * row_cost + _TILE_COST))
        bounds = np.append(0, np.cumsum(tiles_by_size[:, best]))
        total = room_for(-(-bounds[-1] // device_count())) * device_count()
        return cls(
            spare_zeros((total, entries, int(_TILE_SIZES[best])), np.dtype(float)),
            bounds,
            counts,
            varying,
            groups,
            has_offset,
            row_cost,
        )

    @property
    def size(self) -> int:
        return self.rows.shape[2]

    @cached_property
    def on_devices(self) -> Float[Array, "tiles entries size"]:
        """The rows, dealt out to the devices the first time that they are needed there."""
        return deal(self.rows)

    def of_cell(self, cell: int) -> Float[np.ndarray, "tiles entries size"]:
        return self.rows[self.bounds[cell] : self.bounds[cell + 1]]

    def blank(self, cell: int) -> Float[np.ndarray, "entries rows"]:
        """Zeros for a cell's rows and its padding, to fill in and `store`."""
        return np.zeros((self.rows.shape[1], len(self.of_cell(cell)) * self.size))

    def store(self, cell: int, block: Float[np.ndarray, "entries rows"]) -> None:
        self.of_cell(cell)[:] = block.reshape(len(block), -1, self.size).swapaxes(0, 1)


def pack(
    design: Design,
    cells: Cells,
    windows: Windows,
    weight: Float[np.ndarray, " chosen"] | WeightOfRows,
    extras: Float[np.ndarray, "extras chosen"] | None = None,
    row_cost: int = 1,
) -> Tiles:
    """Tile the rows of the periods that the windows hold."""
    weight_of = weight if callable(weight) else weight.__getitem__
    varying = len(design.varying)
    extras = np.zeros((0, cells.bounds[-1])) if extras is None else extras
    has_offset = design.offset is not None
    first_extra = 1 + varying + has_offset
    counts = np.diff(cells.bounds) * np.repeat(windows.covers.any(0), cells.groups)
    tiles = Tiles.empty(counts, first_extra + len(extras), varying, cells.groups, has_offset, row_cost)
    for cell in np.flatnonzero(counts).tolist():
        chosen = slice(cells.bounds[cell], cells.bounds[cell + 1])
        rows = chosen if cells.rows is None else cells.rows[chosen]
        means = design.means[cell // cells.groups]
        block = tiles.blank(cell)
        filled = block[:, : counts[cell]]
        filled[0] = weight_of(chosen)
        for entry, column in enumerate(design.varying.tolist(), 1):
            np.subtract(design.columns[column][rows], means[column], out=filled[entry])
        if design.offset is not None:
            filled[1 + varying] = design.offset[rows]
        filled[first_extra:] = extras[:, chosen]
        # A row that does not count could still overflow, and 0 times infinity is not 0.
        filled[:, np.flatnonzero(filled[0] == 0)] = 0.0
        tiles.store(cell, block)
    return tiles
