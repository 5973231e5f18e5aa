"""The clustering verdicts against histories in which the model was estimated again."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcredit.data._panels._events import DEFAULTED
from jaxcredit.diagnostics._battery import Row, deciding_statistic
from jaxcredit.diagnostics._clock import accumulate, has_date
from jaxcredit.diagnostics._histories import Histories, Refit, simulate_histories
from jaxcredit.diagnostics._p_values import adjusted_p_values, two_sided_p_value
from jaxcredit.diagnostics._rescale import Rescaled
from jaxcredit.diagnostics._simulated import GAPS, Batch, Plan
from jaxcredit.diagnostics._tally import Tally, row_hazards
from jaxcredit.intensity import Fit, RollingFit
from jaxcredit.intensity._quick._expansion import CERTAIN


class Refitted(NamedTuple):
    """p-values that allow for estimation. Those of the tests, and of the macro variables, allow for their number."""

    histories: int
    tests: Float[np.ndarray, " tests"]
    level: float
    macro: dict[str, float]


def refitted_tests(
    source: Fit | RollingFit,
    rescaled: Rescaled,
    plan: Plan,
    rows: list[Row],
    macro: Mapping[str, Float[np.ndarray, " periods"]],
    count: int,
    refit: Refit,
    significance: float,
    random: np.random.Generator,
) -> Refitted:
    """`tests` has an entry for each row, which is NaN unless that test has a say in the verdict."""
    panel = rescaled._panel
    places = np.flatnonzero(rescaled._by_period > 0)
    histories = simulate_histories(source, panel, places, count, refit, random)
    tests = np.full(len(rows), np.nan)
    if deciding := [place for place, row in enumerate(rows) if not np.isnan(row.adjusted_p_value)]:
        times = [rescaled.times, *_rescaled_times(histories, rescaled, places, random)]
        statistics = _statistics(plan, times, [rows[place] for place in deciding])
        tests[deciding] = adjusted_p_values(statistics[:, 0], statistics[:, 1:])
    histories.require_support(tests, significance)

    pds = -np.expm1(-row_hazards(source, panel))
    columns = (panel.view.event == DEFAULTED, pds, pds * (1 - pds))
    seen = Tally.from_moments(*(np.bincount(panel.view.position, one)[None, places] for one in columns))
    slopes = {}
    if macro:
        observed, simulated = (
            np.array([_macro_slope(tally, values) for values in macro.values()])
            for tally in (seen, histories.tally)
        )
        slopes = dict(zip(macro, map(float, adjusted_p_values(observed[:, 0], simulated)), strict=True))
    return Refitted(count, tests, two_sided_p_value(seen.excess[0], histories.tally.excess), slopes)


def _rescaled_times(
    histories: Histories, rescaled: Rescaled, places: np.ndarray, random: np.random.Generator
) -> list[Float[np.ndarray, " defaults"]]:
    """Each history's defaults on the clock of its own forecasts, scaled to end where the observed clock does."""
    assert histories.hazard is not None
    assert histories.stretch is not None
    view = rescaled._panel.view
    position, true_hazard = view.position, np.minimum(histories.hazard, CERTAIN)
    totals = np.bincount(position, true_hazard)
    periods = np.arange(len(totals))
    dated_share = has_date(rescaled._panel)[view.event == DEFAULTED].mean()
    found = []
    for events, own_stretch in zip(histories.events, histories.stretch, strict=True):
        stretch = np.zeros(len(totals))
        stretch[places] = np.nan_to_num(own_stretch)
        events = events[stretch[position[events]] > 0]
        period = position[events]
        hazard = true_hazard[events] * stretch[period]
        # A dated default falls as its true hazard has it. One without a date is placed by the forecast.
        placing = np.where(random.random(len(events)) < dated_share, true_hazard[events], hazard)
        ends = -np.log1p(random.random(len(events)) * np.expm1(-placing)) / np.maximum(placing, 1e-300)
        # One more row in each period stands for all its survivors.
        survivors = np.maximum(totals * stretch - np.bincount(period, hazard, len(totals)), 0)
        by_period, times = accumulate(
            np.append(period, periods),
            np.append(hazard, survivors),
            np.append(ends, np.ones(len(periods))),
            np.arange(len(events) + len(periods)) < len(events),
        )
        found.append(times / max(by_period.sum(), 1e-300) * rescaled.expected)
    return found


def _statistics(
    plan: Plan, times: list[Float[np.ndarray, " defaults"]], rows: list[Row]
) -> Float[np.ndarray, "tests histories"]:
    defaults = np.array([len(one) for one in times])
    padded = np.full((len(times), defaults.max()), np.nan)
    for own, values in zip(padded, times, strict=True):
        own[: len(values)] = values
    batch = max(plan.batch, Batch.holding(defaults.max()), key=lambda batch: batch.capacity)
    measured = dataclasses.replace(plan, regressions=(), batch=batch).measure(padded)
    statistics = []
    for row in rows:
        size = GAPS if np.isnan(row.bin_size) else row.bin_size
        values = measured[size][deciding_statistic(row)]
        if row.test.startswith("upper_quartile"):
            # Histories differ in their number of defaults, which these statistics would otherwise measure.
            usual = np.maximum(defaults, 1) * size / plan.expected
            values = (values - usual) / np.sqrt(usual)
        statistics.append(values)
    return np.array(statistics)


def _macro_slope(tally: Tally, values: Float[np.ndarray, " periods"]) -> Float[np.ndarray, " histories"]:
    """The size of the score statistic for a slope of the counts on a variable, whatever their level."""
    expected = np.nan_to_num(tally.mean)
    counts = np.where(np.isnan(tally.mean), 0, tally.counts)
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = expected / expected.sum(1, keepdims=True)
        apart = values - (shares @ values)[:, None]
        return np.abs((counts * apart).sum(1)) / np.sqrt(counts.sum(1) * (shares * apart**2).sum(1))
