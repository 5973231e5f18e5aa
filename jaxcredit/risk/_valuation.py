"""A measure's value, errors and gradient, from as many paths and on as fine a lattice as it needs."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxcredit._core._errors import InputError
from jaxcredit._core._limits import require_within
from jaxcredit.portfolio._bound import Bound
from jaxcredit.portfolio._losses import NEGLIGIBLE
from jaxcredit.risk._gradients import Gradient, Plan, along_slope, average_of, gradient_of, value_and_slope
from jaxcredit.risk._lattices import Lattice, Rounding, lattice_for, rounding_variances
from jaxcredit.risk._levers import Levers
from jaxcredit.risk._loss_measures import OfLosses, ValueAtRisk
from jaxcredit.risk._measures import Measure
from jaxcredit.risk._sample import Sample, Weights, each

# A figure that rounding may move by more than this share gets a lattice of its own.
_FINE_ENOUGH = 0.0025
# Most figures share a lattice that leaves this much beyond it.
_SHARED_TAIL = 2.5e-4


class Estimate(NamedTuple):
    value: float
    simulation_error: float
    rounding_error: float
    plan: Plan


class Precision(NamedTuple):
    """Batches are added until a figure's simulation error is this `share` of it, or there are `most_batches`."""

    share: float
    most_batches: int


