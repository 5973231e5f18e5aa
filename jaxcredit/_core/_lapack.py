"""Matrix factorisations under `vmap`, without hanging the CPU.

jaxlib 0.10 deals a large batch of matrices out to its threads, and waits for them on one of those same
threads. Two such calls at once can then wait for ever. A call on a single matrix never waits.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function of arrays, which on a CPU `vmap` turns into a loop. Its derivatives stay batched."""
    looped = jax.custom_batching.custom_vmap(function)

    @looped.def_vmap
    def _(size: int, mapped: list[bool], *arrays: Array) -> tuple[Any, Any]:
        whole = [
            array if has_axis else jnp.broadcast_to(array, (size, *array.shape))
            for array, has_axis in zip(arrays, mapped, strict=True)
        ]
        found = jax.lax.platform_dependent(
            *whole,
            cpu=lambda *whole: jax.lax.map(lambda own: looped(*own), whole),
            default=jax.vmap(function),
        )
        return found, jax.tree.map(lambda _: True, found)

    # A custom batching rule alone would forbid reverse-mode gradients.
    differentiable = jax.custom_jvp(lambda *arrays: looped(*arrays))
    differentiable.defjvp(lambda arrays, tangents: jax.jvp(function, arrays, tangents))
    return differentiable
