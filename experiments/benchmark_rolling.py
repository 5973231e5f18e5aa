"""Times `fit_rolling` on large simulated panels against warm-started loops of scikit-learn and statsmodels.

Each case runs in a fresh process, so that its first call compiles everything, and its answers are held
against an exact fit. A shared machine's speed drifts, so we and scikit-learn take turns, and a warm ratio is the
median over those rounds. `--earlier PATH` also times another checkout of jaxcredit.
"""

import argparse
import functools
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxcredit as jc
from experiments import wide_panel
from experiments.fresh_process import in_fresh_process
from experiments.rolling_peers import Rows, peer_seconds, require_exact, with_scikit_learn, with_statsmodels
from experiments.size import sized
from experiments.timing import cold_and_warm, peak_memory, timed

WINDOW = 60
OBLIGORS, PERIODS = sized(7_950, 400), sized(228, 84)
COVARIANCES: tuple[Any, ...] = "hessian", "robust", "period", "obligor"


class Times(NamedTuple):
    """`lead` is scikit-learn's time over our warm time."""

    work: str
    first: float
    warm: float
    peak: float
    lead: float = np.nan


def _job(case: str) -> tuple[jc.Panel, jc.Intensity]:
    if case == "wide":
        return wide_panel.wide_panel(), jc.Intensity(wide_panel.COVARIATES)
    panel = jc.simulate_panel(obligors=OBLIGORS, periods=PERIODS, seed=0)
    timing = "continuous" if case == "continuous" else "discrete"
    return panel, jc.Intensity(jc.simulated_truth().covariates, timing=timing)


def measure(case: str, rounds: int, with_peers: bool) -> tuple[list[tuple], list[float]]:
    """Our times for each kind of standard error, and the peers' times. Only the first row starts from nothing."""
    panel, model = _job(case)
    rolls = [
        functools.partial(jc.fit_rolling, model, panel, WINDOW, cov=cov)
        for cov in (COVARIANCES if case == "discrete" else COVARIANCES[:1])
    ]
    times, results = [], []
    for roll in rolls:
        first, warm, rolling = cold_and_warm(roll, 1)
        work = f"{len(panel):,} rows, {rolling.params.shape[1]} coefficients, {model.timing} timing"
        if rolling.cov != "hessian":
            work = "the same, errors " + ("robust" if rolling.cov == "robust" else f"by {rolling.cov}")
            first = np.nan
        times.append(Times(work, first, warm, peak_memory()))
        results.append(rolling)
    if not with_peers:
        return list(map(tuple, times)), []

    rows = Rows.of(panel, results[0].at(results[0].periods[0]), model.timing)
    for rolling in results:
        require_exact(rows, rolling, model.timing, range(0, len(rolling.periods), 40))
    ours, scikit = np.zeros((rounds, len(rolls))), np.zeros(rounds)
    for turn in range(rounds):
        # So that none of the peer's threads is still running.
        time.sleep(sized(0.5, 0))
        ours[turn] = [timed(roll)[0] for roll in rolls]
        scikit[turn] = peer_seconds(with_scikit_learn, rows, results[0], model.timing, 3, 4)
    warm, leads = np.median(ours, axis=0), np.median(scikit[:, None] / ours, axis=0)
    times = [one._replace(warm=own, lead=lead) for one, own, lead in zip(times, warm, leads, strict=True)]
    statsmodels = peer_seconds(with_statsmodels, rows, results[0], model.timing, 2, 1)
    return list(map(tuple, times)), [float(np.median(scikit)), statsmodels]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--earlier", type=Path)
    earlier = parser.parse_args().earlier
    print("| Work | Warm | × scikit-learn | × statsmodels | First call | × scikit-learn | Peak |")
    print("|---|---|---|---|---|---|---|")
    notes = []
    for case in ("discrete", "continuous", "wide"):
        times, (scikit, statsmodels) = in_fresh_process(measure, case, sized(7, 1), True)
        ours = [Times(*row) for row in times]
        for work, first, warm, peak, lead in ours:
            cold = "|" if np.isnan(first) else f"{first:.1f} s | {scikit / first:.1f}"
            ratios = f"{lead:.0f} | {statsmodels / warm:.0f}"
            print(f"| {work} | {warm:.2f} s | {ratios} | {cold} | {peak:.1f} GB |", flush=True)
        notes.append(f"{ours[0].work}: scikit-learn {scikit:.1f} s, statsmodels {statsmodels:.0f} s")
        if earlier:
            for now, row in zip(
                ours, in_fresh_process(measure, case, 1, False, checkout=earlier)[0], strict=True
            ):
                then = Times(*row)
                cold = "" if np.isnan(then.first) else f", first call {then.first:.1f} s"
                notes.append(
                    f"  earlier, {now.work}: warm {then.warm:.2f} s ({then.warm / now.warm:.1f} times "
                    f"today's){cold}, peak {then.peak:.1f} GB"
                )
    print("", *notes, sep="\n")


if __name__ == "__main__":
    main()
