"""Histories in which a model is right, but must be estimated as the user estimated it."""

import warnings
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from jaxtyping import Float, Int

from jaxcredit._core._errors import EstimationWarning, InputError, require_choice, require_count
from jaxcredit._core._limits import require_within
from jaxcredit._core._progress import track
from jaxcredit._core._windows import Windows
from jaxcredit.data._panels._events import EVENT_CODES
from jaxcredit.data._panels._panel import Panel
from jaxcredit.diagnostics._tally import ByPeriod, Distributions, Tally, row_hazards
from jaxcredit.intensity import DefaultModel, Fit, RollingFit, fit, fit_rolling
from jaxcredit.intensity._quick._estimator import Events, QuickEstimator, counts_of
from jaxcredit.intensity._quick._expansion import CERTAIN, Expansion, Moves
from jaxcredit.intensity._sample import Sample
from jaxcredit.intensity._simulate import redrawn

Refit = Literal["quick", "full", "none"]
# Every history and window solves for all coefficients at once, which takes minutes beyond this.
_MOST_COEFFICIENTS = 100


class NoHistoriesError(Exception):
    """Why estimation cannot be allowed for, as the end of a sentence."""


@dataclass(frozen=True, eq=False)
class Histories:
    """Events drawn afresh on the panel's rows, with the forecasts that estimating on them gives.

    Attributes:
        events: the rows that have the event in each history.
        hazard: each row's true hazard in these histories, if obligors are independent.
        stretch: each period's forecast hazard over its true one, likewise.
        likeness: the real events as the quick estimator forecasts them, if it only resembles the model's own.
        is_partial: whether only the level and linear slopes were estimated again.
    """

    tally: Tally
    events: list[Events]
    hazard: Float[np.ndarray, " rows"] | None = None
    stretch: ByPeriod | None = None
    likeness: Tally | None = None
    is_partial: bool = False

    def require_support(self, p_values: Float[np.ndarray, " tests"], significance: float) -> None:
        """Part of the noise can clear a model, but only all of it can reject one. Raises `NoHistoriesError`."""
        if self.is_partial and (p_values <= significance).any():
            raise NoHistoriesError(
                'only refit = "full" trains this model again, and the noise in a linear model would be too small'
            )


def history_count(histories: int | None, refit: Refit, significance: float) -> int:
    """By default, so many that ten lie beyond the critical value, and at least 199."""
    require_choice("refit", refit, get_args(Refit))
    if histories is None:
        return max(199, round(10 / significance) - 1)
    require_count("histories", histories)
    if 1 / (histories + 1) > significance:
        raise InputError(f"With histories = {histories}, no p-value can reach {significance:g}. Use more.")
    return histories


def simulate_histories(
    source: Fit | RollingFit,
    panel: Panel,
    places: Int[np.ndarray, " periods"],
    count: int,
    refit: Refit,
    random: np.random.Generator,
    whole: Fit | None = None,
) -> Histories:
    """Of the periods at `places`, on a panel with a row for each obligor. Raises `NoHistoriesError`.

    Args:
        whole: a rolled model's fit to the whole panel, if it is at hand.
    """
    if refit == "none":
        raise NoHistoriesError('refit = "none"')
    model = source.model
    if refit == "quick" and not (model.has_independent_rows or model._states("_quick_estimator")):
        raise NoHistoriesError('this model has no quick refit, and refit = "full" is not set')
    if refit == "quick" and len(model.columns if _is_partial(model) else model.names) > _MOST_COEFFICIENTS:
        raise NoHistoriesError(f"a quick refit takes at most {_MOST_COEFFICIENTS} coefficients")
    require_within("simulations", count * len(panel.periods), "Each period of each history counts as one.")
    windows = _windows_within(source, panel)
    if windows is None and (isinstance(source, RollingFit) or refit == "full"):
        raise NoHistoriesError("the panel does not hold the rows that the model was estimated on")
    with warnings.catch_warnings(action="ignore", category=EstimationWarning):
        truth = source if isinstance(source, Fit) else whole or fit(model, panel, throw=False)
        if not truth.converged:
            raise NoHistoriesError("the model has no estimates on the whole panel to simulate from")
        if refit == "full":
            return _refitted_in_full(source, truth, panel, places, count, random)
    if model.has_independent_rows:
        return _refitted_quickly(source, truth, panel, windows, places, count, random)
    estimator = truth.model._quick_estimator(truth, panel)
    events = [estimator.draw(random) for _ in range(count)]
    return forecast_tied(source, truth, panel, windows, places, estimator, events, random)


