"""Whether defaults cluster more than a model allows: the battery of tests, and its verdict in words."""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxcredit._core._errors import InputError, counted, require_count
from jaxcredit._core._precision import in_float64
from jaxcredit._core._text import Summary, in_words
from jaxcredit.diagnostics import _clustering_tables as tables
from jaxcredit.diagnostics._battery import Battery
from jaxcredit.diagnostics._p_values import level_p_value, simulation_error
from jaxcredit.diagnostics._regressions import macro_by_period
from jaxcredit.diagnostics._rescale import Rescaled, require_bin_size

BIN_SIZES = (1.0, 2.0, 4.0, 6.0, 8.0, 10.0, 16.0)
_FEW_DEFAULTS = 50
_SIGNS = {
    "dispersion": "counts that vary too much",
    "upper_quartile_mean": "too many defaults in the worst bins",
    "upper_quartile_median": "too many defaults in the worst bins",
    "autoregression": "bad bins that follow one another",
    "prahl": "too many short gaps between defaults",
    "kolmogorov_smirnov": "too many short gaps between defaults",
}


@dataclass(frozen=True, eq=False, repr=False)
class Clustering:
    """The clustering tests of one model.

    Attributes:
        tests: a row for each test and bin size, with the paper's p-value and a simulated one.
        regressions: the coefficients of the autoregressions and of the regressions on macro variables.
        moments: those of the counts and gaps, beside the model's.
    """

    rescaled: Rescaled
    tests: pd.DataFrame
    regressions: pd.DataFrame
    moments: pd.DataFrame
    simulations: int
    significance: float

    @property
    def p_value(self) -> float:
        """The verdict's p-value. It allows for the number of tests, and does not depend on the level."""
        return float(self.tests["adjusted_p_value"].min())

    @property
    def simulation_error(self) -> float:
        """The standard error of `p_value`."""
        return float(simulation_error(self.p_value, self.simulations))

    @property
    def clustered(self) -> bool | None:
        """Whether defaults cluster more than the model allows. None if no test could run."""
        return None if np.isnan(self.p_value) else self.p_value <= self.significance

    @property
    def level_p_value(self) -> float:
        """Of the number of defaults observed against the number expected."""
        return level_p_value(self.rescaled.observed, self.rescaled.expected)

    @property
    def verdict(self) -> str:
        """The result in plain words: clustering, then the level, then any macro variable that is missed."""
        sentences = [
            f"{self._on_clustering[0].upper()}{self._on_clustering[1:]}.",
            self._on_level,
            self._on_macro,
            self.rescaled._on_overdue,
        ]
        return " ".join(filter(None, sentences))

    def summary(self) -> str:
        tests = self.tests[self.tests["recentred"]]
        binned = tests.dropna(subset="bin_size")
        grid = binned.set_index(["test", "bin_size"])["simulated_p_value"].unstack(sort=False)
        others = tests[tests["bin_size"].isna()].set_index("test")["simulated_p_value"]
        style = {"float_format": "{:.4f}".format, "na_rep": "not run"}
        skipped = self.tests[self.tests["not_run"] != ""]
        lines = [
            self.verdict,
            "",
            f"Recentred p-values from {counted(self.simulations, 'simulation')}"
            + (", on simulated data" if self.rescaled._panel.simulated else ""),
            grid.rename(columns="{:g}".format).rename_axis(index=None, columns="bin size").to_string(**style),
            "",
            others.rename_axis(None).to_string(**style),
            "",
            *(note for note in self.rescaled.notes if note not in self.verdict),
            *(
                [f"{counted(len(skipped), 'test')} did not run: see tests['not_run']."]
                if len(skipped)
                else []
            ),
        ]
        return Summary("\n".join(lines).rstrip())

    def __repr__(self) -> str:
        return self.summary()

    @property
    def _on_clustering(self) -> str:
        defaults = counted(self.rescaled.observed, "default")
        if self.clustered is None:
            return f"clustering cannot be tested on {defaults}"
        evidence = in_words(self.p_value, self.simulations)
        if not self.clustered:
            doubt = f", though {defaults} could show little" if self.rescaled.observed < _FEW_DEFAULTS else ""
            return f"defaults cluster no more than the model allows ({evidence}){doubt}"
        clearest = self.tests.loc[self.tests["adjusted_p_value"].idxmin()]
        where = "" if np.isnan(clearest["bin_size"]) else f", at bin size {clearest['bin_size']:g}"
        tied = (self.rescaled.gaps < 1e-10).any()
        doubt = ", though counting defaults of one day as simultaneous can itself cause that" if tied else ""
        return (
            f"defaults cluster more than the model allows ({evidence}): "
            f"the tests find {_SIGNS[clearest['test']]}{where}{doubt}"
        )

    @property
    def _on_level(self) -> str:
        expected, observed = self.rescaled.expected, self.rescaled.observed
        facts = f"{expected:,.1f} expected, {observed:,} observed ({in_words(self.level_p_value)})"
        if self.level_p_value > self.significance:
            return f"The number of defaults fits: {facts}."
        far = not 1 / 3 < observed / expected < 3
        return f"The model {'over' if expected > observed else 'under'}-predicts defaults: {facts}." + (
            " Check the units: intensities are per year, and PDs are fractions over their horizon."
            if far
            else ""
        )

    @property
    def _on_macro(self) -> str:
        slopes = self.regressions.dropna(subset="adjusted_p_value")
        found = slopes[slopes["adjusted_p_value"] <= self.significance]
        if found.empty:
            return ""
        best = found.assign(size=-found["t"].abs()).sort_values(["adjusted_p_value", "size"]).iloc[0]
        return (
            f"Defaults exceed the model's when {best['term']!r} is {'high' if best['t'] > 0 else 'low'} "
            f"({in_words(best['adjusted_p_value'], self.simulations)}), so the model misses some of its effect."
        )


