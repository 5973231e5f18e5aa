"""Figures of rescaled defaults. Each takes them by sample and then by model name."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator, PercentFormatter

from jaxcredit.diagnostics._rescale import Rescaled
from jaxcredit.plots._png import as_percent
from jaxcredit.plots._style import OBSERVED, REFERENCE, colour, legend, panels, styled

BySample = Mapping[str, Mapping[str, Rescaled]]

_MOST_BARS = 100


def _colours(by_sample: BySample) -> dict[str, str]:
    names = dict.fromkeys(name for models in by_sample.values() for name in models)
    return {name: colour(index) for index, name in enumerate(names)}


@styled
def bin_histograms(by_sample: BySample, bin_sizes: Sequence[float]) -> Figure:
    figure, grid = panels(len(by_sample) * len(bin_sizes), columns=len(bin_sizes), height=2.3)
    places, colours = iter(grid), _colours(by_sample)
    for sample, models in by_sample.items():
        for size in bin_sizes:
            axes = next(places)
            counts = {name: found for name, model in models.items() if len(found := model.counts(size))}
            extremes = [
                *scipy.stats.poisson.ppf([0.0005, 0.9995], size),
                *np.concatenate([[size], *counts.values()]),
            ]
            # Large bins are few, so their counts are drawn in groups.
            step = max(round(np.sqrt(size / 2)), int(np.ptp(extremes) / _MOST_BARS), 1)
            edges = np.arange(int(min(extremes)), int(max(extremes)) + step + 1, step) - 0.5
            poisson = np.diff(scipy.stats.poisson.cdf(edges, size))
            axes.stairs(poisson, edges, fill=True, color=OBSERVED, alpha=0.45, label="Poisson")
            for name, found in counts.items():
                shares = np.histogram(found, edges)[0] / len(found)
                axes.plot(edges[:-1] + step / 2, shares, ".-", color=colours[name], label=name, lw=0.9, ms=4)
            axes.set(title=f"{sample.capitalize()}, bin size {size:g}", ylim=(0, None))
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
            axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    for axes in grid[:: len(bin_sizes)]:
        axes.set_ylabel("Share of bins")
    for axes in grid[-len(bin_sizes) :]:
        axes.set_xlabel("Defaults in a bin")
    legend(figure)
    return figure


@styled
def gap_distributions(by_sample: BySample) -> Figure:
    figure, grid = panels(2 * len(by_sample), columns=2, height=2.3)
    colours, edges = _colours(by_sample), np.linspace(0, 4, 17)
    for (sample, models), short, long in zip(by_sample.items(), grid[::2], grid[1::2], strict=True):
        gaps = {name: np.sort(one.gaps / one.gaps.mean()) for name, one in models.items() if one.gaps.any()}
        short.stairs(
            -np.diff(np.exp(-edges)), edges, fill=True, color=OBSERVED, alpha=0.45, label="exponential"
        )
        for name, found in gaps.items():
            shares = np.histogram(found, edges)[0] / len(found)
            short.plot(
                (edges[1:] + edges[:-1]) / 2, shares, ".-", color=colours[name], label=name, lw=0.9, ms=4
            )
            long.step(found, 1 - np.arange(len(found)) / len(found), color=colours[name])
        reach = np.array([0, np.log(max([2, *map(len, gaps.values())]))])
        long.plot(reach, np.exp(-reach), **REFERENCE)
        short.set(title=f"{sample.capitalize()}, share of gaps", ylim=(0, None))
        long.set(title=f"{sample.capitalize()}, share at least this long", yscale="log")
        long.yaxis.set_minor_locator(NullLocator())
        for axes in (short, long):
            axes.yaxis.set_major_formatter(as_percent)
    for axes in grid[-2:]:
        axes.set_xlabel("Gap between defaults, as a multiple of the mean gap")
    legend(figure)
    return figure
