"""Figures of where defaults fall on the calendar."""

import calendar

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Float, Shaped
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxcredit._core._errors import InputError
from jaxcredit.data._panels._events import DEFAULTED, EVENT_CODES, Event
from jaxcredit.data._panels._panel import Panel
from jaxcredit.diagnostics._rescale import Rescaled
from jaxcredit.intensity._baseline import Baseline, Cycle, flat_baseline
from jaxcredit.plots._style import OBSERVED, REFERENCE, colour, legend, panels, styled, time_axis

# More edges than this would hide the periods behind them.
_MOST_EDGES = 120


@styled
def defaults_by_day(panel: Panel, baseline: Baseline | None = None, event: Event = "default") -> Figure:
    """Dated defaults by day of the month, after Kramer and Löffler's Figure 2.

    The lines spread each period's defaults over its days: evenly, and by the weights of the baseline. A baseline
    by day of the week is drawn by those days.
    """
    by = "day_of_month" if baseline is None else baseline.by
    days, weights = dated_events(panel, event)
    if not len(days):
        raise InputError(f"No {event} has a date. Name their column with event_date.")
    observed = _by_day(days, weights, by)
    places = 1 + np.arange(len(observed))
    edges = np.append(places - 0.5, places[-1] + 0.5)

    figure, (axes,) = panels(height=2.6)
    axes.bar(places, observed, 0.8, color=OBSERVED, alpha=0.6, label="observed")
    even = _spread(panel, days, weights, flat_baseline(), by)
    axes.stairs(even, edges, baseline=None, label="spread evenly", zorder=2, **REFERENCE)
    if baseline is not None:
        fitted = _spread(panel, days, weights, baseline, by)
        axes.stairs(fitted, edges, baseline=None, color=colour(0), linewidth=1.6, label="baseline", zorder=2)
    axes.set_xticks(places, list(calendar.day_abbr) if by == "day_of_week" else list(map(str, places)))
    axes.set(xlabel=by.replace("_of_", " of the ").capitalize(), ylabel=f"{event.capitalize()}s")
    axes.set_xlim(edges[0], edges[-1])
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.grid(axis="x", visible=False)
    legend(figure)
    return figure


def dated_events(
    panel: Panel, event: Event = "default"
) -> tuple[Shaped[np.ndarray, " events"], Float[np.ndarray, " events"]]:
    """The day and the weight of each event that has a date."""
    view = panel.view
    if view.event_date is None:
        return np.array([], "datetime64[D]"), np.array([])
    rows = np.flatnonzero((view.event == EVENT_CODES[event]) & ~np.isnat(view.event_date))
    return view.event_date[rows], np.ones(len(rows)) if view.weight is None else view.weight[rows] * 1.0


def _by_day(
    days: Shaped[np.ndarray, " days"], amounts: Float[np.ndarray, " days"], by: Cycle
) -> Float[np.ndarray, " cycle"]:
    dates = pd.DatetimeIndex(days).to_series().dt
    if by == "day_of_week":
        return np.bincount(dates.day_of_week, amounts, 7)
    return np.bincount(dates.day - 1, amounts, 31)


def _spread(
    panel: Panel,
    days: Shaped[np.ndarray, " events"],
    weights: Float[np.ndarray, " events"],
    baseline: Baseline,
    by: Cycle,
) -> Float[np.ndarray, " cycle"]:
    """The events that a baseline expects on each day of the cycle, given how many each period had."""
    timeline, first, last = panel.view.timeline, panel.view.period[0], panel.view.period[-1]
    every_day = np.arange(*timeline.first_day(np.array([first, last + 1])))
    period = timeline.containing(every_day) - first
    rate = baseline.weights.to_numpy()[baseline._segment_of(every_day)]
    events = np.bincount(timeline.containing(days) - first, weights, last - first + 1)
    return _by_day(every_day, events[period] * rate / np.bincount(period, rate)[period], by)


@styled
def bins_on_calendar(rescaled: Rescaled, bin_size: float = 8.0) -> Figure:
    """The bins of the clustering tests in calendar time, after Das, Duffie and Kapadia's Figure 3.

    Above are each period's defaults, observed and expected, cut where another `bin_size` have been expected. Below
    is each bin's count. An edge is placed as if intensity were level within its period.
    """
    counts = rescaled.counts(bin_size)
    if not len(counts):
        raise InputError(
            f"A bin of {bin_size:g} is more than all the {rescaled.expected:,.1f} defaults that are expected."
        )
    figure, (periods, bins) = panels(2, columns=1, height=1.9)
    view, covered = rescaled._panel.view, np.flatnonzero(rescaled._by_period > 0)
    shown = slice(covered[0], covered[-1] + 1)
    expected = rescaled._by_period[shown]
    observed = np.bincount(view.position, view.event == DEFAULTED)[shown] * (expected > 0)
    starts = time_axis(periods, rescaled._panel.periods[shown])
    time_axis(bins, rescaled._panel.periods[shown])
    sides = np.append(starts, starts[-1] + rescaled._panel.period_length)
    edges = np.interp(bin_size * np.arange(len(counts) + 1), np.append(0, expected.cumsum()), sides)

    periods.stairs(observed, sides, fill=True, color=OBSERVED, alpha=0.6, label="observed")
    periods.stairs(expected, sides, baseline=None, color=colour(0), linewidth=1.4, label="expected", zorder=2)
    if len(edges) <= _MOST_EDGES:
        across = periods.get_xaxis_transform()
        periods.vlines(edges, 0, 1, "#333333", transform=across, linewidth=0.4, label="edge of a bin")
    periods.set_title("Defaults in each period")

    low, high = scipy.stats.poisson.ppf([0.025, 0.975], bin_size)
    bins.axhspan(low, high, color=colour(0), alpha=0.12, linewidth=0, label="95% range by chance")
    shades = np.where((counts < low) | (counts > high), colour(1), OBSERVED)
    bins.bar(edges[:-1], counts, np.diff(edges), align="edge", color=shades, edgecolor="white", linewidth=0.4)
    bins.axhline(bin_size, **REFERENCE)
    bins.set_title(f"Defaults in each bin that expects {bin_size:g}. Those outside the range are marked")
    for axes in (periods, bins):
        axes.set_xlim(sides[0], sides[-1])
        axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
        axes.grid(axis="x", visible=False)
    legend(figure)
    return figure
