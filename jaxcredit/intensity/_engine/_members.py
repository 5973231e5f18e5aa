"""The members of a batch: the periods that each holds, and its way from coefficients to predictors.

A member is one set of coefficients on one window. The kernel works in each period's local coordinates,
(1, the varying columns less the period's mean), so that columns shared within a period never reach the rows.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcredit._core._windows import Windows
from jaxcredit.intensity._engine._design import Design, Units
from jaxcredit.intensity._engine._tiles import round_up


class Band(NamedTuple):
    """Each member's periods, from `start` up to `stop`. Neither falls from one member to the next.

    Arrays by member and period count from the member's own start, and have room for `span` periods.
    """

    start: Int[np.ndarray, " members"]
    stop: Int[np.ndarray, " members"]
    span: int

    @classmethod
    def of(cls, windows: Windows) -> "Band":
        return cls(windows.start, windows.stop, round_up((windows.stop - windows.start).max()))

    def take(self, members: Int[np.ndarray, " chosen"]) -> "Band":
        return Band(self.start[members], self.stop[members], self.span)

    @property
    def inside(self) -> Bool[np.ndarray, "members span"]:
        return np.arange(self.span) < (self.stop - self.start)[:, None]

    @property
    def periods(self) -> Int[np.ndarray, "members span"]:
        """Places beyond a member's window repeat its first period."""
        return self.start[:, None] + np.arange(self.span) * self.inside

    def holders(self, n_periods: int) -> tuple[Int[np.ndarray, " periods"], Int[np.ndarray, " periods"]]:
        """For each period, the first member that holds it and how many do. They are consecutive."""
        periods = np.arange(n_periods)
        first = np.searchsorted(self.stop, periods, side="right")
        return first, np.searchsorted(self.start, periods, side="right") - first


class Predictor(NamedTuple):
    """Maps a member's standard coefficients to the linear predictor of any tiled row.

    Attributes:
        means: each period's mean row, in the member's standard units.
        embedding: what a unit of each varying column adds to a row in those units.
    """

    means: Float[Any, "members span coefficients"]
    embedding: Float[Any, "members varying coefficients"]

    @classmethod
    def of(cls, design: Design, units: Units, band: Band) -> "Predictor":
        select = np.eye(len(design.columns) + 1)[design.varying + 1]
        return cls(
            units.standardise(design.means[band.periods]), select / units.scale[:, design.varying, None]
        )

    def take(self, members: Int[np.ndarray, " chosen"]) -> "Predictor":
        return Predictor(self.means[members], self.embedding[members])

    def local(self, params: Float[Any, "members coefficients"]) -> "LocalCoefficients":
        column = params[:, :, None]
        return LocalCoefficients((self.means @ column)[..., 0], (self.embedding @ column)[..., 0])


class LocalCoefficients(NamedTuple):
    """A row's predictor is its period's level, plus the slopes times its deviations, plus its offset."""

    levels: Float[Any, "members span"]
    slopes: Float[Any, "members varying"]


class CellSums(NamedTuple):
    """Sums of weight·f(predictor) over the cells of each member's window, and zero beyond it.

    Attributes:
        first: the gradient in local coordinates.
        second: the upper triangle of the Hessian in them, row by row. It is empty if it was not asked for.
    """

    value: Float[Any, "members span groups"]
    first: Float[Any, "members span groups local"]
    second: Float[Any, "members span groups pairs"]

    def cell_gradients(self, predictor: Predictor) -> Float[Any, "members span groups coefficients"]:
        """Each cell's gradient in the member's standard coefficients."""
        members, span, groups, local = self.first.shape
        slopes = self.first[..., 1:].reshape(members, span * groups, local - 1) @ predictor.embedding
        return self.first[..., :1] * predictor.means[:, :, None] + slopes.reshape(members, span, groups, -1)

    def gradient(self, predictor: Predictor) -> Float[Any, "members coefficients"]:
        """The gradient of the total of the cells, in standard coefficients."""
        by_period = self.first.sum(2)
        level = by_period[:, None, :, 0] @ predictor.means
        return (level + by_period.sum(1)[:, None, 1:] @ predictor.embedding)[:, 0]

    def hessian(
        self, predictor: Predictor, weight: Float[Any, "members span groups"] | None = None
    ) -> Float[Any, "members coefficients coefficients"]:
        """The Hessian of a weighted total of the cells, in standard coefficients."""
        means, embedding = predictor
        local = self.first.shape[-1]
        second = self.second if weight is None else self.second * weight[..., None]
        with_level = second[..., :local].sum(2)
        level = (means * with_level[..., :1]).mT @ means
        cross = means.mT @ with_level[..., 1:] @ embedding
        within = second.sum((1, 2))[:, pair_index(local)[1:, 1:]]
        return level + cross + cross.mT + embedding.mT @ within @ embedding


@functools.cache
def upper_triangle(size: int) -> tuple[Int[np.ndarray, " pairs"], ...]:
    return np.triu_indices(size)


@functools.cache
def pair_index(size: int) -> Int[np.ndarray, "size size"]:
    """Where each entry of a symmetric matrix stands in its upper triangle, read row by row."""
    index = np.zeros((size, size), int)
    index[upper_triangle(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(index, index.T)
