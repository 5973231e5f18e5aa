"""Figures of how firms' default risks move together."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxcredit.plots._regimes import INK, as_percentages, shade_regimes
from jaxcredit.plots._style import COLOURS, colour, legend, panels, styled, time_axis

# Beyond this the colours would repeat. Black is for all firms.
MOST_GROUPS = len(COLOURS) - 1


def _colour(place: int) -> str:
    """All firms come first, and then the groups."""
    return INK if place == 0 else colour(place - 1)


@styled
def means_over_time(means: pd.DataFrame, title: str, classified: pd.Series | None, fractions: bool) -> Figure:
    figure, (axes,) = panels(height=2.8)
    time = time_axis(axes, means.index)
    for place, name in enumerate(means.columns[: 1 + MOST_GROUPS]):
        axes.plot(time, means[name], color=_colour(place), label=name)
    span = axes.get_xlim()
    if classified is not None:
        shade_regimes(axes, classified)
    axes.set(title=title, xlim=span)
    if fractions:
        as_percentages(axes)
    legend(figure)
    return figure


@styled
def correlation_bars(medians: pd.DataFrame, title: str) -> Figure:
    """`medians` has a row for each sample and a column for each group."""
    figure, (axes,) = panels(height=2.8)
    groups, places = medians.columns[: 1 + MOST_GROUPS], np.arange(len(medians))
    width = 0.8 / len(groups)
    for place, name in enumerate(groups):
        axes.bar(
            places - 0.4 + width * (place + 0.5),
            medians[name],
            0.92 * width,
            color=_colour(place),
            label=name,
        )
    labels = [name.replace(" to ", " to\n") for name in medians.index]
    every = -(-len(labels) // 40)
    axes.set_xticks(places[::every], labels[::every], rotation=0 if len(labels) <= 12 else 90)
    axes.axhline(0, color=INK, linewidth=0.6)
    axes.grid(axis="x", visible=False)
    axes.set(title=title, xlim=(-0.7, len(medians) - 0.3))
    legend(figure)
    return figure
