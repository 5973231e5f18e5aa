"""Histories of defaults, observed or simulated, measured in batches of one shape."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxcredit._progress import track
from jaxcredit.diagnostics import _statistics as kernels
from jaxcredit.diagnostics._regressions import Regression

# By bin size (0 for the gaps) and then statistic or regression. Histories run along the last axis.
Measured = dict[float, dict[Any, np.ndarray]]
GAPS = 0.0


@dataclass(frozen=True)
class Batch:
    """The shape that the kernels see. There are few such shapes, so that they seldom compile."""

    capacity: int
    width: int

    @classmethod
    def holding(cls, rows: float) -> "Batch":
        capacity = 1024
        while capacity < rows + 2 * kernels.BLOCK:
            capacity *= 4
        return cls(capacity, int(np.clip(2**22 // capacity, 4, 500)))

    def pad(self, values: Shaped[np.ndarray, "histories rows"], fill: float = 0) -> jax.Array:
        padded = np.full((self.capacity, self.width), fill, values.dtype)
        padded[: values.shape[1], : len(values)] = values.T
        return jax.device_put(padded)

    def map(self, measure: Callable[[slice], Any], histories: int) -> Any:
        """Measure the histories a batch at a time, and join the results."""
        parts = []
        for start in track(range(0, histories, self.width), "Simulating"):
            parts.append(measure(slice(start, min(start + self.width, histories))))
            # Drawing the next batch overlaps with measuring this one, but must not run far ahead of it.
            jax.block_until_ready(parts[-2:-1])
        return jax.tree.map(
            lambda *part: np.concatenate(part, axis=-1)[..., :histories], *jax.device_get(parts)
        )

    def gap_statistics(self, gaps: Float[np.ndarray, "histories gaps"]) -> dict[str, jax.Array]:
        """Spare gaps are NaN."""
        known, sizes = ~np.isnan(gaps := np.sort(gaps, axis=1)), np.zeros(self.width, int)
        sizes[: len(gaps)] = known.sum(1)
        return kernels.gap_statistics(self.pad(np.where(known, gaps, 0.0)), sizes)


@dataclass(frozen=True, eq=False)
class Plan:
    """What to measure on a clock that runs to `expected`."""

    expected: float
    bins: Mapping[float, int]
    regressions: Sequence[Regression]
    batch: Batch
    gaps: bool = True

    def measure(self, times: Float[np.ndarray, "histories defaults"]) -> Measured:
        """Histories in rising order, with NaN after their last default."""
        return self._measure(lambda part: times[part], len(times))

    def simulate(self, defaults: Int[np.ndarray, " histories"], random: np.random.Generator) -> Measured:
        """Poisson histories, given how many defaults each has."""
        return self._measure(lambda part: scattered(defaults[part], self.expected, random), len(defaults))

    def _measure(self, histories: Callable[[slice], np.ndarray], count: int) -> Measured:
        designs = [
            jnp.asarray(regression.standardised(self.batch.capacity)) for regression in self.regressions
        ]
        everything = jax.device_put(np.zeros(self.batch.width, np.int32))

        def measure(part: slice) -> dict[float, dict[str, Any]]:
            times = histories(part)
            padded, found = self.batch.pad(times, np.nan), {}
            for size, bins in self.bins.items():
                counts = kernels.bin_counts(padded, times.shape[1], size, bins)
                found[size] = kernels.count_statistics(counts, bins, size)
                for regression, design in zip(self.regressions, designs, strict=True):
                    if regression.bin_size == size:
                        least = (
                            found[size]["least_in_quartile"] if regression.of == "upper_tail" else everything
                        )
                        found[size][regression.key] = kernels.robust_t(counts, bins, least, design)
            return found | ({GAPS: self.batch.gap_statistics(np.diff(times))} if self.gaps else {})

        return self.batch.map(measure, count)


def scattered(
    defaults: Int[np.ndarray, " histories"], expected: float, random: np.random.Generator
) -> Float[np.ndarray, "histories defaults"]:
    """Sorted uniform times without a sort: the running sums of exponentials, over the next such sum."""
    most = int(defaults.max())
    sums = random.standard_exponential((len(defaults), most + 1)).cumsum(1)
    times = sums[:, :most] * (expected / np.take_along_axis(sums, defaults[:, None], 1))
    return np.where(np.arange(most) < defaults[:, None], times, np.nan)
