"""Each period's count of events, placed in the distribution that was forecast for it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import fft, special

from jaxcredit.data._panels._events import EVENT_CODES
from jaxcredit.data._panels._panel import Panel
from jaxcredit.diagnostics._counts import CountForecast
from jaxcredit.diagnostics._portfolios import portfolios_of
from jaxcredit.intensity import Fit, RollingFit
from jaxcredit.intensity._quick._estimator import Cases
from jaxcredit.intensity._quick._expansion import years_at_risk
from jaxcredit.intensity._rows import room

# Smaller tail probabilities are lost in rounding.
_LEAST_TAIL = 1e-12

ByPeriod = Float[np.ndarray, "histories periods"]


class Tally(NamedTuple):
    """Counts beside their forecasts. A period without a forecast has a mean of NaN.

    Attributes:
        below: the probability that was given to smaller counts.
        above: the probability that was given to larger counts.
    """

    counts: ByPeriod
    mean: ByPeriod
    variance: ByPeriod
    below: ByPeriod
    above: ByPeriod

    @classmethod
    def from_moments(cls, counts: ByPeriod, mean: ByPeriod, variance: ByPeriod) -> "Tally":
        """For independent obligors, whose count is very nearly the binomial of that mean and variance."""
        below, above = 1 - _at_least(counts, mean, variance), _at_least(counts + 1, mean, variance)
        return cls(counts, mean, variance, below, above)

    @classmethod
    def from_cases(cls, counts: ByPeriod, periods: list[Cases]) -> "Tally":
        weights, means, variances = (np.stack(part, axis=1) for part in zip(*periods, strict=True))
        possible = (weights > 0).any((0, 1))
        weights, means, variances = weights[..., possible], means[..., possible], variances[..., possible]
        mean = np.vecdot(weights, means)
        variance = np.vecdot(weights, variances + (means - mean[..., None]) ** 2)
        reached, above = (
            np.vecdot(weights, _at_least(count[..., None], means, variances))
            for count in (counts, counts + 1)
        )
        return cls(counts, mean, variance, 1 - reached, above)

    def take(self, histories: slice) -> "Tally":
        return Tally(*(part[histories] for part in self))

    @property
    def scores(self) -> ByPeriod:
        """The normal quantile of each count's middle rank: about standard normal under a right forecast."""
        rank = np.clip((self.below + 1 - self.above) / 2, _LEAST_TAIL, 1 - _LEAST_TAIL)
        return np.where(np.isnan(self.mean), np.nan, special.ndtri(rank))

    @property
    def excess(self) -> Float[np.ndarray, " histories"]:
        """The log of all events observed over all expected. Half an event on each side keeps it finite."""
        observed = np.where(np.isnan(self.mean), 0, self.counts).sum(1)
        return np.log((observed + 0.5) / (np.nansum(self.mean, axis=1) + 0.5))

    def beyond(self, level: float) -> np.ndarray:
        """Whether each count lies above its forecast's quantile."""
        return (self.below >= level) & ~np.isnan(self.mean)


class Distributions(NamedTuple):
    """The periods that a fit forecasts, as places among the panel's, with their counts and forecasts."""

    places: Int[np.ndarray, " periods"]
    observed: Int[np.ndarray, " periods"]
    pmf: Float[np.ndarray, "periods counts"]

    @classmethod
    def of(cls, fit: Fit | RollingFit, panel: Panel, known: CountForecast | None = None) -> "Distributions":
        """The panel must have a row for each obligor. The fit's `count_forecast` saves time, if it is `known`."""
        view = panel.view
        counts = np.bincount(view.position, view.event == EVENT_CODES[fit.model.event]).astype(int)
        # In continuous timing, a backtest differs: it allows for the obligors that left within a period.
        if known is not None and fit.model.timing == "discrete":
            places = panel.periods.get_indexer(known.observed.index)
            return cls(places, counts[places], known.pmf.to_numpy())
        if not fit.model.has_independent_rows:
            applied = fit._applied_to(panel)
            at_risk = years_at_risk(fit.model, panel)[-len(applied.panel) :] / panel.period_length
            periods, portfolios = portfolios_of(applied, counts[-len(applied.panel.periods) :], at_risk)
            places = periods - view.period[0]
            most = room(max(portfolios.enough_counts(), counts[places].max(), 32))
            return cls(places, counts[places], np.exp(portfolios.log_pmf(most)))
        pds = -np.expm1(-row_hazards(fit, panel))
        places = np.unique(view.position[~np.isnan(pds)])
        bounds = view.bounds
        each = [_count_pmf(pds[bounds[place] : bounds[place + 1]]) for place in places]
        pmf = np.zeros((len(places), max([counts.max() + 1, *map(len, each)])))
        for padded, own in zip(pmf, each, strict=True):
            padded[: len(own)] = own
        return cls(places, counts[places], pmf)

    def quantile(self, level: float) -> Int[np.ndarray, " periods"]:
        return (self.pmf.cumsum(1) < level).sum(1)

    def tally(self, counts: Int[np.ndarray, "histories periods"] | None = None) -> Tally:
        """Of the observed counts, by default."""
        counts = self.observed[None] if counts is None else counts
        support = np.arange(self.pmf.shape[1])
        mean = self.pmf @ support
        variance = (self.pmf * (support - mean[:, None]) ** 2).sum(1)
        chosen = np.arange(len(self.pmf)), counts
        up_to = self.pmf.cumsum(1)[chosen]
        mean, variance = (np.broadcast_to(moment, counts.shape) for moment in (mean, variance))
        return Tally(counts.astype(float), mean, variance, up_to - self.pmf[chosen], 1 - up_to)

    def draw(self, histories: int, random: np.random.Generator) -> Int[np.ndarray, "histories periods"]:
        ladders = self.pmf.cumsum(1)
        return np.column_stack(
            [np.searchsorted(ladder, random.random(histories) * ladder[-1]) for ladder in ladders]
        )


def row_hazards(fit: Fit | RollingFit, panel: Panel) -> Float[np.ndarray, " rows"]:
    """Each row's intensity times its `years_at_risk`. NaN without a forecast."""
    intensity = np.full(len(panel), np.nan)
    forecast = fit._applied_to(panel).intensities()
    intensity[len(panel) - len(forecast) :] = forecast
    return intensity * years_at_risk(fit.model, panel)


def _at_least(count: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The tail of the binomial with these moments, or of the negative binomial if the variance is the larger."""
    ratio = variance / np.maximum(mean, 1e-300)
    is_wide = ratio > 1
    share = np.clip(1 - np.where(is_wide, 1 / np.maximum(ratio, 1), ratio), 1e-12, 1)
    rest = np.where(is_wide, mean * (1 - share) / share, mean / share - count + 1)
    return np.where(count > 0, special.betainc(np.maximum(count, 1), np.maximum(rest, 1e-300), share), 1.0)


def _count_pmf(pds: Float[np.ndarray, " obligors"]) -> Float[np.ndarray, " counts"]:
    """The exact distribution for independent obligors, by convolving pairs. In NumPy, so that nothing compiles."""
    reach = int(pds.sum() + 10 * np.sqrt(pds.sum()) + 25)
    parts = np.column_stack([1 - pds, pds])
    while len(parts) > 1:
        if len(parts) % 2:
            parts = np.vstack([parts, np.eye(1, parts.shape[1])])
        length = 2 * parts.shape[1] - 1
        padded = fft.next_fast_len(length, real=True)
        spectra = np.fft.rfft(parts, padded)
        parts = np.fft.irfft(spectra[::2] * spectra[1::2], padded)[:, : min(length, reach)]
    return np.maximum(parts[0], 0)
