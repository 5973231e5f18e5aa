"""Times rolling the frailty model on a large simulated panel, against scikit-learn rolling the standard model."""

import warnings

import numpy as np

import jaxcredit as jc
from experiments.benchmark_rolling import OBLIGORS, PERIODS, WINDOW
from experiments.rolling_peers import Rows, peer_seconds, with_scikit_learn
from experiments.size import sized
from experiments.timing import cold_and_warm, peak_memory, require_agreement

STANDARD = jc.Intensity(jc.simulated_truth().covariates)
FRAILTY = jc.FrailtyIntensity(STANDARD.covariates)
TRUTH = FRAILTY.with_params({**jc.simulated_truth().params, "frailty.sd": 0.5, "frailty.persistence": 0.97})


def rolled(obligors: int, periods: int) -> tuple[jc.Panel, jc.RollingFit, float]:
    panel = jc.simulate_panel(TRUTH, obligors=obligors, periods=periods, seed=0)
    first, warm, rolling = cold_and_warm(lambda: jc.fit_rolling(FRAILTY, panel, WINDOW), repeats=1)
    print(
        f"{len(panel):,} rows, {len(rolling.periods)} windows: first call {first:.1f} s, warm {warm:.2f} s, or "
        f"{1e9 * warm / rolling.n_rows.sum():.0f} ns for each row of each window; peak {peak_memory():.1f} GB"
    )
    return panel, rolling, warm


def main() -> None:
    warnings.simplefilter("ignore", jc.EstimationWarning)
    panel, rolling, warm = rolled(OBLIGORS, PERIODS)
    print(rolling.status.astype(str).value_counts().to_dict())
    last = rolling.at(rolling.periods[-1])
    by_filter = jc.log_likelihood(last.model, panel.between(panel.periods[-WINDOW]))
    require_agreement("The filter's log-likelihood", np.abs(by_filter - last.log_likelihood), 1e-7)
    standard = jc.fit_rolling(STANDARD, panel, WINDOW)
    rows = Rows.of(panel, standard.at(standard.periods[0]), "discrete")
    peer = peer_seconds(with_scikit_learn, rows, standard, "discrete", 3, 4)
    print(f"scikit-learn rolls the standard model in {peer:.1f} s, which is {peer / warm:.1f} times as long")
    for obligors, periods in sized([(2 * OBLIGORS, PERIODS), (OBLIGORS, 2 * PERIODS)], []):
        rolled(obligors, periods)


if __name__ == "__main__":
    main()