@dataclass(frozen=True, eq=False)
class Valuation:
    """A figure never depends on which others were asked for before it.

    Attributes:
        unit: the user's choice, if any.
        points: the most that a lattice may have.
        precision: None if the number of paths is fixed.
    """

    sample: Sample
    unit: float | None
    points: int
    precision: Precision | None = None
    _by_source: dict[tuple[Hashable, Lattice | None], list] = field(default_factory=dict)
    _estimates: dict[Measure, Estimate] = field(default_factory=dict)
    _gradients: dict[tuple[Measure, Plan], Gradient] = field(default_factory=dict)

    def at(self, levers: Levers, anchor: Levers) -> "Valuation":
        """The same paths at other levers."""
        sample = Sample(self.sample.engine, self.sample.book, levers, anchor)
        return Valuation(sample, self.unit, self.points, self.precision)

    def estimate(self, measure: Measure) -> Estimate:
        if measure not in self._estimates:
            found = self.estimate_from(measure, self.sample.first_batches)
            while (batches := self._batches_needed(measure, found)) > found.plan.batches:
                more = self.on_plan(measure, found.plan._replace(batches=batches))
                found = self.estimate_from(measure, batches) if np.isnan(more.value) else more
            self._estimates[measure] = found
        return self._estimates[measure]

    def estimate_from(self, measure: Measure, batches: int) -> Estimate:
        """On the lattice that suits the measure."""
        found = self.on_plan(measure, Plan(batches, self._first_lattice(measure)))
        if np.isnan(found.value) and isinstance(measure, OfLosses):
            found = self.on_plan(measure, Plan(batches, self.lattice))
        if np.isnan(found.value):
            measure._value(
                self.average(measure, found.plan)
            )  # outside a transformation, this names the cause
            raise InputError(f"The {measure} is not defined for this portfolio.")
        while (lattice := self._finer_lattice(measure, found)) is not None:
            finer = self.on_plan(measure, Plan(batches, lattice))
            if np.isnan(finer.value):
                break
            found = finer
        return found

    def is_precise(self, measure: Measure, found: Estimate) -> bool:
        return found.simulation_error <= self._allowed_error(measure, found)

    def by_case(self, measure: Measure, plan: Plan) -> Any:
        """What is linear in the cases, with those on the first axis."""
        sample = self.sample

        def of_batch(batch: int) -> Any:
            cases = sample.coded(sample.cases(batch))
            return jax.device_get(measure._by_case(cases, sample.losses, sample.book, plan.lattice))

        if plan.lattice is not None and sample.is_simulated:
            paths = plan.batches * sample.engine.schedule.width
            require_within(
                "simulations",
                paths * plan.lattice.points,
                "Each point of each path counts as one simulation.",
            )
        parts = self._by_source.setdefault((measure._source, plan.lattice), [])
        parts += each(
            of_batch,
            range(len(parts), plan.batches),
            f"Simulating {plan.batches * sample.engine.schedule.width:,} paths",
        )
        return jax.tree.map(
            lambda *leaves: np.concatenate(leaves) if leaves[0].ndim else leaves[0], *parts[: plan.batches]
        )

    def average(self, measure: Measure, plan: Plan) -> Any:
        members = self.by_case(measure, plan)
        return average_of(members, self.sample.weights(plan.batches, measure._is_marginal).values)

    def gradient(self, measure: Measure, plan: Plan | None = None) -> Gradient:
        plan = plan or self.estimate(measure).plan
        if (measure, plan) not in self._gradients:
            self._gradients[measure, plan] = gradient_of(
                self.sample, measure, plan, self.by_case(measure, plan)
            )
        return self._gradients[measure, plan]

    @cached_property
    def lattice(self) -> Lattice:
        """The one that holds the whole distribution."""
        return Lattice(self.unit, self.points) if self.unit is not None else self._reaching(NEGLIGIBLE / 10)

    @cached_property
    def mean_pds(self) -> Float[np.ndarray, " padded"]:
        sums = np.sum([sums for _, sums in self._survey], axis=0)
        return sums[:-1] / sums[-1]

    def most_defaults(self, tolerance: float) -> int:
        """A count that is reached with a probability under `tolerance`."""
        bound, sample = Bound(), self.sample
        moments = each(
            lambda batch: bound.log_moments(*sample.coded(sample.cases(batch))[:3]),
            range(sample.first_batches),
            "Simulating",
        )
        reach = bound.of_mixture(
            np.concatenate(moments), sample.weights(sample.first_batches).values, tolerance
        )
        return min(8 * math.ceil(reach / 8), len(sample.book.losses))

    @cached_property
    def _bound(self) -> Bound:
        return Bound(self.sample.losses)

    @cached_property
    def _survey(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Of each of the first batches: what bounds its cases' losses, and its weighted sums of PDs and of 1."""
        sample, bound = self.sample, self._bound

        def of_batch(batch: int) -> tuple[np.ndarray, np.ndarray]:
            cases = sample.coded(sample.cases(batch))
            weights = np.exp(cases.marginal_log_weights)
            return bound.log_moments(*cases[:3]), np.append(weights @ cases.total, weights.sum())

        return each(of_batch, range(sample.first_batches), "Simulating")

    def _reaching(self, tolerance: float) -> Lattice:
        moments = np.concatenate([moments for moments, _ in self._survey])
        reach = self._bound.of_mixture(
            moments, self.sample.weights(self.sample.first_batches).values, tolerance
        )
        return lattice_for(self.sample.losses, reach, self.points)

    def _first_lattice(self, measure: Measure) -> Lattice | None:
        if not isinstance(measure, OfLosses):
            return None
        if self.unit is not None or not rounding_variances(self.sample.losses, self.lattice).any():
            return self.lattice
        return self._reaching(_SHARED_TAIL)

    def _finer_lattice(self, measure: Measure, found: Estimate) -> Lattice | None:
        """One that only just reaches the figure, if that is much shorter. Larger names then count exactly."""
        lattice = found.plan.lattice
        if (
            self.unit is not None
            or lattice is None
            or found.rounding_error <= _FINE_ENOUGH * abs(found.value)
        ):
            return None
        assert isinstance(measure, OfLosses)
        average = self.average(measure, found.plan)
        edge = measure._edge(average)
        reach = 1.1 * edge + 4 * self._rounding(average, lattice).noise(edge) + 2 * lattice.unit
        finer = lattice_for(self.sample.losses, reach, self.points)
        is_exact = not rounding_variances(self.sample.losses, finer).any()
        return finer if finer.unit < lattice.unit / 1.5 or (is_exact and finer != lattice) else None

    def _rounding(self, average: Any, lattice: Lattice) -> Rounding:
        return Rounding(lattice, average.pmf, self.mean_pds, self.sample.losses)

    def on_plan(self, measure: Measure, plan: Plan) -> Estimate:
        """The value is NaN if the lattice is too short."""
        members = self.by_case(measure, plan)
        weights = self.sample.weights(plan.batches, measure._is_marginal)
        average = average_of(members, weights.values)
        try:
            value = float(measure._value(average))
        except InputError:
            value = np.nan
        if np.isnan(value):
            return Estimate(value, value, value, plan)
        error = rounding = 0.0
        if isinstance(measure, OfLosses) and plan.lattice is not None:
            rounding = measure._rounding_error(self._rounding(average, plan.lattice), measure._edge(average))
        if self.sample.is_simulated and isinstance(measure, ValueAtRisk):
            error = _quantile_error(members.pmf, weights, measure.level, rounding > 0) * average.unit
        elif self.sample.is_simulated:
            error = weights.error(along_slope(members, value_and_slope(measure, average)[1]))
        return Estimate(value, float(error), rounding, plan)

    def _allowed_error(self, measure: Measure, found: Estimate) -> float:
        if self.precision is None:
            return np.inf
        allowed = self.precision.share * measure._scale(found.value)
        # A quantile that lies at the edge of a step may jump by that step, however many paths there are.
        is_stepped = isinstance(measure, ValueAtRisk) and found.plan.lattice is not None
        return max(allowed, 0.51 * found.plan.lattice.unit if is_stepped and found.plan.lattice else 1e-14)

    def _batches_needed(self, measure: Measure, found: Estimate) -> int:
        if self.precision is None or self.is_precise(measure, found):
            return found.plan.batches
        # In one move, and well past what the error asks for. Stopping as soon as it looked small enough
        # would pick out the errors that are too low.
        factor = 1.6 * (found.simulation_error / self._allowed_error(measure, found)) ** 2
        return min(math.ceil(factor * found.plan.batches), self.precision.most_batches)


def _quantile_error(
    pmf: Float[np.ndarray, "cases points"], weights: Weights, level: float, is_rounded: bool
) -> float:
    """In units: half the way between the quantiles, were the tail there lighter and heavier by its error."""
    beyond = 1 - pmf.cumsum(1)
    tails = weights.values @ beyond
    point = min((tails > 1 - level).sum(), len(tails) - 1)
    error = weights.error(beyond[:, max(point - 1, 0) : point + 1]).mean()
    if not is_rounded:
        return ((tails > 1 - level - error).sum() - (tails > 1 - level + error).sum()) / 2
    # Another seed has another lattice, so the quantile also falls anywhere within a step.
    low, high = np.interp([level - error, level + error], 1 - tails, np.arange(len(tails)))
    return float(np.hypot((high - low) / 2, 1 / np.sqrt(12)))
