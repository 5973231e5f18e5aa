"""The regression of changes in a mean PD on changes in market-wide factors, with Newey-West errors."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxcredit._core._errors import InputError, counted, require_count
from jaxcredit._core._text import Summary, Table
from jaxcredit.optim._covariance import standard_errors, transformed
from jaxcredit.optim._results import Summarised
from jaxcredit.regimes._sample import covariates_on, series_sample


@dataclass(frozen=True, eq=False, repr=False)
class Regression(Summarised):
    """The result of `regression`.

    Attributes:
        params: the estimates. The constant is "intercept", and an interaction is named as in "vol:debt".
        std_errors: Newey and West's, with Bartlett's weights and no small-sample correction.
        adjusted_r_squared: the share of the changes' variance that is explained, allowing for the number of terms.
        n_periods: how many changes were used.
        lags: how many lags the standard errors allow for.
    """

    params: pd.Series
    std_errors: pd.Series
    adjusted_r_squared: float
    n_periods: int
    lags: int

    def table(self) -> pd.DataFrame:
        """The estimates with their tests.

        Returns:
            For each parameter its `estimate`, `std_error`, `t`, and two-sided `p_value` from the normal
                distribution.
        """
        t = self.params / self.std_errors
        return pd.concat([self.params, self.std_errors], axis=1).assign(
            t=t, p_value=2 * special.ndtr(-t.abs())
        )

    def summary(self) -> str:
        """Describe the regression and its estimates.

        Returns:
            Text, which a notebook shows as HTML.
        """
        title = (
            f"Least squares on {counted(self.n_periods, 'change')}, adjusted R² {self.adjusted_r_squared:.1%}\n"
            f"Standard errors: Newey-West with {counted(self.lags, 'lag')}"
        )
        return Summary(title, "", Table(self.table().rename_axis(None)))


def regression(series: Any, factors: Any, *, lags: int = 6, interactions: bool = True) -> Regression:
    """Regress the changes of a series on the same period's changes of the factors.

    A period with a missing value is left out, and the lags still count it.

    Args:
        series: levels indexed by period, such as the mean PD.
        factors: levels indexed by period, with a column for each factor.
        lags: how many periods of autocorrelation the Newey-West standard errors allow for.
        interactions: add the product of each two factors' changes.

    Returns:
        The least squares estimates, with their standard errors.

    Examples:
        >>> factor = pd.DataFrame({"debt": [1.0, 3.0, 2.0, 5.0, 4.0, 8.0]}, index=range(2001, 2007))
        >>> print(f"{jc.comovement.regression(2 * factor['debt'], factor).params['debt']:.3f}")
        2.000
    """
    require_count("lags", lags, least=0)
    sample = series_sample(series)
    if sample.values.shape[1] != 1:
        raise InputError("The regression explains one series. Choose a column.")
    changes = covariates_on(factors, sample.timeline, sample.periods, "factors", "Give one for each.").diff()
    terms = [
        ("intercept", np.ones(len(changes))),
        *((name, values.to_numpy()) for name, values in changes.items()),
    ]
    if interactions:
        terms += [(f"{a}:{b}", x * y) for (a, x), (b, y) in itertools.combinations(terms[1:], 2)]
    names = pd.Index([name for name, _ in terms], name="parameter")
    table = np.column_stack([sample.values.iloc[:, 0].diff(), *(values for _, values in terms)])
    seen = ~np.isnan(table).any(1)
    # A period with a missing value stays as a row of zeros, so that the lags still count it.
    table[~seen] = 0.0
    count = int(seen.sum())
    target = table[:, 0]
    scale = np.maximum(np.abs(table[:, 1:]).max(0), np.finfo(float).tiny)
    design = table[:, 1:] / scale
    _require_estimable(design[seen], target[seen], names)

    solver = np.linalg.pinv(design)
    residuals = target - design @ (solver @ target)
    bread = solver @ solver.T
    errors = standard_errors(transformed(bread, _long_run_variance(design * residuals[:, None], lags)))
    unexplained = (residuals @ residuals) / (count - len(names)) / target[seen].var(ddof=1)
    estimates = pd.Series(solver @ target / scale, names, name="estimate")
    return Regression(
        estimates, pd.Series(errors / scale, names, name="std_error"), float(1 - unexplained), count, lags
    )


def _require_estimable(
    design: Float[np.ndarray, "periods terms"], target: np.ndarray, names: pd.Index
) -> None:
    if len(design) <= len(names):
        raise InputError(
            f"The series and the factors share {counted(len(design), 'change')}, too few for {len(names)} coefficients."
        )
    if np.ptp(target) <= 1e-12 * np.abs(target).max():
        raise InputError(
            "The series changes by the same amount in every period, so there is nothing to explain."
        )
    for place, name in enumerate(names):
        if np.linalg.matrix_rank(design[:, : place + 1], rtol=1e-9) <= place:
            raise InputError(
                f"The changes of {name!r} are constant, or collinear with those before. Remove it."
            )


def _long_run_variance(
    scores: Float[np.ndarray, "periods terms"], lags: int
) -> Float[np.ndarray, "terms terms"]:
    """With Bartlett's weights, and no small-sample correction."""
    total = scores.T @ scores
    for lag in range(1, min(lags, len(scores) - 1) + 1):
        lagged = scores[lag:].T @ scores[:-lag]
        total += (1 - lag / (lags + 1)) * (lagged + lagged.T)
    return total
