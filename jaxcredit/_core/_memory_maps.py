"""Keeping a long run below Linux's limit on memory maps.

Each compiled function holds hundreds of maps for as long as JAX caches it, and XLA crashes when it can get no
more. So JAX's caches are emptied in good time. Whatever is needed again compiles again.
"""

import gc
import threading
from pathlib import Path

import jax
import jax.monitoring

_HELD, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_COMPILED = "/jax/core/compile/backend_compile_duration"
# Half as many again as our largest function takes.
_MOST_PER_FUNCTION = 5_000
_USUAL_SHARE = 0.7


def maps_held() -> int:
    return _HELD.read_bytes().count(b"\n")


def free_compiled_code() -> None:
    jax.clear_caches()
    gc.collect()


class MapGuard:
    """A listener to JAX's events, which frees compiled code once the process holds most of `limit` maps."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.ceiling = _USUAL_SHARE * limit
        self.unchecked = 0
        self.lock = threading.Lock()

    def __call__(self, event: str, duration_secs: float, **_: object) -> None:
        if event == _COMPILED and self.lock.acquire(blocking=False):
            try:
                self._after_compiling()
            finally:
                self.lock.release()

    def _after_compiling(self) -> None:
        self.unchecked -= 1
        if self.unchecked > 0:
            return
        held = maps_held()
        if held > self.ceiling:
            free_compiled_code()
            held = maps_held()
            # If the rest of the program holds many maps, freeing after every function would gain nothing.
            self.ceiling = max(_USUAL_SHARE * self.limit, (held + self.limit) / 2)
        # Counting takes milliseconds, so wait for as many functions as are sure to fit.
        self.unchecked = (self.limit - held) // _MOST_PER_FUNCTION


def guard_memory_maps() -> None:
    """Start guarding this process, on a system that has the limit and shows it."""
    try:
        maps_held()
        limit = int(_LIMIT.read_text())
    except (OSError, ValueError):
        return
    jax.monitoring.register_event_duration_secs_listener(MapGuard(limit))
