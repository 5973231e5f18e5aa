"""What a model that ties obligors together provides, so that its backtest can allow for estimation."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int

from jaxcredit.intensity._quick._expansion import CERTAIN

# The rows that have the event in one history, in rising order.
Events = Int[np.ndarray, " events"]
Sums = TypeVar("Sums")
Guess = TypeVar("Guess")


def counts_of(
    histories: list[Events], bounds: Int[np.ndarray, " periods+1"]
) -> Int[np.ndarray, "histories periods"]:
    return np.array([np.diff(np.searchsorted(events, bounds)) for events in histories])


class Cases(NamedTuple):
    """One period's count in each history, as a mixture of cases that are known by two moments."""

    weights: Float[np.ndarray, "histories cases"]
    mean: Float[np.ndarray, "histories cases"]
    variance: Float[np.ndarray, "histories cases"]


class QuickEstimator(ABC, Generic[Sums, Guess]):
    """A fast likeness of a model's estimator, near one fit and on one panel's rows.

    `Sums` is all that it keeps of the histories, and `Guess` holds its estimates for each of them.
    """

    @abstractmethod
    def draw(self, random: np.random.Generator) -> Events:
        """One history from the fitted model."""

    @abstractmethod
    def sums(self, histories: list[Events]) -> Sums:
        """One pass over each history's events, which then serves every window."""

    @abstractmethod
    def estimates(self, sums: Sums, windows: list[slice]) -> Iterator[Guess]:
        """On each window of periods in turn."""

    @abstractmethod
    def given(self, coefficients: Float[np.ndarray, "histories params"]) -> Guess:
        """From values of the model's own parameters."""

    @abstractmethod
    def forecasts(
        self, sums: Sums, guess: Guess, start: int, periods: Int[np.ndarray, " periods"]
    ) -> Iterator[Cases]:
        """Of each of these periods, knowing the events from the period `start` up to it."""


class Ladder(NamedTuple):
    """The rows' hazards laid end to end, cell after cell.

    A Poisson process along it strikes each row with that row's probability, at the cost of the events alone.

    Attributes:
        ends: where each row's hazard ends, in the `order` of the cells.
        edges: where each cell begins, and the last one ends.
    """

    order: Int[np.ndarray, " rows"]
    ends: Float[np.ndarray, " rows"]
    edges: Float[np.ndarray, " cells+1"]

    @classmethod
    def of(cls, hazard: Float[np.ndarray, " rows"], cell: Int[np.ndarray, " rows"], cells: int) -> "Ladder":
        order = np.argsort(cell, kind="stable")
        ends = np.minimum(hazard[order], CERTAIN).cumsum()
        return cls(order, ends, np.append(0.0, ends)[np.searchsorted(cell[order], np.arange(cells + 1))])

    def strike(self, factors: Float[np.ndarray, " cells"] | float, random: np.random.Generator) -> Events:
        """The rows that have the event, if each cell's hazards are multiplied by its factor."""
        widths = np.diff(self.edges)
        cell = np.repeat(np.arange(len(widths)), random.poisson(widths * factors))
        points = self.edges[cell] + random.random(len(cell)) * widths[cell]
        return np.unique(self.order[np.searchsorted(self.ends[:-1], points)])
