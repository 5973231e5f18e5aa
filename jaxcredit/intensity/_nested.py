"""The likelihood-ratio test of nested models."""

from dataclasses import dataclass

from scipy import special

from jaxcredit._core._errors import InputError, listing
from jaxcredit._core._text import html_of, numbers_of
from jaxcredit.data._panels._terms import Spline, Term
from jaxcredit.intensity._fit import Fit
from jaxcredit.intensity._model import DefaultModel


@dataclass(frozen=True)
class LikelihoodRatio:
    """The result of `likelihood_ratio`.

    Attributes:
        statistic: twice the gain in log-likelihood.
        df: how many parameters the full model adds.
        p_value: from the χ² distribution. A small one favours the full model.
    """

    statistic: float
    df: int
    p_value: float

    def _repr_html_(self) -> str:
        return html_of("Likelihood-ratio test", numbers_of(self, "statistic", "df", "p_value"))


def likelihood_ratio(restricted: Fit, full: Fit) -> LikelihoodRatio:
    """Test whether the terms that `full` adds to `restricted` improve the fit.

    Args:
        restricted: the fit of the smaller model.
        full: the fit, on the same rows, of a model that has all of its terms and more.

    Returns:
        The statistic, its degrees of freedom and its p-value.

    Raises:
        InputError: if the models are not nested, or the ratio is not χ² for them. For shocks and frailty, use
            `bootstrap_likelihood_ratio`.

    Examples:
        >>> counts = {"period": [2001, 2002], "obligors": 1000, "defaults": [10, 30], "crisis": [0, 1]}
        >>> panel = jc.Panel.from_counts(pd.DataFrame(counts))
        >>> test = jc.likelihood_ratio(jc.fit(jc.Intensity(), panel), jc.fit(jc.Intensity(["crisis"]), panel))
        >>> round(test.statistic, 2), test.df, round(test.p_value, 4)  # the G-test of 1% against 3%
        (10.67, 1, 0.0011)
    """
    if obstacle := why_not_nested(restricted, full):
        raise InputError(f"The likelihood-ratio test does not apply: {obstacle}.")
    statistic = max(2 * (full.log_likelihood - restricted.log_likelihood), 0.0)
    df = full.n_params - restricted.n_params
    return LikelihoodRatio(statistic, df, float(special.chdtrc(df, statistic)))


def why_not_nested(restricted: Fit, full: Fit) -> str | None:
    small, large = restricted.model, full.model
    if reason := small.refusals.get("likelihood ratio") or large.refusals.get("likelihood ratio"):
        return reason
    lacking = _lacking(small, large)
    obstacles = {
        "a fit has no estimates": not (restricted.converged and full.converged),
        "the fits used different rows": not restricted._sample.same_as(full._sample),
        "the ratio is not χ² under sampling weights": full._sample.weighting == "sampling",
        "the models differ in link, timing or event, or are of different kinds": small._form != large._form,
        "the ratio is not χ² under a ridge penalty": bool(small.ridge or large.ridge),
        "the second model's baseline does not include the first's": not _baselines_nest(small, large),
        "the models have different offsets": small.offset != large.offset
        and not (large.offset is None and Term(str(small.offset)) in large._features),
        f"the second model lacks {listing(lacking)}": bool(lacking),
        "the second model has no more parameters than the first": full.n_params <= restricted.n_params,
    }
    return next((obstacle for obstacle, applies in obstacles.items() if applies), None)


def _lacking(small: DefaultModel, large: DefaultModel) -> list[str]:
    """A spline includes the straight line, but not a spline with other knots."""
    lines = [Term(term.covariate) for term in large._features if isinstance(term, Spline)]
    return sorted(term.label for term in small._features if term not in (*large._features, *lines))


def _baselines_nest(small: DefaultModel, large: DefaultModel) -> bool:
    inner, outer = small.baseline, large.baseline
    if outer is None or outer.fixed:
        return inner == outer
    return inner is None or (inner.segments, inner.by, inner.roll_forward) == (
        outer.segments,
        outer.by,
        outer.roll_forward,
    )
