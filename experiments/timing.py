"""What the benchmarks share: clocks, peak memory, and the table of ratios."""

import resource
import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def timed(call: Callable[[], T]) -> tuple[float, T]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def cold_and_warm(call: Callable[[], T], repeats: int = 5) -> tuple[float, float, T]:
    """Seconds for the first call, which compiles, and the median of the calls after it."""
    cold, result = timed(call)
    warm = sorted(timed(call)[0] for _ in range(repeats))
    return cold, warm[repeats // 2], result


def peak_memory() -> float:
    """The most memory that this process has held, in GB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def require_agreement(what: str, difference: float, tolerance: float) -> None:
    if not difference <= tolerance:
        raise SystemExit(f"{what}: the answers differ by {difference:.1e}, more than {tolerance:.0e}.")
