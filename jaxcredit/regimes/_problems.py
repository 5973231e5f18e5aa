"""Series and counts in the standard units that the search works in, and its answers in the user's.

Each series is standardised by its own values alone, so no fit depends on its units or on its neighbours.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int
from scipy import special

from jaxcredit.optim._status import Status
from jaxcredit.regimes._families import Binomial, Family, Gaussian
from jaxcredit.regimes._likelihood import BLOCK, Data
from jaxcredit.regimes._model import SwitchingAR

ByPeriod = Float[np.ndarray, "periods series"]
BySeries = Float[np.ndarray, " series"]
Own = Inexact[np.ndarray, "regimes own series"]
Chain = Inexact[np.ndarray, "regimes others terms series"]
CovariateRows = Float[np.ndarray, "periods covariates series"]

# Shocks this small beside the values are rounding errors.
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Problem(ABC):
    """A batch of series to fit.

    Attributes:
        level, shock: what the starts are guessed from, NaN where a period is not observed.
        status: CONVERGED's code for a series that can be fitted, and otherwise why it cannot.
        offset: what the search's log-likelihood leaves out.
        one_regime: the log-likelihood of a single regime, without that offset.
    """

    data: Data
    level: ByPeriod
    shock: ByPeriod
    status: Int[np.ndarray, " series"]
    offset: BySeries
    one_regime: BySeries
    covariate_centre: Float[np.ndarray, "covariates series"]
    covariate_scale: Float[np.ndarray, "covariates series"]

    def split(self, params: Inexact[np.ndarray, "params series"]) -> tuple[Own, Chain]:
        regimes, own = self.data.regimes, self.data.own(params)  # pyright: ignore[reportArgumentType]
        return np.asarray(own), params[regimes * own.shape[1] :].reshape(
            regimes, regimes - 1, -1, own.shape[2]
        )

    def reported(self, params: Inexact[np.ndarray, "params series"]) -> Inexact[np.ndarray, "params series"]:
        """The parameters in the user's units. It is analytic, so complex steps give its derivatives."""
        own, chain = self.split(params)
        slopes = chain[:, :, 1:] / self.covariate_scale
        intercepts = chain[:, :, :1] - (slopes * self.covariate_centre).sum(2, keepdims=True)
        return joined(self._reported_own(own), np.concatenate([intercepts, slopes], axis=2))

    @abstractmethod
    def means(
        self, own: Own, errors: Own, smoothed: Float[np.ndarray, "periods regimes series"]
    ) -> np.ndarray:
        """What the regimes are ordered by, given their reported parameters and standard errors."""

    def explosive(self, params: Float[np.ndarray, "params members"], owners: np.ndarray) -> np.ndarray:
        """Whether none of a member's regimes reverts to a mean."""
        return np.zeros(len(owners), bool)

    @abstractmethod
    def _reported_own(self, own: Own) -> Own: ...


@dataclass(frozen=True, eq=False)
class SeriesProblem(Problem):
    """The one-regime fit is λₜ − centre = drift + slope·(λₜ₋₁ − centre) + scale·shock."""

    centre: BySeries
    spread: BySeries
    drift: BySeries
    slope: BySeries
    scale: BySeries

    def _reported_own(self, own: Own) -> Own:
        beta = self.slope + own[:, 1] * self.scale / self.spread
        theta = self.centre + (self.drift + own[:, 0] * self.scale) / (1 - beta)
        return np.stack([beta, theta, self.scale * np.exp(own[:, 2])], axis=1)

    def means(
        self, own: Own, errors: Own, smoothed: Float[np.ndarray, "periods regimes series"]
    ) -> np.ndarray:
        """θ. It is wild where β is near 1, and then the series' average in that regime takes its place."""
        weights = np.where(np.isnan(self.level)[:, None], 0.0, smoothed)
        average = self.centre + self.spread * np.nansum(weights * self.level[:, None], 0) / weights.sum(0)
        means = np.where(own[:, 0] + 2 * errors[:, 0] < 1, own[:, 1], average)
        # Regimes that share β are ordered by their intercepts, however near 1 it is.
        return np.where(np.ptp(own[:, 0], axis=0) < 1e-12, (1 - own[:, 0]) * own[:, 1], means)

    def explosive(self, params: Float[np.ndarray, "params members"], owners: np.ndarray) -> np.ndarray:
        beta = self.slope[owners] + self.split(params)[0][:, 1] * (self.scale / self.spread)[owners]
        return np.abs(beta).min(0) >= 1

    def standardised(self, model: SwitchingAR) -> Float[np.ndarray, "params series"]:
        """The inverse of `reported`."""
        beta, theta, v = (np.asarray(values)[:, None] for values in (model.beta, model.theta, model.v))
        intercept = ((theta - self.centre) * (1 - beta) - self.drift) / self.scale
        own = np.stack([intercept, (beta - self.slope) * self.spread / self.scale, np.log(v / self.scale)], 1)
        a, b = np.asarray(model.a)[:, :, None, None], np.asarray(model.b)[..., None]
        chain = [a + (b * self.covariate_centre).sum(2, keepdims=True), b * self.covariate_scale]
        return joined(own, np.concatenate(chain, axis=2))


