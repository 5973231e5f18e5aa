"""The risk figures that are read off the distribution of the loss."""

import numbers
from abc import abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Bool

from jaxcredit._core._errors import InputError
from jaxcredit.portfolio._losses import LossDistribution, loss_distribution
from jaxcredit.risk._book import Book
from jaxcredit.risk._lattices import Rounding
from jaxcredit.risk._levers import Cases
from jaxcredit.risk._measures import LOOSER, Measure, Range, require_measure

# A case is left out of a figure's slopes if its chance of reaching the tail is under this share of the average.
_IDLE = 1e-9


def _require_number(what: str, value: object, level: bool = False) -> None:
    if not (isinstance(value, numbers.Real) and (0 < float(value) < 1 if level else float(value) >= 0)):
        wanted = "lie between 0 and 1, such as 0.99" if level else "be an amount of 0 or more"
        raise InputError(f"{what} must {wanted}, not {value!r}.")


def _money(amount: float) -> str:
    return f"{amount:,.10g}"


class OfLosses(Measure):
    @property
    def _source(self) -> Hashable:
        return OfLosses

    def _by_case(self, cases: Cases, losses: Any, book: Book, lattice: Any) -> LossDistribution:
        return loss_distribution(cases.pds, losses, cases.common, cases.group, **lattice._asdict())

    def _is_idle(self, members: LossDistribution, average: LossDistribution) -> Bool[np.ndarray, " cases"]:
        below = max(int(self._start(average) / average.unit) - 1, 0)
        reaching = 1 - np.asarray(members.pmf)[:, :below].sum(1)
        return reaching < _IDLE * (1 - np.asarray(average.pmf)[:below].sum())

    def _start(self, average: LossDistribution) -> float:
        """The least loss that the figure depends on."""
        return self._edge(average)

    @abstractmethod
    def _edge(self, average: LossDistribution) -> float:
        """The loss that the lattice must reach."""

    @abstractmethod
    def _rounding_error(self, rounding: Rounding, edge: float) -> float: ...


@dataclass(frozen=True)
class LossAtLeast(OfLosses):
    """A measure for `Forecast`: the probability of losing an amount or more.

    Attributes:
        amount: in the money of the exposures.
    """

    amount: float
    _range: ClassVar[Range] = "probability"

    def __post_init__(self) -> None:
        _require_number("amount", self.amount)

    def __str__(self) -> str:
        return f"probability of losing {_money(self.amount)} or more"

    def _value(self, average: LossDistribution) -> Array:
        return average.tail(self.amount)

    def _edge(self, average: LossDistribution) -> float:
        return self.amount

    def _rounding_error(self, rounding: Rounding, edge: float) -> float:
        return rounding.of_tail(edge)


@dataclass(frozen=True)
class _AtLevel(OfLosses):
    level: float = 0.99

    def __post_init__(self) -> None:
        _require_number("level", self.level, level=True)

    def _edge(self, average: LossDistribution) -> float:
        return float(average.value_at_risk(self.level))


class ValueAtRisk(_AtLevel):
    """A measure for `Forecast`: the least loss x with P(L ≤ x) ≥ level.

    It has no sensitivities, because it moves in steps of the lattice.

    Attributes:
        level: a probability, such as 0.99.
    """

    def __str__(self) -> str:
        return f"{100 * self.level:g}% value at risk"

    def _value(self, average: LossDistribution) -> Array:
        return average.value_at_risk(self.level)

    def _rounding_error(self, rounding: Rounding, edge: float) -> float:
        return rounding.of_quantile(edge, self.level)


class ExpectedShortfall(_AtLevel):
    """A measure for `Forecast`: the mean loss in the worst 1 − level of outcomes.

    Attributes:
        level: a probability, such as 0.99.
    """

    def __str__(self) -> str:
        return f"{100 * self.level:g}% expected shortfall"

    def _value(self, average: LossDistribution) -> Array:
        return average.expected_shortfall(self.level)

    def _rounding_error(self, rounding: Rounding, edge: float) -> float:
        return rounding.of_excess(edge) / (1 - self.level)


@dataclass(frozen=True)
class TrancheLoss(OfLosses):
    """A measure for `Forecast`: the expected part of the loss that falls between two amounts.

    Attributes:
        attachment: the portfolio's loss at which the tranche starts to lose, in money.
        detachment: the loss at which it has lost all.
    """

    attachment: float
    detachment: float

    def __post_init__(self) -> None:
        _require_number("attachment", self.attachment)
        _require_number("detachment", self.detachment)
        if self.attachment >= self.detachment:
            raise InputError(f"A tranche's attachment must lie below its detachment: not {self!r}.")

    def __str__(self) -> str:
        return f"expected loss of the tranche from {_money(self.attachment)} to {_money(self.detachment)}"

    def _value(self, average: LossDistribution) -> Array:
        return average.tranche_loss(self.attachment, self.detachment)

    def _scale(self, value: float) -> float:
        return LOOSER * value

    def _start(self, average: LossDistribution) -> float:
        return self.attachment

    def _edge(self, average: LossDistribution) -> float:
        return self.attachment if self.detachment >= average._largest else self.detachment

    def _rounding_error(self, rounding: Rounding, edge: float) -> float:
        return rounding.of_excess(self.attachment) + rounding.of_excess(self.detachment)


def require_gradient(measure: Measure) -> None:
    require_measure(measure)
    if isinstance(measure, ValueAtRisk):
        raise InputError(
            "Value at risk moves in steps of the lattice, so its gradient is zero and says nothing. Use "
            f"expected shortfall, which is smooth: ExpectedShortfall({measure.level:g})."
        )
