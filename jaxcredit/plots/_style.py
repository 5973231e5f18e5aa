"""The look that all figures share. They never touch pyplot, so no backend or global setting changes."""

import functools
import io
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec

import matplotlib as mpl
import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import AutoLocator, MaxNLocator, ScalarFormatter

from jaxcredit._core._text import printable
from jaxcredit.data._reading._columns import shortened

P = ParamSpec("P")

# Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
OBSERVED = "#9AA3AD"
REFERENCE: dict[str, Any] = {"color": "#555555", "linewidth": 0.8, "linestyle": "--"}
_UNLABELLED = re.compile(r"|None|_nolegend_|_(child|container)\d+")

STYLE: dict[Any, Any] = {
    "axes.edgecolor": "#888888",
    "axes.formatter.useoffset": False,
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.titley": 1.0,  # searching for a free place costs a sixth of the drawing
    "font.size": 9,
    "grid.color": "#ECECEC",
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "text.parse_math": False,  # a column named "debt $ / assets $" is not a formula
}


# However many models, horizons or groups there are, a figure stays about a page high.
MOST_PANELS = 24
_MOST_IN_LEGEND = 20
_MOST_NAMED_PERIODS = 4

_tolerant: ContextVar[bool] = ContextVar("tolerant", default=False)


class StyledFigure(Figure):
    """Keeps its look wherever it is drawn, and shows itself in a notebook without pyplot."""

    def draw(self, renderer: RendererBase) -> None:
        # Ticks are made only now, from the settings in force.
        with mpl.rc_context(STYLE):
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100)
        return image.getvalue()


class Undrawn(Figure):
    """Stands in for a figure that could not be drawn."""

    def __init__(self, error: Exception) -> None:
        super().__init__()
        self.error = error


@contextmanager
def tolerating_faults() -> Iterator[None]:
    """Within the block, a figure that fails is `Undrawn`, so that the numbers beside it are not lost."""
    token = _tolerant.set(True)
    try:
        yield
    finally:
        _tolerant.reset(token)


def styled(draw: Callable[P, Figure]) -> Callable[P, Figure]:
    @functools.wraps(draw)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> Figure:
        try:
            with mpl.rc_context(STYLE):
                figure = draw(*args, **kwargs)
                for label in figure.findobj(Text):
                    label.set_text(printable(label.get_text()))
                return figure
        except Exception as error:
            if not _tolerant.get():
                raise
            return Undrawn(error)

    return wrapped


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def line(index: int, count: int) -> dict[str, Any]:
    """The look of one of `count` lines. Earlier ones are wider, so they show beneath lines that coincide."""
    return {"color": colour(index), "linewidth": 1.1 + 1.1 * (count - 1 - index) / max(count - 1, 1)}


def panels(count: int = 1, columns: int = 3, height: float = 2.6) -> tuple[Figure, list[Axes]]:
    """A figure as wide as the report, with `count` axes in rows of `height` inches.

    Beyond `MOST_PANELS`, the figure says that it shows only the first.
    """
    asked, count = count, min(count, MOST_PANELS)
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = StyledFigure(figsize=(9, rows * height + 0.3), layout="constrained")
    if asked > count:
        figure.supxlabel(f"The first {count} of {asked:,} panels", fontsize=9)
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def legend(figure: Figure) -> None:
    """One legend above the panels, with each label once."""
    # matplotlib's own search skips every label with a leading underscore, which a model's name may have.
    drawn = (
        part
        for axes in figure.axes
        for part in (*axes.lines, *axes.patches, *axes.collections, *axes.containers)
    )
    handles: dict[str, Any] = {
        label: part for part in drawn if not _UNLABELLED.fullmatch(label := str(part.get_label()))
    }
    shown = list(handles)[:_MOST_IN_LEGEND]
    labels = [short(label) for label in shown]
    figure.legend(
        [handles[label] for label in shown], labels, loc="outside upper left", ncols=min(len(shown), 5)
    )


def short(name: object) -> str:
    """A name that leaves room for the figure."""
    return shortened(printable(name), 40)


def time_axis(axes: Axes, periods: pd.Index) -> Float[np.ndarray, " periods"]:
    """Periods as fractional years. Plain numbers draw much faster than dates."""
    years = _as_years(periods)
    if len(years) and np.ptp(years) >= 2:
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        axes.xaxis.set_major_formatter(ScalarFormatter())
    elif len(years) and isinstance(axes.xaxis.get_major_locator(), AutoLocator):
        # No longer span is on these axes. Whole years are too few, and nobody reads "2003.2".
        shown = slice(None, None, -(-len(years) // _MOST_NAMED_PERIODS))
        axes.set_xticks(years[shown], periods[shown].astype(str))
    return years


def _as_years(periods: pd.Index) -> Float[np.ndarray, " periods"]:
    days: Any = periods.to_timestamp() if isinstance(periods, pd.PeriodIndex) else periods
    if isinstance(days, pd.DatetimeIndex):
        return np.asarray(days.year + (days.month - 1 + (days.day - 1) / 28) / 12, float)
    if periods.inferred_type == "string":
        return np.array([int(year) + (int(half) - 1) / 2 for year, half in periods.str.split("H")])
    return np.asarray(periods, float)