def require_resolution(simulations: int, significance: float) -> None:
    require_count("simulations", simulations)
    if not (isinstance(significance, numbers.Real) and 0 < significance < 1):
        raise InputError(f"significance must lie between 0 and 1, such as 0.05, not {significance!r}.")
    if 1 / (simulations + 1) > significance:
        raise InputError(
            f"With {counted(simulations, 'simulation')}, no p-value can reach {significance:g}. Use more of them."
        )


@in_float64
def clustering(
    rescaled: Rescaled,
    bin_sizes: Iterable[float] = BIN_SIZES,
    *,
    macro: Iterable[str] = (),
    simulations: int = 10_000,
    significance: float = 0.05,
    seed: int = 0,
) -> Clustering:
    """Run every test of Das, Duffie and Kapadia and of Kramer and Löffler, and reach one verdict.

    Args:
        rescaled: the result of `rescale`.
        bin_sizes: how many defaults the model expects in a bin.
        macro: panel columns, the same for all obligors in a period, to regress the bins' counts on.
        significance: how often the verdict may go against a right model.
    """
    if not isinstance(rescaled, Rescaled):
        raise InputError(
            f"clustering takes the result of rescale(source, panel), not {type(rescaled).__name__}."
        )
    require_resolution(simulations, significance)
    require_count("seed", seed, least=0)
    sizes = list(bin_sizes) if isinstance(bin_sizes, Iterable) else [bin_sizes]
    for size in sizes or [sizes]:
        require_bin_size(size)
    sizes, used = sorted(set(map(float, sizes))), rescaled._by_period > 0
    names = [macro] if isinstance(macro, str) else macro
    series = {name: macro_by_period(rescaled._panel, name, used) for name in names}
    random = np.random.default_rng([seed, 3])
    battery = Battery.simulate(
        rescaled.observed, rescaled._by_period[used], sizes, series, simulations, random
    )
    seen = battery.plan.measure(rescaled.times[None])
    rows = battery.rows(seen)
    return Clustering(
        rescaled,
        tables.tests_table(rows, simulations),
        tables.regressions_table(rescaled, battery, seen, rows, simulations),
        tables.moments_table(rescaled, list(battery.plan.bins)),
        simulations,
        significance,
    )
