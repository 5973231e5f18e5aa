"""The frailty likelihood of many windows, on the tiled row kernel.

Survivors enter only through each period's Σ exp(x·β), which is what the standard model's kernel gives.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcredit._core._batches import batches_of, join_batches
from jaxcredit._core._devices import batch_size, platform
from jaxcredit.intensity._engine._calls import send
from jaxcredit.intensity._engine._design import Units, row_weights
from jaxcredit.intensity._engine._kernel import Sweep
from jaxcredit.intensity._engine._links import IntensityTerm
from jaxcredit.intensity._engine._members import CellSums, Predictor
from jaxcredit.intensity._engine._prepared import Prepared
from jaxcredit.intensity._engine._tiles import Cells, Tiles, pack
from jaxcredit.intensity._models.frailty._filter import NODES
from jaxcredit.intensity._models.frailty._integral import Shape, Window, integrate, posterior_shape
from jaxcredit.intensity._rows import room
from jaxcredit.optim._solve import Quadratic

Members = Int[np.ndarray, " chosen"]
Params = Float[np.ndarray, "chosen params"]

_FEWEST_NODES = 32
# Each size of grid compiles for seconds. A job of so few windows × periods is done sooner on one generous size.
_SMALL_JOB, _NODES_OF_SMALL_JOB = 512, 128
# No estimate lies beyond this, and a trial step there would ask for a huge grid.
_MOST_SD = 10.0
_MEMBERS_AT_ONCE = {"cpu": 1, "gpu": 256}
_WIDENINGS = 6


class Precision(NamedTuple):
    """How fine the grids are.

    Attributes:
        reach: their first guess at how far to go each way, in the posterior's standard deviations.
        spacing: of the nodes, in its narrowest width. The error is about 2·exp(−2π²/spacing²) a period.
        edge: a grid is widened while more probability than this lies on one of its ends.
    """

    reach: tuple[float, float]
    spacing: float
    edge: float


ROUGH = Precision((6.0, 5.5), 1.05, 1e-5)
EXACT = Precision((8.0, 7.5), 0.85, 1e-11)


class Evaluation(NamedTuple):
    """Some members' log-likelihoods in standard coefficients, sd and persistence.

    Attributes:
        scores: each period's gradient.
        states: the `Belief` after each window, flattened.
    """

    likelihood: Quadratic
    scores: Float[np.ndarray, "chosen span params"]
    states: Float[np.ndarray, "chosen size"]


@dataclass(frozen=True, eq=False)
class FrailtyData(Prepared):
    """A panel prepared for the frailty model over some windows."""

    @cached_property
    def tiles(self) -> Tiles:
        outcomes, view = self.outcomes, self.outcomes.panel.view
        exposure = outcomes.exposure(np.ones(1))
        if outcomes.timing == "discrete":
            exposure[outcomes.happened] = 0.0
        weight = exposure if view.weight is None else exposure * view.weight
        return pack(self.design, Cells(None, view.bounds), self.windows, weight)

    def hazards(self, coefficients: Params, members: Members, *, rough: bool = False) -> CellSums:
        local = self.predictor.take(members).local(coefficients)
        return Sweep.of(self.tiles, self.band.take(members))(IntensityTerm("exp"), local, rough=rough)

    def evaluate(
        self,
        params: Params,
        members: Members,
        sums: CellSums,
        precision: Precision,
        *,
        by_period: bool = False,
    ) -> Evaluation:
        """`sums` are the `hazards` at these parameters. Only with `by_period` are the periods' scores exact."""
        predictor = self.predictor.take(members)
        windows = self._windows(params, members, sums, predictor)
        lengths = (self.band.stop - self.band.start)[members]
        fewest = _NODES_OF_SMALL_JOB if len(self.windows) * self.band.span <= _SMALL_JOB else _FEWEST_NODES
        found = _Grids(self.outcomes.timing, windows, lengths, precision, by_period).integrals(fewest)
        size = params.shape[1] - 2
        found.hessian[:, :size, :size] -= sums.hessian(predictor, found.multiplier[..., None])
        return Evaluation(
            Quadratic(found.value, found.scores.sum(1), found.hessian), found.scores, found.states
        )

    @cached_property
    def _event_rows(self) -> Int[np.ndarray, "windows events"]:
        """Each window's rows with the event, and then −1."""
        rows = np.flatnonzero(self.outcomes.happened)
        ends = self.outcomes.panel.view.bounds[[self.windows.start, self.windows.stop]]
        first, last = np.searchsorted(rows, ends)
        size = room(max(int((last - first).max()), 64))
        places = first[:, None] + np.arange(size)
        return np.append(rows, -1)[np.where(places < last[:, None], places, -1)]

    def _windows(self, params: Params, members: Members, sums: CellSums, predictor: Predictor) -> Window:
        panel, rows = self.outcomes.panel, self._event_rows[members]
        real = rows >= 0
        units = Units(*(part[members] for part in self.units))
        covariates = (
            units.standardise(self.design.at(rows.ravel()).reshape(*rows.shape, -1)) * real[..., None]
        )
        events = (covariates @ params[:, :-2, None])[..., 0]
        if self.design.offset is not None:
            events += self.design.offset[rows] * real
        if self.outcomes.timing == "discrete":
            events += np.log(panel.period_length)
        place = panel.view.period[rows] - panel.view.period[0] - self.band.start[members, None]
        return Window(
            sd=params[:, -2],
            persistence=params[:, -1],
            linked=self.band.inside[members] * (np.arange(self.band.span) > 0) * 1.0,
            hazard=sums.value[..., 0],
            hazard_slopes=sums.cell_gradients(predictor)[:, :, 0],
            events=events,
            covariates=covariates,
            weight=row_weights(panel, rows) * real,
            place=np.where(real, place, self.band.span - 1),
        )


