"""How often each verdict goes against a right model, and against wrong ones, at the 5% level.

The panels come from `verdict_panels`, which shares no code with the models. Every model has one firm covariate and
one macro covariate. Each panel has a seed of its own, so a longer run extends a shorter one, and with `--results` a
run goes on from where the last one stopped.
"""

import argparse
import json
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxcredit as jc
from experiments.size import sized
from experiments.verdict_panels import FAULTS, Cell, simulate
from jaxcredit import diagnostics

CELLS = {
    "A": Cell("year", 20, 500, 0.05, False, 0.0, 5),
    "B": Cell("year", 20, 1000, 0.005, False, 0.2, 5),
    "C": Cell("year", 20, 150, 0.2, True, 0.2, 10),
    "D": Cell("quarter", 12, 150, 0.2, False, 0.2, 12),
    "E": Cell("quarter", 15, 600, 0.005, True, 0.0, 40),
    "F": Cell("month", 10, 300, 0.05, True, 0.2, 60),
    "G": Cell("month", 6, 400, 0.02, False, 0.0, 24),
}
TRUTHS = (None, *FAULTS, "logit shocks")
COVARIATES = ["firm", "macro"]
SHOCK_MODEL = jc.HierarchicalIntensity(COVARIATES, jc.Shock(impact=["firm"]), link="exp")
LEVEL = 0.05
SIMULATIONS = 199

# Whether each verdict goes against the model.
Verdicts = dict[str, bool]


@dataclass(frozen=True)
class Trial:
    """One simulated panel, with the seed for its tests."""

    cell: Cell
    frame: pd.DataFrame
    panel: jc.Panel
    seed: int
    random: np.random.Generator

    @classmethod
    def of(cls, letter: str, truth: str | None, number: int) -> "Trial":
        cell = CELLS[letter]
        random = np.random.default_rng([list(CELLS).index(letter), TRUTHS.index(truth), number])
        frame = simulate(cell, random, truth)
        dates = "date" if cell.dated else None
        panel = jc.Panel.from_frame(frame, frequency=cell.frequency, event_date=dates)
        return cls(cell, frame, panel, int(random.integers(2**31)), random)

    @property
    def standard_model(self) -> jc.Intensity:
        return jc.Intensity(COVARIATES, timing="continuous" if self.cell.dated else "discrete")

    @property
    def frailty_model(self) -> jc.FrailtyIntensity:
        return jc.FrailtyIntensity(COVARIATES, timing=self.standard_model.timing)

    def rolled(self, model: jc.DefaultModel) -> jc.RollingFit:
        return jc.fit_rolling(model, self.panel, self.cell.window)

    def forecast(self, error: np.ndarray | float = 1.0) -> pd.DataFrame:
        """PDs from the true intensities, each multiplied by its error."""
        hazard = self.frame["intensity"] * self.panel.period_length * error
        return self.frame[["obligor", "period"]].assign(pd=-np.expm1(-hazard))


def backtest(trial: Trial, model: jc.DefaultModel) -> Verdicts:
    result = diagnostics.backtest(trial.rolled(model), trial.panel, seed=trial.seed)
    return {"refitted": bool(result.rejected), "as given": result.as_given_p_value <= LEVEL}


def backtest_in_sample(trial: Trial, model: jc.DefaultModel) -> Verdicts:
    result = diagnostics.backtest(jc.fit(model, trial.panel), trial.panel, seed=trial.seed)
    return {"refitted": bool(result.rejected)}


def clustering(trial: Trial) -> Verdicts:
    rescaled = diagnostics.rescale(trial.rolled(trial.standard_model), trial.panel, seed=trial.seed)
    result = diagnostics.clustering(rescaled, macro=["other"], simulations=SIMULATIONS, seed=trial.seed)
    return {
        "refitted": bool(result.clustered),
        "level": result.level_p_value <= LEVEL,
        "macro variable": "misses some of its effect" in result.verdict,
        "as given": result.as_given_p_value <= LEVEL,
    }


def true_intensities(trial: Trial) -> Verdicts:
    rescaled = diagnostics.rescale("intensity", trial.panel, kind="intensity", seed=trial.seed)
    result = diagnostics.clustering(rescaled, simulations=SIMULATIONS, seed=trial.seed)
    return {
        "clustering": bool(result.clustered),
        "level": result.level_p_value <= LEVEL,
        "grades": bool(diagnostics.validate_grades(trial.forecast(), trial.panel).too_low),
    }


def best_of_equals(trial: Trial) -> Verdicts:
    """Each obligor's error lasts for its whole life, so the scores depend on each other across periods."""
    obligor = trial.frame["obligor"]
    first, second = np.exp(trial.random.normal(0, 0.5, (2, obligor.max() + 1)))[:, obligor]
    best = diagnostics.compare({"a": trial.forecast(first), "b": trial.forecast(second)}, trial.panel).best
    return {"accuracy": best["accuracy_ratio"] is not None, "log score": best["log_score"] is not None}


