"""The tables of a clustering result."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxcredit.diagnostics._battery import Battery, Row, Slope
from jaxcredit.diagnostics._p_values import simulation_error
from jaxcredit.diagnostics._regressions import Regression, least_squares
from jaxcredit.diagnostics._rescale import Rescaled
from jaxcredit.diagnostics._simulated import Measured

_MOMENTS = ("mean", "variance", "skewness", "kurtosis")
_REGRESSION_COLUMNS = [
    *(
        "regression",
        "bin_size",
        "timing",
        "variables",
        "term",
        "n",
        "estimate",
        "std_error",
        "t",
        "r_squared",
    ),
    *("p_value", "simulated_p_value", "adjusted_p_value", "not_run"),
]


def _with_errors(table: pd.DataFrame, simulations: int) -> pd.DataFrame:
    errors = simulation_error(table["simulated_p_value"].to_numpy(float), simulations)
    table.insert(table.columns.get_loc("adjusted_p_value"), "simulation_error", errors)
    return table


def tests_table(rows: Sequence[Row], simulations: int) -> pd.DataFrame:
    return _with_errors(pd.DataFrame(map(vars, rows)), simulations)


def moments_table(rescaled: Rescaled, bin_sizes: Sequence[float]) -> pd.DataFrame:
    """Observed moments beside the Poisson's and the exponential's. Kurtosis is 3 for a normal variable."""
    parts = [
        ("counts", size, rescaled.counts(size), (size, size, size**-0.5, 3 + 1 / size)) for size in bin_sizes
    ]
    parts.append(("gaps", np.nan, rescaled.gaps, (1.0, 1.0, 2.0, 9.0)))
    return pd.DataFrame(
        {"of": of, "bin_size": size, "n": len(values)}
        | dict(zip(_MOMENTS, _moments(values), strict=True))
        | {f"model_{name}": value for name, value in zip(_MOMENTS, theory, strict=True)}
        for of, size, values, theory in parts
    )


def _moments(values: Float[np.ndarray, " n"]) -> tuple[float, float, float, float]:
    if len(values) < 2:
        return (values.mean() if len(values) else np.nan), np.nan, np.nan, np.nan
    standard = (values - values.mean()) / (values.std() or np.nan)
    return values.mean(), values.var(ddof=1), (standard**3).mean(), (standard**4).mean()


def regressions_table(
    rescaled: Rescaled, battery: Battery, seen: Measured, rows: Sequence[Row], simulations: int
) -> pd.DataFrame:
    slopes = {(slope.regression, slope.term): slope for slope in battery.slopes(seen)}
    records = [
        record for row in rows if row.test == "autoregression" for record in _autoregression(rescaled, row)
    ]
    for regression in battery.plan.regressions:
        records += _macro(rescaled, regression, battery, seen, slopes)
    for size, reason in battery.untested().items():
        label = {"bin_size": size, "variables": " + ".join(battery.macro), "n": 0, "not_run": reason}
        records += [label | {"regression": of} for of in ("excess", "upper_tail")]
    table = pd.DataFrame([{"not_run": ""} | record for record in records], columns=_REGRESSION_COLUMNS)
    return _with_errors(table, simulations)


def _terms(names: Sequence[str], outcome: np.ndarray, values: np.ndarray, robust: bool) -> Iterator[dict]:
    fit = least_squares(outcome, values, robust)
    for name, estimate, error in zip(["intercept", *names], fit.estimates, fit.std_errors, strict=True):
        t = estimate / error
        tail = special.ndtr(-abs(t)) if robust else special.stdtr(len(outcome) - len(names) - 1, -abs(t))
        yield {
            "term": name,
            "n": len(outcome),
            "estimate": estimate,
            "std_error": error,
            "t": t,
            "r_squared": fit.r_squared,
            "p_value": 2 * tail,
        }


def _autoregression(rescaled: Rescaled, row: Row) -> list[dict]:
    label = {
        "regression": "autoregression",
        "bin_size": row.bin_size,
        "timing": "prior",
        "variables": "count",
    }
    if row.not_run:
        return [label | {"n": max(row.n - 1, 0), "not_run": row.not_run}]
    counts = rescaled.counts(row.bin_size).astype(float)
    intercept, slope = _terms(["count"], counts[1:], counts[:-1, None], robust=False)
    return [label | intercept, label | slope | {"simulated_p_value": row.simulated_p_value}]


def _macro(
    rescaled: Rescaled,
    regression: Regression,
    battery: Battery,
    seen: Measured,
    slopes: dict[tuple[Regression, int], Slope],
) -> list[dict]:
    size, names = regression.bin_size, regression.variables
    label = {
        "regression": regression.of,
        "bin_size": size,
        "timing": regression.timing,
        "variables": " + ".join(names),
    }
    counts, usual = rescaled.counts(size), size
    used = np.ones(len(counts), bool)
    if regression.of == "upper_tail":
        used = counts >= seen[size]["least_in_quartile"][0]
        usual = (battery.stated or battery.given)[size]["upper_quartile_mean"].mean()
    if (regression, 1) not in slopes:
        reason = battery.lacks(regression) or "the counts or variables vary too little, or are collinear"
        return [label | {"n": int(used.sum()), "not_run": reason}]
    records = [
        label | term for term in _terms(names, counts[used] - usual, regression.values[used], robust=True)
    ]
    for term, record in enumerate(records[1:], 1):
        slope = slopes[regression, term]
        record |= {"simulated_p_value": slope.simulated_p_value, "adjusted_p_value": slope.adjusted_p_value}
    return records
