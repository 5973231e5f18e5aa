"""The standard model's likelihood on the tiled row kernel."""

import functools
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcredit.intensity._engine._descent import EvaluateSome, constrained
from jaxcredit.intensity._engine._design import row_weights
from jaxcredit.intensity._engine._kernel import Sweep
from jaxcredit.intensity._engine._links import (
    IntensityTerm,
    Link,
    intensity_derivatives,
    log_event_derivatives,
    log_intensity_derivatives,
)
from jaxcredit.intensity._engine._members import CellSums, Predictor
from jaxcredit.intensity._engine._outcomes import Timing, among
from jaxcredit.intensity._engine._prepared import Prepared
from jaxcredit.intensity._engine._tiles import Cells, Tiles, pack
from jaxcredit.optim._solve import Quadratic

_EVENT_COST = 8  # the work of an event's term, in survivors


@dataclass(frozen=True)
class EventTerm:
    """The row kernel's term for rows that end in an event: their negative log-likelihood.

    A row's extras are whether its event is the modelled one, its years at risk in each segment of the
    baseline, and each segment's share of its period. A member's extras are its baseline's weights.
    """

    link: Link
    timing: Timing
    is_own_derivative = False

    def __call__(self, predictor: Any, extras: Any, baseline: Any) -> tuple[Any, Any, Any]:
        xp = predictor.__array_namespace__()
        exposure = _exposure(extras[:, 1:], baseline)
        logs = log_intensity_derivatives(self.link, predictor)
        if self.timing == "continuous":
            rates = intensity_derivatives(self.link, predictor)
            value, slope, bend = (
                exposure * rate - extras[:, :1] * log for rate, log in zip(rates, logs, strict=True)
            )
            return value, slope, bend
        value, slope, bend = log_event_derivatives(logs[0] + xp.log(exposure))
        if self.link == "exp":
            return -value, -slope, -bend
        return -value, -slope * logs[1], -bend * logs[1] ** 2 - slope * logs[2]