def grades(trial: Trial, model: jc.DefaultModel) -> Verdicts:
    """The true PDs, and half of them, under the dependence that the model finds in the panel."""
    fit = jc.fit(model, trial.panel)
    true = trial.frame[["obligor", "period", "pd"]]
    right, halved = (
        diagnostics.validate_grades(
            pds, trial.panel, correlation=fit, simulations=SIMULATIONS, seed=trial.seed
        )
        for pds in (true, true.assign(pd=true["pd"] / 2))
    )
    return {
        "correlated": bool(right.too_low),
        "as independent": bool(diagnostics.validate_grades(true, trial.panel).too_low),
        "correlated, PDs halved": bool(halved.too_low),
    }


class Study(NamedTuple):
    """Verdicts that are reached together, the truth under which they are right, and those for their power."""

    verdicts: Callable[[Trial], Verdicts]
    right: str | None = None
    wrong: tuple[str, ...] = ()


STUDIES = {
    "backtest": Study(lambda trial: backtest(trial, trial.standard_model), wrong=FAULTS),
    "clustering": Study(clustering, wrong=FAULTS),
    "in-sample": Study(lambda trial: backtest_in_sample(trial, trial.standard_model)),
    "true": Study(true_intensities),
    "best": Study(best_of_equals),
    "shocks": Study(
        lambda trial: backtest(trial, SHOCK_MODEL), "logit shocks", ("missing covariate", "frailty")
    ),
    "frailty": Study(lambda trial: backtest(trial, trial.frailty_model), "frailty", ("shocks",)),
    "shocks-in-sample": Study(
        lambda trial: backtest_in_sample(trial, SHOCK_MODEL), "logit shocks", ("frailty",)
    ),
    "frailty-in-sample": Study(
        lambda trial: backtest_in_sample(trial, trial.frailty_model), "frailty", ("shocks",)
    ),
    "shocks-grades": Study(lambda trial: grades(trial, SHOCK_MODEL), "logit shocks"),
    "frailty-grades": Study(lambda trial: grades(trial, trial.frailty_model), "frailty"),
}
TINY_STUDIES = ["backtest", "clustering", "in-sample", "true", "best", "shocks-grades"]


class Task(NamedTuple):
    study: str
    cell: str
    truth: str | None
    number: int


def tasks(options: argparse.Namespace) -> Iterator[Task]:
    """Cell by cell, since the panels of a cell share their compiled code."""
    for name in options.studies:
        study = STUDIES[name]
        panels = {study.right: options.panels} | dict.fromkeys(study.wrong, options.power_panels)
        for cell in options.cells:
            for truth, count in panels.items():
                yield from (Task(name, cell, truth, number) for number in range(count))


def read_results(path: Path | None) -> dict[Task, Verdicts]:
    lines = path.read_text().splitlines() if path and path.exists() else []
    return {Task(*task): verdicts for task, verdicts in map(json.loads, lines)}


def table(results: dict[Task, Verdicts]) -> pd.DataFrame:
    """Percent of the panels, and in brackets their number: the size by cell, and the power over all cells."""
    records = [
        (task.study, verdict, column, against)
        for task, verdicts in results.items()
        for verdict, against in verdicts.items()
        for column in ([task.cell, "all"] if task.truth == STUDIES[task.study].right else [task.truth])
    ]
    frame = pd.DataFrame(records, columns=["study", "verdict", "column", "against"])
    groups = frame.groupby(["study", "verdict", "column"])["against"]
    return groups.agg(lambda against: f"{100 * against.mean():.1f} ({len(against)})").unstack(fill_value="")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--studies", nargs="+", choices=list(STUDIES), default=sized(list(STUDIES), TINY_STUDIES)
    )
    parser.add_argument("--cells", nargs="+", choices=list(CELLS), default=sized(list(CELLS), ["C"]))
    parser.add_argument("--panels", type=int, default=sized(100, 1), help="for each cell's size")
    parser.add_argument("--power-panels", type=int, default=sized(8, 0), help="for each cell and fault")
    parser.add_argument("--results", type=Path, help="a file that keeps each panel's verdicts")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jc.EstimationWarning)
    results = read_results(options.results)
    for task in tasks(options):
        if task in results:
            continue
        results[task] = STUDIES[task.study].verdicts(Trial.of(task.cell, task.truth, task.number))
        if options.results:
            with options.results.open("a") as file:
                print(json.dumps([task, results[task]]), file=file)
    print(table(results).to_string())
    print(f"{time.process_time():.0f} CPU seconds")


if __name__ == "__main__":
    main()
