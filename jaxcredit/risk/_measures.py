"""The risk figures that a forecast can report and differentiate."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcredit._core._errors import InputError, counted, require_count
from jaxcredit.portfolio._counts import CountDistribution, count_distribution, counts_of_many
from jaxcredit.portfolio._layers import ShockLayer, marginal
from jaxcredit.portfolio._losses import LossDistribution, loss_distribution
from jaxcredit.risk._book import Book
from jaxcredit.risk._lattices import Rounding
from jaxcredit.risk._levers import Cases

Range = Literal["positive", "probability", "any"]
_LOOSER = 5
# A case that reaches a figure's tail this much less often than the average case adds nothing to its slopes.
_IDLE = 1e-10


class Measure(ABC):
    """A figure in two steps: something that is linear in the cases, and a function of its average."""

    _range: ClassVar[Range] = "positive"
    # Whether it reads only the PDs with the shocks integrated out.
    _is_marginal: ClassVar[bool] = False

    @property
    def _source(self) -> Hashable:
        """Measures with the same source share their `_by_case`."""
        return self

    @abstractmethod
    def _by_case(self, cases: Cases, losses: Any, book: Book, lattice: Any) -> Any: ...

    def _value(self, average: Any) -> Float[Array, ""]:
        return average

    def _is_idle(self, members: Any, average: Any) -> Bool[np.ndarray, " cases"]:
        """The cases whose PDs the figure has no slope in."""
        return np.zeros(len(jax.tree.leaves(members)[0]), bool)

    def _scale(self, value: float) -> float:
        """What the forecast's precision is a share of. Small chances need not be as precise as amounts."""
        return abs(value) * (1 if self._range == "positive" else _LOOSER)


def _require_number(what: str, value: object, level: bool = False) -> None:
    if not (isinstance(value, numbers.Real) and (0 < float(value) < 1 if level else float(value) >= 0)):
        wanted = "lie between 0 and 1, such as 0.99" if level else "be an amount of 0 or more"
        raise InputError(f"{what} must {wanted}, not {value!r}.")


def _settle_basket(measure: Any) -> None:
    if (obligors := measure.obligors) is None:
        return
    if isinstance(obligors, str) or not isinstance(obligors, Iterable):
        raise InputError(f"obligors is a list of names: write [{obligors!r}].")
    names = tuple(obligors)
    if not names or len(set(map(str, names))) < len(names):
        raise InputError("A basket needs at least one obligor, and none twice.")
    object.__setattr__(measure, "obligors", names)


def _among(obligors: Any) -> str:
    if obligors is None:
        return ""
    return (
        f" among {', '.join(map(str, obligors)) if len(obligors) <= 3 else counted(len(obligors), 'obligor')}"
    )


def _money(amount: float) -> str:
    return f"{amount:,.10g}"


@jax.jit
def _chosen(
    cases: Cases, places: Int[Array, " chosen"]
) -> tuple[Array, ShockLayer | None, ShockLayer | None]:
    common, group = (
        layer
        and ShockLayer(
            layer.probability,
            jnp.asarray(layer.impact)[:, places],
            None if layer.group is None else jnp.asarray(layer.group)[places],
        )
        for layer in (cases.common, cases.group)
    )
    return cases.pds[:, places], common, group


@dataclass(frozen=True)
class ExpectedDefaults(Measure):
    """Among `obligors`, or in the whole portfolio. For one obligor it is that obligor's PD."""

    obligors: Any = None
    _is_marginal: ClassVar[bool] = True

    def __post_init__(self) -> None:
        _settle_basket(self)

    def __str__(self) -> str:
        return f"expected defaults{_among(self.obligors)}"

    def _by_case(self, cases: Cases, losses: Any, book: Book, lattice: Any) -> Array:
        return cases.total @ np.bincount(book.places_of(self.obligors), minlength=len(losses)).astype(float)


@dataclass(frozen=True)
class ExpectedLoss(Measure):
    """The mean loss, which needs no lattice."""

    _is_marginal: ClassVar[bool] = True

    def __str__(self) -> str:
        return "expected loss"

    def _by_case(self, cases: Cases, losses: Any, book: Book, lattice: Any) -> Array:
        return cases.total @ losses


