"""The hierarchical likelihood on the tiled row kernel.

Survivors enter through one kernel sum for each layer. The few defaults and the mixture over shocks are
left to autodiff, which sees each sum as its tangent plane; the sums' own curvature is added afterwards.
"""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree
from scipy.linalg import block_diag

from jaxcredit.data._panel import Panel
from jaxcredit.intensity._design import Design, Units, first_guess, risk_slopes, window_units
from jaxcredit.intensity._kernel import CellSums, Predictor, cell_sums
from jaxcredit.intensity._links import Link, intensity_derivatives
from jaxcredit.intensity._mixture import (
    INDIVIDUAL,
    SHOCKS,
    Mixture,
    by_state,
    hazard_block,
    hazards,
    log_arrival,
    log_default,
)
from jaxcredit.intensity._shock_cells import Blocks, ShockCells, block_slices
from jaxcredit.intensity._tiles import Band, Tiles, pack, pad, round_up
from jaxcredit.intensity._windows import Windows
from jaxcredit.optim._solve import Quadratic, hold_fixed


class WindowRows(NamedTuple):
    """What autodiff sees of a window, in standard units.

    Attributes:
        covariates: by block: for hazards, of the defaults; for arrivals, by period and group.
        cell: each default's cell, counted from the window's start. Padding lies beyond the last cell.
    """

    covariates: dict[str, Float[ArrayLike, "*windows rows coefficients"]]
    cell: Int[ArrayLike, "*windows defaults"]


class ShockObjective(eqx.Module):
    """Each member's negative penalised log-likelihood. A window's members are consecutive.

    Attributes:
        overlapping: whether the tiles hold the defaults too, because they serve many sets of defaults.
    """

    tiles: dict[str, Tiles]
    band: Band
    predictors: dict[str, Predictor]
    rows: WindowRows
    penalty: Float[ArrayLike, " params"]
    period_length: Float[ArrayLike, ""]
    link: Link = eqx.field(static=True)
    blocks: tuple[tuple[str, int, int], ...] = eqx.field(static=True)
    overlapping: bool = eqx.field(static=True)

    def __call__(
        self,
        params: Float[Array, "members params"],
        running: Bool[Array, " members"],
        free: Bool[Array, "members params"],
        sampled: Bool[Array, ""] | bool = False,
    ) -> Quadratic:
        sums = self._sums(params, running, sampled)

        def member(
            at: Array, rows: WindowRows, values: dict, slopes: dict
        ) -> tuple[Array, Array, Array, dict]:
            def loss(step: Array, values: dict) -> Array:
                return -self._by_period(at, step, rows, values, slopes, sampled).sum()

            def gradient(step: Array) -> tuple[Array, tuple]:
                value, (first, weights) = jax.value_and_grad(loss, argnums=(0, 1))(step, values)
                return first, (value, first, weights)

            hessian, (value, first, weights) = jax.jacfwd(gradient, has_aux=True)(jnp.zeros_like(at))
            return value, first, hessian, weights

        value, gradient, hessian, weights = self._each_member(member, params, sums)
        for layer, layer_sums in sums.items():
            part = self._slices[hazard_block(layer)]
            hessian = hessian.at[:, part, part].add(
                layer_sums.derivatives(self.predictors[layer], weights[layer])[1]
            )
        return hold_fixed(Quadratic(value, gradient, hessian).penalised(params, self.penalty), free)

    def period_scores(self, params: Float[Array, "members params"]) -> Float[Array, "members span params"]:
        def member(at: Array, *data: PyTree) -> Array:
            return jax.jacfwd(lambda step: self._by_period(at, step, *data, sampled=False))(
                jnp.zeros_like(at)
            )

        return self._each_member(member, params, self._sums(params, jnp.ones(len(params), bool), False))

    @property
    def _slices(self) -> dict[str, slice]:
        return {block: slice(start, stop) for block, start, stop in self.blocks}

    def _sums(self, params: Array, running: Array, sampled: Bool[Array, ""] | bool) -> dict[str, CellSums]:
        def of(layer: str) -> CellSums:
            link: Link = self.link if layer == INDIVIDUAL else "softplus"
            own = (
                self.tiles[layer],
                self.band,
                self.predictors[layer],
                params[:, self._slices[hazard_block(layer)]],
            )
            sums = cell_sums(lambda at, *_: intensity_derivatives(link, at), *own, running, sampled)
            return CellSums(*(part * self.period_length for part in sums)) if layer == INDIVIDUAL else sums

        return {layer: of(layer) for layer in self.tiles}

    def _each_member(self, member: Callable[..., PyTree], params: Array, sums: dict[str, CellSums]) -> PyTree:
        """Map over members, with the members of a window sharing its rows."""
        values = {layer: part.value for layer, part in sums.items()}
        slopes = {layer: part.cell_gradients(self.predictors[layer]) for layer, part in sums.items()}
        windows = jnp.shape(self.rows.cell)[0]
        at, values, slopes = jax.tree.map(
            lambda leaf: leaf.reshape(windows, -1, *leaf.shape[1:]), (params, values, slopes)
        )
        # One window at a time keeps the CPU's work in cache.
        results = jax.lax.map(
            lambda window: jax.vmap(member, (0, None, 0, 0))(*window),
            (at, self.rows, values, slopes),
            batch_size=None if jax.default_backend() == "cpu" else windows,
        )
        return jax.tree.map(lambda leaf: leaf.reshape(len(params), *leaf.shape[2:]), results)

    def _by_period(
        self, at: Array, step: Array, rows: WindowRows, values: dict, slopes: dict, sampled: ArrayLike
    ) -> Float[Array, " span"]:
        """One member's log-likelihood in each period, a `step` away from where the sums were taken."""
        slices = self._slices
        predictors = {
            block: jnp.dot(rows.covariates[block], (at + step)[part]) for block, part in slices.items()
        }
        survival = by_state(
            {layer: values[layer] + slopes[layer] @ step[slices[hazard_block(layer)]] for layer in values}
        )
        hazard = by_state(hazards(self.link, predictors, self.period_length))
        defaults = log_default(hazard)
        if self.overlapping:
            # A sample may lack these rows, and then has nothing to take back.
            defaults += jnp.where(sampled, 0.0, hazard)
        cells = jax.ops.segment_sum(
            defaults, rows.cell, survival.shape[0] * survival.shape[1], indices_are_sorted=True
        )
        arrivals = {
            layer: log_arrival(self.link, predictors[f"{layer}.arrival"], self.period_length)
            for layer in SHOCKS
            if layer in values
        }
        return Mixture.of(cells.reshape(survival.shape) - survival, arrivals).log_likelihood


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
        rows = np.stack([pad(rows, round_up(room), -1) for rows in ordered])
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
        band = Band.of(repeated.windows)
        predictors = {
            layer: Predictor.of(self.designs[hazard_block(layer)], repeated.units[hazard_block(layer)], band)
            for layer in self.tiles
        }
        penalty = np.full(self.free.shape[1], ridge)
        penalty[[part.start for part in self.slices.values()]] = 0.0
        blocks = tuple((block, part.start, part.stop) for block, part in self.slices.items())
        years = np.float64(self.panel.period_length)
        return jax.device_put(
            ShockObjective(self.tiles, band, predictors, rows, penalty, years, link, blocks, self.overlapping)
        )
