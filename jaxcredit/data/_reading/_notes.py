"""What was guessed or left out while reading, for whoever wants to report it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import pandas as pd

_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)


class Caution(str):
    """A note that bears on the results, such as one about defaults that were left out."""


@contextmanager
def noting(notes: list[str] | None = None) -> Iterator[list[str]]:
    """Gather the notes made within the block, each once."""
    notes = [] if notes is None else notes
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)


def note(text: str) -> None:
    if (notes := _notes.get()) is not None and text not in notes:
        notes.append(text)


def note_or_warn(text: str) -> None:
    """For a loss that a Python caller, who gathers no notes, must hear of too."""
    if _notes.get() is None:
        warnings.warn(text, stacklevel=2)
    note(Caution(text))


def in_file(data: pd.DataFrame | pd.Series) -> str:
    """'firms.csv: ', to lead a message about data that came from that file."""
    return f"{data.attrs['file']}: " if "file" in data.attrs else ""


def note_column(values: pd.Series, text: str) -> None:
    if "file" in values.attrs:
        note(f"{in_file(values)}column {values.name!r} {text}")
