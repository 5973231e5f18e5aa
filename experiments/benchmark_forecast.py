"""Times a year's loss forecast, by months and with dynamics, on simulated books of 5,000 to 500,000 obligors.

With --earlier, the same calls are timed in an earlier checkout, and the answers are compared. That takes about
seven minutes for release 0.1, so its calls run once, and the time that they spend compiling is taken off.
Every job has a process of its own, so that its peak memory can be read.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

import jaxcredit as jc
from experiments.fresh_process import in_fresh_process
from experiments.loss_books import bank
from experiments.size import sized
from experiments.timing import peak_memory, require_agreement

PATHS = sized(500, 32)
SMALL, LARGE, HUGE = sized((5_000, 50_000, 500_000), (60, 62, 64))


def clocked(call: Callable[[], Any]) -> tuple[dict[str, float], Any]:
    """Seconds on the wall, of the processor, and of compiling."""
    compiling = []

    def listen(event: str, seconds: float, **_: Any) -> None:
        compiling.append(
            seconds * event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration"))
        )

    jax.monitoring.register_event_duration_secs_listener(listen)
    wall, cpu = time.perf_counter(), time.process_time()
    result = call()
    times = {
        "wall": time.perf_counter() - wall,
        "cpu": time.process_time() - cpu,
        "compiling": sum(compiling),
    }
    jax.monitoring.unregister_event_duration_listener(listen)
    return times, result


def work(obligors: int, level: float, options: dict, with_slopes: bool, calls: int) -> dict[str, Any]:
    fit, today, book, dynamics = bank(obligors)
    shortfall = jc.risk.ExpectedShortfall(level)
    measures = [jc.risk.ExpectedDefaults(), jc.risk.ExpectedLoss(), jc.risk.ValueAtRisk(level), shortfall]

    def figures() -> tuple[Any, Any]:
        found = jc.risk.forecast(
            fit, today, book, horizon=1, exits=0.07, dynamics=dynamics, seed=0, **options
        )
        return found, found.figures(measures)

    result: dict[str, Any] = {}
    for _ in range(calls):
        result["figures"], (found, table) = clocked(figures)
        result.setdefault("first", result["figures"]["wall"])
        result["value"], result["error"] = table.iloc[-1][["value", "simulation_error"]]
        result["mean"], result["mean_error"] = table.iloc[1][["value", "simulation_error"]]
        result["paths"] = found.paths
        if with_slopes:
            result["slopes"], _ = clocked(lambda found=found: found.sensitivities(shortfall))
        del found
    return result | {"memory": peak_memory()}


def job(checkout: Path | None, *arguments: Any) -> dict[str, Any]:
    found = in_fresh_process(work, *arguments, checkout=checkout)
    for times in filter(None, (found["figures"], found.get("slopes"))):
        # Compiling uses one core, which other work may have had a share of.
        busy = min(times["cpu"] / times["wall"], 1)
        times.update(wall=times["wall"] - times["compiling"], cpu=times["cpu"] - busy * times["compiling"])
    return found


def seconds(times: dict[str, float]) -> str:
    return f"{times['wall']:.1f} s ({times['cpu']:.1f} s of CPU)"


def ratios(slow: dict[str, float], fast: dict[str, float]) -> str:
    return f"{slow['wall'] / fast['wall']:.1f}x ({slow['cpu'] / fast['cpu']:.1f}x in CPU)"


def describe(name: str, found: dict[str, Any]) -> None:
    slopes = f", sensitivities {seconds(found['slopes'])}" if "slopes" in found else ""
    print(
        f"{name}: figures {seconds(found['figures'])}, first call {found['first']:.1f} s{slopes}, "
        f"{found['memory']:.2f} GB; shortfall {found['value']:,.1f} ± {found['error'] / found['value']:.1%} "
        f"from {found['paths']:,} paths",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--earlier", type=Path, help="an earlier checkout of the project")
    earlier = parser.parse_args().earlier
    fixed = {"paths": PATHS}

    large = job(None, LARGE, 0.99, fixed, True, 2)
    describe(f"{LARGE:,} obligors, 99%", large)
    print(f"  sensitivities / figures {ratios(large['slopes'], large['figures'])}")
    precise = job(None, SMALL, 0.999, sized({}, fixed), False, 2)
    describe(f"{SMALL:,} obligors, 99.9%, default precision", precise)
    huge = job(None, HUGE, 0.99, fixed, False, 1)
    describe(f"{HUGE:,} obligors, 99%", huge)
    print(f"  ten times the obligors take {ratios(huge['figures'], large['figures'])}")
    if earlier is None:
        return

    then = job(earlier, LARGE, 0.99, fixed, True, 1)
    describe(f"earlier, {LARGE:,} obligors, 99%", then)
    error = (then["mean_error"] ** 2 + large["mean_error"] ** 2) ** 0.5
    require_agreement("expected loss, in simulation errors", abs(then["mean"] - large["mean"]) / error, 4)
    for part, name in (("figures", "figures"), ("slopes", "sensitivities")):
        print(f"  earlier / today, {name} {ratios(then[part], large[part])}")
    then = job(earlier, SMALL, 0.999, fixed, False, 1)
    describe(f"earlier, {SMALL:,} obligors, 99.9%", then)
    print(f"  earlier / today {ratios(then['figures'], precise['figures'])}")


if __name__ == "__main__":
    main()
