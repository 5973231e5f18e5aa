"""A fit's estimates, with their intervals."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxcredit.plots._style import REFERENCE, colour, panels, short, styled

_MOST_SHOWN = 40


@styled
def estimates(table: pd.DataFrame) -> Figure:
    """From `Fit.table`. An estimate without a standard error has no bar."""
    shown = table.iloc[:_MOST_SHOWN]
    title = "Estimates, with 95% intervals" if shown["lower"].notna().any() else "Estimates"
    if len(shown) < len(table):
        title += f": the first {len(shown)} of {len(table):,}"
    figure, (axes,) = panels(height=0.6 + 0.24 * len(shown))
    places = np.arange(len(shown))
    axes.hlines(places, shown["lower"], shown["upper"], color=colour(0))
    axes.plot(shown["estimate"], places, "o", color=colour(0), ms=4)
    axes.axvline(0, **REFERENCE)
    axes.set_yticks(places, [short(name) for name in shown.index])
    axes.set(title=title, ylim=(len(shown) - 0.5, -0.5))
    return figure
