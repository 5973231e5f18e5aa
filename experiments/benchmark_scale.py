"""What bounds a larger panel or a GPU: time and memory at ten times the rows, the host's share, and the steps.

The host's share is the calling thread's part of all CPU time, since compiled kernels run on other threads.
A step is one round of a compiled loop, or one call of the hierarchical model's mixture. Steps follow one
another, so on a GPU each costs at least a launch. They are counted with a GPU's sizes, on the CPU.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax

import jaxcredit as jc
from experiments import benchmark_hierarchical
from experiments.benchmark_rolling import OBLIGORS, PERIODS, WINDOW
from experiments.duan_panel import duan_panel, shock_model
from experiments.fresh_process import in_fresh_process
from experiments.timing import peak_memory


def _jobs(times: int) -> dict[str, Callable[[], jc.RollingFit]]:
    panel = jc.simulate_panel(obligors=times * OBLIGORS, periods=PERIODS, seed=0)
    model = jc.Intensity(jc.simulated_truth().covariates)
    return {
        f"{len(panel):,} rows, {cov} errors": lambda cov=cov: jc.fit_rolling(model, panel, WINDOW, cov=cov)
        for cov in ("hessian", "robust", "obligor")
    }


def _warm(job: Callable[[], jc.RollingFit]) -> tuple[float, float, float]:
    """Seconds, the host's share and the peak memory so far."""
    job()
    wall, cpu, host = time.perf_counter(), time.process_time(), time.thread_time()
    rolling = job()
    share = (time.thread_time() - host) / (time.process_time() - cpu)
    seconds = time.perf_counter() - wall
    if rolling.converged.mean() < 0.95:
        raise SystemExit(rolling.message)
    return seconds, share, peak_memory()


def measure(times: int, jobs: int) -> dict[str, tuple[float, float, float]]:
    return {name: _warm(job) for name, job in list(_jobs(times).items())[:jobs]}


def count_steps() -> dict[str, tuple[int, int]]:
    """Each job's compiled calls and steps."""
    from jaxcredit.intensity._engine import _steps
    from jaxcredit.intensity._models.hierarchical import _objective

    loops: list[int] = []
    fold, send = _steps.Visits.fold, _objective.send

    def counted_fold(visits: Any, add: Any, totals: Any, lanes: int) -> Any:
        jax.debug.callback(lambda count: loops.append(-(-int(count) // lanes)), visits.count[0])
        return fold(visits, add, totals, lanes)

    jobs = _jobs(1)
    warnings.simplefilter("ignore", jc.EstimationWarning)
    jobs["hierarchical"] = lambda: jc.fit_rolling(
        shock_model(["financial_dtd"]), duan_panel(), benchmark_hierarchical.WINDOW
    )
    counts = {}
    with (
        mock.patch.object(_steps, "_device_kind", return_value="gpu"),
        mock.patch.object(_steps.Visits, "fold", counted_fold),
        mock.patch.object(
            _objective, "send", lambda *given: loops.extend([1] * len(given[2])) or send(*given)
        ),
        jc.use_devices("cpu", memory=4),
    ):
        for name, job in jobs.items():
            loops.clear()
            job()
            jax.effects_barrier()
            counts[name] = len(loops), sum(loops)
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--earlier", type=Path, help="another checkout, to time on the large panel")
    parser.add_argument(
        "--all", action="store_true", help="every job at both sizes, and the steps: minutes more"
    )
    options = parser.parse_args()
    print("| Work | Warm | Host's share | Peak, with the simulation |\n|---|---|---|---|")
    runs = [("", times, 3 if options.all else 1, None) for times in (1, 10)]
    runs += [("earlier, ", 10, 1, options.earlier)] if options.earlier else []
    for label, times, jobs, checkout in runs:
        for name, (seconds, share, peak) in in_fresh_process(measure, times, jobs, checkout=checkout).items():
            print(f"| {label}{name} | {seconds:.2f} s | {share:.0%} | {peak:.1f} GB |", flush=True)
    if options.all:
        print("\n| Work | Compiled loops | Steps |\n|---|---|---|")
        for name, (loops, steps) in in_fresh_process(count_steps).items():
            print(f"| {name} | {loops:,} | {steps:,} |")


if __name__ == "__main__":
    main()
