"""Figures of intensities from PDs, and of affine default correlation."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxcredit.cir._fit import CIRFit
from jaxcredit.plots._style import colour, legend, panels, styled, time_axis

MOST_PAIRS = 7


def _percent(value: float, _: object) -> str:
    return f"{100 * value:.6g}%"


@styled
def mean_intensity(fit: CIRFit) -> Figure:
    figure, (mean, count) = panels(2, columns=2, height=2.8)
    intensities = fit.intensities
    time = time_axis(mean, intensities.index)
    time_axis(count, intensities.index)
    constant = -np.log1p(-fit._pds) / fit.horizon
    mean.plot(time, intensities.mean(axis=1), color=colour(0), label="intensity")
    mean.plot(
        time, constant.mean(axis=1), color=colour(1), linewidth=1, label="PD read as a constant intensity"
    )
    mean.set_title("Mean over obligors, per year")
    mean.yaxis.set_major_formatter(_percent)
    count.plot(time, intensities.count(axis=1), color=colour(2), drawstyle="steps-mid")
    count.set(title="Obligors with a PD", ylim=(0, 1.05 * intensities.shape[1]))
    legend(figure)
    return figure


@styled
def correlations(curves: dict[str, pd.DataFrame], across: str) -> Figure:
    """A panel for each frame, whose index runs `across` and whose columns are pairs of classes."""
    figure, grid = panels(len(curves), height=3.0)
    for axes, (title, frame) in zip(grid, curves.items(), strict=False):
        for index, pair in enumerate(frame.columns[:MOST_PAIRS]):
            axes.plot(frame.index, frame[pair], marker=".", color=colour(index), label=pair)
        axes.set(title=title, xlabel=across)
        axes.yaxis.set_major_formatter(_percent)
    grid[0].set_ylabel("Default correlation")
    legend(figure)
    return figure
