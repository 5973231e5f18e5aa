"""What went wrong in a study that carried on, and what was skipped for it."""

import re
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import jax

from jaxcredit._core._errors import JaxcreditError


class UnavailableError(Exception):
    """A step needs the result of something that failed or was skipped, which the message names."""


@dataclass(frozen=True)
class Failure:
    """A part of a study that has no result.

    Attributes:
        part: in words, such as "[rolling]".
        error: None if the part was skipped for want of another.
    """

    part: str
    cause: str
    error: Exception | None = None

    def __str__(self) -> str:
        if self.error is None and not self.cause:
            return f"Skipped: the rest of {self.part}, which failed for every model."
        if self.error is None:
            return f"Skipped: {self.part}, which needs {self.cause}."
        return f"Failed: {self.part}. {self.cause}"

    @property
    def message(self) -> str:
        """For the terminal, where it follows "Error:"."""
        where = " The traceback is in run.json." if self.is_unforeseen else ""
        return f"{self.part} failed. {self.cause}{where}"

    @property
    def is_unforeseen(self) -> bool:
        return self.error is not None and not isinstance(self.error, JaxcreditError)

    def record(self) -> dict[str, str]:
        """For `run.json`."""
        entry = {"part": self.part, "outcome": "skipped" if self.error is None else "failed"}
        trace = {"traceback": "".join(traceback.format_exception(self.error))} if self.is_unforeseen else {}
        return entry | {"cause": self.cause} | trace


def step_part(table: str, model: str | None = None) -> str:
    return f"[{table}]" if model is None else f"model {model!r} in [{table}]"


@dataclass
class Failures:
    """In the order in which they happened."""

    all: list[Failure] = field(default_factory=list)

    @property
    def errors(self) -> list[Exception]:
        return [failure.error for failure in self.all if failure.error is not None]

    def holds(self, part: str) -> bool:
        return any(failure.part == part for failure in self.all)

    def add(self, part: str, error: Exception) -> None:
        if isinstance(error, UnavailableError):
            self.all.append(Failure(part, str(error)))
        elif isinstance(error, JaxcreditError):
            # The part already says which model it is.
            cause = (
                re.sub(r"^Model (['\"]).*?\1: ", "", str(error)) if part.startswith("model") else str(error)
            )
            self.all.append(Failure(part, cause, error))
        else:
            first_line = str(error).strip().partition("\n")[0][:300]
            self.all.append(Failure(part, f"{type(error).__name__}: {first_line.rstrip('.')}.", error))

    @contextmanager
    def noting(self, part: str) -> Iterator[None]:
        """Note a failure of the block, and carry on."""
        try:
            yield
        except Exception as error:
            # Another process may have died, and any further work would wait for it.
            if jax.process_count() > 1 and not isinstance(error, JaxcreditError | UnavailableError):
                raise
            self.add(part, error)

    def require(self, parts: Iterable[str]) -> None:
        """Skip the running step if any of these has no result."""
        if missing := [part for part in parts if self.holds(part)]:
            raise UnavailableError(" and ".join(missing))
