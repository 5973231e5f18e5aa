"""The exceptions and warnings of the package, and the checks that many modules share."""

import difflib
import numbers
from collections.abc import Iterable

# Far above any real count, and small enough for sums and products of counts to fit in 64 bits.
LARGEST_COUNT = 10**12


class JaxcreditError(Exception):
    """The base of `InputError` and `EstimationError`: a failure that the user can act on.

    The command line prints it without a traceback.
    """


class InputError(JaxcreditError, ValueError):
    """Data, an argument or a config cannot be used as given. It is a `ValueError` too."""


class EstimationError(JaxcreditError, RuntimeError):
    """A single fit, or a search, found no estimate. The message has the cause and a remedy."""


class EstimationWarning(UserWarning):
    """A result stands only in part, as when some windows of a rolling fit found no estimate."""


def suggest(name: object, valid: Iterable[object]) -> str:
    """A sentence that offers the valid name nearest to `name`, or lists the valid names."""
    by_folded = {str(option).casefold(): str(option) for option in valid}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    return f"Choose from {listing(by_folded.values(), most=20)}."


def listing(names: Iterable[object], most: int = 6) -> str:
    """Quote the names in a row, cutting a long list short."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def counted(count: int, noun: str) -> str:
    """'1 row', '1,200 rows'."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def require_choice(what: str, value: object, valid: Iterable[str]) -> None:
    valid = list(valid)
    if value not in valid:
        raise InputError(f"Unknown {what} {value!r}. {suggest(value, valid)}")


def require_count(what: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    # A seed only names a stream of random numbers, so it may be of any size.
    if int(value) > LARGEST_COUNT and what != "seed":
        raise InputError(f"{what} must be at most {LARGEST_COUNT:,}, not {value!r}.")
