"""A few weighted rows that stand in for each large cell while the search is far from its end.

A sample alone leaves the optimum about 1e-2 from the true one. A few made-up rows with signed weights then
balance it, so that the cell's sum, gradient and Hessian are exact at one anchor. That leaves about 1e-4.

A period's sample and anchor come from the first window that holds it, and their sizes from its own count
of rows. So no later period reaches an estimate.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcredit._core._windows import Windows
from jaxcredit.intensity._engine._kernel import Sweep
from jaxcredit.intensity._engine._links import Link, intensity_derivatives
from jaxcredit.intensity._engine._members import Band, LocalCoefficients, pair_index
from jaxcredit.intensity._engine._tiles import Tiles

_ROOM_TO_BALANCE = 16  # rows that the draws leave free in their last tile
_MANY_MEMBERS = 64


def _first_holders(band: Band, n_periods: int) -> Int[np.ndarray, " periods"]:
    return np.minimum(band.holders(n_periods)[0], len(band.start) - 1)


def period_anchors(band: Band, coefficients: LocalCoefficients, n_periods: int) -> LocalCoefficients:
    """Each period's local coefficients in the first member that holds it, as a member of that one period."""
    member = _first_holders(band, n_periods)
    place = np.clip(np.arange(n_periods) - band.start[member], 0, band.span - 1)
    return LocalCoefficients(coefficients.levels[member, place][:, None], coefficients.slopes[member])


@dataclass(frozen=True)
class _IntensitySlope:
    """λ′ in all three places, so that the kernel's sums are the moments of the rows weighted by it."""

    link: Link
    is_own_derivative = True

    def __call__(self, predictor: Any, *_: Any) -> tuple[Any, Any, Any]:
        slope = intensity_derivatives(self.link, predictor)[1]
        return slope, slope, slope