@dataclass(frozen=True)
class _OfCounts(Measure):
    count: int
    obligors: Any = None
    _range: ClassVar[Range] = "probability"

    def __post_init__(self) -> None:
        require_count("count", self.count, 0)
        _settle_basket(self)

    def _by_case(self, cases: Cases, losses: Any, book: Book, lattice: Any) -> CountDistribution:
        places = book.places_of(self.obligors)
        if self.count > len(places):
            raise InputError(
                f"There cannot be {self.count:,} defaults among {counted(len(places), 'obligor')}."
            )
        pds, common, group = cases[:3] if self.obligors is None else _chosen(cases, places)
        return counts_of_many(pds, common, group, max(self.count, 8))


class DefaultsAtLeast(_OfCounts):
    """The probability of `count` or more defaults among `obligors`, or in the whole portfolio."""

    def __str__(self) -> str:
        return f"probability of {self.count:,} or more defaults{_among(self.obligors)}"

    def _value(self, average: CountDistribution) -> Array:
        return average.tail(self.count)


class DefaultsExactly(_OfCounts):
    """The probability of exactly `count` defaults among `obligors`, or in the whole portfolio."""

    def __str__(self) -> str:
        return f"probability of exactly {counted(self.count, 'default')}{_among(self.obligors)}"

    def _value(self, average: CountDistribution) -> Array:
        return average.pmf[self.count]


@dataclass(frozen=True)
class DefaultCorrelation(Measure):
    """The correlation of two obligors' default indicators over the horizon."""

    first: Hashable
    second: Hashable
    _range: ClassVar[Range] = "any"

    def __post_init__(self) -> None:
        if str(self.first) == str(self.second):
            raise InputError(f"A default correlation needs two different obligors, not {self.first!r} twice.")

    def __str__(self) -> str:
        return f"default correlation of {self.first} and {self.second}"

    def _by_case(self, cases: Cases, losses: Any, book: Book, lattice: Any) -> tuple:
        pair = _chosen(cases, book.places_of((self.first, self.second)))
        return marginal(*pair), count_distribution(*pair)

    def _value(self, average: tuple[Array, CountDistribution]) -> Array:
        pds, counts = average
        return (counts.pmf[2] - pds.prod()) / jnp.sqrt((pds * (1 - pds)).prod())

    def _scale(self, value: float) -> float:
        return max(super()._scale(value), 0.05)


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
    """The probability of losing `amount` or more."""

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
    """The quantile of the loss. It has no sensitivities, because it moves in steps of the lattice."""

    def __str__(self) -> str:
        return f"{100 * self.level:g}% value at risk"

    def _value(self, average: LossDistribution) -> Array:
        return average.value_at_risk(self.level)

    def _rounding_error(self, rounding: Rounding, edge: float) -> float:
        return rounding.of_quantile(edge, self.level)


class ExpectedShortfall(_AtLevel):
    """The mean loss in the worst 1 − level of outcomes."""

    def __str__(self) -> str:
        return f"{100 * self.level:g}% expected shortfall"

    def _value(self, average: LossDistribution) -> Array:
        return average.expected_shortfall(self.level)

    def _rounding_error(self, rounding: Rounding, edge: float) -> float:
        return rounding.of_excess(edge) / (1 - self.level)


@dataclass(frozen=True)
class TrancheLoss(OfLosses):
    """The expected part of the loss that falls between two amounts."""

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
        return _LOOSER * value

    def _start(self, average: LossDistribution) -> float:
        return self.attachment

    def _edge(self, average: LossDistribution) -> float:
        return self.attachment if self.detachment >= average._largest else self.detachment

    def _rounding_error(self, rounding: Rounding, edge: float) -> float:
        return rounding.of_excess(self.attachment) + rounding.of_excess(self.detachment)


def require_measure(measure: object) -> None:
    if not isinstance(measure, Measure):
        raise InputError(
            f"Expected a figure such as jaxcredit.risk.ExpectedShortfall(0.99), not {measure!r}."
        )


def require_gradient(measure: Measure) -> None:
    require_measure(measure)
    if isinstance(measure, ValueAtRisk):
        raise InputError(
            "Value at risk moves in steps of the lattice, so its gradient is zero and says nothing. Use "
            f"expected shortfall, which is smooth: ExpectedShortfall({measure.level:g})."
        )
