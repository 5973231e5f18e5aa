"""Times `fit_rolling` on large simulated panels against warm-started loops of scikit-learn and statsmodels.

Each case runs in a fresh process, so that its first call compiles everything, and its answers are held
against an exact fit. `--earlier PATH` also times another checkout of jaxcredit.
"""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxcredit as jc
from experiments import wide_panel
from experiments.fresh_process import in_fresh_process
from experiments.rolling_peers import Rows, peer_seconds, require_exact, with_scikit_learn, with_statsmodels
from experiments.size import sized
from experiments.timing import cold_and_warm, peak_memory

WINDOW = 60
OBLIGORS, PERIODS = sized(7_950, 400), sized(228, 84)
COVARIANCES: tuple[Any, ...] = "hessian", "robust", "period", "obligor"


class Times(NamedTuple):
    work: str
    first: float
    warm: float
    peak: float


def _job(case: str) -> tuple[jc.Panel, jc.Intensity]:
    if case == "wide":
        return wide_panel.wide_panel(), jc.Intensity(wide_panel.COVARIATES)
    panel = jc.simulate_panel(obligors=OBLIGORS, periods=PERIODS, seed=0)
    timing = "continuous" if case == "continuous" else "discrete"
    return panel, jc.Intensity(jc.simulated_truth().covariates, timing=timing)


def measure(case: str, repeats: int, with_peers: bool) -> tuple[list[tuple], list[float]]:
    """Our times for each kind of standard error, and the peers' times. Only the first row starts from nothing."""
    panel, model = _job(case)
    times, results = [], []
    for cov in COVARIANCES if case == "discrete" else COVARIANCES[:1]:
        first, warm, rolling = cold_and_warm(lambda: jc.fit_rolling(model, panel, WINDOW, cov=cov), repeats)  # noqa: B023
        work = f"{len(panel):,} rows, {rolling.params.shape[1]} coefficients, {model.timing} timing"
        if cov != "hessian":
            work, first = "the same, errors " + ("robust" if cov == "robust" else f"by {cov}"), np.nan
        times.append((work, first, warm, peak_memory()))
        results.append(rolling)
    if not with_peers:
        return times, []
    rows = Rows.of(panel, results[0].at(results[0].periods[0]), model.timing)
    for rolling in results:
        require_exact(rows, rolling, model.timing, range(0, len(rolling.periods), 40))
    peers = (with_scikit_learn, 3, 4), (with_statsmodels, 2, 1)
    return times, [peer_seconds(peer, rows, results[0], model.timing, *runs) for peer, *runs in peers]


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
        for work, first, warm, peak in ours:
            cold = "|" if np.isnan(first) else f"{first:.1f} s | {scikit / first:.1f}"
            ratios = f"{scikit / warm:.0f} | {statsmodels / warm:.0f}"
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
