"""A measure's value, simulation error and gradient, for one model and one book."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from jaxcredit._core._errors import InputError
from jaxcredit.portfolio._bound import upper_bound
from jaxcredit.portfolio._layers import ShockLayer
from jaxcredit.portfolio._losses import NEGLIGIBLE
from jaxcredit.portfolio._mixture import averaged
from jaxcredit.risk._book import Book
from jaxcredit.risk._engines import Curves, Factors, Paths
from jaxcredit.risk._measures import Lattice, Measure, ValueAtRisk
from jaxcredit.risk._projection import Cases, Levers


class Gradient(NamedTuple):
    value: float
    levers: Levers
    losses: Float[np.ndarray, " obligors"]


@dataclass(frozen=True, eq=False)
class Valuation:
    """Each stage is compiled by itself, so that models and measures share what they have in common.

    Attributes:
        unit: the user's choice, if any.
        points: the most that the lattice may have.
    """

    engine: Paths | Factors
    levers: Levers
    book: Book
    unit: float | None
    points: int
    _by_source: dict[Hashable, Any] = field(default_factory=dict)
    _gradients: dict[Measure, Gradient] = field(default_factory=dict)

    @property
    def paths(self) -> int:
        """How many paths are simulated, or 0 if every figure is exact."""
        return self.engine.paths if isinstance(self.engine, Paths) and self.engine.paths > 1 else 0

    @cached_property
    def outcome(self) -> tuple[Cases, Curves]:
        return jax.device_get(self.engine.run(self.levers, self.levers))

    @property
    def cases(self) -> Cases:
        return self._coded(self.outcome[0])

    def _coded(self, cases: Cases) -> Cases:
        layer = cases.group
        return cases._replace(group=layer and ShockLayer(layer.probability, layer.impact, self.engine.groups))

    @cached_property
    def weights(self) -> Float[np.ndarray, " cases"]:
        return special.softmax(self.cases.log_weights)

    @cached_property
    def lattice(self) -> Lattice:
        if self.unit is not None:
            return Lattice(self.unit, self.points)
        reach = upper_bound(*self.cases[:3], NEGLIGIBLE / 10, losses=self.book.losses, weights=self.weights)
        return lattice_for(self.book.losses, reach, self.points)

    def by_case(self, measure: Measure) -> Any:
        if measure._source not in self._by_source:
            self._by_source[measure._source] = measure._by_case(
                self.cases, self.book.losses, self.book, self.lattice
            )
        return self._by_source[measure._source]

    def average(self, measure: Measure) -> Any:
        return averaged(self.by_case(measure), self.weights)

    def value(self, measure: Measure) -> tuple[float, float]:
        """The figure, and its simulation error if it is smooth."""
        if not self.paths or isinstance(measure, ValueAtRisk):
            return _defined(measure, measure._value(self.average(measure))), 0.0
        value, (_, by_weight) = _judged(measure, self.by_case(measure), self.cases.log_weights)
        if np.isnan(value):
            measure._value(self.average(measure))  # outside `jit`, this names the cause
        # The slope in a path's log weight is its influence on the figure, divided by the number of paths.
        variance = np.sum(np.square(by_weight)) * self.paths / (self.paths - 1)
        return _defined(measure, value), float(np.sqrt(variance))

    def gradient(self, measure: Measure) -> Gradient:
        if measure not in self._gradients:
            self.value(measure)
            self._gradients[measure] = self.gradient_at(measure, self.levers, self.levers, self.lattice)
        return self._gradients[measure]

    def gradient_at(self, measure: Measure, levers: Levers, anchor: Levers, lattice: Lattice) -> Gradient:
        def by_case(cases: Cases, losses: Array) -> tuple[Any, Array]:
            return measure._by_case(self._coded(cases), losses, self.book, lattice), cases.log_weights

        at_base = all(map(np.array_equal, (*levers, *anchor), 2 * self.levers))
        cases = self.outcome[0] if at_base else self.engine.run(levers, anchor)[0]
        members, pull_back = jax.vjp(by_case, cases, self.book.losses)
        value, slopes = _judged(measure, *members)
        slopes, by_loss = pull_back(slopes)
        return Gradient(
            float(value), *jax.device_get((self.engine.pull_back(levers, anchor, slopes), by_loss))
        )


def _defined(measure: Measure, value: Array) -> float:
    if np.isnan(value):
        raise InputError(f"The {measure} is not defined for this portfolio.")
    return float(value)


@jax.jit
def _weighted(members: Any, log_weights: Array) -> Any:
    return averaged(members, jax.nn.softmax(log_weights))


def _judged(measure: Measure, members: Any, log_weights: Array) -> tuple[Array, tuple[Any, Array]]:
    """Not compiled as a whole, or each new level or amount would compile it again."""

    def value(members: Any, log_weights: Array) -> Array:
        return measure._value(_weighted(members, log_weights))

    return jax.value_and_grad(value, (0, 1))(members, log_weights)


def lattice_for(losses: Float[np.ndarray, " obligors"], reach: float, points: int) -> Lattice:
    """A lattice out to `reach`. If one exists on which every loss lies, it is that one."""
    reach = min(reach, losses.sum())
    grain = 10 ** (np.floor(np.log10(losses.max())) - 9)
    grains = losses / grain
    if np.abs(grains - grains.round()).max() < 1e-4:
        divisor = float(f"{np.gcd.reduce(grains.round().astype(np.int64)) * grain:.12g}")
        if (needed := int(reach / divisor + 0.5) + 1) <= points:
            return Lattice(divisor, min(needed + -needed % 32, points))
    # A tenth more leaves room for losses that are rounded up.
    return Lattice(float(f"{1.1 * reach / (points - 1):.3g}"), points)
