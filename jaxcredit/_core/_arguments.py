"""Checks on the array arguments of kernels. Known values stay in NumPy, so checking compiles nothing."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcredit._core._errors import InputError
from jaxcredit._core._precision import is_traced


class Range(NamedTuple):
    """An interval, as a test and in words."""

    holds: Callable[[Any], Any]
    words: str


def between(low: float, high: float) -> Range:
    return Range(lambda x: (x >= low) & (x <= high), f"between {low:g} and {high:g}")


FINITE = Range(lambda x: abs(x) < np.inf, "a finite number")
NOT_NEGATIVE = Range(lambda x: (x >= 0) & (x < np.inf), "a finite number of at least 0")
POSITIVE = Range(lambda x: (x > 0) & (x < np.inf), "a finite number above 0")
YEARS = Range(POSITIVE.holds, "a positive number of years")
FRACTION = between(0, 1)
UNCERTAIN = Range(lambda x: (x >= 0) & (x < 1), "a probability in [0, 1), written as a fraction")


def as_array(name: str, values: Any, dtype: type | None = float) -> Any:
    try:
        return jnp.asarray(values, dtype) if is_traced(values) else np.asarray(values, dtype)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number or an array of numbers, not {values!r}.") from error


def whole_numbers(name: str, values: Any) -> Any:
    values = as_array(name, values, None)
    if not np.issubdtype(values.dtype, np.integer):
        raise InputError(f"{name} must be of an integer type, not {values.dtype}.")
    return values


def within(name: str, values: Any, allowed: Range) -> Any:
    """The values as an array, refused if any is known to lie outside the range."""
    values = as_array(name, values)
    if is_traced(values) or not values.size or (allowed.holds(values.min()) and allowed.holds(values.max())):
        return values
    bad = ~allowed.holds(values)
    place = f" at index {np.argwhere(bad)[0].tolist()}" if values.ndim else ""
    raise InputError(f"{name} must be {allowed.words}, not {values[bad][0]:g}{place}.")


def one_number(name: str, value: Any, allowed: Range) -> float:
    """`within`, for an option of a call on frames: one real number, and no text or array."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be {allowed.words}, not {value!r}.")
    return float(within(name, value, allowed))


def possible(name: str, values: Any, allowed: Range) -> Any:
    """As `within`, and a traced value outside the range turns to NaN."""
    values = within(name, values, allowed)
    # A product, unlike a choice, spoils the gradient too.
    return values * jnp.where(allowed.holds(values), 1.0, jnp.nan) if is_traced(values) else values


def require_shape(name: str, values: Any, *shapes: tuple[int, ...]) -> None:
    if values.shape not in shapes:
        wanted = " or ".join(dict.fromkeys(map(str, shapes)))
        raise InputError(f"{name} must have the shape {wanted}, not {values.shape}.")


def common_shape(**arrays: Any) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(f"These shapes do not broadcast together: {shapes}.") from None
