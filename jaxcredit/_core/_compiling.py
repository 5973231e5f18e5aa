"""`jax.jit` with the options of XLA's that shorten a first call on a CPU."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.core
from jax.extend.core import get_opaque_trace_state

from jaxcredit._core._devices import device_count, platform

# XLA's earlier code generator, where it still exists, compiles in half the time.
QUICK_TO_COMPILE = {"xla_cpu_use_fusion_emitters": False}
# XLA shares each operation among the cores, which then spend much of a short step waiting for one another.
# A kernel that is called from several threads does better on one core each.
ONE_CORE = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# Where a CPU has vectors wider than XLA's usual 256 bits, they save a quarter of the time.
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
IN_THREADS = QUICK_TO_COMPILE | ONE_CORE | WIDE_VECTORS
# Without LLVM's optimisations, code compiles in half the time again, and runs several times slower.
UNOPTIMISED = QUICK_TO_COMPILE | ONE_CORE | {"xla_backend_optimization_level": 0}
# A pass over so many numbers takes under a millisecond even then.
_FEW_NUMBERS = 2**15

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


def on_one_cpu() -> bool:
    return platform() == "cpu" and device_count() == 1


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """An option only makes a call faster, so a version of XLA that refuses it goes without."""
    try:
        jax.jit(lambda: None, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def tuned_jit(options: dict[str, Any], **jit_arguments: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator. The options apply to a direct call on one CPU: under a transformation, JAX allows none."""

    def decorate(function: Callable[..., Any]) -> Any:
        plain = jax.jit(function, **jit_arguments)

        @functools.cache
        def tuned() -> Callable[..., Any]:
            known = {option: value for option, value in options.items() if _is_known(option, value)}
            return jax.jit(function, compiler_options=known, **jit_arguments)

        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            is_direct = on_one_cpu() and get_opaque_trace_state() == _UNTRACED
            return (tuned() if is_direct else plain)(*arguments, **keywords)

        call.trace = plain.trace  # pyright: ignore[reportAttributeAccessIssue]
        call.lower = plain.lower  # pyright: ignore[reportAttributeAccessIssue]
        return call

    return decorate


def light_jit(options: dict[str, Any], **jit_arguments: Any) -> Callable[[Callable[..., Any]], Any]:
    """`tuned_jit` for a function that makes only a few passes over its inputs. For small ones it is not optimised."""

    def decorate(function: Callable[..., Any]) -> Any:
        for_many = tuned_jit(options, **jit_arguments)(function)
        for_few = tuned_jit(UNOPTIMISED, **jit_arguments)(function)

        @functools.wraps(for_many)
        def call(*arguments: Any, **keywords: Any) -> Any:
            numbers = sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves((arguments, keywords)))
            return (for_few if numbers <= _FEW_NUMBERS else for_many)(*arguments, **keywords)

        return call

    return decorate
