"""Figures of backtests and of validation by grade. Each takes results by model name."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jaxcredit.diagnostics._backtest import Backtest
from jaxcredit.plots._style import COLOURS, REFERENCE, colour, legend, panels, short, styled, time_axis


@styled
def count_bands(backtests: Mapping[str, Backtest]) -> Figure:
    figure, grid = panels(len(backtests), columns=1 if len(backtests) < 4 else 2, height=1.8)
    for axes, (name, result) in zip(grid, backtests.items(), strict=False):
        table = result.by_period
        time, observed = time_axis(axes, table.index), table["observed"].to_numpy()
        half = np.diff(time).min() / 2 if len(time) > 1 else 0.5
        sides = np.column_stack([time - half, time + half]).ravel()
        for low, high, alpha in (("01", "99", 0.14), ("05", "95", 0.26)):
            band = (table[f"quantile_{end}"].to_numpy().repeat(2) for end in (low, high))
            label = f"forecast, {int(low)}% to {high}%"
            axes.fill_between(sides, *band, color=COLOURS[0], alpha=alpha, linewidth=0, label=label)
        beyond = sum(observed > table[f"quantile_{level}"].to_numpy() for level in (95, 99))
        size = 18 if len(time) < 60 else 5
        kinds = {"observed": "#333333", "beyond 95%": COLOURS[4], "beyond 99%": COLOURS[1]}
        for level, (label, shade) in enumerate(kinds.items()):
            chosen = beyond == level
            axes.scatter(
                time[chosen], observed[chosen], size * (1 + bool(level)), shade, label=label, zorder=3
            )
        axes.set(title=short(name), ylabel=f"{result.event.capitalize()}s")
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    legend(figure)
    return figure


@styled
def cumulative_pds(tables: Mapping[str, pd.DataFrame]) -> Figure:
    """Each table is a `cumulative_backtest`."""
    horizons = sorted({horizon for table in tables.values() for horizon in table.index.unique("horizon")})
    figure, grid = panels(len(horizons), height=3.0)
    for axes, horizon in zip(grid, horizons, strict=False):
        for index, (name, table) in enumerate(tables.items()):
            part = table[table.index.get_level_values("horizon") == horizon]
            rate = part["default_rate"]
            bars = np.maximum([rate - part["lower"], part["upper"] - rate], 0)
            axes.errorbar(part["mean_pd"], rate, bars, fmt="o", color=colour(index), label=name, ms=3, lw=0.8)
        axes.axline((0, 0), slope=1, label="perfect calibration", **REFERENCE)
        axes.set(title=f"Years ahead: {horizon:g}", xlabel="Mean cumulative PD")
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    grid[0].set_ylabel("Default rate")
    legend(figure)
    return figure
