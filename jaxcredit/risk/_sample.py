"""An engine's batches of cases at given levers: made when asked for, side by side, and kept."""

import itertools
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jaxcredit._core._devices import device_count, platform
from jaxcredit._core._errors import InputError
from jaxcredit._core._progress import track
from jaxcredit._core._threads import map_in_threads
from jaxcredit.portfolio._layers import ShockLayer
from jaxcredit.portfolio._sizes import padded_size
from jaxcredit.risk._book import Book
from jaxcredit.risk._engines import Factors, Paths
from jaxcredit.risk._levers import Cases, Levers
from jaxcredit.risk._shelf import Shelf

T = TypeVar("T")


class Weights(NamedTuple):
    """Of the cases of the first few batches. They add up to 1.

    Attributes:
        replicate: the independent sample that each case belongs to, or None if nothing is simulated.
    """

    values: Float[np.ndarray, " cases"]
    replicate: Int[np.ndarray, " cases"] | None

    def error(self, values: Float[np.ndarray, "cases *shape"]) -> Float[np.ndarray, "*shape"]:
        """The simulation error of the values' weighted mean."""
        if self.replicate is None:
            return np.zeros(values.shape[1:])
        gaps = values - values[0]
        gaps -= np.tensordot(self.values, gaps, 1)
        count = self.replicate.max() + 1
        sums = np.zeros((count, *values.shape[1:]))
        np.add.at(sums, self.replicate, (gaps.T * self.values).T)
        return np.sqrt(np.square(sums).sum(0) * count / (count - 1))


@dataclass(frozen=True, eq=False)
class Sample:
    """Its cases and `losses` are filled up with obligors that never default, to a size that others share."""

    engine: Paths | Factors
    book: Book
    levers: Levers
    anchor: Levers
    _kept: Shelf = field(default_factory=Shelf)
    _log_weights: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    @property
    def is_simulated(self) -> bool:
        return self.engine.schedule.paths > 1

    @property
    def first_batches(self) -> int:
        return self.engine.schedule.batches

    @property
    def paths(self) -> int:
        """How many have been drawn."""
        batches = range(max(len(self._log_weights), self.first_batches))
        return sum(int(self.engine.schedule.sizes(batch).sum()) for batch in batches) * self.is_simulated

    @cached_property
    def losses(self) -> Float[np.ndarray, " padded"]:
        return self._padded(self.book.losses)

    def cases(self, batch: int) -> Cases:
        """A group layer lacks its codes, which `coded` adds."""
        if (cases := self._kept.get(batch)) is not None:
            return cases
        cases = jax.device_get(self.engine.run(batch, self.levers, self.anchor)[0])
        if not np.isfinite(cases.pds).all():
            raise InputError(
                "The forecast's PDs are not finite. Look for extreme covariates or scenario values."
            )
        cases = cases.by_obligor(self._padded)
        self._log_weights[batch] = cases.log_weights, cases.marginal_log_weights
        self._kept.put(batch, cases)
        return cases

    def parts(self, batch: int) -> Iterator[tuple[slice, Cases]]:
        """Paths run from mild to severe, and the milder half seldom reaches a large book's tail."""
        cases = self.cases(batch)
        width = len(cases.pds)
        for first, end in itertools.pairwise((0, width // 2, width) if self.is_simulated else (0, width)):
            yield slice(first, end), jax.tree.map(operator.itemgetter(slice(first, end)), cases)

    def coded(self, cases: Cases) -> Cases:
        layer = cases.group
        return cases._replace(
            group=layer and ShockLayer(layer.probability, layer.impact, self._padded(self.engine.groups))
        )

    def pull_back(self, batch: int, part: slice, slopes: Cases) -> Levers:
        """From the slopes in a part of the batch's cases."""
        unpadded = jax.device_get(slopes).by_obligor(lambda values: values[:, : len(self.book.losses)])
        return jax.device_get(self.engine.pull_back(batch, part, self.levers, self.anchor, unpadded))

    def weights(self, batches: int, marginal: bool = False) -> Weights:
        """`marginal` asks for those that go with the cases' `marginal`."""
        each(self.cases, [batch for batch in range(batches) if batch not in self._log_weights], "Simulating")
        values = special.softmax(
            np.concatenate([self._log_weights[batch][marginal] for batch in range(batches)])
        )
        if not self.is_simulated:
            return Weights(values, None)
        schedule = self.engine.schedule
        numbers = [
            np.maximum(schedule.replicate_of(batch), 0) + batch * schedule.replicates
            for batch in range(batches)
        ]
        return Weights(values, np.concatenate(numbers))

    @cached_property
    def curves(self) -> Float[np.ndarray, "2 periods obligors"]:
        """The mean PDs up to each period, and their simulation errors."""
        if not self.is_simulated:
            mean = np.asarray(self.engine.run(0, self.levers, self.anchor, with_curves=True)[1])[:, 0]
            return np.stack([mean, 0 * mean])
        schedule, totals, first = self.engine.schedule, [], None
        gaps = squares = products = 0
        for batch in track(range(self.first_batches), "Term structure"):
            cases, sums = self.engine.run(batch, self.levers, self.anchor, with_curves=True)
            own = np.bincount(np.maximum(schedule.replicate_of(batch), 0), np.exp(cases.marginal_log_weights))
            # Gaps from the first replicate, so that replicates that agree leave no variance.
            first = sums[:, 0] / own[0] if first is None else first
            gap = sums - first[:, None] * own[None, :, None]
            gaps += gap.sum(1)
            squares += np.square(gap).sum(1)
            products += np.einsum("tro,r->to", gap, own)
            totals += list(own)
        mean = gaps / np.sum(totals)
        variance = np.maximum(squares - 2 * mean * products + mean**2 * np.sum(np.square(totals)), 0)
        error = np.sqrt(variance * len(totals) / (len(totals) - 1)) / np.sum(totals)
        return np.stack([first + mean, error])

    def _padded(self, values: Any) -> np.ndarray:
        count = len(self.book.losses)
        return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, padded_size(count) - count)])


def each(work: Callable[[int], T], batches: Sequence[int], description: str) -> list[T]:
    """On a CPU, several batches run at once, since one is too small to keep two cores busy."""
    if len(batches) < 2:
        return [work(batch) for batch in batches]
    if platform() != "cpu" or device_count() > 1:
        return [work(batch) for batch in track(batches, description)]
    return map_in_threads(work, batches, description)
