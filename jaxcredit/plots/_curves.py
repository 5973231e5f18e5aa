"""The curves that models show of themselves."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from jaxcredit.intensity._exhibits import Curve
from jaxcredit.plots._style import OBSERVED, REFERENCE, colour, panels, styled, time_axis

MOST_CURVES = 12


@styled
def curves(shown: Sequence[Curve]) -> Figure:
    """A panel for each curve. Those over time get the whole width."""
    shown = shown[:MOST_CURVES]
    is_wide = any(curve.points.index.name == "period" for curve in shown)
    figure, grid = panels(len(shown), columns=1 if is_wide else 2 if len(shown) in (2, 4) else 3)
    for axes, curve in zip(grid, shown, strict=True):
        points = curve.points
        over_time = points.index.name == "period"
        along = time_axis(axes, points.index) if over_time else points.index.to_numpy(float)
        if curve.rate is not None:
            _behind(axes, along, curve.rate.to_numpy(float), str(curve.rate.name))
        axes.fill_between(along, points["lower"], points["upper"], color=colour(0), alpha=0.2, linewidth=0)
        axes.plot(along, points["value"], color=colour(0))
        axes.axhline(0, **REFERENCE)
        axes.set(title=curve.title, xlabel=None if over_time else points.index.name)
    return figure


def _behind(axes: Axes, along: np.ndarray, rate: np.ndarray, label: str) -> None:
    back = axes.twinx()
    half = np.diff(along).min() / 2 if len(along) > 1 else 0.5
    back.stairs(
        np.nan_to_num(rate), np.append(along - half, along[-1] + half), fill=True, color=OBSERVED, alpha=0.5
    )
    back.set_ylabel(label)
    back.yaxis.set_major_formatter(PercentFormatter(1))
    back.grid(False)
    axes.set_zorder(back.get_zorder() + 1)
    axes.patch.set_visible(False)
