"""Simulated defaults on given covariates."""

import numpy as np
from jaxtyping import Int, Shaped

from jaxcredit._core._errors import require_count
from jaxcredit._core._precision import in_float64
from jaxcredit.data._panels._events import EVENT_CODES, SURVIVED
from jaxcredit.data._panels._panel import Panel
from jaxcredit.intensity._baseline import Baseline, flat_baseline
from jaxcredit.intensity._fitting import require_model_and_panel
from jaxcredit.intensity._model import DefaultModel


@in_float64
def simulate_events(model: DefaultModel, panel: Panel, *, seed: int) -> Panel:
    """The panel with the model's event drawn afresh, and each history cut at its first such event.

    Events of the other kind stay where they are. An obligor that no longer has its event just ends
    with its last row. Every new event gets an exact date, following the model's baseline if it has one.
    """
    require_model_and_panel(model, panel)
    require_count("seed", seed, least=0)
    random, code = np.random.default_rng(seed), EVENT_CODES[model.event]
    events = panel.view.event.copy() if panel.view.has_events else np.zeros(len(panel), np.int8)
    events[events == code] = SURVIVED
    drawn = model._draw(panel, random)
    dates = None
    if panel.view.timeline.dated:
        known = panel.view.event_date
        dates = np.full(len(panel), np.datetime64("NaT", "D")) if known is None else known.copy()
        dates[events == SURVIVED] = np.datetime64("NaT", "D")
        rows = np.flatnonzero(drawn)
        days = _draw_days(model, panel, rows, random)
        if getattr(model, "timing", "discrete") == "continuous":
            # The other kind of event may have come first, and hidden this one.
            tie = (dates[rows] == days) & (random.random(len(rows)) < 0.5)
            drawn[rows[(dates[rows] < days) | tie]] = False
        dates[drawn] = days[drawn[rows]]
    events[drawn] = code
    simulated = panel.view.with_simulated_events(events, dates)
    return simulated.view.take(panel.view.period <= panel.view.index.first_period(drawn))


def _draw_days(
    model: DefaultModel, panel: Panel, rows: Int[np.ndarray, " events"], random: np.random.Generator
) -> Shaped[np.ndarray, " events"]:
    """The day of each event, given that it falls within its row's period."""
    baseline: Baseline = getattr(model, "baseline", None) or flat_baseline()
    hazard = (
        model._intensities(panel, model._coefficients[None], np.zeros(len(panel), int))[rows]
        * panel.period_length
    )
    hazard = np.clip(hazard, 1e-300, 1e300)
    elapsed = -np.log1p(random.random(len(rows)) * np.expm1(-hazard)) / hazard
    timeline, periods = panel.view.timeline, panel.view.period
    days = np.arange(*timeline.first_day(periods[[0, -1]] + [0, 1]))
    clock = np.append(0.0, baseline.weights.to_numpy()[baseline._segment_of(days)].cumsum())
    start, stop = ((timeline.first_day(periods[rows] + ahead) - days[0]).astype(int) for ahead in (0, 1))
    day = np.searchsorted(clock, clock[start] + elapsed * (clock[stop] - clock[start]), side="right") - 1
    return days[np.clip(day, start, stop - 1)]
