"""Each period's count of events, placed in the distribution that was forecast for it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import fft, special

from jaxcredit._core._windows import Windows
from jaxcredit.data._panels._events import EVENT_CODES, SURVIVED
from jaxcredit.data._panels._panel import Panel
from jaxcredit.diagnostics._counts import count_forecast
from jaxcredit.intensity import DefaultModel, Fit, RollingFit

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
        share = np.clip(1 - variance / np.maximum(mean, 1e-300), 1e-12, 1)
        trials = mean / share

        def at_least(count: ByPeriod) -> ByPeriod:
            tail = special.betainc(np.maximum(count, 1), np.maximum(trials - count + 1, 1e-300), share)
            return np.where(count > 0, tail, 1.0)

        return cls(counts, mean, variance, 1 - at_least(counts), at_least(counts + 1))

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
    def of(cls, fit: Fit | RollingFit, panel: Panel) -> "Distributions":
        """The panel must have a row for each obligor."""
        view = panel.view
        counts = np.bincount(view.position, view.event == EVENT_CODES[fit.model.event]).astype(int)
        if not fit.model.has_independent_rows:
            forecast = count_forecast(fit, panel)
            places = panel.periods.get_indexer(forecast.observed.index)
            return cls(places, counts[places], forecast.pmf.to_numpy())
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


def years_at_risk(model: DefaultModel, panel: Panel) -> Float[np.ndarray, " rows"]:
    """How long each row could have had the model's event: in continuous timing, until it left for another reason."""
    if model.timing == "discrete":
        return np.full(len(panel), panel.period_length)
    outcomes = model._outcomes(panel)
    (weights,) = outcomes.window_weights(Windows.whole(len(panel.periods)))
    share = outcomes.exposure(weights) / panel.period_length
    left = (panel.view.event != SURVIVED) & ~outcomes.happened & (share < 1)
    # A row with the event might have left in the rest of its period, so it loses the share expected of that.
    leaving = left.sum() / share.sum()
    share[outcomes.happened] = np.exp(-leaving * (1 - share[outcomes.happened]) ** 2 / 2)
    return share * panel.period_length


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
