"""Stated limits, well above real use, so that a slip of the keyboard is refused before it fills the memory."""

import os
from typing import Literal, NamedTuple

from jaxcredit._core._errors import InputError

LimitName = Literal[
    "file_bytes",
    "columns",
    "categories",
    "lattice",
    "simulations",
    "starts",
    "expanded_rows",
    "coefficients",
    "periods",
    "sweep",
]


class Limit(NamedTuple):
    most: int
    what: str


LIMITS: dict[LimitName, Limit] = {
    "file_bytes": Limit(8_000_000_000, "bytes in a file once unpacked"),
    "columns": Limit(20_000, "columns in a file"),
    "categories": Limit(500, "categories in a covariate"),
    "lattice": Limit(10_000_000, "points in a lattice"),
    "simulations": Limit(100_000_000, "simulations"),
    "starts": Limit(1_000, "starts of a search"),
    "expanded_rows": Limit(20_000_000, "rows made from counts or carried forward"),
    "coefficients": Limit(1_000, "coefficients in a model"),
    "periods": Limit(10_000, "periods"),
    "sweep": Limit(10_000, "rolling fits in a sweep"),
}


def limit(name: LimitName) -> int:
    """The limit in force: the environment's if it sets one, and otherwise the stated one."""
    if not (written := os.environ.get(_variable(name), "").strip()):
        return LIMITS[name].most
    try:
        most = int(float(written))
    except (ValueError, OverflowError):
        most = 0
    if most < 1:
        raise InputError(f"{_variable(name)} must be a number of at least 1, such as 1e9, not {written!r}.")
    return most


def require_within(name: LimitName, count: float, context: str = "") -> None:
    """Refuse a count above its limit. `context` is a sentence that leads the message, such as a remedy."""
    if count > (most := limit(name)):
        raise InputError(
            f"{context} {count:,.0f} {LIMITS[name].what} is above the limit of {most:,}. To raise it, set the "
            f"environment variable {_variable(name)}.".lstrip()
        )


def _variable(name: LimitName) -> str:
    return f"JAXCREDIT_MAX_{name.upper()}"