@dataclass(frozen=True, eq=False)
class RowSample:
    """A sample of tiled rows. A cell too small to gain from one keeps all its rows.

    Attributes:
        draws: how many rows were drawn from each cell, or 0 if it keeps them all.
    """

    whole: Tiles
    tiles: Tiles
    draws: Int[np.ndarray, " cells"]

    @classmethod
    def draw(cls, whole: Tiles, slopes: Float[np.ndarray, "periods varying"], unit: int = 256) -> "RowSample":
        """Draw in multiples of `unit` rows, favouring those that the slopes find risky."""
        # A larger cell has more events, so its members lie nearer the anchor and need a smaller share.
        units = np.maximum(np.rint(np.sqrt(whole.counts) / 96), 1).astype(int)
        draws = np.where(whole.counts > 2 * unit, units * unit - _ROOM_TO_BALANCE, 0)
        if not draws.any():
            return cls(whole, whole, draws)
        tiles = _room_for_sample(whole, draws)
        for cell in np.flatnonzero(whole.counts).tolist():
            rows = whole.of_cell(cell)
            if draws[cell]:
                chosen = _drawn(rows, slopes[cell // whole.groups], whole.has_offset, draws[cell])
            else:
                chosen = np.hstack(list(rows))[:, : whole.counts[cell]]
            block = tiles.blank(cell)
            block[:, : chosen.shape[1]] = chosen
            tiles.store(cell, block)
        return cls(whole, tiles, draws)

    def thins(self, windows: Windows) -> Bool[np.ndarray, " windows"]:
        """Whether any cell of each window is sampled. The others have nothing to gain from the sample."""
        return windows.total(self.draws.reshape(windows.n_periods, -1).sum(1)) > 0

    def balanced(
        self, link: Link, band: Band, coefficients: LocalCoefficients, trusted: Bool[np.ndarray, " members"]
    ) -> Tiles:
        """The sample with its balancing rows, which cost one member's pass over all rows.

        Each period is balanced at the coefficients of the first member that holds it, if those are `trusted`.
        """
        if not self.draws.any():
            return self.tiles
        groups, varying = self.whole.groups, self.whole.varying
        periods = np.arange(len(self.draws) // groups)
        anchors = period_anchors(band, coefficients, len(periods))
        wanted = trusted[_first_holders(band, len(periods))]
        # Beside the passes of many members, compiling this one too adds little to a first call.
        calls = 2 if len(band.start) >= _MANY_MEMBERS else 1
        band = Band(periods, periods + 1, 1)
        exact, sampled = (
            Sweep.of(tiles, band, calls=calls)(_IntensitySlope(link), anchors).second.reshape(
                len(self.draws), -1
            )
            for tiles in (self.whole, self.tiles)
        )
        finite = np.isfinite(exact + sampled).all(1)
        cells = np.flatnonzero((self.draws > 0) & np.repeat(wanted, groups) & finite & (exact[:, 0] > 0))
        square = pair_index(1 + varying)
        points, masses = _matching_points(exact[cells][:, square], sampled[cells][:, square])
        levels, slopes = (part[cells // groups] for part in anchors)
        predictor = levels + (points @ slopes[:, :, None])[..., 0]
        # Each point gets the offset that brings its predictor to 0, where no rate vanishes.
        offsets = -predictor if self.whole.has_offset else np.zeros_like(predictor)
        weights = masses / intensity_derivatives(link, predictor + offsets)[1]

        tiles = _room_for_sample(self.whole, self.draws)
        tiles.rows[:] = self.tiles.rows
        tile, lane = np.divmod(self.draws[cells, None] + np.arange(points.shape[1]), tiles.size)
        added = np.concatenate([weights[..., None], points, offsets[..., None]], axis=2)
        usable = np.isfinite(added).all((1, 2), keepdims=True)
        tiles.rows[tiles.bounds[cells, None] + tile, :, lane] = np.where(usable, added, 0.0)[
            ..., : tiles.rows.shape[1]
        ]
        return tiles


def _room_for_sample(whole: Tiles, draws: Int[np.ndarray, " cells"]) -> Tiles:
    counts = np.where(draws > 0, draws + 2 * whole.varying + 1, whole.counts)
    return Tiles.empty(counts, whole.rows.shape[1], whole.varying, whole.groups, whole.has_offset)


def _drawn(
    rows: Float[np.ndarray, "tiles entries size"],
    slopes: Float[np.ndarray, " varying"],
    has_offset: bool,
    draws: int,
) -> Float[np.ndarray, "entries draws"]:
    """A systematic sample, weighted to stand for all rows. It favours the risky ones, which dominate the sums."""
    weight = rows[:, 0].ravel()
    total = weight.sum()
    if total == 0:
        return np.zeros((rows.shape[1], 0))
    log_risk = (np.append(slopes, [1.0] * has_offset)[None, None] @ rows[:, 1:]).ravel()
    log_risk -= log_risk.max()
    risk = np.exp(log_risk, out=log_risk)
    risk += risk @ weight / total / 4 + 1e-300
    running = (weight * risk).cumsum()
    spacing = running[-1] / draws
    drawn = np.searchsorted(running, (np.arange(draws) + 0.5) * spacing)
    tile, lane = np.divmod(drawn, rows.shape[2])
    sample = rows[tile, :, lane].T
    sample[0] = spacing / risk[drawn]
    return sample


def _matching_points(
    exact: Float[np.ndarray, "cells local local"], sampled: Float[np.ndarray, "cells local local"]
) -> tuple[Float[np.ndarray, "cells points varying"], Float[np.ndarray, "cells points"]]:
    """Points with signed masses, whose moments of order 0, 1 and 2 are those that the sample lacks.

    One lies at the cell's centre. The others lie a standard deviation to each side of it, along the
    principal axes of the missing second moments.
    """
    centre = exact[:, 0, 1:] / exact[:, :1, 0]
    squares = np.diagonal(exact, axis1=1, axis2=2)[:, 1:] / exact[:, :1, 0]
    # The floor keeps the rounding error of a column that is constant in the cell from being magnified.
    spread = np.sqrt(np.maximum(squares - centre**2, 1e-6 * squares))
    to_standard = np.tile(np.eye(exact.shape[1]), (len(exact), 1, 1))
    to_standard[:, 1:, 0] = -centre
    to_standard[:, 1:] /= np.where(spread > 0, spread, 1.0)[:, :, None]
    missing = to_standard @ (exact - sampled) @ to_standard.mT
    second, axes = np.linalg.eigh(missing[:, 1:, 1:])
    first = (missing[:, :1, 1:] @ axes)[:, 0]
    steps = axes.mT * spread[:, None]
    points = centre[:, None] + np.concatenate([np.zeros_like(centre)[:, None], steps, -steps], axis=1)
    masses = np.column_stack([missing[:, 0, 0] - second.sum(1), (second + first) / 2, (second - first) / 2])
    return points, masses
