"""How often each verdict goes against a right model, and against three wrong ones, at the 5% level.

The panels come from `verdict_panels`, which shares no code with the models. The model is rolled, with one firm
covariate and one macro covariate. Each cell's results are printed as it ends, and the table of the manual at the end.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import jaxcredit as jc
from experiments.verdict_panels import FAULTS, Cell, simulate
from jaxcredit import diagnostics

CELLS = [
    Cell("year", 20, 500, 0.05, False, 0.0, 5),
    Cell("year", 20, 1000, 0.005, False, 0.2, 5),
    Cell("year", 20, 150, 0.2, True, 0.2, 10),
    Cell("quarter", 12, 150, 0.2, False, 0.2, 12),
    Cell("quarter", 15, 600, 0.005, True, 0.0, 40),
    Cell("month", 10, 300, 0.05, True, 0.2, 60),
    Cell("month", 6, 400, 0.02, False, 0.0, 24),
]
LEVEL = 0.05
SIMULATIONS = 199


def verdicts(cell: Cell, fault: str | None, random: np.random.Generator) -> dict[str, bool]:
    """Whether each verdict goes against the model, on one panel."""
    frame = simulate(cell, random, fault)
    seed = int(random.integers(2**31))
    panel = jc.Panel.from_frame(frame, frequency=cell.frequency, event_date="date" if cell.dated else None)
    model = jc.Intensity(["firm", "macro"], timing="continuous" if cell.dated else "discrete")
    rolling = jc.fit_rolling(model, panel, cell.window)
    counts = diagnostics.backtest(rolling, panel, seed=seed)
    rescaled = diagnostics.rescale(rolling, panel, seed=seed)
    rolled = diagnostics.clustering(rescaled, macro=["other"], simulations=SIMULATIONS, seed=seed)
    found = {
        "backtest": bool(counts.rejected),
        "clustering": bool(rolled.clustered),
        "level": rolled.level_p_value <= LEVEL,
        "macro": "misses some of its effect" in rolled.verdict,
        "backtest as given": counts.as_given_p_value <= LEVEL,
        "clustering as given": rolled.as_given_p_value <= LEVEL,
    }
    return found if fault else found | without_rolling(model, panel, frame, random, seed)


def without_rolling(
    model: jc.Intensity, panel: jc.Panel, frame: pd.DataFrame, random: np.random.Generator, seed: int
) -> dict[str, bool]:
    """The verdicts on a whole-panel fit, on the true intensities, and on two forecasts that are equally wrong."""
    truth = diagnostics.rescale("intensity", panel, kind="intensity", seed=seed)
    true = diagnostics.clustering(truth, simulations=SIMULATIONS, seed=seed)
    hazard = frame["intensity"] * panel.period_length
    keys = frame[["obligor", "period"]]
    # Each obligor's error lasts for its whole life, so the scores depend on each other across periods.
    errors = np.exp(random.normal(0, 0.5, (2, frame["obligor"].max() + 1)))[:, frame["obligor"]]
    rivals = {
        name: keys.assign(pd=-np.expm1(-hazard * error)) for name, error in zip("ab", errors, strict=True)
    }
    best = diagnostics.compare(rivals, panel).best
    return {
        "backtest in sample": bool(diagnostics.backtest(jc.fit(model, panel), panel, seed=seed).rejected),
        "true clustering": bool(true.clustered),
        "true level": true.level_p_value <= LEVEL,
        "true grades": bool(diagnostics.validate_grades(keys.assign(pd=-np.expm1(-hazard)), panel).too_low),
        "best by accuracy": best["accuracy_ratio"] is not None,
        "best by log score": best["log_score"] is not None,
    }


def rates(number: int, fault: str | None, panels: int) -> pd.Series:
    """Percent of the panels. Each panel has a seed of its own, so a longer run extends a shorter one."""
    kind = [None, *FAULTS].index(fault)
    seeds = (np.random.default_rng([number, kind, panel]) for panel in range(panels))
    found = 100 * pd.DataFrame([verdicts(CELLS[number], fault, random) for random in seeds]).mean()
    print(f"{CELLS[number]}; {fault or 'right model'}: {found.round(1).to_dict()}", flush=True)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", type=int, default=100, help="for each cell's size")
    parser.add_argument("--power-panels", type=int, default=8, help="for each cell and fault")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jc.EstimationWarning)
    table = {}
    if options.panels:
        table = {str(cell): rates(number, None, options.panels) for number, cell in enumerate(CELLS)}
        table["all cells"] = pd.DataFrame(table).mean(axis=1)
        error = 100 * np.sqrt(LEVEL * (1 - LEVEL) / options.panels)
        print(f"In one cell, a size of 5% has a standard error of {error:.1f} points.")
    for fault in FAULTS if options.power_panels else ():
        cells = [rates(number, fault, options.power_panels) for number in range(len(CELLS))]
        table[f"power: {fault}"] = pd.DataFrame(cells).mean()
    print(pd.DataFrame(table).T.to_string(float_format="{:.1f}".format, na_rep=""))
    print(f"{time.process_time():.0f} CPU seconds")


if __name__ == "__main__":
    main()
