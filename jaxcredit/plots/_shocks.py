"""Figures of shocks and count distributions, after Duan's Figures 1 to 5."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jaxcredit.plots._style import OBSERVED, REFERENCE, colour, legend, line, panels, short, styled, time_axis

_MOST_STRIPS = 25


@styled
def shock_probabilities(defaults: pd.Series, posterior: pd.DataFrame) -> Figure:
    """Defaults in each period, above a strip for each shock. Of many shocks, those that struck most often."""
    title = "Probability that a shock struck, given who defaulted"
    if posterior.shape[1] > _MOST_STRIPS:
        title += f": the {_MOST_STRIPS} commonest of {posterior.shape[1]:,}"
        posterior = posterior.loc[:, posterior.columns.isin(posterior.sum().nlargest(_MOST_STRIPS).index)]
    figure, (counts, strips) = panels(2, columns=1, height=max(1.7, 0.2 * posterior.shape[1]))
    time = time_axis(counts, defaults.index)
    time_axis(strips, defaults.index)
    half = np.diff(time).min() / 2 if len(time) > 1 else 0.5
    edges = np.append(time - half, time[-1] + half)
    counts.stairs(defaults, edges, fill=True, color=OBSERVED)
    counts.set(title="Defaults", xlim=edges[[0, -1]])
    counts.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    strips.set(title=title, xlim=edges[[0, -1]])
    if posterior.shape[1] == 1:
        strips.stairs(posterior.iloc[:, 0].fillna(0), edges, fill=True, color=colour(0))
        strips.set_ylim(0, 1)
        strips.yaxis.set_major_formatter(PercentFormatter(1))
        return figure
    rows = np.arange(posterior.shape[1] + 1)
    mesh = strips.pcolormesh(edges, rows, posterior.to_numpy().T, cmap="Blues", vmin=0, vmax=1)
    strips.set_yticks(rows[:-1] + 0.5, [short(name) for name in posterior.columns])
    strips.invert_yaxis()
    strips.grid(False)
    figure.colorbar(mesh, ax=strips, format=PercentFormatter(1), pad=0.01)
    return figure


@styled
def signatures(parts: Mapping[str, Mapping[str, pd.DataFrame]]) -> Figure:
    """A panel for each set of periods, with each model's signature table."""
    figure, grid = panels(len(parts), columns=2, height=2.4)
    for axes, (title, tables) in zip(grid, parts.items(), strict=False):
        observed = next(iter(tables.values()))["observed"]
        reach = max(int((table["predicted"].cumsum() < 0.99).sum()) for table in tables.values())
        last = max(reach, observed[observed > 0].index.max())
        axes.stairs(
            observed,
            np.arange(len(observed) + 1) - 0.5,
            fill=True,
            color=OBSERVED,
            alpha=0.6,
            label="observed",
        )
        for index, (model, table) in enumerate(tables.items()):
            axes.plot(
                table.index,
                table["predicted"],
                label=model,
                marker="." if last < 30 else "",
                **line(index, len(tables)),
            )
        axes.set(
            title=title, xlim=(-0.5, last + 1.5), xlabel="Defaults in a period", ylabel="Share of periods"
        )
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    legend(figure)
    return figure


@styled
def distances(series: Mapping[str, pd.Series], covariate: pd.Series | None) -> Figure:
    """Kullback-Leibler distances over time, above the covariate that may explain them."""
    figure, grid = panels(1 if covariate is None else 2, columns=1, height=1.8)
    for index, (label, distance) in enumerate(series.items()):
        grid[0].plot(time_axis(grid[0], distance.index), distance, label=label, **line(index, len(series)))
    grid[0].set(title="Kullback-Leibler distance", ylim=(0, None))
    if covariate is not None:
        grid[1].plot(time_axis(grid[1], covariate.index), covariate, color="#555555")
        grid[1].set(title=str(covariate.name), xlim=grid[0].get_xlim())
    legend(figure)
    return figure


@styled
def transforms(by_model: Mapping[str, pd.Series]) -> Figure:
    """A histogram of each model's probability-integral transforms."""
    figure, grid = panels(len(by_model), height=2.0)
    for index, (axes, (model, values)) in enumerate(zip(grid, by_model.items(), strict=False)):
        heights, edges = np.histogram(values.clip(0, 1), 10 if len(values) >= 50 else 5, (0, 1))
        axes.stairs(heights, edges, fill=True, color=colour(index), alpha=0.7)
        axes.axhline(heights.mean(), **REFERENCE)
        axes.set(title=model, xlim=(0, 1), xlabel="Forecast quantile of the observed count")
        axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    grid[0].set_ylabel("Periods")
    return figure
