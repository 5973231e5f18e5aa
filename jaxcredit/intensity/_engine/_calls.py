"""Sends compiled calls to the devices, without waiting for them. On one CPU, each core gets whole calls."""

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from jaxcredit._core._compiling import IN_THREADS, ONE_CORE, WIDE_VECTORS, on_one_cpu, tuned_jit
from jaxcredit._core._threads import usable_cores, with_callers_settings


@functools.cache
def _compiled(function: Callable[..., Any], static: int, slow_to_compile: bool) -> Callable[..., Any]:
    options = IN_THREADS if slow_to_compile else ONE_CORE | WIDE_VECTORS
    return tuned_jit(options, static_argnums=range(static))(function)


def cores() -> int:
    """How many calls run at once."""
    return usable_cores() if on_one_cpu() else 1


def send(
    function: Callable[..., Any],
    static: tuple[Hashable, ...],
    calls: Sequence[tuple[Any, ...]],
    slow_to_compile: bool = False,
) -> Iterable[Any]:
    """Start `function(*static, *arguments)`, compiled, for each call's arguments. Reading a result waits for it."""
    kernel = functools.partial(_compiled(function, len(static), slow_to_compile), *static)
    if not on_one_cpu():
        return [kernel(*arguments) for arguments in calls]

    @with_callers_settings
    def run(arguments: tuple[Any, ...]) -> Any:
        return jax.device_get(kernel(*arguments))

    pool = ThreadPoolExecutor(cores())
    results = pool.map(run, calls)
    pool.shutdown(wait=False)
    return results
