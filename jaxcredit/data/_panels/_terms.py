"""The terms of a model: how covariates become the columns of its design.

Terms are computed from `inputs`: each numeric covariate, and each dummy of a text covariate, by name. The same
code serves NumPy and JAX arrays, so a figure can be differentiated in the covariates beneath a curve.
"""

import functools
import itertools
import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcredit._core._errors import InputError, listing, require_count
from jaxcredit._core._limits import require_within

INTERCEPT = "intercept"

Inputs = Mapping[str, Float[Any, "*rows"]]


class Term(NamedTuple):
    """A covariate as it stands, which is how a model holds a column that you name.

    Attributes:
        covariate: the column of the panel.
        categories: for a text covariate that has been fitted, its categories, with the reference first.
    """

    covariate: str
    categories: tuple[str, ...] | None = None

    @property
    def names(self) -> list[str]:
        """The names of the term's coefficients."""
        if self.categories is None:
            return [self.covariate]
        return [f"{self.covariate}[{category}]" for category in self.categories[1:]]

    @property
    def label(self) -> str:
        """The name of the term as a whole."""
        return self.covariate

    @property
    def sources(self) -> tuple["Term", ...]:
        """The covariates that the term is made from."""
        return (self,)

    def expand(self, inputs: Inputs) -> list[Any]:
        """Compute the term's columns of the design.

        Args:
            inputs: each numeric covariate and each dummy, by name, as NumPy or JAX arrays.

        Returns:
            An array for each of `names`.
        """
        return [inputs[name] for name in self.names]


@dataclass(frozen=True)
class Spline:
    """A smooth curve in one covariate: a natural cubic spline, which is linear beyond its end knots.

    Each coefficient is the curve's height at a knot, above its height at the first.

    Args:
        covariate: a numeric column of the panel.
        df: how many coefficients the curve has. There is one more knot than that.
        knots: where the pieces meet, in rising order and with both ends. They set `df`. By default a fit puts them
            at evenly spaced quantiles from 5% to 95%, and a rolling fit takes those from its first window.

    Examples:
        >>> jc.Intensity(["dtd", jc.Spline("leverage", df=2)]).names
        ['intercept', 'dtd', 'spline(leverage)[1]', 'spline(leverage)[2]']
    """

    covariate: str
    df: int = 4
    knots: tuple[float, ...] | None = None
    # Whether a fit chose the knots, so that the next fit chooses them afresh.
    _learned: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.covariate, str):
            raise InputError(f"A spline takes the name of one column, not {self.covariate!r}.")
        if self.knots is not None:
            object.__setattr__(self, "knots", _rising(self.covariate, self.knots))
            object.__setattr__(self, "df", len(self.knots) - 1)
        require_count(f"df of the spline in {self.covariate!r}", self.df, least=2)
        require_within("coefficients", self.df)

    def __repr__(self) -> str:
        shape = f"df={self.df}" if self.knots is None else f"knots={list(self.knots)}"
        return f"Spline({self.covariate!r}, {shape})"

    @property
    def names(self) -> list[str]:
        """The names of the term's coefficients."""
        return [f"{self.label}[{knot}]" for knot in range(1, self.df + 1)]

    @property
    def label(self) -> str:
        """The name of the term as a whole."""
        return f"spline({self.covariate})"

    @property
    def sources(self) -> tuple[Term, ...]:
        """The covariates that the term is made from."""
        return (Term(self.covariate),)

    def expand(self, inputs: Inputs) -> list[Any]:
        """Compute the term's columns of the design.

        Args:
            inputs: each numeric covariate and each dummy, by name, as NumPy or JAX arrays.

        Returns:
            An array for each of `names`.
        """
        if self.knots is None:
            raise InputError(
                f"The spline in {self.covariate!r} has no knots yet. Give them, or fit its model."
            )
        values = inputs[self.covariate]
        arrays = values.__array_namespace__()
        origins, powers = (arrays.asarray(table) for table in _pieces(self.knots))
        piece = sum((values >= knot).astype(np.int32) for knot in self.knots)
        along = values - origins[piece]
        return [
            ((cubic[piece] * along + square[piece]) * along + linear[piece]) * along + constant[piece]
            for cubic, square, linear, constant in powers
        ]


