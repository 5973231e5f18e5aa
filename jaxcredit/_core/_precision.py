"""float64 without touching JAX's global settings."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.core

from jaxcredit._core._errors import JaxcreditError

P = ParamSpec("P")
T = TypeVar("T")


def in_float64(call: Callable[P, T]) -> Callable[P, T]:
    """Run a call on frames in float64, whatever the caller's setting."""

    @functools.wraps(call)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64():
            return call(*args, **kwargs)

    return wrapped


def require_float64() -> None:
    """Refuse to run a public kernel in float32.

    A kernel cannot switch float64 on for itself: inside a differentiated function that would
    give float32 gradients.
    """
    if jax.dtypes.canonicalize_dtype(float) != "float64":
        raise JaxcreditError(
            'This kernel needs float64. Put jax.config.update("jax_enable_x64", True) at the top of '
            "your program."
        )


def is_traced(*trees: object) -> bool:
    """Whether any value is being traced by `jit`, `vmap` or `grad`, and so cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))
