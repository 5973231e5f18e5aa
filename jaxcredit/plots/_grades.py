"""PDs by rating."""

import re
from collections.abc import Mapping

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from scipy import special

from jaxcredit.diagnostics._grades import GradeValidation
from jaxcredit.plots._png import as_percent
from jaxcredit.plots._style import colour, legend, panels, short, styled, time_axis

_MOST_LABELS = 25
_MOST_LINES = 7


@styled
def pds_by_grade(validations: Mapping[str, GradeValidation]) -> Figure:
    """A row for each model: each grade's PD beside its default rate, and the grades' PDs over time.

    The second is after Das, Freed, Geng and Kapadia's Exhibits 3 and 4.
    """
    figure, grid = panels(2 * len(validations), columns=2, height=2.7)
    for (name, result), left, right in zip(validations.items(), grid[::2], grid[1::2], strict=False):
        _against_outcomes(left, result.by_grade)
        _over_time(right, result)
        left.set_title(f"{short(name)}: by grade, per period")
        right.set_title("Mean PD over time")
        for axes in (left, right):
            axes.yaxis.set_major_formatter(as_percent)
    legend(figure)
    return figure


def _against_outcomes(axes: Axes, table: pd.DataFrame) -> None:
    places, rate = np.arange(len(table)), table["default_rate"].to_numpy()
    shape = table["observed"].to_numpy() + 0.5, (table["rows"] - table["observed"]).to_numpy() + 0.5
    lower, upper = (special.betaincinv(*shape, level) for level in (0.025, 0.975))
    label = "default rate, with 95% interval"
    _use_log_scale(axes, np.concatenate([table["mean_pd"], rate, upper]))
    axes.vlines(places, np.minimum(lower, rate), upper, "#555555", linewidth=0.8)
    axes.plot(places, np.where(rate > 0, rate, np.nan), "o", color="#333333", ms=3.5, label=label)
    axes.plot(places, table["mean_pd"], "_-", color=colour(0), label="mean PD")
    every = -(-len(table) // _MOST_LABELS)
    names = _labels(table.index[::every])
    is_crowded = len(names) * max(map(len, names)) > 50
    look = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    axes.set_xticks(places[::every], names, **look)
    axes.grid(axis="x", visible=False)


def _over_time(axes: Axes, result: GradeValidation) -> None:
    """Of many grades, a few from the safest to the riskiest."""
    grades = result.by_grade.index
    chosen = grades[np.unique(np.linspace(0, len(grades) - 1, _MOST_LINES).round().astype(int))]
    means = result.by_period["mean_pd"].unstack("grade")[chosen]
    time = time_axis(axes, means.index)
    _use_log_scale(axes, means.to_numpy().ravel())
    shades = mpl.colormaps["viridis"](np.linspace(0.85, 0, len(chosen)))
    lines = [
        axes.plot(time, means[grade], color=shade, linewidth=1, marker="." if len(time) < 30 else "")[0]
        for grade, shade in zip(chosen, shades, strict=True)
    ]
    axes.legend(
        lines[::-1], _labels(chosen)[::-1], loc="center left", bbox_to_anchor=(1, 0.5), handlelength=1
    )


def _labels(grades: pd.Index) -> list[str]:
    """Ratings that were read as numbers lose their decimal point."""
    return [short(re.sub(r"^(\d+)\.0$", r"\1", str(grade))) for grade in grades]


def _use_log_scale(axes: Axes, values: np.ndarray) -> None:
    """From the least positive value to the largest, over a factor of ten at least so that a tick shows."""
    if len(positive := values[values > 0]):
        axes.set(yscale="log", ylim=(min(positive.min() / 2, positive.max() / 10), positive.max() * 1.5))
        axes.yaxis.set_minor_locator(NullLocator())
