"""A panel prepared for a hierarchical model: standard units, tiles, and each window's defaults."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import block_diag

from jaxcredit._core._devices import replicate
from jaxcredit._core._windows import Windows
from jaxcredit.data._panels._panel import Panel
from jaxcredit.intensity._engine._design import Design, Units, first_guess, risk_slopes, window_units
from jaxcredit.intensity._engine._kernel import Predictor
from jaxcredit.intensity._engine._links import Link
from jaxcredit.intensity._engine._tiles import Band, Tiles, pack, pad, room_for
from jaxcredit.intensity._models.hierarchical._cells import Blocks, ShockCells, block_slices
from jaxcredit.intensity._models.hierarchical._mixture import (
    INDIVIDUAL,
    SHOCKS,
    hazard_block,
)
from jaxcredit.intensity._models.hierarchical._objective import ShockObjective, WindowRows


@dataclass(frozen=True, eq=False)
class ShockData:
    """A panel prepared for a hierarchical model over some windows.

    Attributes:
        guesses: by layer, rough standard coefficients for the log rate of default.
    """

    panel: Panel
    windows: Windows
    cells: ShockCells
    slices: dict[str, slice]
    designs: dict[str, Design]
    units: dict[str, Units]
    guesses: dict[str, Float[np.ndarray, "windows coefficients"]]
    tiles: dict[str, Tiles]
    overlapping: bool

    @classmethod
    def of(
        cls,
        blocks: Blocks,
        panel: Panel,
        windows: Windows,
        defaulted: Bool[np.ndarray, " rows"],
        *,
        penalised: bool,
        overlapping: bool = False,
    ) -> "ShockData":
        cells = ShockCells.of(blocks, panel)
        designs = {block: Design.build(terms, panel) for block, terms in blocks.items()}
        units = {
            block: window_units(design, windows, penalised=penalised) for block, design in designs.items()
        }
        tiled = cells.sorted(~defaulted | overlapping, windows.n_periods)
        guesses, tiles = {}, {}
        for layer in (INDIVIDUAL, *SHOCKS):
            if (block := hazard_block(layer)) in blocks:
                parts = designs[block], units[block], windows
                guesses[layer] = first_guess(*parts, panel, np.flatnonzero(defaulted))
                tiles[layer] = pack(designs[block], tiled, risk=risk_slopes(*parts, guesses[layer]))
        return cls(panel, windows, cells, block_slices(blocks), designs, units, guesses, tiles, overlapping)

    def take(self, windows: Int[np.ndarray, " chosen"]) -> "ShockData":
        """The same tiles, for a selection or repetition of the windows."""
        units, guesses = jax.tree.map(lambda leaf: leaf[windows], (self.units, self.guesses))
        return dataclasses.replace(
            self, windows=self.windows.take(windows), units=dict(units), guesses=guesses
        )

    @property
    def free(self) -> Bool[np.ndarray, "windows params"]:
        return np.hstack([self.units[block].free for block in self.slices])

    @property
    def to_original(self) -> Float[np.ndarray, "windows params params"]:
        maps = [self.units[block].to_original for block in self.slices]
        return np.stack([block_diag(*window) for window in zip(*maps, strict=True)])

    def window_rows(self, defaults: Sequence[Int[np.ndarray, " defaults"]], room: int) -> WindowRows:
        """From each window's defaulted rows, of which there are at most `room`."""
        groups, span = len(self.cells.groups), Band.of(self.windows)
        ordered = [rows[np.argsort(self.cells.cell[rows], kind="stable")] for rows in defaults]
        rows = np.stack([pad(rows, room_for(room), -1) for rows in ordered])
        cell = np.where(
            rows < 0,
            span.periods.shape[1] * groups,
            self.cells.cell[rows] - groups * self.windows.start[:, None],
        )
        covariates = {}
        for block, design in self.designs.items():
            layer, _, role = block.partition(".")
            chosen = rows
            if role == "arrival":
                chosen = np.where(span.inside[..., None], self.cells.leaders[layer][span.periods], -1)
            flat = chosen.reshape(len(chosen), -1)
            standard = self.units[block].standardise(
                design.at(flat.ravel()).reshape(*flat.shape, len(design.columns))
            )
            covariates[block] = np.where(flat[..., None] < 0, 0.0, standard).reshape(*chosen.shape, -1)
        return WindowRows(covariates, cell)

    def objective(self, rows: WindowRows, members: int, link: Link, ridge: float) -> ShockObjective:
        """With so many members for each window."""
        repeated = self.take(np.repeat(np.arange(len(self.windows)), members))
        # Members end at different steps, and only a whole block can be skipped.
        band = Band.of(repeated.windows, most=3 if len(self.windows) == 1 else 16)
        predictors = {
            layer: Predictor.of(self.designs[hazard_block(layer)], repeated.units[hazard_block(layer)], band)
            for layer in self.tiles
        }
        penalty = np.full(self.free.shape[1], ridge)
        penalty[[part.start for part in self.slices.values()]] = 0.0
        blocks = tuple((block, part.start, part.stop) for block, part in self.slices.items())
        years = np.float64(self.panel.period_length)
        return replicate(
            ShockObjective(self.tiles, band, predictors, rows, penalty, years, link, blocks, self.overlapping)
        )
