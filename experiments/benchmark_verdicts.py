"""Times the rolling verdicts with 199 histories that are estimated again, on 250,000 simulated rows.

The peer is the same backtest with a full rolling fit on each history, timed on a few and scaled to 199. On those
histories' events, the quick refits must give nearly the same forecasts as the full ones.
"""

import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import jaxcredit as jc
from experiments.size import sized
from experiments.timing import require_agreement, timed
from experiments.verdict_panels import Cell, simulate
from jaxcredit.diagnostics._histories import _windows_within, forecast_quickly, simulate_histories
from jaxcredit.diagnostics._tally import Distributions
from jaxcredit.intensity._quick._expansion import Expansion

CELL = sized(Cell("month", 20, 1042, 0.02, True, 0.1, 60), Cell("year", 20, 300, 0.05, False, 0.1, 10))
HISTORIES = sized(199, 19)
IN_FULL = 3
# By the truth that makes each right.
TIED_MODELS = {
    "logit shocks": jc.HierarchicalIntensity(["firm", "macro"], jc.Shock(impact=["firm"]), link="exp"),
    "frailty": jc.FrailtyIntensity(["firm", "macro"]),
}


def full_refits(rolling: jc.RollingFit, panel: jc.Panel) -> float:
    """Seconds for all histories."""
    random, places = np.random.default_rng(0), np.arange(CELL.window, len(panel.periods))
    seconds, full = timed(lambda: simulate_histories(rolling, panel, places, IN_FULL, "full", random))
    truth = jc.fit(rolling.model, panel)
    windows, expansion = _windows_within(rolling, panel), Expansion.of(truth, panel)
    quick = forecast_quickly(rolling, truth, panel, windows, places, expansion, full.events, random)
    noise = np.log(full.tally.mean / Distributions.of(truth, panel).tally().mean[:, places]).std()
    share = np.log(quick.tally.mean / full.tally.mean).std() / noise
    require_agreement("quick and full refits", share, 0.1)
    print(f"Quick refits differ from full ones by {share:.1%} of the error that estimation makes.")
    return seconds * HISTORIES / IN_FULL


def panel_under(truth: str | None) -> jc.Panel:
    frame = simulate(CELL, np.random.default_rng(0), truth)
    return jc.Panel.from_frame(frame, frequency=CELL.frequency, event_date="date" if CELL.dated else None)


def seconds_of(job: Callable[[], object]) -> dict[str, float]:
    cold, _ = timed(job)
    start = time.process_time()
    warm, _ = timed(job)
    return {"cold s": cold, "warm s": warm, "warm CPU s": time.process_time() - start}


def tied_backtest(truth: str) -> dict[str, float]:
    panel = panel_under(truth)
    with warnings.catch_warnings(action="ignore", category=jc.EstimationWarning):
        rolling = jc.fit_rolling(TIED_MODELS[truth], panel, CELL.window)
    return seconds_of(lambda: jc.diagnostics.backtest(rolling, panel, histories=HISTORIES))


def main() -> None:
    panel = panel_under(None)
    rolling = jc.fit_rolling(jc.Intensity(["firm", "macro"]), panel, CELL.window)
    print(f"{len(panel):,} rows, {panel.n_defaults} defaults, {len(rolling.periods)} windows")
    jobs = {
        "backtest": lambda: jc.diagnostics.backtest(rolling, panel, histories=HISTORIES),
        "clustering": lambda: jc.diagnostics.clustering(
            jc.diagnostics.rescale(rolling, panel), histories=HISTORIES
        ),
    }
    table = pd.DataFrame({name: seconds_of(job) for name, job in jobs.items()}).T
    table["× full refits"] = full_refits(rolling, panel) / table["warm s"]
    for truth in sized(list(TIED_MODELS), ["logit shocks"]):
        table.loc[f"backtest, {truth}"] = pd.Series(tied_backtest(truth))
    print(table.to_string(float_format="{:.2f}".format, na_rep=""))


if __name__ == "__main__":
    main()
