"""Figures of distances to default."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxcredit.plots._style import colour, legend, panels, styled, time_axis

_TITLES = {
    "distance_to_default": "Distance to default",
    "asset_vol": "Asset volatility",
    "debt_ratio": "Default point / assets",
}


@styled
def quartile_paths(table: pd.DataFrame) -> Figure:
    """The median and the middle half of the obligors in each period."""
    figure, grid = panels(len(_TITLES))
    for axes, (name, title) in zip(grid, _TITLES.items(), strict=True):
        finite = table[name].where(np.isfinite(table[name]))
        low, median, high = (finite.groupby(level="period").quantile(share) for share in (0.25, 0.5, 0.75))
        time = time_axis(axes, median.index)
        axes.plot(time, median, color=colour(0), label="median", marker="." if len(time) < 30 else "")
        axes.fill_between(time, low, high, color=colour(0), alpha=0.16, linewidth=0, label="middle half")
        axes.set_title(title)
    legend(figure)
    return figure


@styled
def histograms(table: pd.DataFrame) -> Figure:
    figure, grid = panels(len(_TITLES))
    for axes, (name, title) in zip(grid, _TITLES.items(), strict=True):
        finite = table.loc[np.isfinite(table[name]), name]
        # A few firms with almost no debt, or no equity, would otherwise squeeze all others into one bar.
        axes.hist(finite.clip(*finite.quantile([0.01, 0.99])), bins=30, color=colour(0))
        axes.set_title(title)
    grid[0].set_ylabel("Rows")
    return figure
