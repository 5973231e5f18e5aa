"""The tables of `[clustering]`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcredit._core._text import p_value_cell
from jaxcredit.diagnostics._clustering import Clustering
from jaxcredit.study._hindsight import NOT_OUT_OF_SAMPLE
from jaxcredit.study._sections import Table

_OUTCOMES = {True: "fails", False: "passes", None: "not tested"}
_GRIDS = {
    "dispersion": "Fisher's dispersion test: do the counts vary too much?",
    "upper_quartile_mean": "The upper-quartile test: do the worst bins hold too many defaults?",
    "autoregression": "The autoregression: does one bin's count predict the next?",
}


class Case(NamedTuple):
    """One row of the papers' grid."""

    model: str
    sample: str
    baseline: str


Results = dict[Case, Clustering]


def _stacked(results: Results, table: Callable[[Clustering], pd.DataFrame]) -> pd.DataFrame:
    return pd.concat({case: table(result) for case, result in results.items()}, names=Case._fields)


def _compact(table: pd.DataFrame) -> pd.DataFrame:
    """Short labels, so that seven bin sizes fit on the page."""
    short = {"in sample": "in", "out of sample": "out", "as given": "given", NOT_OUT_OF_SAMPLE: "rolled"}
    table = table.rename(short, level="sample")
    return table if "with" in table.index.unique("baseline") else table.droplevel("baseline")


def verdicts(results: Results) -> list[Table]:
    def row(result: Clustering) -> pd.DataFrame:
        cells = {
            "verdict": _OUTCOMES[result.clustered],
            "p_value": result.p_value,
            "simulation_error": result.simulation_error,
            "expected": result.rescaled.expected,
            "observed": result.rescaled.observed,
            "level_p_value": result.level_p_value,
            "as_given_p_value": result.as_given_p_value,
            "histories": result.histories,
        }
        return pd.DataFrame([cells])

    def shown(result: Clustering) -> pd.DataFrame:
        cells = {
            "verdict": "noisy estimates" if result._is_noisy else _OUTCOMES[result.clustered],
            "p": p_value_cell(result.p_value, result.histories),
            "p, as given": p_value_cell(result.as_given_p_value, result.simulations),
            "expected": result.rescaled.expected,
            "observed": result.rescaled.observed,
            "p of the level": p_value_cell(result.level_p_value, result._level_resolution),
        }
        return pd.DataFrame([cells])

    first = next(iter(results.values()))
    caption = (
        f"The verdict at the {100 * first.significance:g}% level. Its p-value allows for the number of tests, and for "
        "estimation; as given, only for the number of tests. The level, expected against observed defaults, is tested "
        "apart and does not affect it. clustering_verdicts.csv has the table."
    )
    return [
        Table(None, _stacked(results, shown), caption, {"expected": ",.1f"}),
        Table("clustering_verdicts", _stacked(results, row)),
    ]


def _starred(p_value: float, simulations: int) -> str:
    if np.isnan(p_value):
        return "not run"
    least = max(1 / (simulations + 1), 0.001)
    number = f"≤{least:.2g}" if p_value <= least else f"{p_value:.3f}"
    return number + "*" * sum(p_value <= level for level in (0.05, 0.01, 0.001))


def grids(results: Results) -> list[str | Table]:
    def grid(chosen: Callable[[pd.DataFrame], pd.Series], label: Callable[[Any], str]) -> pd.DataFrame:
        def row(result: Clustering) -> pd.DataFrame:
            tests = result.tests[result.tests["recentred"] & chosen(result.tests)]
            return pd.DataFrame(
                [
                    {
                        label(test): _starred(test.simulated_p_value, result.simulations)
                        for test in tests.itertuples()
                    }
                ]
            )

        return _compact(_stacked(results, row))

    def by_bin_size(name: str) -> pd.DataFrame:
        return grid(lambda tests: tests["test"] == name, lambda test: f"{test.bin_size:g}")

    names = {
        "joint_upper_quartile_mean": "upper-quartile mean",
        "joint_upper_quartile_median": "upper-quartile median",
        "prahl": "Prahl",
        "kolmogorov_smirnov": "Kolmogorov-Smirnov",
    }
    others = grid(lambda tests: tests["bin_size"].isna(), lambda test: names[test.test])
    return [
        "These take the forecast as given. They are simulated p-values, recentred on the observed number of defaults. "
        "Stars mark 5%, 1% and 0.1%; among so many tests, a few come by chance. clustering_tests.csv also has "
        "each test as the papers define it, and clustering_moments.csv the moments of counts and gaps.",
        *(
            Table(None, by_bin_size(name), f"{caption} Columns are bin sizes.")
            for name, caption in _GRIDS.items()
        ),
        Table(
            None, others, "The upper-quartile tests over all bin sizes together, and the tests of the gaps."
        ),
        *_macro(results),
    ]


def _macro(results: Results) -> list[Table]:
    def row(result: Clustering) -> pd.DataFrame:
        least = result._macro_p_values.groupby("term", sort=False)["p_value"].min()
        histories = min(result.histories, result.simulations)
        return pd.DataFrame([{term: _starred(p_value, histories) for term, p_value in least.items()}])

    table = _compact(_stacked(results, row).fillna("not run"))
    caption = (
        "Does a macro variable explain the excess defaults? The smallest p-value of its regressions, allowing for "
        "their number and for estimation. "
        "clustering_regressions.csv has the coefficients."
    )
    return [Table(None, table, caption)] if len(table.columns) else []


def files(results: Results) -> list[Table]:
    return [
        Table("clustering_tests", _stacked(results, lambda result: result.tests)),
        Table("clustering_regressions", _stacked(results, lambda result: result.regressions)),
        Table("clustering_moments", _stacked(results, lambda result: result.moments)),
        Table(
            "rescaled_defaults",
            _stacked(results, lambda result: pd.DataFrame({"time": result.rescaled.times})),
        ),
    ]
