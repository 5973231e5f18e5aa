"""Covariates as columns of numbers, with dummies for text."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcredit._core._errors import InputError, listing
from jaxcredit._core._limits import require_within
from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._reading._columns import column
from jaxcredit.data._reading._labels import find_labels
from jaxcredit.data._reading._numbers import holds_categories

INTERCEPT = "intercept"


class Term(NamedTuple):
    """A covariate. A text covariate lists its categories, the reference first."""

    covariate: str
    categories: tuple[str, ...] | None = None

    @property
    def names(self) -> list[str]:
        if self.categories is None:
            return [self.covariate]
        return [f"{self.covariate}[{category}]" for category in self.categories[1:]]


Terms = tuple[Term, ...]


def plain_terms(covariates: Iterable[str]) -> Terms:
    """Terms for covariates that no panel has been seen for yet."""
    if isinstance(covariates, str):
        raise InputError(f"Covariates are a list of names: write [{covariates!r}].")
    names = list(covariates)
    if INTERCEPT in names:
        raise InputError(f"Every model has a constant named {INTERCEPT!r}. Leave it out of the covariates.")
    if repeated := {name for name in names if names.count(name) > 1}:
        raise InputError(f"The covariate {listing(sorted(repeated))} is listed twice.")
    return tuple(Term(name) for name in names)


def coefficient_names(terms: Terms) -> list[str]:
    return [INTERCEPT, *(name for term in terms for name in term.names)]


def learn_terms(terms: Terms, panel: Panel) -> Terms:
    """Find the categories of the text covariates.

    They are ordered by the period in which they first appear, so later data never change the reference.
    """
    require_within("coefficients", len(terms))
    learnt = tuple(_learn(term.covariate, panel) for term in terms)
    sizes = [len(term.names) for term in learnt]
    # The largest covariate has the limit on categories to itself.
    require_within("coefficients", sum(sizes) - max(sizes, default=0), "Text covariates become dummies.")
    return learnt


def encode(terms: Terms, panel: Panel) -> list[Float[np.ndarray, " rows"]]:
    """One column for each coefficient but the intercept. Numeric columns are not copied."""
    return [values for term in terms for values in _encode(term, panel)]


def design_matrix(terms: Terms, panel: Panel) -> Float[np.ndarray, "rows coefficients"]:
    return np.stack([np.ones(len(panel)), *encode(terms, panel)]).T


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
