"""What would bound each heavy job on a GPU: the host's share of the time, and the operations that run in turn.

Both are measured on the CPU. The host's share is the part of a warm call's CPU time that is spent outside
compiled code. The operations are counted by XLA's profiler, with the batches that a GPU would be given. Each
would be at least one launch there. Such batches take a CPU minutes for frailty and for the large book.
"""

import argparse
import contextlib
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
from jax.profiler import ProfileData, ProfileOptions

import jaxcredit as jc
from experiments import benchmark_frailty, benchmark_hierarchical
from experiments.benchmark_rolling import OBLIGORS, PERIODS, WINDOW
from experiments.duan_panel import duan_panel, shock_model
from experiments.loss_books import bank
from experiments.size import sized
from jaxcredit.regimes._published import ECONOMY, MONTHS

Job = Callable[[], Any]
GIGABYTES = 8


def standard(cov: Any = "hessian") -> Job:
    panel = jc.simulate_panel(obligors=OBLIGORS, periods=PERIODS, seed=0)
    return lambda: jc.fit_rolling(jc.Intensity(jc.simulated_truth().covariates), panel, WINDOW, cov=cov)


def hierarchical() -> Job:
    panel = duan_panel()
    return lambda: jc.fit_rolling(shock_model(["financial_dtd"]), panel, benchmark_hierarchical.WINDOW)


def frailty() -> Job:
    panel = jc.simulate_panel(benchmark_frailty.TRUTH, obligors=OBLIGORS, periods=PERIODS, seed=0)
    return lambda: jc.fit_rolling(benchmark_frailty.FRAILTY, panel, WINDOW)


def clustering() -> Job:
    rescaled = jc.diagnostics.rescale(jc.simulated_truth(), jc.simulate_panel(seed=0))
    return lambda: jc.diagnostics.clustering(rescaled, simulations=10_000)


def regimes() -> Job:
    series = jc.regimes.simulate(ECONOMY, MONTHS, paths=200, seed=0).values
    return lambda: jc.regimes.fit(series)


def merton() -> Job:
    prices = jc.merton.Prices.from_frame(jc.merton.simulate_prices(25, 2_610, seed=0))
    return lambda: jc.merton.fit_rolling(prices, "kmv")


def losses(obligors: int, paths: int) -> Job:
    fit, today, book, dynamics = bank(obligors)
    options = {"horizon": 1, "exits": 0.07, "dynamics": dynamics, "paths": paths, "seed": 0}
    return lambda: jc.risk.forecast(fit, today, book, **options).figures([jc.risk.ExpectedShortfall(0.99)])


JOBS: dict[str, Callable[[], Job]] = {
    "standard": standard,
    "robust": lambda: standard("robust"),
    "by-obligor": lambda: standard("obligor"),
    "hierarchical": hierarchical,
    "frailty": frailty,
    "clustering": clustering,
    "regimes": regimes,
    "merton": merton,
    "small-book": lambda: losses(5_000, 256),
    "large-book": lambda: losses(50_000, 500),
}


@contextlib.contextmanager
def replacing(name: str, replacement: Any) -> Iterator[None]:
    """In every module of the package that has imported this name."""
    with contextlib.ExitStack() as stack:
        for module_name, module in list(sys.modules.items()):
            if module_name.startswith("jaxcredit.") and hasattr(module, name):
                stack.enter_context(mock.patch.object(module, name, replacement))
        yield


def hosts_share(job: Job) -> float:
    """Compiled code runs on threads of its own, so all of the host's work is brought back to this one."""
    with replacing("map_in_threads", lambda work, items, *_: [work(item) for item in items]):
        job()
        cpu, host = time.process_time(), time.thread_time()
        job()
        return (time.thread_time() - host) / (time.process_time() - cpu)


def operations(job: Job) -> int:
    options = ProfileOptions()
    options.python_tracer_level = 0
    with (
        replacing("platform", lambda: "gpu"),
        jc.use_devices("cpu", memory=GIGABYTES),
        tempfile.TemporaryDirectory() as folder,
    ):
        with jax.profiler.trace(folder, profiler_options=options):
            job()
        (file,) = Path(folder).rglob("*.xplane.pb")
        lines = [line for plane in ProfileData.from_file(str(file)).planes for line in plane.lines]
        return sum(event.name.startswith("end: ") for line in lines for event in line.events)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="job", help=", ".join(JOBS))
    warnings.simplefilter("ignore", jc.EstimationWarning)
    print("| Job | Host's share | Operations in turn |\n|---|---|---|")
    for name in parser.parse_args().jobs or sized(list(JOBS), ["standard", "robust"]):
        job = JOBS[name]()
        share, count = hosts_share(job), operations(job)
        if not count:
            raise SystemExit("The profiler recorded no operation.")
        print(f"| {name} | {share:.0%} | {count:,} |", flush=True)


if __name__ == "__main__":
    main()
