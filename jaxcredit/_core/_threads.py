"""Compiled calls side by side on a CPU's cores, since one short call cannot keep several busy."""

import contextvars
import operator
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import jax

from jaxcredit._core._progress import track

Item = TypeVar("Item")
Result = TypeVar("Result")

# Each thread holds a batch in memory.
_MOST_THREADS = 8


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def with_callers_settings(work: Callable[[Item], Result]) -> Callable[[Item], Result]:
    """A new thread has none of its parent's settings, so this gives `work` the device, and float64."""
    context, device = contextvars.copy_context(), jax.config.values["jax_default_device"]

    def in_thread(item: Item) -> Result:
        with jax.enable_x64(), jax.default_device(device):
            return context.copy().run(work, item)

    return in_thread


def map_in_threads(
    work: Callable[[Item], Result], items: Sequence[Item], description: str | None = None
) -> list[Result]:
    """The results in the items' order, with progress if it has a description.

    An error or an interrupt drops the items not yet begun.
    """
    pool = ThreadPoolExecutor(min(usable_cores(), _MOST_THREADS))
    try:
        waiting = [pool.submit(with_callers_settings(work), item) for item in items]
        shown = track(waiting, description) if description and len(items) > 1 else waiting
        return [future.result() for future in shown]
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def in_background(jobs: Sequence[Callable[[], None]]) -> Iterator[None]:
    """Run jobs that only save time later beside the block, if a core is spare. Their errors are dropped."""
    pool = ThreadPoolExecutor(1)
    try:
        for job in jobs if usable_cores() > 1 else ():
            pool.submit(with_callers_settings(operator.call), job)
        yield
    finally:
        pool.shutdown(cancel_futures=True)