def _is_partial(model: DefaultModel) -> bool:
    """Without standard errors, the coefficients have no quadratic likelihood to take Newton steps on."""
    return "standard errors" in model.refusals


def _windows_within(source: Fit | RollingFit, panel: Panel) -> Windows | None:
    """The source's windows, if the panel holds the very rows and events that they were estimated on."""
    sample, first = source._sample, panel.view.period[0]
    windows = Windows(sample.start - first, sample.stop - first, len(panel.periods))
    if sample.timeline != panel.view.timeline or windows.start[0] < 0 or windows.stop[-1] > windows.n_periods:
        return None
    here = Sample.of(panel, windows, EVENT_CODES[source.model.event])
    same = np.array_equal(here.rows, sample.rows) and np.array_equal(here.events, sample.events)
    return windows if same else None


def _refitted_quickly(
    source: Fit | RollingFit,
    truth: Fit,
    panel: Panel,
    windows: Windows | None,
    places: Int[np.ndarray, " periods"],
    count: int,
    random: np.random.Generator,
) -> Histories:
    expansion = (Expansion.linear_in_columns if _is_partial(truth.model) else Expansion.of)(truth, panel)
    ladder = np.minimum(expansion.hazard, CERTAIN).cumsum()
    # A Poisson process along the rows' hazards strikes each row with that row's probability.
    events = [
        np.unique(np.searchsorted(ladder, np.sort(random.random(strikes)) * ladder[-1]))
        for strikes in random.poisson(ladder[-1], count)
    ]
    return forecast_quickly(source, truth, panel, windows, places, expansion, events, random)


def forecast_quickly(
    source: Fit | RollingFit,
    truth: Fit,
    panel: Panel,
    windows: Windows | None,
    places: Int[np.ndarray, " periods"],
    expansion: Expansion,
    events: list[Events],
    random: np.random.Generator,
) -> Histories:
    """What estimating on these events would have forecast."""
    counts = counts_of(events, expansion.bounds)
    linear = np.stack([expansion.linear_terms(rows) for rows in events], axis=1)
    serving = _serving(source, panel, places)
    forecasts = np.empty((3, len(events), len(places)))
    for window in track(list(np.unique(serving)), "Estimating again"):
        if windows is None:
            moves = _errors_of_other_data(truth, len(events), random)
        else:
            span = slice(windows.start[window], windows.stop[window])
            moves = expansion.refit(linear[span].sum(0), span)
            moves[counts[:, span].sum(1) == 0] = np.nan
        for column in np.flatnonzero(serving == window):
            forecasts[..., column] = expansion.forecast(moves, places[column])
    mean, variance, stretch = forecasts
    tally = Tally.from_moments(counts[:, places].astype(float), mean, variance)
    return Histories(tally, events, expansion.hazard, stretch, is_partial=_is_partial(truth.model))