class _Found(NamedTuple):
    value: Float[np.ndarray, " chosen"]
    scores: Float[np.ndarray, "chosen span params"]
    hessian: Float[np.ndarray, "chosen params params"]
    multiplier: Float[np.ndarray, "chosen span"]
    states: Float[np.ndarray, "chosen size"]


class _Grids:
    """Gives each member the nodes that its posterior needs, and widens its grids until their ends hold nothing."""

    def __init__(
        self,
        timing: Any,
        windows: Window,
        lengths: Int[np.ndarray, " chosen"],
        precision: Precision,
        by_period: bool,
    ) -> None:
        self.timing = timing
        self.windows = windows
        self.lengths = lengths
        self.precision = precision
        self.by_period = by_period
        count, span, size = windows.hazard_slopes.shape
        self.reach = np.tile(precision.reach, (count, 1))
        self.found = _Found(
            np.full(count, np.nan),
            np.zeros((count, span, size + 2)),
            np.zeros((count, size + 2, size + 2)),
            np.zeros((count, span)),
            np.full((count, 2 * NODES + 1), np.nan),
        )

    def integrals(self, fewest_nodes: int) -> _Found:
        """A member whose likelihood cannot be found to the precision has a value of NaN."""
        everyone = np.arange(len(self.lengths))
        shape = self._in_batches(posterior_shape, everyone, _FEWEST_NODES, self.windows)
        ratio = (shape.spread / shape.narrowest).max(1)
        pending = everyone[np.isfinite(ratio) & (np.abs(self.windows.sd) < _MOST_SD)]
        for _ in range(_WIDENINGS):
            needed = 1 + self.reach[pending].sum(1) * ratio[pending] / self.precision.spacing
            nodes = fewest_nodes * 2 ** np.ceil(np.log2(np.maximum(needed / fewest_nodes, 1))).astype(int)
            unfinished = [
                self._integrate(pending[nodes == count], shape, int(count)) for count in np.unique(nodes)
            ]
            pending = np.sort(np.concatenate([pending[:0], *unfinished]))
        return self.found

    def _integrate(self, members: Members, shape: Shape, nodes: int) -> Int[np.ndarray, " narrow"]:
        """Store the members' results, and give those whose grids were too narrow, having widened them."""
        below, above = self.reach[members].T[..., None]
        ratio = (shape.spread / shape.narrowest)[members].max(1, keepdims=True)
        # The number of nodes is rounded up, and the spare ones widen the grid at no cost.
        slack = np.minimum((nodes - 1) * self.precision.spacing / (ratio * (below + above)), 1.5)
        along = slack * (-below + (below + above) * np.linspace(0, 1, nodes))
        levels = shape.mode[members, :, None] + shape.spread[members, :, None] * along[:, None]
        own = jax.tree.map(lambda leaf: leaf[members], self.windows)
        found = self._in_batches(integrate, np.arange(len(members)), nodes, own, levels)
        edges = np.maximum(found.edges, found.filter_edges) if self.by_period else found.edges
        narrow = edges > self.precision.edge
        self.reach[members] *= slack * np.where(narrow, 1.4, 1.0)
        done = ~narrow.any(1)
        last = np.arange(len(members)), self.lengths[members] - 1
        parts = *found[:4], _as_beliefs(levels[last], found.filtered[last])
        for kept, part in zip(self.found, parts, strict=True):
            kept[members[done]] = part[done]
        return members[~done]

    def _in_batches(self, kernel: Any, members: Members, nodes: int, *arguments: Any) -> Any:
        """Batches of one size share a compilation."""
        most = _MEMBERS_AT_ONCE["cpu" if platform() == "cpu" else "gpu"]
        size = batch_size(8 * 8 * self.found.multiplier.shape[1] * nodes**2, most=most)
        calls = [
            jax.tree.map(lambda leaf, batch=batch: leaf[batch], arguments)
            for batch in batches_of(len(members), size)
        ]
        return join_batches(list(send(kernel, (self.timing,), calls, slow_to_compile=True)), len(members))


def _as_beliefs(
    levels: Float[np.ndarray, "chosen nodes"], probability: Float[np.ndarray, "chosen nodes"]
) -> Float[np.ndarray, "chosen size"]:
    """With the filter's number of nodes: spare ones get no weight, and of too many every k-th is kept."""
    stride = -(-levels.shape[1] // NODES)
    spare = (0, 0), (0, NODES - levels[:, ::stride].shape[1])
    log_weights = np.log(np.maximum(np.pad(probability[:, ::stride], spare), 1e-300))
    return np.hstack([np.pad(levels[:, ::stride], spare), log_weights, np.zeros((len(levels), 1))])