def _exposure(
    extras: Float[Any, "lanes extras size"], baseline: Float[Any, "lanes block segments"]
) -> Float[Any, "lanes #block size"]:
    """Each row's years at risk on each member's clock. Padding gets 1, which keeps its logarithm finite."""
    xp = extras.__array_namespace__()
    segments = baseline.shape[2]
    years, shares = extras[:, :segments], extras[:, segments:]
    real = shares.sum(1, keepdims=True) > 0
    if segments == 1:
        return xp.where(real, years, 1.0)
    return xp.where(real, baseline @ years / xp.where(real, baseline @ shares, 1.0), 1.0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class StandardObjective:
    """Some members' negative penalised log-likelihoods, in their standard units.

    Attributes:
        unit: the mean weight of a member's events. The objective is divided by it, so that no tolerance
            depends on the scale of the weights.
    """

    survivors: Sweep
    events: Sweep
    predictor: Predictor
    free: Bool[Any, "members params"]
    ridge: Float[Any, "members params"]
    baseline: Float[Any, "members segments"]
    unit: Float[Any, " members"]
    event_term: EventTerm = field(metadata={"static": True})

    def cell_losses(
        self,
        params: Float[Any, "members params"],
        running: Bool[Array, " members"] | None = None,
        *,
        with_hessian: bool,
        rough: bool = False,
    ) -> tuple[CellSums, CellSums]:
        """Those of the survivors, and those of the events."""
        local = self.predictor.local(params)
        hazard = IntensityTerm(self.event_term.link)
        survivors = self.survivors.only(running).start(hazard, local, with_hessian=with_hessian, rough=rough)
        events = self.events.only(running)(self.event_term, local, self.baseline, with_hessian=with_hessian)
        return survivors(), events

    def __call__(
        self, params: Float[Any, "members params"], running: Bool[Array, " members"] | None = None
    ) -> Quadratic:
        """A compiled search says which members are `running`, since it cannot leave the others out."""
        survivors, events = self.cell_losses(params, running, with_hessian=True)
        loss = Quadratic(
            (survivors.value + events.value).sum((1, 2)) / self.unit,
            (survivors.gradient(self.predictor) + events.gradient(self.predictor)) / self.unit[:, None],
            (survivors.hessian(self.predictor) + events.hessian(self.predictor)) / self.unit[:, None, None],
        )
        return constrained(loss, params, self.ridge / self.unit[:, None], self.free)

    def rough_gradient(
        self, params: Float[np.ndarray, "members params"]
    ) -> Float[np.ndarray, "members params"]:
        """Good to about seven digits, at a fraction of the cost of the whole objective."""
        survivors, events = self.cell_losses(params, with_hessian=False, rough=True)
        loss = survivors.gradient(self.predictor) + events.gradient(self.predictor)
        return np.where(self.free, (loss + self.ridge * params) / self.unit[:, None], 0.0)


@dataclass(frozen=True, eq=False)
class StandardData(Prepared):
    """A panel prepared for the standard model over some windows.

    Rows come in two kinds. A survivor adds its intensity times its weight and its years at risk. An event
    has a term of its own.
    """

    link: Link
    ridge: float

    @cached_property
    def baseline(self) -> Float[np.ndarray, "windows segments"]:
        return self.outcomes.window_weights(self.windows)

    @cached_property
    def unit(self) -> Float[np.ndarray, " windows"]:
        return self.outcomes.mean_event_weight(self.windows)

    @property
    def event_term(self) -> EventTerm:
        return EventTerm(self.link, self.outcomes.timing)

    @cached_property
    def _has_own_term(self) -> Bool[np.ndarray, " eventful"]:
        """An exit of the other kind is a survivor for part of its period, unless that part depends on the window."""
        return self.outcomes.happened[self.outcomes.eventful] | (not self.outcomes.baseline.fixed)

    @property
    def event_rows(self) -> Int[np.ndarray, " events"]:
        return self.outcomes.eventful[self._has_own_term]

    def pack_survivors(self, label: np.ndarray | None = None, *, exposure_power: int = 1) -> Tiles:
        """A row weighs its years at risk times its own weight, and an event 0. A `label` becomes its last extra."""
        view, events = self.outcomes.panel.view, self.event_rows

        def weight_of(rows: slice) -> Float[np.ndarray, " run"]:
            exposure = self.outcomes.exposure(self.baseline[0], rows) ** exposure_power
            exposure[events[among(events, rows)] - rows.start] = 0.0
            return exposure if view.weight is None else exposure * view.weight[rows]

        extras = None if label is None else label[None]
        return pack(self.design, Cells(None, view.bounds), self.windows, weight_of, extras)

    def pack_events(self, label: np.ndarray | None = None) -> Tiles:
        """The `event_rows`, with their own weights. A `label` becomes their last extra."""
        outcomes, rows = self.outcomes, self.event_rows
        before, total = outcomes.before[self._has_own_term].T, outcomes.total[self._has_own_term].T
        days = total.sum(0)
        extras = [outcomes.happened[rows], outcomes.panel.period_length * before / days, total / days]
        if label is not None:
            extras.append(label[rows])
        weight = row_weights(outcomes.panel, rows)
        cells = Cells.by_period(rows, outcomes.panel.view.bounds)
        return pack(self.design, cells, self.windows, weight, np.vstack(extras), row_cost=_EVENT_COST)

    @cached_property
    def survivors(self) -> Tiles:
        return self.pack_survivors()

    @cached_property
    def events(self) -> Tiles:
        return self.pack_events()

    def objective(
        self, survivors: Tiles, members: Int[np.ndarray, " chosen"], *, traced: bool = False
    ) -> StandardObjective:
        """The objective of some windows, with these tiles for the survivors: all of them, or a sample."""
        band = self.band.take(members)
        ridge = np.full(self.units.free[members].shape, self.ridge)
        ridge[:, 0] = 0.0
        return StandardObjective(
            survivors=Sweep.of(survivors, band, like=self.band, traced=traced),
            events=Sweep.of(self.events, band, like=self.band, traced=traced),
            predictor=self.predictor.take(members),
            free=self.units.free[members],
            ridge=ridge,
            baseline=self.baseline[members],
            unit=self.unit[members],
            event_term=self.event_term,
        )

    def evaluator(self, survivors: Tiles) -> EvaluateSome:
        """The objective as the host's searches call it. They often ask for the same members again."""
        objective_of = functools.lru_cache(1)(lambda members: self.objective(survivors, np.array(members)))
        return lambda params, members: objective_of(tuple(members.tolist()))(params)
