"""Rolling intensity fits as users write them today, one warm-started fit for each window, and an exact check."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
from sklearn.linear_model import PoissonRegressor

import jaxcredit as jc
from experiments.timing import require_agreement, timed


class Rows(NamedTuple):
    """A design matrix with its intercept, whether each row defaulted, its years at risk, and its clusters."""

    design: np.ndarray
    covariates: np.ndarray  # the design without its intercept, so that no peer is timed copying it
    defaulted: np.ndarray
    exposure: np.ndarray
    obligor: np.ndarray
    period: np.ndarray

    @classmethod
    def of(cls, panel: jc.Panel, fit: jc.Fit, timing: str) -> "Rows":
        frame = panel.to_frame()
        exposure = np.full(len(frame), panel.period_length)
        if timing == "continuous":
            dates = frame["event_date"].dt
            exposure *= ((dates.day - 0.5) / dates.days_in_month).fillna(1.0).to_numpy()
        clusters = (pd.factorize(frame[name])[0] for name in ("obligor", "period"))
        design = np.ascontiguousarray(fit.model.design(panel))
        return cls(design, design[:, 1:].copy(), (frame["event"] == 1).to_numpy(float), exposure, *clusters)

    def window(self, first: int, length: int) -> "Rows":
        start, stop = np.searchsorted(self.period, [first, first + length])
        return Rows(*(part[start:stop] for part in self))


# From a window's rows, the timing and a start, to the estimate.
Peer = Callable[[Rows, str, np.ndarray | None], np.ndarray]


def with_statsmodels(rows: Rows, timing: str, start: np.ndarray | None) -> np.ndarray:
    """Its default IRLS, with standard errors."""
    links = sm.families.links
    family = sm.families.Poisson() if timing == "continuous" else sm.families.Binomial(links.CLogLog())
    fitted = sm.GLM(rows.defaulted, rows.design, family, offset=np.log(rows.exposure)).fit(start_params=start)
    _ = fitted.bse
    return fitted.params


def with_scikit_learn(rows: Rows, _timing: str, start: np.ndarray | None) -> np.ndarray:
    """Always the Poisson likelihood, and without standard errors. Its default tolerance would leave errors of 3e-3."""
    model = PoissonRegressor(alpha=0, solver="newton-cholesky", warm_start=True, tol=1e-6)
    if start is not None:
        model.intercept_, model.coef_ = start[0], start[1:]
    model.fit(rows.covariates, rows.defaulted / rows.exposure, sample_weight=rows.exposure)
    return np.append(model.intercept_, model.coef_)


def exact_fit(
    rows: Rows, timing: str, start: np.ndarray, cov: str = "hessian"
) -> tuple[np.ndarray, np.ndarray]:
    """The estimate and its standard errors, by plain Newton steps on every row until nothing changes."""
    params, defaults = start.copy(), np.flatnonzero(rows.defaulted)
    while True:
        hazard = rows.exposure * np.exp(rows.design @ params)
        slope, curvature, own = -hazard, hazard, hazard[defaults]
        if timing == "continuous":
            slope[defaults] += 1
        else:
            slope[defaults] = own / np.expm1(own)
            curvature[defaults] = slope[defaults] * (own / -np.expm1(-own) - 1)
        covariance = np.linalg.inv(rows.design.T @ (curvature[:, None] * rows.design))
        step = covariance @ (slope @ rows.design)
        params += step
        if not np.abs(step).max() > 1e-11:
            break
    if cov != "hessian":
        scores = pd.DataFrame(slope[:, None] * rows.design)
        factor = 1.0
        if cov != "robust":
            scores = scores.groupby(getattr(rows, cov)).sum()
            factor = len(scores) / (len(scores) - 1) * (len(slope) - 1) / (len(slope) - len(params))
        covariance = factor * covariance @ (scores.T @ scores).to_numpy() @ covariance
    return params, np.sqrt(np.diag(covariance))


def require_exact(rows: Rows, rolling: jc.RollingFit, timing: str, windows: Iterable[int]) -> None:
    """Estimates within 1e-6 of an exact fit, and standard errors within 1e-5 of theirs."""
    for window in windows:
        ours = rolling.params.to_numpy()[window]
        params, errors = exact_fit(rows.window(window, rolling.window), timing, ours, rolling.cov)
        require_agreement("Estimates", np.abs(params - ours).max(), 1e-6)
        require_agreement(
            "Standard errors", np.abs(rolling.std_errors.to_numpy()[window] / errors - 1).max(), 1e-5
        )


def peer_seconds(
    peer: Peer, rows: Rows, rolling: jc.RollingFit, timing: str, runs: int, run_length: int
) -> float:
    """A peer's time for all windows, from a few runs of them spread over the panel and scaled by rows.

    Each window starts from the estimate of the one before. Each run's last answer is held against an exact fit.
    """
    params = rolling.params.to_numpy()
    likelihood = "continuous" if peer is with_scikit_learn else timing
    seconds, timed_rows = 0.0, 0
    for first in (len(params) * (2 * run + 1) // (2 * runs) for run in range(runs)):
        estimate = exact_fit(rows.window(first - 1, rolling.window), likelihood, params[first - 1])[0]
        for window in range(first, first + run_length):
            own = rows.window(window, rolling.window)
            spent, estimate = timed(lambda: peer(own, timing, estimate))  # noqa: B023
            seconds += spent
            timed_rows += len(own.design)
        exact, _ = exact_fit(rows.window(first + run_length - 1, rolling.window), likelihood, estimate)
        require_agreement(peer.__name__, np.abs(exact - estimate).max(), 1e-2)
    return seconds * rolling.n_rows.sum() / timed_rows
