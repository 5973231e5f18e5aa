"""The lattices that losses are put on, and how far their rounding can move a figure."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcredit.portfolio._arrange import ON_POINT
from jaxcredit.portfolio._sizes import padded_size

_STEP_CHANCE = 1 / 3


class Lattice(NamedTuple):
    unit: float
    points: int

    @property
    def end(self) -> float:
        return self.unit * (self.points - 1)


def lattice_for(losses: Float[np.ndarray, " obligors"], reach: float, points: int) -> Lattice:
    """A lattice out to `reach`. If one exists on which every loss within it lies, it is that one."""
    reach = min(reach, losses.sum())
    # A tenth more leaves room for losses that are rounded up.
    spacing = 1.1 * reach / (points - 1)
    within = losses[(losses > 0) & (losses <= 1.1 * reach)]
    if len(within):
        grain = 10 ** (np.floor(np.log10(within.max())) - 9)
        grains = within / grain
        if np.abs(grains - grains.round()).max() < 1e-4 and grains.min() > 0.5:
            divisor = float(f"{np.gcd.reduce(grains.round().astype(np.int64)) * grain:.12g}")
            if (needed := int(reach / divisor + 0.5) + 1) <= points:
                return Lattice(divisor, min(max(padded_size(needed), 32), points))
    return Lattice(float(f"{spacing:.3g}"), points)


def rounding_variances(
    losses: Float[np.ndarray, " obligors"], lattice: Lattice
) -> Float[np.ndarray, " obligors"]:
    """What each default adds. A loss beyond the lattice enters figures only through the mean, which is exact."""
    units = losses / lattice.unit
    rest = units - np.floor(units + ON_POINT)
    return np.where((rest < ON_POINT) | (units >= lattice.points), 0.0, rest * (1 - rest) * lattice.unit**2)


@dataclass(frozen=True, eq=False)
class Rounding:
    """Rounding adds noise to the loss. Adding more of it shows about how far that moved a figure.

    Steps of ±√3 standard deviations, each with probability 1/6, match a normal variable up to its fifth moment.
    They are taken twice as often as that, to err on the high side.

    Attributes:
        pds: each obligor's mean PD.
    """

    lattice: Lattice
    pmf: Float[np.ndarray, " points"]
    pds: Float[np.ndarray, " obligors"]
    losses: Float[np.ndarray, " obligors"]

    def noise(self, amount: float) -> float:
        """The noise's standard deviation at this loss, which is reached by scaling all PDs up."""
        variances = rounding_variances(self.losses, self.lattice)
        kept = (self.pds > 1e-100) & (self.losses < self.lattice.unit * self.lattice.points)
        is_exact_zero = amount == 0 and not variances[self.losses < self.lattice.unit].any()
        if is_exact_zero or not variances[kept].any():
            return 0.0
        order = np.flatnonzero(kept)[np.argsort(-self.pds[kept])]
        pds = self.pds[order]

        def as_each_becomes_certain(values: np.ndarray) -> np.ndarray:
            uncertain = np.append(np.cumsum((pds * values)[::-1])[-2::-1], 0)
            return np.append(0, np.cumsum(values) + uncertain / pds)

        means, variances = (as_each_becomes_certain(values[order]) for values in (self.losses, variances))
        return float(np.sqrt(np.interp(max(amount, self.lattice.unit), means, variances)))

    def of_excess(self, amount: float) -> float:
        """Of the mean of max(L − amount, 0)."""
        step = np.sqrt(3) * self.noise(amount)
        return (
            float(self.pmf @ np.maximum(step - np.abs(self._grid - amount), 0) * _STEP_CHANCE)
            if amount < self.lattice.end
            else 0.0
        )

    def of_tail(self, amount: float) -> float:
        """Of P(L ≥ amount)."""
        if not 0 < amount < self.lattice.end or not (noise := self.noise(amount)):
            return 0.0
        # The lattice cannot tell on which side of the amount the nearest points' losses lie.
        nearest = self.pmf[np.abs(self._grid - amount) <= self.lattice.unit].max()
        return float(abs(self._change(np.array(amount), noise)) + nearest / 2)

    def of_quantile(self, amount: float, level: float) -> float:
        if not (noise := self.noise(amount)):
            return 0.0
        moved = (self._tails + self._change(self._grid, noise) > 1 - level)[1:].sum() * self.lattice.unit
        return float(abs(moved - amount) + self.lattice.unit)

    @cached_property
    def _grid(self) -> Float[np.ndarray, " points"]:
        return self.lattice.unit * np.arange(self.lattice.points)

    @cached_property
    def _tails(self) -> Float[np.ndarray, " points"]:
        return 1 - np.cumsum(self.pmf) + self.pmf

    def _change(self, amounts: np.ndarray, noise: float) -> np.ndarray:
        below, here, above = (
            np.interp(amounts + side * np.sqrt(3) * noise, self._grid, self._tails) for side in (-1, 0, 1)
        )
        return (below + above - 2 * here) * _STEP_CHANCE
