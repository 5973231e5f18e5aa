"""The likelihood-ratio test of nested intensity models."""

from dataclasses import dataclass

from scipy import special

from jaxcredit._core._errors import InputError, listing
from jaxcredit.intensity._fit import Fit
from jaxcredit.intensity._models.standard._model import Intensity


@dataclass(frozen=True)
class LikelihoodRatio:
    """Twice the gain in log-likelihood, and its χ² p-value."""

    statistic: float
    df: int
    p_value: float


def likelihood_ratio(restricted: Fit, full: Fit) -> LikelihoodRatio:
    """Test whether the covariates that `full` adds to `restricted` improve the fit."""
    if obstacle := why_not_nested(restricted, full):
        raise InputError(f"The likelihood-ratio test does not apply: {obstacle}.")
    statistic = max(2 * (full.log_likelihood - restricted.log_likelihood), 0.0)
    df = full.n_params - restricted.n_params
    return LikelihoodRatio(statistic, df, float(special.chdtrc(df, statistic)))


def why_not_nested(restricted: Fit, full: Fit) -> str | None:
    small, large = restricted.model, full.model
    if not (isinstance(small, Intensity) and isinstance(large, Intensity)):
        return "the ratio is not χ² for a hierarchical model, so use bootstrap_likelihood_ratio"
    obstacles = {
        "a fit has no estimates": not (restricted.converged and full.converged),
        "the fits used different rows": not restricted._sample.same_as(full._sample),
        "the models differ in link, timing or event": (small.link, small.timing, small.event)
        != (large.link, large.timing, large.event),
        "the ratio is not χ² under a ridge penalty": bool(small.ridge or large.ridge),
        "the second model's baseline does not include the first's": not _baselines_nest(small, large),
        f"the second model lacks {listing(sorted(set(small.names) - set(large.names)))}": not set(small.names)
        <= set(large.names),
        "the second model has no more parameters than the first": full.n_params <= restricted.n_params,
    }
    return next((obstacle for obstacle, applies in obstacles.items() if applies), None)


def _baselines_nest(small: Intensity, large: Intensity) -> bool:
    inner, outer = small.baseline, large.baseline
    if outer is None or outer.fixed:
        return inner == outer
    return inner is None or (inner.segments, inner.by, inner.roll_forward) == (
        outer.segments,
        outer.by,
        outer.roll_forward,
    )
