"""What a risk figure is, and those that need no lattice of losses."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcredit._core._compiling import QUICK_TO_COMPILE, light_jit
from jaxcredit._core._errors import InputError, counted, require_count
from jaxcredit.portfolio._counts import CountDistribution, count_distribution, counts_of_many
from jaxcredit.portfolio._layers import ShockLayer, marginal
from jaxcredit.risk._book import Book
from jaxcredit.risk._levers import Cases

Range = Literal["positive", "probability", "any"]
LOOSER = 5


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
        return abs(value) * (1 if self._range == "positive" else LOOSER)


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


@light_jit(QUICK_TO_COMPILE)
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
    """A measure for `Forecast`: the mean number of defaults. For one obligor, that is its PD.

    Attributes:
        obligors: the names of a basket. By default, the whole portfolio.
    """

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
    """A measure for `Forecast`: the mean loss, which needs no lattice."""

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
    """A measure for `Forecast`: the probability of `count` or more defaults.

    Attributes:
        count: how many, as in an n-th-to-default basket.
        obligors: the names of a basket. By default, the whole portfolio.
    """

    def __str__(self) -> str:
        return f"probability of {self.count:,} or more defaults{_among(self.obligors)}"

    def _value(self, average: CountDistribution) -> Array:
        return average.tail(self.count)


class DefaultsExactly(_OfCounts):
    """A measure for `Forecast`: the probability of exactly `count` defaults.

    Attributes:
        count: how many.
        obligors: the names of a basket. By default, the whole portfolio.
    """

    def __str__(self) -> str:
        return f"probability of exactly {counted(self.count, 'default')}{_among(self.obligors)}"

    def _value(self, average: CountDistribution) -> Array:
        return average.pmf[self.count]


@dataclass(frozen=True)
class DefaultCorrelation(Measure):
    """A measure for `Forecast`: the correlation of two obligors' indicators of default over the horizon.

    Attributes:
        first: one obligor's name.
        second: the other's.
    """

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


def require_measure(measure: object) -> None:
    if not isinstance(measure, Measure):
        raise InputError(
            f"Expected a figure such as jaxcredit.risk.ExpectedShortfall(0.99), not {measure!r}."
        )
