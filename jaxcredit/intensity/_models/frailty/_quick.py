"""The frailty model estimated on many histories at once, as a linear state-space model.

Each period's count becomes a normal reading of its log hazard, which is the coefficients' move plus sd·Y. Kalman's
filter then gives the likelihood, and least squares the coefficients. Which obligors defaulted adds what is known of
the slopes within periods.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jaxcredit.data._panels._events import DEFAULTED
from jaxcredit.data._panels._panel import Panel
from jaxcredit.intensity._models.frailty._filter import MOST_PERSISTENCE, drawn_levels
from jaxcredit.intensity._models.frailty._fit import FEWEST_PERIODS
from jaxcredit.intensity._quick._estimator import Cases, Events, Ladder, QuickEstimator, counts_of
from jaxcredit.intensity._quick._expansion import Expansion, Moves

# The search starts on this grid, and then three times tries the best point's neighbours at half the last distance.
_SDS = np.array([0.0, 0.1, 0.2, 0.4, 0.8, 1.6])
_PERSISTENCES = np.tanh([-0.6, 0.0, 0.6, 1.2, 1.8])
_NEIGHBOURS = np.array(list(itertools.product([0, -np.log(2), np.log(2)], [0, -0.6, 0.6]))).T
_REFINEMENTS = 3
# Windows that share more of their periods than this also share sd and persistence.
_MOST_SHARED = 0.9
# A forecast's cases carry this share of the factor's variance. The rest widens each, so that they overlap.
_BETWEEN_CASES = 0.75
_MOST_YEARLY_PERSISTENCE = 0.95
_LEVELS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)


class Readings(NamedTuple):
    """What each period says.

    Attributes:
        effect: its log hazard less the fit's at Y = 0, with that reading's `precision`.
        within: the coefficients' score, given its count.
    """

    effect: Float[np.ndarray, "periods histories"]
    precision: Float[np.ndarray, "periods histories"]
    within: Float[np.ndarray, "periods histories params"]


class Guess(NamedTuple):
    moves: Moves
    sd: Float[np.ndarray, " histories"]
    persistence: Float[np.ndarray, " histories"]


class Binomial(NamedTuple):
    """Obligors of one hazard, whose count has the mean and variance of the real ones'."""

    trials: Float[np.ndarray, "*shape"]
    hazard: Float[np.ndarray, "*shape"]

    @classmethod
    def of(cls, mean: Float[np.ndarray, "*shape"], variance: Float[np.ndarray, "*shape"]) -> "Binomial":
        probability = np.clip(1 - variance / np.maximum(mean, 1e-300), 1e-12, 1 - 1e-12)
        return cls(mean / probability, -np.log1p(-probability))

    def moved(self, effect: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The count's mean and variance after a change in log hazard, and the mean's slope in it."""
        # Beyond this the count no longer tells the hazard.
        hazard = np.minimum(self.hazard * np.exp(np.minimum(effect, 50)), 5.0)
        mean = self.trials * -np.expm1(-hazard)
        return mean, mean * np.exp(-hazard), self.trials * hazard * np.exp(-hazard)


class QuickFrailty(QuickEstimator[Readings, Guess]):
    def __init__(self, fit: Any, panel: Panel) -> None:
        self.model = fit.model
        self.coefficients = np.asarray(fit.model._coefficients)
        self.sd, self.persistence = self.coefficients[-2:]
        standard = fit.model.null()._replace(coefficients=self.coefficients[:-2])
        self.expansion = Expansion.of_part(standard, fit, panel)
        self.ladder = Ladder.of(self.expansion.hazard, panel.view.position, len(panel.periods))

    def draw(self, random: np.random.Generator) -> Events:
        levels = drawn_levels(self.persistence, len(self.expansion.information), random)
        return self.ladder.strike(np.exp(np.minimum(self.sd * levels, 8)), random)

    def sums(self, histories: list[Events]) -> Readings:
        expansion = self.expansion
        counts = counts_of(histories, expansion.bounds).T
        linear = np.stack([expansion.linear_terms(events) for events in histories], axis=1)
        effect, precision = np.zeros(counts.shape), np.full(counts.shape, 1e-12)
        within = np.zeros(linear.shape)
        mean, variance = np.zeros(len(histories)), np.full(len(histories), self.sd**2)
        for period, count in enumerate(counts):
            if expansion.information[period] > 0:
                effect[period], precision[period] = self._reading(period, count, mean, variance)
                # The intercept's term counts the events, so what it leaves of the others is their score.
                centre = expansion.centre[period]
                within[period] = linear[period] - linear[period, :, :1] * centre / centre[0]
            gain = variance / (variance + 1 / precision[period])
            mean = self.persistence * (mean + gain * (effect[period] - mean))
            variance = self.sd**2 + self.persistence**2 * (variance * (1 - gain) - self.sd**2)
        return Readings(effect, precision, within)

    def _reading(
        self, period: int, count: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The count's likelihood as a normal one, where it meets what earlier periods say of the effect."""
        obligors = Binomial.of(*self.expansion.forecast(np.zeros_like(self.expansion.centre[:1]), period)[:2])
        mode, reading, precision = mean, mean, np.ones(len(mean))
        for _ in range(6):
            expected, spread, slope = obligors.moved(mode)
            reading, precision = mode + (count - expected) / slope, slope * (slope / spread)
            target = mean + variance / (variance + 1 / precision) * (reading - mean)
            mode = mode + np.clip(target - mode, -1, 1)
        return reading, precision

    def estimates(self, sums: Readings, windows: list[slice]) -> Iterator[Guess]:
        histories = sums.effect.shape[1]
        sd, persistence = np.full(histories, self.sd), np.full(histories, self.persistence)
        searched = slice(0, 0)
        for window in windows:
            if searched.stop - window.start <= _MOST_SHARED * (window.stop - window.start):
                moves = self._coefficients(sums, window, sd, persistence)
                left = sums.effect[window] - self.expansion.centre[window] @ moves.T
                sd, persistence = _best_factor(left, sums.precision[window], self._held(window))
                searched = window
            yield Guess(self._coefficients(sums, window, sd, persistence), sd, persistence)

    def _held(self, window: slice) -> float | None:
        is_short = np.count_nonzero(self.expansion.information[window]) < FEWEST_PERIODS
        return 0.0 if is_short and self.model.persistence is None else self.model.persistence

    def _coefficients(self, sums: Readings, window: slice, sd: np.ndarray, persistence: np.ndarray) -> Moves:
        hessian, score, _ = self._least_squares(sums, window, sd, persistence)
        return np.linalg.solve(hessian, score[..., None])[..., 0]

    def _least_squares(
        self, sums: Readings, window: slice, sd: np.ndarray, persistence: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log-likelihood as a quadratic in the moves: its curvature, and its slope and value at no move."""
        effect, precision = sums.effect[window], sums.precision[window]
        centre = self.expansion.centre[window]
        design = np.broadcast_to(centre[..., None], (*centre.shape, effect.shape[1]))
        columns = np.concatenate([design, effect[:, None]], axis=1)
        known, variance = _filtered(columns, precision, sd, persistence)
        variance += 1 / precision
        whitened = ((columns - known) / np.sqrt(variance)[:, None]).transpose(2, 1, 0)
        products = whitened @ whitened.mT
        stiffness, pull = self.expansion.penalty(window)
        hessian = products[:, :-1, :-1] + np.tensordot(precision.T, self.expansion.spread[window], 1)
        score = products[:, :-1, -1] + sums.within[window].sum(0) - pull
        return hessian + stiffness, score, -(np.log(variance).sum(0) + products[:, -1, -1]) / 2

    def plausible_factors(
        self, panel: Panel, count: int, random: np.random.Generator
    ) -> tuple[Float[np.ndarray, " count"], Float[np.ndarray, " count"]]:
        """Draws of sd and persistence from their posterior, with the coefficients integrated out.

        The estimates alone are too small, because the intercept takes up the factor's mean over the sample. The prior
        is flat in sd and in artanh(persistence), which is about flat in the log of the factor's half-life.
        """
        slowest = np.arctanh(min(_MOST_YEARLY_PERSISTENCE**panel.period_length, MOST_PERSISTENCE))
        held = self.model.persistence
        persistences = np.tanh(np.linspace(-0.6, slowest, 24)) if held is None else [held]
        sds = np.linspace(0, 1.5 * max(self.sd, 1), 121)[1::2]
        sd, persistence = (grid.ravel() for grid in np.meshgrid(sds, persistences))
        sums = self.sums([np.flatnonzero(panel.view.event == DEFAULTED)])
        hessian, score, value = self._least_squares(sums, slice(None), sd, persistence)
        gain = np.vecdot(score, np.linalg.solve(hessian, score[..., None])[..., 0]) / 2
        posterior = special.softmax(value + gain - np.linalg.slogdet(hessian).logabsdet / 2)
        chosen = random.choice(len(sd), count, p=posterior)
        return sd[chosen], persistence[chosen]

    def given(self, coefficients: Float[np.ndarray, "histories params"]) -> Guess:
        moves = self.expansion.moves_by(coefficients - self.coefficients)
        return Guess(moves, coefficients[:, -2], coefficients[:, -1])

    def forecasts(
        self, sums: Readings, guess: Guess, start: int, periods: Int[np.ndarray, " periods"]
    ) -> Iterator[Cases]:
        seen = slice(start, periods[-1] + 1)
        left = sums.effect[seen] - self.expansion.centre[seen] @ guess.moves.T
        means, variances = _filtered(left, sums.precision[seen], guess.sd, guess.persistence)
        for period in periods:
            obligors = Binomial.of(*self.expansion.forecast(guess.moves, period)[:2, :, None])
            mean, variance = means[period - start, :, None], variances[period - start, :, None]
            between, inside = _BETWEEN_CASES * variance, (1 - _BETWEEN_CASES) * variance
            expected, spread, slope = obligors.moved(mean + inside / 2 + np.sqrt(between) * _LEVELS)
            weights = np.broadcast_to(_WEIGHTS / _WEIGHTS.sum(), expected.shape)
            yield Cases(weights, expected, spread + slope**2 * np.expm1(inside))


def _filtered(
    values: np.ndarray, precision: np.ndarray, sd: np.ndarray, persistence: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Kalman's filter along the first axis: the mean and variance of sd·Y in each period, given earlier values."""
    means = np.zeros((len(values), *np.broadcast_shapes(values.shape[1:], sd.shape)))
    variances = np.tile(sd**2, (len(values),) + (1,) * sd.ndim)
    kept, noise = persistence**2, sd**2 * (1 - persistence**2)
    for period in range(len(values) - 1):
        mean, variance = means[period], variances[period]
        gain = variance / (variance + 1 / precision[period])
        means[period + 1] = persistence * (mean + gain * (values[period] - mean))
        variances[period + 1] = kept * variance * (1 - gain) + noise
    return means, variances


def _best_factor(
    left: Float[np.ndarray, "periods histories"],
    precision: Float[np.ndarray, "periods histories"],
    held: float | None,
) -> tuple[Float[np.ndarray, " histories"], Float[np.ndarray, " histories"]]:
    """The sd and persistence that best explain what the coefficients leave."""

    def best(sd: np.ndarray, persistence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sd, persistence, _ = np.broadcast_arrays(sd, persistence, left[0])
        chosen = _log_likelihood(left, precision, sd, persistence).argmax(0), np.arange(left.shape[1])
        return sd[chosen], persistence[chosen]

    grid = np.meshgrid(_SDS, _PERSISTENCES if held is None else [held])
    sd, persistence = best(*(values.reshape(-1, 1) for values in grid))
    for halvings in range(1, _REFINEMENTS + 1):
        in_sd, in_persistence = _NEIGHBOURS[..., None] / 2**halvings
        nearby = np.tanh(np.arctanh(persistence) + in_persistence * (held is None))
        sd, persistence = best(sd * np.exp(in_sd), np.clip(nearby, -MOST_PERSISTENCE, MOST_PERSISTENCE))
    return sd, persistence


def _log_likelihood(
    left: Float[np.ndarray, "periods histories"],
    precision: Float[np.ndarray, "periods histories"],
    sd: Float[np.ndarray, "tries histories"],
    persistence: Float[np.ndarray, "tries histories"],
) -> Float[np.ndarray, "tries histories"]:
    """At the best intercept, which a persistent factor competes with."""
    columns = np.stack([np.ones(left.shape), left], axis=1)[:, :, None]
    known, variance = _filtered(columns, precision, sd, persistence)
    variance += 1 / precision[:, None]
    errors = columns - known
    (ones, cross), (_, squares) = np.einsum("pith,pjth->ijth", errors, errors / variance[:, None])
    return -(np.log(variance).sum(0) + squares - cross**2 / ones) / 2
