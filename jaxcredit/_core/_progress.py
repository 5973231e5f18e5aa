"""Progress of long work, shown in a notebook, or on standard error when that is a terminal."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.util import find_spec
from typing import TypeVar

from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    SpinnerColumn,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
)

T = TypeVar("T")

_display: ContextVar[Progress | None] = ContextVar("display", default=None)


@contextmanager
def _shared_display() -> Iterator[Progress]:
    """The one live display, so that nested work adds lines to it."""
    if (display := _display.get()) is not None:
        yield display
        return
    console = Console(stderr=True)
    columns = (
        SpinnerColumn(),
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    # Without ipywidgets, rich draws no bar in a notebook, and warns at every call.
    silent = find_spec("ipywidgets") is None if console.is_jupyter else not console.is_terminal
    with Progress(*columns, console=console, transient=True, disable=silent) as display:
        token = _display.set(display)
        try:
            yield display
        finally:
            _display.reset(token)


@contextmanager
def working(description: str) -> Iterator[None]:
    """Show a spinner while work of unknown length runs."""
    with _shared_display() as display:
        task = display.add_task(description, total=None)
        try:
            yield
        finally:
            display.remove_task(task)


def track(items: Sequence[T], description: str) -> Iterator[T]:
    """Iterate with a progress bar."""
    with _shared_display() as display:
        task = display.add_task(description, total=len(items))
        try:
            for item in items:
                yield item
                display.advance(task)
        finally:
            display.remove_task(task)
