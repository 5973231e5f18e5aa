"""Figures of rolling estimates and their forecasts. Each takes results by model name."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, PercentFormatter

from jaxcredit.diagnostics._accuracy import Accuracy
from jaxcredit.intensity._rolling import RollingFit
from jaxcredit.plots._png import as_percent
from jaxcredit.plots._style import OBSERVED, REFERENCE, colour, legend, line, panels, short, styled, time_axis

MOST_COEFFICIENTS = 24


@styled
def coefficient_paths(rolling: Mapping[str, RollingFit]) -> Figure:
    names = list(dict.fromkeys(name for result in rolling.values() for name in result.model.names))
    figure, grid = panels(min(len(names), MOST_COEFFICIENTS), height=2.0)
    for index, (model, result) in enumerate(rolling.items()):
        params = result.params
        lower, upper = result.model._interval(params.to_numpy(), 1.96 * result.std_errors.to_numpy())
        for name, axes in zip(names, grid, strict=False):
            if name in params:
                time, path, place = time_axis(axes, result.periods), params[name], list(params).index(name)
                axes.fill_between(
                    time, lower[:, place], upper[:, place], color=colour(index), alpha=0.16, linewidth=0
                )
                axes.plot(
                    time, path, label=model, marker="." if len(time) < 30 else "", **line(index, len(rolling))
                )
    for name, axes in zip(names, grid, strict=False):
        axes.set_title(short(name))
        low, high = axes.get_ylim()
        if low < 0 < high:
            axes.axhline(0, **REFERENCE)
    legend(figure)
    return figure


@styled
def expected_and_observed(tables: Mapping[str, pd.DataFrame]) -> Figure:
    figure, (each, running) = panels(2, columns=1, height=2.5)
    first = next(iter(tables.values()))
    time = time_axis(each, first.index)
    time_axis(running, first.index)
    width = np.diff(time).min() if len(time) > 1 else 1.0
    if len(time) > 60:
        each.fill_between(
            time, first["observed"], step="mid", color=OBSERVED, alpha=0.6, linewidth=0, label="observed"
        )
    else:
        each.bar(time, first["observed"], 0.8 * width, color=OBSERVED, alpha=0.6, label="observed")
    for index, (model, table) in enumerate(tables.items()):
        marker = "." if len(time) < 30 else ""
        each.plot(time, table["expected"], color=colour(index), label=model, marker=marker)
        running.plot(
            time, (table["observed"] - table["expected"]).cumsum(), color=colour(index), marker=marker
        )
    margin = 1.96 * np.sqrt((first["std"] ** 2).cumsum())
    running.fill_between(
        time, -margin, margin, color=OBSERVED, alpha=0.2, linewidth=0, label="95% range if independent"
    )
    running.axhline(0, **REFERENCE)
    each.set_title("In each period")
    running.set(title="Observed less expected, running total", xlim=each.get_xlim())
    legend(figure)
    return figure


@styled
def power_curves(by_horizon: Mapping[str, Mapping[str, Accuracy]]) -> Figure:
    figure, grid = panels(len(by_horizon), height=3.4)
    for axes in grid:
        axes.set_box_aspect(0.8)
    for axes, (horizon, results) in zip(grid, by_horizon.items(), strict=False):
        for index, (model, result) in enumerate(results.items()):
            curve = result.power_curve
            axes.plot(curve.index, curve, label=model, **line(index, len(results)))
        axes.plot([0, 1], [0, 1], label="random ranking", **REFERENCE)
        axes.set(title=f"Within {horizon}", xlabel="Riskiest share of obligors", xlim=(0, 1), ylim=(0, 1.02))
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    grid[0].set_ylabel("Share of events caught")
    legend(figure)
    return figure


@styled
def calibration(tables: Mapping[str, pd.DataFrame]) -> Figure:
    figure, (axes,) = panels(height=3.2)
    for index, (model, table) in enumerate(tables.items()):
        seen = table[(table["observed"] > 0) & (table["mean_pd"] > 0)]
        spread = np.exp(1.96 / np.sqrt(seen["observed"]))
        bars = np.array([seen["default_rate"] * (1 - 1 / spread), seen["default_rate"] * (spread - 1)])
        axes.errorbar(
            seen["mean_pd"], seen["default_rate"], bars, fmt="o", color=colour(index), label=model, ms=4
        )
    span = pd.concat(tables.values())["mean_pd"].clip(lower=1e-12).agg(["min", "max"])
    if span["max"] < 10 * span["min"]:
        # A log axis has ticks only at powers of ten, so it must reach one on each side.
        span = 10 ** pd.Series([np.floor(np.log10(span["min"])), np.ceil(np.log10(span["max"]))])
    axes.plot(span, span, label="perfect calibration", **REFERENCE)
    axes.set(
        xscale="log", yscale="log", xlabel="Mean forecast probability, per period", ylabel="Observed rate"
    )
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(as_percent)
        axis.set_minor_locator(NullLocator())
    legend(figure)
    return figure