@dataclass(frozen=True, eq=False)
class CountsProblem(Problem):
    def _reported_own(self, own: Own) -> Own:
        return 1 / (1 + np.exp(-own))

    def means(
        self, own: Own, errors: Own, smoothed: Float[np.ndarray, "periods regimes series"]
    ) -> np.ndarray:
        """The default rate of all the sample's obligors."""
        return (own * sum(np.split(self.data.statistics.sum(0), 2))).sum(1)


def joined(own: Own, chain: Chain) -> Inexact[np.ndarray, "params series"]:
    return np.concatenate([part.reshape(-1, own.shape[-1]) for part in (own, chain)])


def _padded(values: np.ndarray, fill: float) -> np.ndarray:
    rows = -len(values) % BLOCK
    return np.pad(values, [(0, rows)] + [(0, 0)] * (values.ndim - 1), constant_values=fill)


def _mean(values: np.ndarray) -> np.ndarray:
    """Over the periods that are not NaN, and zero if there are none."""
    return np.nansum(values, 0) / np.maximum((~np.isnan(values)).sum(0), 1)


def _root_mean_square(values: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, Bool[np.ndarray, "..."]]:
    """A scale to divide by, and whether it is no more than noise, in which case it is 1."""
    size = np.sqrt(_mean(values**2))
    return np.where(size > noise, size, 1.0), size <= noise


def _shared(
    statistics: np.ndarray,
    seen: Bool[np.ndarray, "padded_periods series"],
    rows: CovariateRows,
    family: Family,
    regimes: int,
) -> dict:
    """The fields that both problems build alike. Covariates are NaN outside a series' own window."""
    rows = _padded(rows, np.nan)
    centre = _mean(rows)
    scale, constant = _root_mean_square(rows - centre, _ROUNDING * np.abs(centre))
    covariates = np.where(constant, 0.0, np.nan_to_num((rows - centre) / scale))
    begun, to_come = np.cumsum(seen, 0) > 0, np.cumsum(seen, 0) < seen.sum(0)
    length = np.full(seen.shape[1], len(seen))
    data = Data(statistics, covariates, (begun & to_come).astype(float), length, family, regimes)
    return {"data": data, "covariate_centre": centre, "covariate_scale": scale}


def least_observations(regimes: int, covariates: int) -> int:
    """Twice the number of the switching AR(1)'s parameters."""
    return 2 * regimes * (3 + (regimes - 1) * (1 + covariates))


def series_problem(values: ByPeriod, covariates: CovariateRows, regimes: int) -> SeriesProblem:
    values = _padded(values, np.nan)
    previous = np.concatenate([np.full_like(values[:1], np.nan), values[:-1]])
    seen = ~np.isnan(values + previous)
    values, previous = np.where(seen, values, np.nan), np.where(seen, previous, np.nan)
    centre, noise = _mean(previous), _ROUNDING * _mean(np.abs(values))
    spread, flat = _root_mean_square(previous - centre, noise)
    drift, level = _mean(values - centre), (previous - centre) / spread
    slope = _mean(level * (values - centre - drift)) / spread
    residual = values - centre - drift - slope * (previous - centre)
    scale, exact = _root_mean_square(residual, noise)

    count = seen.sum(0)
    causes = [count < least_observations(regimes, covariates.shape[1]), flat | exact]
    status = np.select(causes, [Status.SHORT_SERIES.code, Status.NO_VARIATION.code], Status.CONVERGED.code)
    return SeriesProblem(
        **_shared(Gaussian.statistics(residual / scale, level), seen, covariates, Gaussian(), regimes),
        level=(values - centre) / spread,
        shock=residual / scale,
        status=status,
        offset=-count * np.log(np.sqrt(2 * np.pi) * scale),
        one_regime=-count / 2,
        centre=centre,
        spread=spread,
        drift=drift,
        slope=slope,
        scale=scale,
    )


def counts_problem(
    defaults: Float[np.ndarray, "periods classes"],
    obligors: Float[np.ndarray, "periods classes"],
    covariates: CovariateRows,
    regimes: int,
) -> CountsProblem:
    defaults, obligors = _padded(defaults, 0.0), _padded(obligors, 0.0)
    seen, pooled = obligors.sum(1) > 0, defaults.sum(0) / obligors.sum(0)
    statistics, expected = Binomial.statistics(defaults, obligors), obligors @ pooled
    excess = np.where(seen, (defaults.sum(1) + 0.5) / (expected + 0.5) - 1, np.nan)[:, None]
    ways = special.gammaln(obligors + 1).sum() - special.gammaln(statistics + 1).sum()
    one_regime = special.xlogy(statistics, np.concatenate([pooled, 1 - pooled])).sum()
    too_short = seen.sum() < 2 * regimes * (1 + (regimes - 1) * (1 + covariates.shape[1]))
    status = Status.SHORT_SERIES if too_short else Status.CONVERGED if defaults.any() else Status.NO_EVENTS
    return CountsProblem(
        **_shared(statistics[:, :, None], seen[:, None], covariates, Binomial(len(pooled)), regimes),
        level=excess,
        shock=excess,
        status=np.array([status.code]),
        offset=np.array([ways]),
        one_regime=np.array([one_regime]),
    )
