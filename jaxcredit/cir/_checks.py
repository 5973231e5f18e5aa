"""Impossible arguments of kernels: an error where they can be seen, and NaN where they are traced."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcredit._errors import InputError
from jaxcredit._precision import is_traced


class Range(NamedTuple):
    holds: Callable[[Any], Any]
    words: str


FINITE = Range(lambda x: abs(x) < np.inf, "a finite number")
NOT_NEGATIVE = Range(lambda x: (x >= 0) & (x < np.inf), "a finite number of at least 0")
POSITIVE = Range(lambda x: (x > 0) & (x < np.inf), "a finite number above 0")
PROBABILITY = Range(lambda x: (x >= 0) & (x < 1), "a probability in [0, 1), written as a fraction")


def checked(name: str, value: Any, allowed: Range) -> Float[Array, "..."]:
    """The value as a float64 array. One that is not traced stays in NumPy, so no backend starts."""
    if is_traced(value):
        value = jnp.asarray(value, float)
        # A product, unlike a choice, spoils the gradient too.
        return value * jnp.where(allowed.holds(value), 1.0, jnp.nan)
    try:
        value = np.asarray(value, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number or an array of numbers, not {value!r}.") from error
    if (bad := ~allowed.holds(value)).any():
        place = f" at index {np.argwhere(bad)[0].tolist()}" if value.ndim else ""
        raise InputError(f"{name} must be {allowed.words}, not {value[bad][0]:g}{place}.")
    return value  # pyright: ignore[reportReturnType]


def common_shape(**arrays: Any) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(f"These shapes do not broadcast together: {shapes}.") from None
