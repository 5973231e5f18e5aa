"""Every clustering test, from the statistics of one history and of the simulated ones."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxcredit._core._errors import counted
from jaxcredit._core._limits import require_within
from jaxcredit.diagnostics import _p_values as p_values
from jaxcredit.diagnostics._regressions import Regression, macro_regressions
from jaxcredit.diagnostics._simulated import GAPS, Batch, Measured, Plan

FEWEST_BINS = {"dispersion": 2, "upper_quartile_mean": 4, "upper_quartile_median": 4, "autoregression": 5}
FEWEST_GAPS = 2
# Beyond these, simulating would take long and tell nothing that the level test does not.
_MOST_BINS_PER_DEFAULT = 50
_MOST_OVER_PREDICTION = 20
_QUARTILE_TESTS = ("upper_quartile_mean", "upper_quartile_median")
# These do not depend on the level, so they have no second form.
_LEVEL_FREE = ("autoregression", "prahl")
# Kolmogorov-Smirnov also rejects defaults that are too evenly spaced. The verdict takes only its other side.
_ONE_SIDED = {"kolmogorov_smirnov": "excess_of_short_gaps"}


@dataclass
class Row:
    """One test. Without a bin size, it is on the gaps or over all bin sizes."""

    test: str
    recentred: bool
    bin_size: float = np.nan
    n: int = 0
    statistic: float = np.nan
    simulated_mean: float = np.nan
    p_value: float = np.nan
    simulated_p_value: float = np.nan
    adjusted_p_value: float = np.nan
    not_run: str = ""


class Slope(NamedTuple):
    """The simulated p-values of one variable in one regression."""

    regression: Regression
    term: int
    simulated_p_value: float
    adjusted_p_value: float


@dataclass(frozen=True, eq=False)
class Battery:
    """The tests for a number of defaults on one clock, with their distributions under three hypotheses.

    Attributes:
        bins: how many there are of each size asked for. The plan has only the sizes that can be tested.
        stated: the model as it stands, a Poisson process of rate 1. Empty if it is far from the data.
        matched: a Poisson process at the observed rate, which is how Kramer and Löffler recentre.
        given: a Poisson process of any rate, given the observed number of defaults.
    """

    defaults: int
    bins: Mapping[float, int]
    macro: Sequence[str]
    plan: Plan
    stated: Measured
    matched: Measured
    given: Measured

    @classmethod
    def simulate(
        cls,
        defaults: int,
        by_period: Float[np.ndarray, " periods"],
        bin_sizes: Sequence[float],
        macro: Mapping[str, Float[np.ndarray, " periods"]],
        simulations: int,
        random: np.random.Generator,
    ) -> "Battery":
        expected = float(by_period.sum())
        every = {size: int(expected / size) for size in bin_sizes}
        bins = {size: count for size, count in every.items() if not _too_few("dispersion", count, defaults)}
        plausible = expected <= _MOST_OVER_PREDICTION * max(defaults, 10)
        most = max(defaults, expected * plausible)
        batch = Batch.holding(max([most + 10 * np.sqrt(most) + 20, *bins.values()]))
        plan = Plan(expected, bins, list(macro_regressions(macro, by_period, bins)), batch)
        kept = len(FEWEST_BINS) * len(bins) + len(plan.regressions) + 1
        require_within("simulations", simulations * kept, f"Each of {kept} tests keeps its own simulations.")
        given = plan.simulate(defaults, True, simulations, random)
        plain = dataclasses.replace(plan, regressions=())
        stated = plain.simulate(expected, False, simulations, random) if plausible else {}
        matched = dataclasses.replace(plain, gaps=False).simulate(defaults, False, simulations, random)
        return cls(defaults, every, list(macro), plan, stated, matched, given)

    def rows(self, seen: Measured, history: int = 0) -> list[Row]:
        """The tests of one measured history. Those that decide the verdict have an adjusted p-value."""
        found = {
            size: {name: values[..., history] for name, values in part.items()} for size, part in seen.items()
        }
        rows = []
        for test in (*FEWEST_BINS, "prahl", "kolmogorov_smirnov"):
            for recentred in (True,) if test in _LEVEL_FREE else (False, True):
                sizes = list(self.bins) if test in FEWEST_BINS else [GAPS]
                each = [self._row(test, recentred, size, found) for size in sizes]
                rows += [*each, self._joint(each, found)] if test in _QUARTILE_TESTS else each
        family = [
            row for row in rows if row.recentred and not row.test.startswith("joint") and not row.not_run
        ]
        for row, adjusted in zip(family, self._adjusted(family, found), strict=True):
            row.adjusted_p_value = float(adjusted)
        return rows

    def slopes(self, seen: Measured, history: int = 0) -> Iterator[Slope]:
        """Every slope of the regressions that can be run. They are adjusted as a family of their own."""
        terms, observed, simulated = [], [], []
        for regression in self.plan.regressions:
            size, key = regression.bin_size, regression.key
            if np.isfinite(t := np.abs(seen[size][key][1:, history])).all() and not self.lacks(regression):
                terms += [(regression, term) for term in range(1, len(t) + 1)]
                observed += list(t)
                simulated += list(np.abs(self.given[size][key][1:]))
        adjusted = p_values.adjusted_p_values(np.array(observed), np.array(simulated)) if terms else []
        for (regression, term), t, draws, together in zip(terms, observed, simulated, adjusted, strict=True):
            yield Slope(regression, term, p_values.simulated_p_value(t, draws), float(together))

    def lacks(self, regression: Regression) -> str:
        """Why there are too few bins for a regression, if so. A quarter of them may be all that it gets."""
        fewest = len(regression.variables) + 4
        return _needs(
            4 * fewest - 3 if regression.of == "upper_tail" else fewest, len(regression.values), "bin"
        )

    def untested(self) -> dict[float, str]:
        """The bin sizes at which no regression was tried, with the reason."""
        return {
            size: _too_few("autoregression", bins, self.defaults)
            for size, bins in self.bins.items()
            if self.macro and size not in self.plan.bins
        }

    def _row(self, test: str, recentred: bool, size: float, found: Measured) -> Row:
        n = max(self.defaults - 1, 0) if size == GAPS else self.bins[size]
        row = Row(test, recentred, size or np.nan, n, not_run=_too_few(test, n, self.defaults))
        if not (row.not_run or recentred or self.stated):
            row.not_run = f"the model expects over {_MOST_OVER_PREDICTION} times the defaults seen"
        if row.not_run:
            return row
        name = _statistic(test, recentred)
        statistic, draws = float(found[size][name]), (self.given if recentred else self.stated)[size][name]
        if not np.isfinite(statistic):
            row.not_run = "all defaults fall at one time" if size == GAPS else "the counts vary too little"
            return row
        finite = draws[np.isfinite(draws)]
        row.statistic, row.simulated_mean = statistic, float(finite.mean()) if len(finite) else np.nan
        row.p_value = self._papers_p_value(row, size)
        if test == "autoregression":
            statistic, draws = abs(statistic), np.abs(draws)
        row.simulated_p_value = p_values.simulated_p_value(statistic, draws)
        return row

    def _papers_p_value(self, row: Row, size: float) -> float:
        if row.test in _QUARTILE_TESTS:
            draws = (self.matched if row.recentred else self.stated)[size][row.test]
            return float(p_values.reaches(draws, row.statistic).mean())
        formulas = {
            "dispersion": p_values.dispersion_p_value,
            "autoregression": lambda t, bins: float(2 * special.stdtr(bins - 3, -abs(t))),
            "prahl": p_values.prahl_p_value,
            "kolmogorov_smirnov": p_values.kolmogorov_smirnov_p_value,
        }
        return formulas[row.test](row.statistic, row.n)

    def _joint(self, each: list[Row], found: Measured) -> Row:
        """Over all bin sizes. The paper's p-value is the chance that some size reaches its own statistic."""
        test, recentred, run = each[0].test, each[0].recentred, [row for row in each if not row.not_run]
        joint = Row(f"joint_{test}", recentred, n=len(run))
        if not run:
            joint.not_run = "the test ran at no bin size"
            return joint
        papers = self.matched if recentred else self.stated
        reached = [p_values.reaches(papers[row.bin_size][test], row.statistic) for row in run]
        joint.statistic = min(row.simulated_p_value for row in run)
        joint.p_value = float(np.any(reached, axis=0).mean())
        joint.simulated_p_value = float(self._adjusted(run, found).min())
        return joint

    def _adjusted(self, rows: list[Row], found: Measured) -> Float[np.ndarray, " rows"]:
        observed, simulated = [], []
        for row in rows:
            size = GAPS if np.isnan(row.bin_size) else row.bin_size
            name = deciding_statistic(row)
            observed.append(found[size][name])
            simulated.append((self.given if row.recentred else self.stated)[size][name])
        return p_values.adjusted_p_values(np.array(observed), np.array(simulated)) if rows else np.zeros(0)


def deciding_statistic(row: Row) -> str:
    """The kernels' name for the statistic that the verdict takes from a test."""
    return _ONE_SIDED.get(row.test, _statistic(row.test, row.recentred))


def _statistic(test: str, recentred: bool) -> str:
    """The kernels' name for a test's statistic."""
    return f"recentred_{test}" if recentred and test in ("dispersion", "kolmogorov_smirnov") else test


def _needs(fewest: int, there: int, noun: str) -> str:
    return f"needs {counted(fewest, noun)}, and has {there}" if there < fewest else ""


def _too_few(test: str, n: int, defaults: int) -> str:
    """Why a test cannot run on `n` bins or gaps, if it cannot."""
    if test not in FEWEST_BINS:
        return _needs(FEWEST_GAPS + 1, defaults, "default")
    sparse = f"fewer than 1 bin in {_MOST_BINS_PER_DEFAULT} holds a default" * (
        n > _MOST_BINS_PER_DEFAULT * defaults
    )
    return _needs(2, defaults, "default") or _needs(FEWEST_BINS[test], n, "bin") or sparse
