"""Simulated defaults on given covariates."""

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxcredit._core._errors import InputError, require_count
from jaxcredit._core._precision import in_float64
from jaxcredit.data._panels._events import EVENT_CODES, SURVIVED
from jaxcredit.data._panels._panel import Panel
from jaxcredit.intensity._baseline import flat_baseline
from jaxcredit.intensity._fitting import require_model_and_panel
from jaxcredit.intensity._model import DefaultModel, next_state, predicted
from jaxcredit.intensity._rows import each_period, plain_rows, with_events


@in_float64
def simulate_events(model: DefaultModel, panel: Panel, *, seed: int) -> Panel:
    """The panel with the model's event drawn afresh, and each history cut at its first such event.

    Events of the other kind stay where they are. An obligor that no longer has its event just ends with its last
    row. Every new event gets an exact date, following the model's baseline if it has one. A panel of counts comes
    back with a row for each obligor.

    Args:
        model: any model with parameters, such as a fit's `model`.
        panel: the rows whose covariates to use.
        seed: the same seed gives the same events.

    Returns:
        The panel with the new events, marked as `simulated`.

    Examples:
        >>> counts = pd.DataFrame({"period": [2001, 2002], "obligors": 100_000, "defaults": 0})
        >>> one_in_ten = jc.Intensity().with_params({"intercept": np.log(-np.log(0.9))})
        >>> simulated = jc.simulate_events(one_in_ten, jc.Panel.from_counts(counts), seed=0)
        >>> round(simulated.n_defaults / len(simulated), 2)
        0.1
    """
    require_model_and_panel(model, panel)
    require_count("seed", seed, least=0)
    simulated = redrawn(model, one_row_each(panel, "Simulating"), np.random.default_rng(seed))
    view = simulated.view
    return view.take(view.period <= view.index.first_period(view.event == EVENT_CODES[model.event]))


def one_row_each(panel: Panel, what: str) -> Panel:
    """The panel with counts written out, for what needs every obligor's own row."""
    if panel.view.weight is not None and not panel.view.is_counts:
        raise InputError(
            f"{what} needs a row for every obligor, so it cannot use sampling weights. Use the full panel."
        )
    return panel.view.expanded()


def redrawn(model: DefaultModel, panel: Panel, random: np.random.Generator) -> Panel:
    """The same rows, each with its event drawn as if its obligor were still at risk."""
    code = EVENT_CODES[model.event]
    events = panel.view.event.copy() if panel.view.has_events else np.zeros(len(panel), np.int8)
    events[events == code] = SURVIVED
    drawn, intensity = model._draw_all(panel, random) or _draw_in_turn(model, panel, random)
    dates = None
    if panel.view.timeline.dated:
        known = panel.view.event_date
        dates = np.full(len(panel), np.datetime64("NaT", "D")) if known is None else known.copy()
        dates[events == SURVIVED] = np.datetime64("NaT", "D")
        rows = np.flatnonzero(drawn)
        days = _draw_days(model, panel, rows, intensity[rows], random)
        if model.timing == "continuous":
            # The other kind of event may have come first, and hidden this one.
            tie = (dates[rows] == days) & (random.random(len(rows)) < 0.5)
            drawn[rows[(dates[rows] < days) | tie]] = False
        dates[drawn] = days[drawn[rows]]
    events[drawn] = code
    return panel.view.with_simulated_events(events, dates)


def _draw_in_turn(
    model: DefaultModel, panel: Panel, random: np.random.Generator
) -> tuple[Bool[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
    """Period by period, with the state following the first events drawn for each obligor."""
    model._require_usable(panel)
    view = panel.view
    drawn = np.zeros(len(panel), bool)
    probability = np.zeros(len(panel))
    state = model.initial_state()
    gone = np.zeros(len(view.obligors), bool)
    for place, rows in each_period(plain_rows(panel, model.design(panel)), view.bounds):
        count = place.stop - place.start
        rows.weight[:count] *= ~gone[view.obligor[place]]
        happened = np.asarray(model.draw(state, rows, random))
        drawn[place] = happened[:count]
        probability[place] = np.asarray(predicted(model, state, rows).probability)[:count]
        gone[view.obligor[place][happened[:count]]] = True
        if model.has_state:
            state = next_state(model, state, with_events(rows, happened & (rows.weight > 0)))
    with np.errstate(divide="ignore"):
        return drawn, -np.log1p(-np.minimum(probability, 1.0)) / panel.period_length


def _draw_days(
    model: DefaultModel,
    panel: Panel,
    rows: Int[np.ndarray, " events"],
    intensity: Float[np.ndarray, " events"],
    random: np.random.Generator,
) -> Shaped[np.ndarray, " events"]:
    """The day of each event, given that it falls within its row's period."""
    baseline = model.baseline or flat_baseline()
    hazard = np.clip(intensity * panel.period_length, 1e-300, 1e300)
    elapsed = -np.log1p(random.random(len(rows)) * np.expm1(-hazard)) / hazard
    timeline, periods = panel.view.timeline, panel.view.period
    days = np.arange(*timeline.first_day(periods[[0, -1]] + [0, 1]))
    clock = np.append(0.0, baseline.weights.to_numpy()[baseline._segment_of(days)].cumsum())
    start, stop = ((timeline.first_day(periods[rows] + ahead) - days[0]).astype(int) for ahead in (0, 1))
    day = np.searchsorted(clock, clock[start] + elapsed * (clock[stop] - clock[start]), side="right") - 1
    return days[np.clip(day, start, stop - 1)]