def forecast_tied(
    source: Fit | RollingFit,
    truth: Fit,
    panel: Panel,
    windows: Windows | None,
    places: Int[np.ndarray, " periods"],
    estimator: QuickEstimator,
    events: list[Events],
    random: np.random.Generator,
) -> Histories:
    """As `forecast_quickly`, for a model that ties obligors together. The real events go through it too."""
    pooled = [np.flatnonzero(panel.view.event == EVENT_CODES[truth.model.event]), *events]
    sums, counts = estimator.sums(pooled), counts_of(pooled, panel.view.bounds)
    if windows is None:
        coefficients = np.tile(truth.model._coefficients, (len(pooled), 1))
        errors = _errors_of_other_data(truth, len(events), random)
        coefficients[1:, truth._free] += errors * truth.std_errors.to_numpy()[truth._free]
        cases = list(
            estimator.forecasts(sums, estimator.given(truth.model._clipped(coefficients)), 0, places)
        )
    else:
        serving, cases = _serving(source, panel, places), []
        used = list(np.unique(serving))
        spans = [slice(int(windows.start[window]), int(windows.stop[window])) for window in used]
        guesses = estimator.estimates(sums, spans)
        for window, span, guess in zip(track(used, "Estimating again"), spans, guesses, strict=True):
            # A window without events has no estimates.
            known = np.where(counts[:, span].any(1, keepdims=True), 1.0, np.nan)
            for one in estimator.forecasts(sums, guess, span.start, places[serving == window]):
                cases.append(one._replace(mean=one.mean * known))
    tally = Tally.from_cases(counts[:, places].astype(float), cases)
    return Histories(tally.take(slice(1, None)), events, likeness=tally.take(slice(1)))


def _serving(
    source: Fit | RollingFit, panel: Panel, places: Int[np.ndarray, " periods"]
) -> Int[np.ndarray, " periods"]:
    """The window that forecasts each period."""
    if isinstance(source, RollingFit):
        return source._window_for(panel.view.period[0] + places)
    return np.zeros(len(places), int)


def _errors_of_other_data(truth: Fit, count: int, random: np.random.Generator) -> Moves:
    """The errors of an estimate from other rows do not depend on this panel's events."""
    if _is_partial(truth.model):
        raise NoHistoriesError("the fit has no standard errors")
    free = truth._free
    errors = truth.std_errors.to_numpy()[free]
    correlation = truth.covariance.to_numpy()[np.ix_(free, free)] / np.outer(errors, errors)
    if not np.isfinite(correlation).all():
        raise NoHistoriesError("the fit has no standard errors")
    return random.multivariate_normal(np.zeros(len(errors)), correlation, count, method="eigh")


def _refitted_in_full(
    source: Fit | RollingFit,
    truth: Fit,
    panel: Panel,
    places: Int[np.ndarray, " periods"],
    count: int,
    random: np.random.Generator,
) -> Histories:
    hazard = row_hazards(truth, panel)

    def by_period(values: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " periods"]:
        return np.bincount(panel.view.position, np.minimum(values, CERTAIN))[places]

    tallies = np.full((len(Tally._fields), count, len(panel.periods)), np.nan)
    stretch, events = np.full((count, len(places)), np.nan), []
    for history in track(range(count), "Estimating again"):
        drawn = redrawn(truth.model, panel, random)
        events.append(np.flatnonzero(drawn.view.event == EVENT_CODES[source.model.event]))
        if (again := _estimated_as(source, drawn)) is not None:
            forecast = Distributions.of(again, drawn)
            tallies[:, history, forecast.places] = np.concatenate(forecast.tally())
            stretch[history] = by_period(row_hazards(again, drawn)) / by_period(hazard)
    return Histories(Tally(*tallies[..., places]), events, hazard, stretch)


def _estimated_as(source: Fit | RollingFit, panel: Panel) -> Fit | RollingFit | None:
    """None if nothing is left to forecast with."""
    if isinstance(source, RollingFit):
        rolled = fit_rolling(source.model, panel, source.window, step=source.step, expanding=source.expanding)
        return rolled if rolled.converged.iloc[:-1].any() else None
    period, sample = panel.view.period, source._sample
    own_rows = panel.view.take((sample.start[0] <= period) & (period < sample.stop[0]))
    again = fit(source.model, own_rows, throw=False)
    return again if again.converged else None
