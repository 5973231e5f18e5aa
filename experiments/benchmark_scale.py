"""Time, memory and the host's share when the standard model is rolled over ten times the rows.

The host's share is the calling thread's part of all CPU time, since compiled kernels run on other threads.
"""

import argparse
import time
from pathlib import Path
from typing import Any

import jaxcredit as jc
from experiments.benchmark_rolling import OBLIGORS, PERIODS, WINDOW
from experiments.fresh_process import in_fresh_process
from experiments.timing import peak_memory


def measure(times: int, covariances: list[Any]) -> list[str]:
    """A row of the table for each kind of standard error."""
    panel = jc.simulate_panel(obligors=times * OBLIGORS, periods=PERIODS, seed=0)
    model, rows = jc.Intensity(jc.simulated_truth().covariates), []
    for cov in covariances:
        jc.fit_rolling(model, panel, WINDOW, cov=cov)
        wall, cpu, host = time.perf_counter(), time.process_time(), time.thread_time()
        rolling = jc.fit_rolling(model, panel, WINDOW, cov=cov)
        share = (time.thread_time() - host) / (time.process_time() - cpu)
        seconds = time.perf_counter() - wall
        if rolling.converged.mean() < 0.95:
            raise SystemExit(rolling.message)
        rows.append(
            f"{len(panel):,} rows, {cov} errors | {seconds:.2f} s | {share:.0%} | {peak_memory():.1f} GB"
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--earlier", type=Path, help="another checkout, to time on the large panel")
    parser.add_argument("--all", action="store_true", help="robust and clustered errors too")
    options = parser.parse_args()
    covariances = ["hessian", "robust", "obligor"] if options.all else ["hessian"]
    print("| Work | Warm | Host's share | Peak, with the simulation |\n|---|---|---|---|")
    for times in (1, 10):
        for row in in_fresh_process(measure, times, covariances):
            print(f"| {row} |", flush=True)
    if options.earlier:
        (row,) = in_fresh_process(measure, 10, ["hessian"], checkout=options.earlier)
        print(f"| earlier, {row} |")


if __name__ == "__main__":
    main()
