"""Where a covariate's values lie, so that one far from the rest can be told."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._reading._columns import column
from jaxcredit.data._reading._numbers import holds_categories, parse_numbers
from jaxcredit.intensity._model import DefaultModel

Values = Float[np.ndarray, " rows"]

# In widths of the usual range. For a normal covariate this is 6.6 standard deviations from the mean.
FAR = 1.5
_USUAL = (0.05, 0.95)
_SAMPLED = 5_000


class Range(NamedTuple):
    """A numeric covariate's extremes, and the usual range, which holds about nine values in ten."""

    covariate: str
    least: float
    low: float
    high: float
    most: float

    @classmethod
    def of(cls, covariate: str, values: Values) -> "Range":
        sample = values[:: len(values) // _SAMPLED + 1]
        low, high = np.quantile(sample, _USUAL)
        if low == high:
            # In a column that is nearly always 0, such as days past due, the other values set the scale.
            others = sample[sample != low]
            ends = (
                np.quantile(others, _USUAL, method="nearest") if len(others) else (values.min(), values.max())
            )
            low, high = min(low, ends[0]), max(high, ends[1])
        return cls(covariate, float(values.min()), float(low), float(high), float(values.max()))

    def distance(self, values: Values) -> Values:
        """How far each value lies outside the usual range, in widths of that range."""
        beyond = np.maximum(self.low - values, values - self.high)
        return beyond / (self.high - self.low) if self.high > self.low else np.zeros_like(values)

    @property
    def reach(self) -> float:
        """The distance of the farthest value."""
        return float(self.distance(np.array([self.least, self.most])).max())

    def is_far(self, values: Values) -> Bool[np.ndarray, " rows"]:
        return self.distance(values) > FAR

    @property
    def is_skewed(self) -> bool:
        """Whether it is positive and spans orders of magnitude, as amounts of money do."""
        return self.least > 0 and self.high > 20 * self.low

    @property
    def usual(self) -> str:
        return " to ".join(
            f"{end:,.0f}" if 1e3 <= abs(end) < 1e12 else f"{end:.3g}" for end in (self.low, self.high)
        )


def covariates_read(model: DefaultModel) -> list[str]:
    """With the offset."""
    return list(dict.fromkeys([*model.covariates, *filter(None, [model.offset])]))


def numeric_columns(panel: Panel, covariates: Iterable[str]) -> Iterator[tuple[str, Values]]:
    for name in covariates:
        if not holds_categories(cells := column(panel.view.covariates, name, "covariate")):
            yield name, parse_numbers(cells)


def ranges_of(model: DefaultModel, panel: Panel) -> tuple[Range, ...]:
    return tuple(Range.of(*named) for named in numeric_columns(panel, covariates_read(model)))


def remedy(span: Range, far: Values) -> str:
    """The likeliest way on from these far values of a covariate, in Python."""
    if (code := missing_code(far)) is not None:
        return f"If {code} means missing, read the file with missing=[{code}]."
    if span.is_skewed:
        return "Use its logarithm, from panel.derive with jc.data.Log."
    return "Correct the value if it is wrong, or winsorise the covariate, by panel.derive with jc.data.Winsorise."


def missing_code(values: Values) -> int | None:
    """A value such as -999 or 99999 that most of these values have."""
    distinct, counts = np.unique(values, return_counts=True)
    commonest = distinct[np.argmax(counts)]
    digits = f"{abs(commonest):.0f}"
    is_code = commonest.is_integer() and len(digits) > 1 and set(digits) == {"9"}
    return int(commonest) if is_code and 2 * counts.max() > len(values) else None
