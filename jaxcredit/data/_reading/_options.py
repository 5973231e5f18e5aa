"""The options that settle what a file leaves open, and how a config's options reach the reader."""

import codecs
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, get_args

from jaxcredit._core._errors import InputError, require_choice, require_count

Mark = Literal[".", ","]


@dataclass(frozen=True)
class FileOptions:
    """How to read one file. `read_table` describes the options."""

    decimal: Mark | None = None
    day_first: bool | None = None
    encoding: str | None = None
    separator: str | None = None
    sheet: str | None = None
    header: int | None = None
    skip: Sequence[int] = ()
    missing: Sequence[str | float] = ()
    categories: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.decimal is not None:
            require_choice("decimal mark", self.decimal, get_args(Mark))
        if self.day_first not in (None, True, False):
            raise InputError(f"day_first must be true or false, not {self.day_first!r}.")
        if self.separator is not None and (len(self.separator.encode()) != 1 or self.separator in '"\r\n'):
            raise InputError(
                f'separator must be one character, such as ";" or "\\t", not {self.separator!r}.'
            )
        if self.header is not None:
            require_count("header", self.header)
        for name in ("skip", "missing", "categories"):
            if not isinstance(value := getattr(self, name), list | tuple | range):
                raise InputError(f"{name} is a list: write [{value!r}].")
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError:
            raise InputError(f'Unknown encoding {self.encoding!r}. Name one such as "cp1252".') from None


OPTION_NAMES = tuple(option.name for option in dataclasses.fields(FileOptions))

Lookup = Callable[[Path], Mapping[str, Any]]
_configured: ContextVar[Lookup | None] = ContextVar("configured", default=None)


@contextmanager
def configured_by(lookup: Lookup) -> Iterator[None]:
    """Within the block, every file is read with the options that `lookup` gives for its path."""
    token = _configured.set(lookup)
    try:
        yield
    finally:
        _configured.reset(token)


def options_for(path: Path, given: Mapping[str, Any]) -> FileOptions:
    for name in given:
        require_choice("option", name, OPTION_NAMES)
    lookup = _configured.get()
    return FileOptions(**{**(lookup(path) if lookup else {}), **given})


def how_to_set(setting: str, file: str | None) -> str:
    """The sentence that tells the user where an option goes."""
    if file is None:
        return f"Convert the column first, or read its file with jc.data.read_table and {setting}."
    return f'Set {setting} under [files."{file}"] (in Python, pass it to read_panel or read_table).'
