"""Covariates as columns of numbers, with dummies for text and a basis for each spline."""

from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float

from jaxcredit._core._errors import InputError, listing
from jaxcredit._core._limits import require_within
from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._panels._terms import (
    AnyTerm,
    Interaction,
    Spline,
    Term,
    Terms,
    sources_of,
)
from jaxcredit.data._reading._columns import column
from jaxcredit.data._reading._labels import find_labels
from jaxcredit.data._reading._numbers import holds_categories

T = TypeVar("T", bound=AnyTerm)

_END_KNOTS = 0.05, 0.95


def learn_terms(terms: tuple[T, ...], panel: Panel, known_periods: int | None = None) -> tuple[T, ...]:
    """Find the categories of the text covariates, and place the knots of the splines.

    Categories are ordered by the period in which they first appear, so later data never change the reference.
    Knots come from the first `known_periods`, by default from all.
    """
    known = slice(None if known_periods is None else panel.view.bounds[known_periods])

    def learned(term: Any) -> Any:
        if isinstance(term, Interaction):
            return Interaction(*map(learned, term.factors))
        return _with_knots(term, panel, known) if isinstance(term, Spline) else _learn(term.covariate, panel)

    require_within("coefficients", len(terms))
    found = tuple(map(learned, terms))
    sizes = [len(term.names) for term in found]
    # The largest text covariate has the limit on categories to itself.
    dummies = [len(term.names) for term in found if isinstance(term, Term)]
    require_within("coefficients", sum(sizes) - max(dummies, default=0), "Text covariates become dummies.")
    return found


def encode(terms: Terms, panel: Panel) -> list[Float[np.ndarray, " rows"]]:
    """One column for each coefficient but the intercept. Numeric columns are not copied."""
    inputs = {
        name: values
        for source in sources_of(terms)
        for name, values in zip(source.names, _encode(source, panel), strict=True)
    }
    return [values for term in terms for values in term.expand(inputs)]


def design_matrix(terms: Terms, panel: Panel) -> Float[np.ndarray, "rows coefficients"]:
    return np.stack([np.ones(len(panel)), *encode(terms, panel)]).T


def _with_knots(spline: Spline, panel: Panel, known: slice) -> Spline:
    name = spline.covariate
    if holds_categories(column(panel.view.covariates, name, "covariate")):
        raise InputError(f"A spline needs numbers, but the covariate {name!r} is text.")
    if spline.knots is not None and not spline._learned:
        return spline
    values = panel.view.numbers(name)[known]
    weights = None if panel.view.weight is None else panel.view.weight[known]
    distinct = np.unique(values if weights is None else values[weights > 0])
    if len(distinct) <= spline.df:
        where = "" if known.stop is None else " in the first window, which sets the knots"
        raise InputError(
            f"A spline with df={spline.df} needs {spline.df + 1} different values of {name!r}, but it has "
            f"{len(distinct)}{where}. Lower df, give the knots, or use the covariate as it is."
        )
    shares = np.linspace(*_END_KNOTS, spline.df + 1)
    knots = np.quantile(values, shares, method="inverted_cdf", weights=weights)
    if not (np.diff(knots) > 0).all():
        # Many rows share one value, so the knots are spread over the different values instead.
        knots = np.quantile(distinct, shares)
    return Spline(name, spline.df, tuple(knots), _learned=True)


def _learn(covariate: str, panel: Panel) -> Term:
    if not holds_categories(column(panel.view.covariates, covariate, "covariate")):
        return Term(covariate)
    codes, categories = panel.view.categories(covariate)
    require_within(
        "categories", len(categories), f"The covariate {covariate!r} is text, so it becomes dummies."
    )
    first_seen = np.full(len(categories), np.iinfo(np.int64).max)
    np.minimum.at(first_seen, codes, panel.view.period)
    return Term(covariate, tuple(categories[int(index)] for index in np.argsort(first_seen, kind="stable")))


def _encode(term: Term, panel: Panel) -> list[Float[np.ndarray, " rows"]]:
    if term.categories is None:
        return [panel.view.numbers(term.covariate)]
    codes, categories = panel.view.categories(term.covariate)
    places = find_labels(categories, term.categories)[codes]
    panel.view.refuse(
        places < 0,
        f"the model has never seen {term.covariate} = {categories[codes[np.argmin(places)]]!r}",
        f"It knows {listing(term.categories)}.",
    )
    return [(places == place).astype(np.float64) for place in range(1, len(term.categories))]
