"""Histories of defaults, observed or simulated, measured in batches of one shape."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxcredit._core._batches import spare_zeros
from jaxcredit._core._threads import map_in_threads
from jaxcredit.diagnostics import _statistics as kernels
from jaxcredit.diagnostics._regressions import Regression

# By bin size (0 for the gaps) and then statistic or regression. Histories run along the last axis.
Measured = dict[float, dict[str, np.ndarray]]
GAPS = 0.0
# Room for the defaults of nearly any panel.
_LEAST_CAPACITY = 4096


@dataclass(frozen=True)
class Batch:
    """The shape that the kernels see. There are few such shapes, so that they seldom compile."""

    capacity: int
    width: int

    @classmethod
    def holding(cls, rows: float) -> "Batch":
        capacity = _LEAST_CAPACITY
        while capacity < rows + 2 * kernels.BLOCK:
            capacity *= 4
        return cls(capacity, int(np.clip(2**22 // capacity, 4, 500)))

    def pad(self, values: Shaped[np.ndarray, "histories rows"], fill: float = 0) -> jax.Array:
        padded = spare_zeros((self.capacity, self.width), values.dtype)
        histories, rows = values.shape
        padded[:rows, :histories] = values.T
        padded[:rows, histories:] = fill
        padded[rows : rows + kernels.BLOCK] = fill
        return jax.device_put(padded)

    def map(self, measure: Callable[[int], Any], batches: int) -> Any:
        """Measure each batch, and join the results. One batch keeps one core busy, so several run at once."""
        parts = map_in_threads(lambda batch: jax.device_get(measure(batch)), range(batches), "Simulating")
        return jax.tree.map(lambda *part: np.concatenate(part, axis=-1), *parts)

    def simulate(
        self, measure: Callable[[np.random.Generator], Any], simulations: int, random: np.random.Generator
    ) -> Any:
        """Each batch draws `width` histories from a stream of its own, so the order of work changes nothing."""
        streams = random.spawn(-(-simulations // self.width))
        return _first(simulations, self.map(lambda batch: measure(streams[batch]), len(streams)))

    def gap_statistics(self, gaps: Float[np.ndarray, "histories gaps"]) -> dict[str, jax.Array]:
        """Spare gaps are NaN."""
        gaps, sizes = np.sort(gaps, axis=1), np.zeros(self.width, int)
        is_spare = np.isnan(gaps)
        gaps[is_spare] = 0.0
        sizes[: len(gaps)] = gaps.shape[1] - np.count_nonzero(is_spare, axis=1)
        return kernels.gap_statistics(self.pad(gaps), sizes)


@dataclass(frozen=True, eq=False)
class Plan:
    """What to measure on a clock that runs to `expected`."""

    expected: float
    bins: Mapping[float, int]
    regressions: Sequence[Regression]
    batch: Batch
    gaps: bool = True
    _spent: list[jax.Array] = field(default_factory=list, init=False)

    def measure(self, times: Float[np.ndarray, "histories defaults"]) -> Measured:
        """Histories in rising order."""
        parts = np.split(times, range(self.batch.width, len(times), self.batch.width))
        return _first(len(times), self.batch.map(lambda batch: self._statistics(parts[batch]), len(parts)))

    def simulate(
        self, defaults: float, fixed: bool, simulations: int, random: np.random.Generator
    ) -> Measured:
        """Poisson histories with that many defaults: in each if `fixed`, and otherwise on average."""

        def measure(random: np.random.Generator) -> dict:
            counts = (
                np.full(self.batch.width, defaults) if fixed else random.poisson(defaults, self.batch.width)
            )
            return self._statistics(_scattered(counts, self.expected, random))

        return self.batch.simulate(measure, simulations, random)

    @cached_property
    def _groups(self) -> dict[tuple[float, str, int], tuple[list[str], jax.Array]]:
        """The keys and designs of the regressions that one call can serve."""
        groups: dict[tuple[float, str, int], list[Regression]] = {}
        for one in self.regressions:
            groups.setdefault((one.bin_size, one.of, len(one.variables)), []).append(one)
        return {
            shared: (
                [one.key for one in group],
                jax.device_put(np.stack([one.standardised(self.batch.capacity) for one in group])),
            )
            for shared, group in groups.items()
        }

    def _statistics(self, times: Float[np.ndarray, "histories defaults"]) -> Measured:
        padded, found, slopes = self.batch.pad(times, np.nan), {}, []
        zero = jax.device_put(np.zeros(self.batch.width, np.int32))
        try:
            counts = self._spent.pop()
        except IndexError:
            counts = jnp.zeros(padded.shape, jnp.int32)
        for size, bins in self.bins.items():
            counts = kernels.bin_counts(counts, padded, times.shape[1], size, bins)
            found[size] = kernels.count_statistics(counts, bins, size)
            least = {"excess": zero, "upper_tail": found[size]["least_in_quartile"]}
            slopes += [
                (size, keys, kernels.robust_t(counts, bins, least[of], designs))
                for (its_size, of, _), (keys, designs) in self._groups.items()
                if its_size == size
            ]
        if self.gaps:
            found[GAPS] = self.batch.gap_statistics(np.diff(times))
        for size, keys, t in slopes:
            found[size] |= dict(zip(keys, np.asarray(t), strict=True))
        # The next batch overwrites the counts, so all that reads them must have finished.
        found = jax.block_until_ready(found)
        self._spent.append(counts)
        return found


def compile_kernels() -> None:
    """Those that serve nearly any panel, by measuring one short history."""
    Plan(4.0, {1.0: 4}, (), Batch.holding(0)).measure(np.array([[0.5, 1.0, 3.5]]))


def _first(histories: int, measured: Any) -> Any:
    return jax.tree.map(lambda values: values[..., :histories], measured)


def _scattered(
    defaults: Int[np.ndarray, " histories"], expected: float, random: np.random.Generator
) -> Float[np.ndarray, "histories defaults"]:
    """Sorted uniform times without a sort: the running sums of exponentials, over the next one. Then NaN."""
    most = int(defaults.max())
    sums = random.standard_exponential((len(defaults), most + 1))
    np.cumsum(sums, axis=1, out=sums)
    sums *= expected / np.take_along_axis(sums, defaults[:, None], 1)
    least = int(defaults.min())
    sums[:, least:][np.arange(least, most + 1) >= defaults[:, None]] = np.nan
    return sums[:, :most]
