"""Validation by grade: expected against observed defaults, and the stability of the population."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Float
from scipy import special

from jaxcredit._core._drawing import Figure, figure_of
from jaxcredit._core._errors import InputError, counted, listing, require_count
from jaxcredit._core._limits import require_within
from jaxcredit._core._precision import in_float64
from jaxcredit._core._text import Summary, Table, in_words
from jaxcredit.data._panels._panel import Panel, require_panel
from jaxcredit.diagnostics._calibration import EDGES
from jaxcredit.diagnostics._grade_draws import simulated_defaults
from jaxcredit.diagnostics._graded import Graded, PDSource, row_pds
from jaxcredit.diagnostics._p_values import require_resolution, simulated_p_value
from jaxcredit.intensity import Fit, RollingFit
from jaxcredit.optim._results import Summarised


@dataclass(frozen=True, eq=False, repr=False)
class GradeValidation(Summarised):
    """PDs tested grade by grade. Every p-value is one-sided: a small one says that the PDs are too low.

    Attributes:
        by_grade: the tests over all periods. `correlated_p_value` is NaN without a model of dependence.
            `adjusted_p_value` is that p-value, or else the binomial one, allowing for the number of grades by
            Holm's method.
        by_period: each period and grade alone, with the binomial and Jeffreys tests.
        stability: the population stability index of each period's grades, against the `first` and the `previous`.
        simulations: how many stand behind `correlated_p_value`, or 0.
        significance: how often the verdict may go against right PDs.
    """

    by_grade: pd.DataFrame
    by_period: pd.DataFrame
    stability: pd.DataFrame
    simulations: int
    significance: float

    @property
    def too_low(self) -> list[str]:
        """The grades with more defaults than their PDs allow."""
        return list(self.by_grade.index[self.by_grade["adjusted_p_value"] <= self.significance])

    @property
    def verdict(self) -> str:
        """The result in plain words."""
        table = self.by_grade
        grades = counted(len(table), "grade")
        how = "under the model's correlation" if self.simulations else "if defaults are independent"
        if not self.too_low:
            alone = table.index[_holm(table["binomial_p_value"].to_numpy()) <= self.significance]
            beside = f" Taking defaults as independent would fail {listing(alone)}." if len(alone) else ""
            return f"Of {grades}, none has more defaults than its PDs allow {how}.{beside}"
        worst = table.sort_values(["adjusted_p_value", "binomial_p_value"]).iloc[0]
        # Holm's method multiplies the least p-value that simulating can give by the number of grades.
        resolution = (self.simulations + 1) / len(table) * (1 - 1e-9) - 1 if self.simulations else np.inf
        return (
            f"The PDs are too low in {len(self.too_low)} of {grades} {how}. The clearest is {worst.name!r}, with "
            f"{worst['expected']:,.1f} defaults expected and {worst['observed']:,.0f} observed "
            f"({in_words(worst['adjusted_p_value'], resolution)})."
        )

    def plot(self) -> Figure:
        """Draw each grade's mean PD beside its default rate, and the grades' PDs over time.

        Returns:
            A matplotlib figure.
        """
        return figure_of(self)

    def summary(self) -> str:
        """Give the verdict, and the tests by grade.

        Returns:
            Text, which a notebook shows as HTML.
        """
        return Summary(self.verdict, "", Table(self.by_grade.dropna(axis=1, how="all")))


@in_float64
def validate_grades(
    source: PDSource,
    panel: Panel,
    by: str | None = None,
    *,
    edges: Sequence[float] = EDGES,
    pd_horizon: float | None = None,
    correlation: Fit | RollingFit | None = None,
    simulations: int = 1999,
    significance: float = 0.05,
    seed: int = 0,
) -> GradeValidation:
    """Test whether each grade has more defaults than its PDs allow. The PDs are taken as given.

    Args:
        source: a fit, a rolling fit, a frame with obligor, period and pd, or the name of a panel column of PDs.
        panel: what happened.
        by: the panel's column of ratings. Without one, grades are bands of PD.
        edges: the yearly PDs between those bands.
        pd_horizon: the years that the PDs of a column or frame cover; by default one period.
        correlation: a fit whose obligors default together, by shocks or frailty. The test is then also run under
            its dependence. By default it is the source, if that is such a fit.
        simulations: how many histories stand behind the test under that dependence.
        significance: how often the verdict may go against right PDs.
        seed: for those histories.

    Returns:
        The `verdict` in words, the tests `by_grade` and `by_period`, and the population's `stability`.

    Examples:
        >>> rows = {"obligor": range(200), "period": 2001, "rating": ["A", "B"] * 100, "pd": [0.01, 0.05] * 100}
        >>> rows["event"] = [1] * 10 + [0] * 190  # five defaults in each grade, where 1 and 5 are expected
        >>> result = jc.diagnostics.validate_grades("pd", jc.Panel.from_frame(pd.DataFrame(rows)), by="rating")
        >>> result.too_low, result.by_grade["binomial_p_value"].round(4).to_dict()
        (['A'], {'A': 0.0034, 'B': 0.564})
    """
    require_panel(panel)
    require_resolution(simulations, significance)
    require_count("seed", seed, least=0)
    graded = Graded.of(panel, row_pds(source, panel, pd_horizon), by, edges)
    rows = graded.total(1.0)
    expected = graded.total(graded.pds)
    observed = graded.observed
    table = _tested(rows.sum(0), expected.sum(0), observed.sum(0)).set_axis(graded.names)
    table["correlated_p_value"] = np.nan
    deciding = "binomial_p_value"
    if (dependent := _dependence(source, correlation)) is not None:
        require_within("simulations", simulations * len(table), "Each grade keeps its own simulations.")
        # Enough that the smallest p-value still reaches the significance once it allows for the number of grades.
        simulations = max(simulations, int(np.ceil(2 * len(table) / significance)))
        random = np.random.default_rng([seed, 5])
        draws = simulated_defaults(dependent, graded, simulations, random, is_lent=dependent is not source)
        deciding = "correlated_p_value"
        table[deciding] = list(map(simulated_p_value, observed.sum(0), draws.T))
    table["adjusted_p_value"] = _holm(table[deciding].to_numpy())

    cells = pd.MultiIndex.from_product([panel.periods, graded.names], names=["period", "grade"])
    held = rows.ravel() > 0
    by_period = _tested(*(part.ravel()[held] for part in (rows, expected, observed))).set_axis(cells[held])
    stability = _stability(rows[rows.any(1)]).set_axis(panel.periods[rows.any(1)])
    return GradeValidation(table, by_period, stability, 0 if dependent is None else simulations, significance)


def _dependence(source: PDSource, correlation: Fit | RollingFit | None) -> Fit | RollingFit | None:
    if correlation is None:
        return source if isinstance(source, Fit | RollingFit) and source.model._ties_obligors else None
    is_fit = isinstance(correlation, Fit | RollingFit)
    if not (is_fit and correlation.model._ties_obligors and correlation.model.event == "default"):
        raise InputError(
            "correlation takes the fit of a model whose obligors default together, such as a FrailtyIntensity."
        )
    return correlation


def _tested(
    rows: Float[np.ndarray, " cells"],
    expected: Float[np.ndarray, " cells"],
    observed: Float[np.ndarray, " cells"],
) -> pd.DataFrame:
    with np.errstate(invalid="ignore"):
        mean_pd = np.minimum(expected / rows, 1)
        default_rate = observed / rows
    return pd.DataFrame(
        {
            "rows": rows.astype(int),
            "mean_pd": mean_pd,
            "default_rate": default_rate,
            "expected": expected,
            "observed": observed.astype(int),
            "binomial_p_value": scipy.stats.binom.sf(observed - 1, rows, mean_pd),
            "jeffreys_p_value": special.betainc(observed + 0.5, rows - observed + 0.5, mean_pd),
        }
    )


def _holm(p_values: Float[np.ndarray, " tests"]) -> Float[np.ndarray, " tests"]:
    order = np.argsort(p_values)
    adjusted = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)[np.argsort(order)]


def _stability(rows: Float[np.ndarray, "periods grades"]) -> pd.DataFrame:
    """Σ (a − b)·log(a / b) over the grades' shares. An empty grade counts as half an obligor."""
    shares = np.maximum(rows, 0.5) / rows.sum(1, keepdims=True)
    previous = np.vstack([np.full(rows.shape[1], np.nan), shares[:-1]])

    def index(base: Float[np.ndarray, "#periods grades"]) -> Float[np.ndarray, " periods"]:
        return ((shares - base) * np.log(shares / base)).sum(1)

    return pd.DataFrame({"first": index(shares[:1]), "previous": index(previous)})
