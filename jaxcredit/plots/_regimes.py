"""Figures of regime fits."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from jaxcredit.plots._png import as_percent
from jaxcredit.plots._style import colour, legend, panels, styled, time_axis
from jaxcredit.regimes import RegimeFit

INK = "#222222"
_HIGH = colour(1)


def shade_regimes(axes: Axes, classified: pd.Series) -> None:
    """Shade the periods of every regime but the lowest, the highest most strongly."""
    time, names = time_axis(axes, classified.index), classified.cat.categories
    half, codes = np.diff(time).min() / 2, classified.cat.codes.to_numpy()
    starts = np.flatnonzero(np.diff(codes, prepend=-1))
    for first, stop in zip(starts, [*starts[1:], len(codes)], strict=True):
        if (code := codes[first]) > 0:
            look = {"color": _HIGH, "alpha": 0.22 * (code / (len(names) - 1)) ** 1.5, "linewidth": 0}
            axes.axvspan(time[first] - half, time[stop - 1] + half, label=f"{names[code]} regime", **look)


def as_percentages(axes: Axes) -> None:
    axes.yaxis.set_major_formatter(as_percent)


@styled
def regimes_over_time(
    fit: RegimeFit, series: pd.Series, forecast: pd.DataFrame, real_time: pd.Series | None, fractions: bool
) -> Figure:
    """The series above, and the probability of the highest regime below, each with its forecast."""
    figure, (upper, lower) = panels(2, columns=1, height=2.4)
    time, ahead, high = time_axis(lower, series.index), time_axis(lower, forecast.index), fit.regimes[-1]
    shade_regimes(upper, fit.classified)
    upper.plot(time, series, color=INK, marker="." if len(time) < 40 else "")
    dashed: dict[str, Any] = {"color": colour(0), "linestyle": "--", "label": "forecast"}

    def onward(known: pd.Series, coming: pd.Series) -> tuple[list[float], list[float]]:
        return [time[-1], *ahead], [known.iloc[-1], *coming]

    if "level" in forecast:
        level, margin = forecast["level"], forecast["level_std"]
        upper.plot(*onward(series, level), **dashed)
        (steps, least), (_, most) = onward(series, level - margin), onward(series, level + margin)
        upper.fill_between(steps, least, most, color=colour(0), alpha=0.15, linewidth=0)
    lower.plot(time, fit.smoothed[high], color=_HIGH, linewidth=1.8, label="smoothed")
    lower.plot(time, fit.filtered[high], color=INK, linewidth=0.7, label="filtered")
    if real_time is not None:
        lower.plot(
            time_axis(lower, real_time.index), real_time, ".", ms=3.5, color=colour(2), label="real time"
        )
    lower.plot(*onward(fit.filtered[high], forecast[high]), **dashed)
    lower.set(title=f"Probability of the {high} regime", ylim=(-0.03, 1.03))
    lower.yaxis.set_major_formatter(PercentFormatter(1))
    upper.set(title=str(series.name), xlim=lower.get_xlim())
    if fractions:
        as_percentages(upper)
    legend(figure)
    return figure
