"""Sends compiled calls to the devices, without waiting for them.

XLA shares each operation of a call among a CPU's cores, which then spend much of a short step waiting for
one another. So on one CPU device, each core gets whole calls of its own instead.
"""

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from jaxcredit._core._devices import device_count, platform
from jaxcredit._core._threads import usable_cores, with_callers_settings

_ONE_CORE_OPTIONS = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # Where a CPU has vectors wider than XLA's usual 256 bits, they save a quarter of the time.
    "xla_cpu_prefer_vector_width": 512,
}


def _on_one_cpu() -> bool:
    return platform() == "cpu" and device_count() == 1


@functools.cache
def _known_options() -> dict[str, Any]:
    """The options only make a call faster, so a version of XLA that refuses them goes without."""
    try:
        jax.jit(lambda: None, compiler_options=_ONE_CORE_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _ONE_CORE_OPTIONS


@functools.cache
def _jitted(function: Callable[..., Any], static: int, one_core: bool) -> Callable[..., Any]:
    return jax.jit(
        function, static_argnums=range(static), compiler_options=_known_options() if one_core else None
    )


def _compiled(function: Callable[..., Any], static: int) -> Callable[..., Any]:
    return _jitted(function, static, _on_one_cpu())


def cores() -> int:
    """How many calls run at once."""
    return usable_cores() if _on_one_cpu() else 1


def send(
    function: Callable[..., Any], static: tuple[Hashable, ...], calls: Sequence[tuple[Any, ...]]
) -> Iterable[Any]:
    """Start `function(*static, *arguments)`, compiled, for each call's arguments. Reading a result waits for it."""
    kernel = functools.partial(_compiled(function, len(static)), *static)
    if not _on_one_cpu():
        return [kernel(*arguments) for arguments in calls]

    @with_callers_settings
    def run(arguments: tuple[Any, ...]) -> Any:
        return jax.device_get(kernel(*arguments))

    pool = ThreadPoolExecutor(cores())
    results = pool.map(run, calls)
    pool.shutdown(wait=False)
    return results
