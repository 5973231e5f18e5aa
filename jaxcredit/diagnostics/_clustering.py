"""Whether defaults cluster more than a model allows: the battery of tests, and its verdict in words."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxcredit._core._drawing import Figure
from jaxcredit._core._errors import InputError, counted, require_count
from jaxcredit._core._precision import in_float64
from jaxcredit._core._text import Summary, Table, in_words
from jaxcredit.diagnostics import _clustering_tables as tables
from jaxcredit.diagnostics._battery import Battery
from jaxcredit.diagnostics._histories import NoHistoriesError, Refit, history_count
from jaxcredit.diagnostics._p_values import level_p_value, require_resolution, simulation_error
from jaxcredit.diagnostics._refitted_clustering import Refitted, refitted_tests
from jaxcredit.diagnostics._regressions import macro_by_period
from jaxcredit.diagnostics._rescale import Rescaled, RescaledPicture, require_bin_size
from jaxcredit.optim._results import Summarised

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
class Clustering(Summarised):
    """The clustering tests of one model, from `clustering`.

    Attributes:
        rescaled: the defaults that were tested.
        tests: a row for each test and bin size, with the paper's p-value and a simulated one. All take the forecast
            as given but `refitted_p_value`, which allows for estimation and for the number of tests.
        regressions: the coefficients of the autoregressions and of the regressions on macro variables.
        moments: the mean, variance, skewness and kurtosis of the counts and gaps, beside the model's.
        simulations: how many histories stand behind the p-values that take the forecast as given.
        significance: how often the verdict may go against a right model.
        not_refitted: why the verdict on a fit does not allow for estimation, if it does not.
    """

    rescaled: Rescaled
    tests: pd.DataFrame
    regressions: pd.DataFrame
    moments: pd.DataFrame
    simulations: int
    significance: float
    not_refitted: str = ""
    _refitted: Refitted | None = None

    @property
    def p_value(self) -> float:
        """The verdict's p-value. It allows for the number of tests and for estimation, and ignores the level."""
        return float(self._deciding.min())

    @property
    def as_given_p_value(self) -> float:
        """The verdict's p-value for the forecast as it was made, as in the papers.

        Noise in the estimates then counts against the model.
        """
        return float(self.tests["adjusted_p_value"].min())

    @property
    def histories(self) -> int:
        """How many simulated histories stand behind `p_value`."""
        return self.simulations if self._refitted is None else self._refitted.histories

    @property
    def simulation_error(self) -> float:
        """The standard error of `p_value`."""
        return float(simulation_error(self.p_value, self.histories))

    @property
    def clustered(self) -> bool | None:
        """Whether defaults cluster more than the model allows. None if no test could run."""
        return None if np.isnan(self.p_value) else self.p_value <= self.significance

    @property
    def level_p_value(self) -> float:
        """The two-sided p-value of the number of defaults, allowing for estimation and exits."""
        return max(self._level_as_given, 0.0 if self._refitted is None else self._refitted.level)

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
        """Give the verdict, and each test's simulated p-value by bin size.

        Returns:
            Text, which a notebook shows as HTML.
        """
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
            Table(grid.rename(columns="{:g}".format).rename_axis(index=None, columns="bin size"), **style),
            "",
            Table(others.rename_axis(None).to_frame(), header=False, **style),
            "",
            *(note for note in self.rescaled.notes if note not in self.verdict),
            *(
                [f"{counted(len(skipped), 'test')} did not run: see tests['not_run']."]
                if len(skipped)
                else []
            ),
        ]
        return Summary(*lines)

    def plot(self, kind: RescaledPicture = "bins", bin_size: float | None = None) -> Figure:
        """Draw the defaults against a Poisson process, which they follow if the model is right.

        Args:
            kind: "bins" for the histogram of defaults per bin, "gaps" for the times between defaults, or
                "calendar" for the bins in calendar time.
            bin_size: how many defaults a bin expects. By default 8, and the histogram also shows 2.

        Returns:
            A matplotlib figure.
        """
        return self.rescaled.plot(kind, bin_size)

    @property
    def _deciding(self) -> pd.Series:
        return self.tests["adjusted_p_value" if self._refitted is None else "refitted_p_value"]

    @property
    def _expected_range(self) -> tuple[float, float]:
        less, more = self.rescaled._exit_doubt
        return self.rescaled.expected - less, self.rescaled.expected + more

    @property
    def _level_as_given(self) -> float:
        observed = self.rescaled.observed
        return level_p_value(observed, float(np.clip(observed, *self._expected_range)))

    @property
    def _level_resolution(self) -> float:
        """As a number of simulations. A simulated p-value of two sides has twice the floor of one."""
        return (self.histories - 1) / 2 if self.level_p_value > self._level_as_given else np.inf

    @property
    def _is_noisy(self) -> bool:
        return not self.clustered and self.as_given_p_value <= self.significance

    @property
    def _on_clustering(self) -> str:
        defaults = counted(self.rescaled.observed, "default")
        if self.clustered is None:
            return f"clustering cannot be tested on {defaults}"
        evidence = in_words(self.p_value, self.histories)
        if self._is_noisy:
            as_given = in_words(self.as_given_p_value, self.simulations)
            return (
                f"defaults cluster more than the forecasts allow ({as_given}), "
                f"but noise in the estimates can explain that ({evidence}), so the specification is not rejected"
            )
        if not self.clustered:
            doubt = f", though {defaults} could show little" if self.rescaled.observed < _FEW_DEFAULTS else ""
            return f"defaults cluster no more than the model allows ({evidence}){doubt}"
        clearest = self.tests.loc[self._deciding.idxmin()]
        where = "" if np.isnan(clearest["bin_size"]) else f", at bin size {clearest['bin_size']:g}"
        tied = (self.rescaled.gaps < 1e-10).any()
        doubt = ", though counting defaults of one day as simultaneous can itself cause that" if tied else ""
        if self.not_refitted:
            doubt += (
                f". Noise in the estimates may be the cause: it is not allowed for, since {self.not_refitted}"
            )
        elif self._refitted is not None:
            evidence += ", allowing for noise in its estimates"
        return (
            f"defaults cluster more than the model allows ({evidence}): "
            f"the tests find {_SIGNS[clearest['test']]}{where}{doubt}"
        )

    @property
    def _on_level(self) -> str:
        expected, observed = self.rescaled.expected, self.rescaled.observed
        least, most = self._expected_range
        count = f"{expected:,.1f} expected"
        if most - least > 0.01 * expected:
            count = f"{least:,.1f} to {most:,.1f} expected, depending on how long exits were at risk"
        evidence = in_words(self.level_p_value, self._level_resolution)
        facts = f"{count}, {observed:,} observed ({evidence})"
        if self.level_p_value > self.significance >= self._level_as_given:
            return f"The number of defaults is off by no more than noise in the estimates explains: {facts}."
        if self.level_p_value > self.significance:
            return f"The number of defaults fits: {facts}."
        far = not 1 / 3 < observed / expected < 3
        return f"The model {'over' if expected > observed else 'under'}-predicts defaults: {facts}." + (
            " Check the units: intensities are per year, and PDs are fractions over their horizon."
            if far
            else ""
        )

    @property
    def _macro_p_values(self) -> pd.DataFrame:
        """The slopes on macro variables. Each `p_value` allows for their number, and for estimation."""
        slopes = self.regressions.dropna(subset="adjusted_p_value")
        refitted = slopes["term"].map({} if self._refitted is None else self._refitted.macro).astype(float)
        return slopes.assign(p_value=np.fmax(slopes["adjusted_p_value"], refitted))

    @property
    def _on_macro(self) -> str:
        slopes = self._macro_p_values
        found = slopes[slopes["p_value"] <= self.significance]
        if found.empty:
            return ""
        best = found.assign(size=-found["t"].abs()).sort_values(["p_value", "size"]).iloc[0]
        evidence = in_words(best["p_value"], min(self.histories, self.simulations))
        return (
            f"Defaults exceed the model's when {best['term']!r} is {'high' if best['t'] > 0 else 'low'} "
            f"({evidence}), so the model misses some of its effect."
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
    histories: int | None = None,
    refit: Refit = "quick",
) -> Clustering:
    """Run every test of Das, Duffie and Kapadia and of Kramer and Löffler, and reach one verdict.

    Args:
        rescaled: the result of `rescale`.
        bin_sizes: how many defaults the model expects in a bin.
        macro: panel columns, the same for all obligors in a period, to regress the bins' counts on.
        simulations: how many histories without clustering stand behind each simulated p-value.
        significance: how often the verdict may go against a right model.
        seed: for the simulations.
        histories: for a fit or a rolling fit, how many to simulate from it and estimate again; by default 199 at
            the 5% level.
        refit: "quick" estimates them from sums by period, and "full" with the model's own estimator. With "none"
            the verdict takes the forecast as given.

    Returns:
        The `verdict` in words, whether defaults are `clustered`, and a table of all `tests`.

    Examples:
        >>> panel = jc.simulate_panel(seed=0)
        >>> blind = jc.fit(jc.Intensity(["dtd"]), panel)  # it lacks the macro covariates that drive these defaults
        >>> jc.diagnostics.clustering(jc.diagnostics.rescale(blind, panel), simulations=199).clustered
        True
    """
    if not isinstance(rescaled, Rescaled):
        raise InputError(
            f"clustering takes the result of rescale(source, panel), not {type(rescaled).__name__}."
        )
    require_resolution(simulations, significance)
    require_count("seed", seed, least=0)
    count = history_count(histories, refit, significance)
    sizes = list(bin_sizes) if isinstance(bin_sizes, Iterable) else [bin_sizes]
    for size in sizes or [sizes]:
        require_bin_size(size)
    sizes = sorted(set(map(float, sizes)))
    used = rescaled._by_period > 0
    names = [macro] if isinstance(macro, str) else macro
    series = {name: macro_by_period(rescaled._panel, name, used) for name in names}
    random = np.random.default_rng([seed, 3])
    battery = Battery.simulate(
        rescaled.observed, rescaled._by_period[used], sizes, series, simulations, random
    )
    seen = battery.plan.measure(rescaled.times[None])
    rows = battery.rows(seen)
    refitted, not_refitted = None, ""
    if (source := rescaled._estimated) is not None:
        try:
            refitted = refitted_tests(
                source, rescaled, battery.plan, rows, series, count, refit, significance, random
            )
        except NoHistoriesError as reason:
            not_refitted = str(reason)
    tests = tables.tests_table(rows, simulations)
    return Clustering(
        rescaled,
        tests.assign(refitted_p_value=np.nan if refitted is None else refitted.tests),
        tables.regressions_table(rescaled, battery, seen, rows, simulations),
        tables.moments_table(rescaled, list(battery.plan.bins)),
        simulations,
        significance,
        not_refitted,
        refitted,
    )
