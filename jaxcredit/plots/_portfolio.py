"""Figures of a portfolio's distributions, and of what moves them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from jaxcredit.plots._png import as_percent
from jaxcredit.plots._style import (
    REFERENCE,
    StyledFigure,
    colour,
    legend,
    line,
    panels,
    short,
    styled,
    time_axis,
)

_BINS = 50
_MOST_BARS = 10


@styled
def distributions(
    tables: Mapping[str, pd.DataFrame], what: str, level: float, known: Sequence[str] = ()
) -> Figure:
    """The body of each model's distribution, and its tail on a log scale, out to well past `level`.

    Models that are `known` from other figures keep the colours that they have there.
    """
    by_colour = list(dict.fromkeys([*known, *tables]))
    figure, (body, tail) = panels(2, height=3.0)
    floor = (1 - level) / 20
    end = max(
        table.index[min((table["at_least"] > floor).sum(), len(table) - 1)] for table in tables.values()
    )
    unit = max(table.index[1] for table in tables.values())
    width = unit * max(np.ceil(end / _BINS / unit), 1)
    edges = np.arange(0, end + 2 * width, width) - unit / 2
    for index, (name, table) in enumerate(tables.items()):
        values = table.index.to_numpy(float)
        look: dict[str, Any] = line(index, len(tables)) | {"color": colour(by_colour.index(name))}
        # Reading the bins off the tail keeps lattices of different units from beating against them.
        step = values[1]
        below = np.interp(
            edges,
            np.append(values, values[-1] + step) - step / 2,
            np.append(0, table["probability"].cumsum()),
        )
        body.stairs(np.diff(below), edges, label=name, **look)
        shown = table[values <= end + step]
        tail.plot(
            shown.index, shown["at_least"], drawstyle="steps-pre" if len(shown) < 100 else "default", **look
        )
        low, high = (shown["at_least"] + sign * 2 * shown["simulation_error"] for sign in (-1, 1))
        tail.fill_between(
            shown.index, low.clip(lower=floor), high, step="pre", color=look["color"], alpha=0.14, linewidth=0
        )
    tail.axhline(1 - level, **REFERENCE)
    tail.set(yscale="log", ylim=(floor, 1.3), title="Probability of at least this")
    tail.yaxis.set_minor_locator(NullLocator())
    body.set_title("Probability" if width == unit else f"Probability, in bins of {width:,.3g}")
    for axes in (body, tail):
        axes.set(xlabel=what, xlim=(-unit / 2, end + unit / 2))
        axes.xaxis.set_major_locator(MaxNLocator(7, integer=what == "Defaults"))
        axes.yaxis.set_major_formatter(as_percent)
    legend(figure)
    return figure


@styled
def tornado(table: pd.DataFrame, fitted: bool) -> Figure:
    """The largest effects of each kind, from a table of sensitivities."""
    titles = {
        "covariate": "Covariates, by 1 std. dev.",
        "parameter": "Parameters, by 1 std. error" if fitted else "Parameters, by 10%",
        "exposure": "Exposures, by 10%",
    }
    effects = {kind: table.loc[kind, "effect"].dropna() for kind in titles if kind in table.index}
    effects = {kind: effect for kind, effect in effects.items() if effect.any() or kind != "exposure"}
    rows = min(max(map(len, effects.values())), _MOST_BARS)
    figure, grid = panels(len(effects), height=0.9 + 0.22 * rows)
    for axes, (kind, effect) in zip(grid, effects.items(), strict=True):
        largest = effect.iloc[np.argsort(-effect.abs().to_numpy(), kind="stable")[:_MOST_BARS]]
        _bars(axes, largest, rows, label="input up")
        axes.barh(range(len(largest)), -largest, 0.7, color=colour(1), label="input down")
        axes.set_title(titles[kind])
    legend(figure)
    return figure


@styled
def influence(periods: pd.Series, obligors: pd.Series) -> Figure:
    figure = StyledFigure(figsize=(9, 2.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 1))
    time = time_axis(left, periods.index)
    left.vlines(time, 0, periods, color=colour(0), linewidth=min(300 / len(time), 8))
    left.axhline(0, **REFERENCE)
    left.set_title("Periods")
    _bars(right, obligors, len(obligors))
    right.set_title("Obligors")
    return figure


def _bars(axes: Axes, values: pd.Series, rows: int, label: str | None = None) -> None:
    axes.barh(range(len(values)), values, 0.7, color=colour(0), label=label)
    axes.set_yticks(range(len(values)), [short(name) for name in values.index])
    axes.set_ylim(rows - 0.5, -0.5)
    axes.axvline(0, **REFERENCE)
    axes.grid(axis="y", visible=False)
    axes.xaxis.set_major_locator(MaxNLocator(4))
