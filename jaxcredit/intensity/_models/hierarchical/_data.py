"""A panel prepared for a hierarchical model: standard units, tiles, and each window's defaults."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import block_diag

from jaxcredit._core._devices import device_count, replicate
from jaxcredit._core._windows import Windows
from jaxcredit.data._panels._panel import Panel
from jaxcredit.intensity._engine._design import Design, Units, first_guess, row_weights, window_units
from jaxcredit.intensity._engine._kernel import Sweep
from jaxcredit.intensity._engine._links import Link
from jaxcredit.intensity._engine._members import Band, Predictor
from jaxcredit.intensity._engine._sampling import RowSample, period_anchors
from jaxcredit.intensity._engine._steps import lanes_for, runs_in_numpy
from jaxcredit.intensity._engine._tiles import Cells, Tiles, pack, pad, room_for
from jaxcredit.intensity._models.hierarchical._cells import Blocks, ShockCells, block_slices
from jaxcredit.intensity._models.hierarchical._derivatives import Mixing, WindowRows
from jaxcredit.intensity._models.hierarchical._mixture import INDIVIDUAL, SHOCKS, hazard_block
from jaxcredit.intensity._models.hierarchical._objective import ShockObjective, layer_link

# A default or a cell costs the mixture about as much as so many rows cost the kernel.
_ROWS_A_DEFAULT_COSTS = 16
# A call of the mixture has room for no more starts than this in each window, however large the device.
_MEMBERS_A_WINDOW = 8
_LATE_STEPS = 8


@dataclass(frozen=True, eq=False)
class ShockData:
    """A panel prepared for a hierarchical model over some windows.

    Attributes:
        guesses: by layer, rough standard coefficients for the log rate of default.
        samples: by layer, the tiled survivors and a sample of them.
        overlapping: whether the tiles hold the defaults too, because they serve many sets of defaults.
    """

    panel: Panel
    windows: Windows
    cells: ShockCells
    slices: dict[str, slice]
    designs: dict[str, Design]
    units: dict[str, Units]
    guesses: dict[str, Float[np.ndarray, "windows coefficients"]]
    samples: dict[str, RowSample]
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
        offset: str | None = None,
    ) -> "ShockData":
        """`offset` names the column that is added to the individual layer's predictor."""
        cells = ShockCells.of(blocks, panel)
        designs = {
            block: Design.build(terms, panel, offset if block == INDIVIDUAL else None)
            for block, terms in blocks.items()
        }
        units = {
            block: window_units(design, windows, penalised=penalised) for block, design in designs.items()
        }
        weight = np.ones(len(panel)) if overlapping else 1.0 - defaulted
        if panel.view.weight is not None:
            weight *= panel.view.weight
        tiled = Cells(None, panel.view.bounds)
        if len(cells.groups) > 1:
            tiled = cells.sorted(weight > 0, windows.n_periods)
            weight = weight[tiled.rows]
        band = Band.of(windows)
        guesses, samples = {}, {}
        for layer in (INDIVIDUAL, *SHOCKS):
            if (block := hazard_block(layer)) in blocks:
                design = designs[block]
                guesses[layer] = first_guess(design, units[block], windows, panel, np.flatnonzero(defaulted))
                local = Predictor.of(design, units[block], band).local(guesses[layer])
                # An intensity is by the year, and an impact by the shock.
                tiles = pack(
                    design, tiled, windows, weight * (panel.period_length if layer == INDIVIDUAL else 1)
                )
                samples[layer] = RowSample.draw(tiles, period_anchors(band, local, windows.n_periods).slopes)
        return cls(panel, windows, cells, block_slices(blocks), designs, units, guesses, samples, overlapping)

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
        groups, band = len(self.cells.groups), Band.of(self.windows)
        ordered = [rows[np.argsort(self.cells.cell[rows], kind="stable")] for rows in defaults]
        rows = np.stack([pad(rows, room_for(room), -1) for rows in ordered])
        cell = np.where(
            rows < 0, band.span * groups - 1, self.cells.cell[rows] - groups * band.start[:, None]
        )
        weight = np.where(rows < 0, 0.0, row_weights(self.panel, rows))
        rows = np.where(weight > 0, rows, -1)
        offset = self.designs[INDIVIDUAL].offset if INDIVIDUAL in self.designs else None
        offset = np.zeros(rows.shape) if offset is None else np.where(rows < 0, 0.0, offset[rows])
        covariates = {}
        for block, design in self.designs.items():
            layer, _, role = block.partition(".")
            chosen = rows
            if role == "arrival":
                chosen = np.where(band.inside[..., None], self.cells.leaders[layer][band.periods], -1)
            flat = chosen.reshape(len(chosen), -1)
            standard = self.units[block].standardise(
                design.at(flat.ravel()).reshape(*flat.shape, len(design.columns))
            )
            covariates[block] = np.where(flat[..., None] < 0, 0.0, standard).reshape(*chosen.shape, -1)
        return WindowRows(covariates, cell, weight, offset)


