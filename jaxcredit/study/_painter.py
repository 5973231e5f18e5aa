"""Draws a study's figures in a second process while its later steps run.

A thread would not do, since drawing holds Python's lock. The process only saves time: whatever it does not deliver
is drawn here, to the same pixels.
"""

import pickle
import subprocess
import sys
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Self

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.text import Text

from jaxcredit._core._text import printable
from jaxcredit._core._threads import usable_cores
from jaxcredit.data._reading._columns import shortened
from jaxcredit.plots import _png
from jaxcredit.plots._style import STYLE, StyledFigure, Undrawn

MOST_LETTERS = 120
_LEAST_CORES = 2
# What pickle raises for a figure that holds a local function, such as a formatter of ticks.
_UNPICKLABLE = pickle.PicklingError, AttributeError, TypeError


class Painter:
    """Use it in a `with` block, whose end stops the process."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._courier = ThreadPoolExecutor(1)
        # None for a figure that could not be sent.
        self._begun: dict[Figure, Future[bytes] | None] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._process is None:
            return
        self._process.kill()
        self._courier.shutdown(cancel_futures=True)
        # Leaving its block closes the pipes, and a message may be stuck in one.
        with suppress(OSError), self._process:
            pass

    def begin(self, figures: Iterable[Figure]) -> None:
        """Hand finished figures to the process, each once, if there is a core for it."""
        has_interpreter = bool(sys.executable) and not getattr(sys, "frozen", False)
        if usable_cores() < _LEAST_CORES or not has_interpreter:
            return
        for figure in figures:
            if isinstance(figure, StyledFigure) and figure not in self._begun:
                self._begun[figure] = None
                with suppress(OSError, *_UNPICKLABLE):
                    message = _message(figure)
                    self._begun[figure] = self._courier.submit(_exchange, self._started(), message)

    def png(self, figure: Figure) -> bytes:
        if isinstance(figure, Undrawn):
            raise figure.error
        begun = self._begun.pop(figure, None)
        # If the process failed, drawing here either works or shows why.
        if begun is not None and not begun.cancel() and begun.exception() is None:
            return begun.result()
        return _png.png_of(_with_plain_labels(figure), STYLE)

    def _started(self) -> subprocess.Popen[bytes]:
        if self._process is None:
            self._process = subprocess.Popen(
                [sys.executable, "-P", _png.__file__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
            )
        return self._process


def _with_plain_labels(figure: Figure) -> Figure:
    with mpl.rc_context(STYLE):
        for label in figure.findobj(Text):
            label.set(text=shortened(printable(label.get_text()), MOST_LETTERS), parse_math=False)
    return figure


def _message(figure: Figure) -> bytes:
    """With the settings of this process, which its user may have changed."""
    settings = {name: mpl.rcParams[name] for name in mpl.rcParams if name != "backend"}
    return pickle.dumps((_with_plain_labels(figure), settings | STYLE))


def _exchange(process: subprocess.Popen[bytes], message: bytes) -> bytes:
    assert process.stdin is not None
    assert process.stdout is not None
    process.stdin.write(message)
    process.stdin.flush()
    return pickle.load(process.stdout)
