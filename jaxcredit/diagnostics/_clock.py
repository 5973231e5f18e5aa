"""The time change: from calendar time to the portfolio's accumulated intensity."""

from typing import Literal

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxcredit.data._panels._events import DEFAULTED, SURVIVED
from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._panels._timeline import Timeline
from jaxcredit.intensity._baseline import Baseline

Spread = Literal["day", "segment", "period", "none"]

# Such a row defaults within seconds. Any more would drown the other rows in the rounding of the clock's sums.
MOST_HAZARD = 1e6
# How often `outlived` finds any row at all under a right model.
_FALSE_ALARMS = 0.01


def has_date(panel: Panel) -> Bool[np.ndarray, " rows"]:
    return np.zeros(len(panel), bool) if panel.view.event_date is None else ~np.isnat(panel.view.event_date)


def row_ends(
    panel: Panel,
    hazard: Float[np.ndarray, " rows"],
    baseline: Baseline,
    weights: Float[np.ndarray, "periods segments"],
    spread: Spread,
    random: np.random.Generator,
) -> Float[np.ndarray, " rows"]:
    """The share of its period's intensity that each row lives through.

    An exit without a date counts for its whole period, as it does in the likelihood.
    """
    defaulted = panel.view.event == DEFAULTED
    earliest, latest = np.where(defaulted, 0.0, 1.0), np.ones(len(panel))
    dated = has_date(panel) & (panel.view.event != SURVIVED) & ~(defaulted & (spread == "period"))
    if panel.view.event_date is not None and len(rows := np.flatnonzero(dated)):
        timeline, periods, days = panel.view.timeline, panel.view.period[rows], panel.view.event_date[rows]
        span = np.stack([days, days + np.timedelta64(1, "D")])
        if spread == "segment":
            span = np.where(defaulted[rows], _run_around(days, baseline, timeline), span)
        rates, opening = weights[panel.view.position[rows]], timeline.first_day(periods)
        whole = (baseline._days_in(timeline, periods) * rates).sum(1)
        start, stop = ((baseline._days_between(opening, day) * rates).sum(1) / whole for day in span)
        at_noon = ~defaulted[rows] | (spread == "none")
        earliest[rows], latest[rows] = np.where(at_noon, (start + stop) / 2, [start, stop])
    # Given that it falls in a span, a default's time is a truncated exponential: a uniform one is too late.
    width = (latest - earliest)[defaulted]
    within = np.maximum(hazard[defaulted] * width, 1e-200)
    earliest[defaulted] -= width * np.log1p(random.random(len(width)) * np.expm1(-within)) / within
    return earliest


def _run_around(
    days: Shaped[np.ndarray, " events"], baseline: Baseline, timeline: Timeline
) -> Shaped[np.ndarray, "2 events"]:
    """The first day of each day's unbroken run of one segment in one period, and the day after the run."""
    calendar = np.arange(*timeline.first_day(timeline.containing(np.sort(days)[[0, -1]]) + np.arange(2)))
    changes = (np.diff(baseline._segment_of(calendar)) != 0) | (np.diff(timeline.containing(calendar)) != 0)
    bounds = np.concatenate([calendar[:1], calendar[1:][changes], calendar[-1:] + np.timedelta64(1, "D")])
    run = np.searchsorted(bounds, days, side="right")
    return bounds[[run - 1, run]]


def outlived(
    hazard: Float[np.ndarray, " rows"], ends: Float[np.ndarray, " rows"]
) -> Bool[np.ndarray, " rows"]:
    """The rows that lived on long after the model was sure of their default.

    A row can default only once, yet such a row would go on adding expected defaults to the clock, and leave a gap
    that the tests read as clustering. A row accumulates more than H with probability at most exp(−H), so H is set
    to make the chance that any row does so small.
    """
    candidates = np.count_nonzero(hazard > -np.log(_FALSE_ALARMS))
    found = hazard * ends > np.log(max(candidates, 1) / _FALSE_ALARMS)
    # Rows that carry all the intensity there is are no outliers: they stand for a whole portfolio.
    return found & hazard[~found].any()


def accumulate(
    position: Int[np.ndarray, " rows"],
    hazard: Float[np.ndarray, " rows"],
    ends: Float[np.ndarray, " rows"],
    defaulted: Bool[np.ndarray, " rows"],
) -> tuple[Float[np.ndarray, " periods"], Float[np.ndarray, " defaults"]]:
    """The intensity that each period accumulates, and the total accumulated by each default, in order."""
    by_period = np.bincount(position, hazard * ends)
    rows = np.flatnonzero(defaulted | (ends < 1))
    rows = rows[np.lexsort((ends[rows], position[rows]))]
    period, end = position[rows], ends[rows]

    def so_far_in_period(values: np.ndarray) -> np.ndarray:
        running = np.append(0.0, values.cumsum())
        return running[1:] - running[np.searchsorted(period, period)]

    still_there = np.bincount(position, hazard)[period] - so_far_in_period(hazard[rows])
    times = (
        (by_period.cumsum() - by_period)[period] + so_far_in_period(hazard[rows] * end) + end * still_there
    )
    return by_period, np.sort(np.clip(times[defaulted[rows]], 0, by_period.sum()))
