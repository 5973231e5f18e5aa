"""Rolling intensity fits as users write them today: one warm-started fit for each window."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
from glum import GeneralizedLinearRegressor


class Rows(NamedTuple):
    """A design matrix with its intercept, whether each row defaulted, and its years at risk."""

    design: np.ndarray
    defaulted: np.ndarray
    exposure: np.ndarray


Estimate = tuple[np.ndarray, np.ndarray | None]
Peer = Callable[[Rows, str, np.ndarray], Estimate]


def monthly_rows(frame: pd.DataFrame, covariates: list[str], timing: str) -> Rows:
    design = np.column_stack([np.ones(len(frame)), frame[covariates]])
    share = ((frame["event_date"].dt.day - 0.5) / frame["event_date"].dt.days_in_month).fillna(1.0)
    exposure = share.to_numpy() / 12 if timing == "continuous" else np.full(len(frame), 1 / 12)
    return Rows(design, (frame["event"] == 1).to_numpy(float), exposure)


def with_statsmodels(rows: Rows, timing: str, start: np.ndarray) -> Estimate:
    """Its default IRLS, whose standard errors come from the expected information."""
    family = (
        sm.families.Poisson() if timing == "continuous" else sm.families.Binomial(sm.families.links.CLogLog())
    )
    fitted = sm.GLM(rows.defaulted, rows.design, family, offset=np.log(rows.exposure)).fit(start_params=start)
    return fitted.params, fitted.bse if timing == "continuous" else None


def with_glum(rows: Rows, timing: str, start: np.ndarray) -> Estimate:
    """Without standard errors. Its default tolerance of 1e-4 would leave coefficients off by 0.1."""
    family, link = ("poisson", "log") if timing == "continuous" else ("binomial", "cloglog")
    model = GeneralizedLinearRegressor(
        family=family, link=link, alpha=0, start_params=start, gradient_tol=1e-6
    )
    model.fit(np.asfortranarray(rows.design[:, 1:]), rows.defaulted, offset=np.log(rows.exposure))
    return np.append(model.intercept_, model.coef_), None


def with_numpy(rows: Rows, timing: str, start: np.ndarray) -> Estimate:
    """Plain Newton steps, with the few defaults handled apart."""
    params, defaults = start.copy(), np.flatnonzero(rows.defaulted)
    for _ in range(50):
        hazard = rows.exposure * np.exp(rows.design @ params)
        slope, curvature, own = -hazard, hazard, hazard[defaults]
        if timing == "continuous":
            slope[defaults] += 1
        else:
            slope[defaults] = own / np.expm1(own)
            curvature[defaults] = slope[defaults] * (own / -np.expm1(-own) - 1)
        information = rows.design.T @ (curvature[:, None] * rows.design)
        step = np.linalg.solve(information, slope @ rows.design)
        params += step
        if np.abs(step).max() < 1e-6:
            break
    return params, np.sqrt(np.diag(np.linalg.inv(information)))


def roll(peer: Peer, rows: Rows, timing: str, windows: Iterable[slice], start: np.ndarray) -> list[Estimate]:
    """Each window starts from the estimate of the one before."""
    estimates = []
    for window in windows:
        estimates.append(peer(Rows(*(part[window] for part in rows)), timing, start))
        start = estimates[-1][0]
    return estimates