@dataclass(frozen=True, eq=False)
class ShockLikelihood:
    """The data with one set of defaults for each window, from which to make objectives."""

    data: ShockData
    rows: WindowRows
    link: Link
    ridge: float

    @cached_property
    def band(self) -> Band:
        return Band.of(self.data.windows)

    @cached_property
    def predictors(self) -> dict[str, Predictor]:
        blocks = {layer: hazard_block(layer) for layer in self.data.samples}
        return {
            layer: Predictor.of(self.data.designs[block], self.data.units[block], self.band)
            for layer, block in blocks.items()
        }

    @cached_property
    def penalty(self) -> Float[np.ndarray, " params"]:
        penalty = np.full(self.data.free.shape[1], self.ridge)
        penalty[[part.start for part in self.data.slices.values()]] = 0.0
        return penalty

    @cached_property
    def _rows_on_devices(self) -> WindowRows:
        return replicate(self.rows)

    @cached_property
    def _calls(self) -> int:
        """A search so large that even its sample is compiled ends in many steps for a few members."""
        holders = self.band.holders(self.data.windows.n_periods)[1]
        work = max(int(np.repeat(holders, own.groups) @ own.counts) for own in self.sampled_rows.values())
        return 1 if runs_in_numpy(work) else _LATE_STEPS

    @cached_property
    def all_rows(self) -> dict[str, Tiles]:
        return {layer: sample.whole for layer, sample in self.data.samples.items()}

    @cached_property
    def sampled_rows(self) -> dict[str, Tiles]:
        """The very `all_rows`, if no cell is large enough to be sampled."""
        if not any(sample.draws.any() for sample in self.data.samples.values()):
            return self.all_rows
        return {layer: sample.tiles for layer, sample in self.data.samples.items()}

    def balanced_rows(
        self, params: Float[np.ndarray, "windows params"], trusted: Bool[np.ndarray, " windows"]
    ) -> dict[str, Tiles]:
        """The sample, balanced at the parameters of the `trusted` windows."""
        balanced = {}
        for layer, sample in self.data.samples.items():
            local = self.predictors[layer].local(params[:, self.data.slices[hazard_block(layer)]])
            balanced[layer] = sample.balanced(layer_link(self.link, layer), self.band, local, trusted)
        return balanced

    def objective(
        self,
        tiles: dict[str, Tiles],
        window: Int[np.ndarray, " members"],
        free: Bool[np.ndarray, "members params"],
        *,
        traced: bool = False,
    ) -> ShockObjective:
        """The objective of members in these windows, which never fall, with these tiles for the survivors."""
        band = self.band.take(window)
        terms = self.rows.cell.shape[1] + band.span * len(self.data.cells.groups)
        in_numpy = not traced and runs_in_numpy(len(window) * terms * _ROWS_A_DEFAULT_COSTS)
        blocks = tuple((block, part.start, part.stop) for block, part in self.data.slices.items())
        states = 2 ** len(self.data.cells.leaders)
        lanes = lanes_for(terms * states * free.shape[1], in_numpy=False)
        # A sample may lack the defaults' rows, and then has nothing to take back.
        taken_back: Any = np.float64(self.data.overlapping and tiles is self.all_rows)
        return ShockObjective(
            sweeps={
                layer: Sweep.of(own, band, traced=traced, calls=self._calls) for layer, own in tiles.items()
            },
            predictors={layer: own.take(window) for layer, own in self.predictors.items()},
            rows=self.rows if in_numpy else self._rows_on_devices,
            window=window,
            free=free,
            ridge=self.penalty,
            period_length=np.float64(self.data.panel.period_length),
            taken_back=taken_back,
            mixing=Mixing(self.link, blocks),
            each_call=min(lanes * device_count(), room_for(_MEMBERS_A_WINDOW * len(self.band.start))),
        )