def _rising(covariate: str, knots: Any) -> tuple[float, ...]:
    try:
        found = tuple(float(knot) for knot in knots)
    except (TypeError, ValueError):
        found = ()
    if len(found) < 3 or not np.isfinite(found).all() or not (np.diff(found) > 0).all():
        raise InputError(
            f"The knots of the spline in {covariate!r} must be three or more rising numbers, not {knots!r}."
        )
    return found


@functools.lru_cache
def _pieces(
    knots: tuple[float, ...],
) -> tuple[Float[np.ndarray, " pieces"], Float[np.ndarray, "columns 4 pieces"]]:
    """Where each piece starts, and each column's polynomial there. The first and last pieces are lines."""
    from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

    curves = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
    ends = np.zeros((4, 2, len(knots) - 1))
    ends[2] = curves([knots[0], knots[-1]], 1)
    ends[3] = curves([knots[0], knots[-1]])
    powers = np.concatenate([ends[:, :1], curves.c, ends[:, 1:]], axis=1)
    return np.array([knots[0], *knots]), powers.transpose(2, 0, 1)


@dataclass(frozen=True, init=False)
class Interaction:
    """The product of two or more covariates, with coefficients named like `dtd:tbill`.

    The covariates themselves are not added, so list them too.

    Args:
        *factors: columns of the panel, or splines. A text column gives a product for each of its dummies.

    Attributes:
        factors: the terms that are multiplied.

    Examples:
        >>> jc.Intensity(["dtd", "tbill", jc.Interaction("dtd", "tbill")]).names
        ['intercept', 'dtd', 'tbill', 'dtd:tbill']
    """

    factors: tuple[Term | Spline, ...]

    def __init__(self, *factors: "str | Spline") -> None:
        if len(factors) < 2 or not all(isinstance(factor, str | Term | Spline) for factor in factors):
            raise InputError(
                f'An interaction takes two or more columns, as in Interaction("a", "b"), not {factors!r}.'
            )
        terms = tuple(Term(factor) if isinstance(factor, str) else factor for factor in factors)
        object.__setattr__(self, "factors", terms)

    def __repr__(self) -> str:
        parts = (repr(part.covariate if isinstance(part, Term) else part) for part in self.factors)
        return f"Interaction({', '.join(parts)})"

    @property
    def names(self) -> list[str]:
        """The names of the term's coefficients."""
        return [":".join(parts) for parts in itertools.product(*(factor.names for factor in self.factors))]

    @property
    def label(self) -> str:
        """The name of the term as a whole."""
        return ":".join(factor.label for factor in self.factors)

    @property
    def sources(self) -> tuple[Term, ...]:
        """The covariates that the term is made from."""
        return sources_of(self.factors)

    def expand(self, inputs: Inputs) -> list[Any]:
        """Compute the term's columns of the design.

        Args:
            inputs: each numeric covariate and each dummy, by name, as NumPy or JAX arrays.

        Returns:
            An array for each of `names`.
        """
        columns = (factor.expand(inputs) for factor in self.factors)
        return [functools.reduce(operator.mul, parts) for parts in itertools.product(*columns)]


AnyTerm = Term | Spline | Interaction
Terms = tuple[AnyTerm, ...]
Covariates = Iterable[str | AnyTerm]


def terms_of(covariates: Covariates) -> Terms:
    """Terms from a user's list, for which no panel has been seen yet."""
    if isinstance(covariates, str | Spline | Interaction):
        raise InputError(f"Covariates are a list of names: write [{covariates!r}].")
    terms = tuple(part if isinstance(part, AnyTerm) else Term(part) for part in covariates)
    labels = [term.label for term in terms]
    if any(source.covariate == INTERCEPT for source in sources_of(terms)):
        raise InputError(f"Every model has a constant named {INTERCEPT!r}. Leave it out of the covariates.")
    if repeated := {label for label in labels if labels.count(label) > 1}:
        raise InputError(f"The covariate {listing(sorted(repeated))} is listed twice.")
    return terms


def plain_terms(covariates: Iterable[str]) -> tuple[Term, ...]:
    """The covariates beneath a user's list."""
    return sources_of(terms_of(covariates))


def sources_of(terms: Iterable[AnyTerm]) -> tuple[Term, ...]:
    """Each covariate that the terms are made from, once."""
    return tuple(dict.fromkeys(source for term in terms for source in term.sources))


def coefficient_names(terms: Iterable[AnyTerm]) -> list[str]:
    return [INTERCEPT, *(name for term in terms for name in term.names)]
