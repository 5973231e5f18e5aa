"""Times `fit_rolling` on a simulated panel of 1.39 million rows, and on one ten times as large."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jaxcredit as jc
from experiments.benchmark_rolling import PANELS, WINDOW
from experiments.timing import cold_and_warm, peak_memory


def measure(times: int) -> tuple[int, float, float]:
    size = PANELS["large"]
    panel = jc.simulate_panel(obligors=times * size["obligors"], periods=size["periods"], seed=0)
    model = jc.Intensity(jc.simulated_truth().covariates)
    _, warm, rolling = cold_and_warm(lambda: jc.fit_rolling(model, panel, WINDOW), repeats=3)
    if not rolling.converged.all():
        raise SystemExit(rolling.message)
    return len(panel), warm, peak_memory()


if __name__ == "__main__":
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        small, large = pool.map(measure, (1, 10))
    for rows, seconds, memory in (small, large):
        print(f"{rows:,} rows: warm {seconds:.2f} s, peak {memory:.2f} GB with the simulation")
    print(f"{large[0] / small[0]:.1f} times the rows take {large[1] / small[1]:.1f} times as long")
