"""Whether each period's count of defaults fits the distribution that was forecast for it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcredit._core._drawing import Figure, figure_of
from jaxcredit._core._errors import InputError, counted, require_count
from jaxcredit._core._precision import in_float64
from jaxcredit._core._text import Summary, Table, in_words
from jaxcredit.data._panels._panel import Panel, require_panel
from jaxcredit.diagnostics import _backtest_tests as battery
from jaxcredit.diagnostics._counts import CountForecast
from jaxcredit.diagnostics._histories import (
    Histories,
    NoHistoriesError,
    Refit,
    history_count,
    simulate_histories,
)
from jaxcredit.diagnostics._p_values import adjusted_p_values, require_resolution, simulated_p_value
from jaxcredit.diagnostics._tally import Distributions, Tally
from jaxcredit.intensity import Fit, RollingFit
from jaxcredit.intensity._simulate import one_row_each
from jaxcredit.optim._results import Summarised

_SIMULATIONS = 1999
_QUANTILES = {"quantile_01": 0.01, "quantile_05": 0.05, "quantile_95": 0.95, "quantile_99": 0.99}


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Summarised):
    """A backtest of one model's counts.

    Attributes:
        by_period: the count `observed` and `expected`, the forecast's quantiles, and the count's normal `score`.
        tests: each test's `statistic`, its mean if the forecast is right (`expected`), the textbook `p_value`, a
            simulated one, and two that allow for the number of tests: `adjusted_p_value` takes the forecast as given,
            and `refitted_p_value` allows for estimation.
        histories: how many histories stand behind `p_value`.
        significance: the level at which the verdict goes against the model.
        not_refitted: why estimation is not allowed for, if it is not.
        event: what is counted, "default" or "exit".
    """

    by_period: pd.DataFrame
    tests: pd.DataFrame
    histories: int
    significance: float
    not_refitted: str
    event: str
    _simulations: int = _SIMULATIONS

    @property
    def p_value(self) -> float:
        """The verdict's p-value. It allows for the number of tests, and for estimation unless `not_refitted`."""
        return float(self._deciding.min())

    @property
    def as_given_p_value(self) -> float:
        """The same for the forecast as it was made, so that the noise in its estimates counts against it."""
        return float(self.tests["adjusted_p_value"].min())

    @property
    def rejected(self) -> bool | None:
        """Whether the counts speak against the model. None if no test could run."""
        return None if np.isnan(self.p_value) else self.p_value <= self.significance

    @property
    def verdict(self) -> str:
        """The result in plain words."""
        if self.rejected is None:
            return f"The counts cannot be tested: each test {self.tests['not_run'].iloc[0]}."
        return f"{self._on_quantiles} {self._on_model}"

    def summary(self) -> str:
        """The verdict and the tests.

        Returns:
            Text, which a notebook shows as a table.
        """
        shown = self.tests.dropna(axis=1, how="all").rename_axis(None)
        if not any(shown["not_run"]):
            shown = shown.drop(columns="not_run")
        return Summary(self.verdict, "", Table(shown, na_rep=""))

    def plot(self) -> Figure:
        """Draw each period's count within the range that was forecast for it.

        Returns:
            A matplotlib figure.
        """
        return figure_of(self)

    @property
    def _deciding(self) -> pd.Series:
        return self.tests["adjusted_p_value" if self.not_refitted else "refitted_p_value"]

    @property
    def _is_noisy(self) -> bool:
        return not self.rejected and self.as_given_p_value <= self.significance

    @property
    def _on_quantiles(self) -> str:
        seen, usual = (self.tests[name] for name in ("statistic", "expected"))
        return (
            f"Of {counted(len(self.by_period), 'period')}, {seen['beyond_95']:.0f} had {self.event}s beyond the 95% "
            f"quantile and {seen['beyond_99']:.0f} beyond the 99%, where {usual['beyond_95']:.1f} and "
            f"{usual['beyond_99']:.1f} should."
        )

    @property
    def _on_model(self) -> str:
        evidence = in_words(self.p_value, self.histories)
        if self._is_noisy:
            return (
                f"The counts depart from the forecasts ({in_words(self.as_given_p_value, self._simulations)}), but "
                f"noise in the estimates can explain that ({evidence}), so the specification is not rejected."
            )
        if not self.rejected:
            untested = self.tests.at["persistence", "not_run"]
            caveat = f" Dependence over time is not tested: it {untested}." if "needs" in untested else ""
            return f"The backtest finds nothing against the model ({evidence}).{caveat}"
        # Simulated p-values tie at their floor, where the textbook ones still tell which sign is the clearest.
        found = self.tests[self._deciding <= self.significance].sort_values(
            [str(self._deciding.name), "p_value"]
        )
        signs = " and ".join(battery.SIGNS[str(test)] for test in found.index[:2])
        if self.not_refitted:
            return (
                f"The counts depart from the forecasts ({evidence}), with {signs}. Noise in the estimates may be "
                f"the cause: it is not allowed for, since {self.not_refitted}."
            )
        return (
            f"The model is rejected, even allowing for noise in its estimates ({evidence}): it has {signs}."
        )


def backtest(
    fit: Fit | RollingFit,
    panel: Panel,
    *,
    histories: int | None = None,
    refit: Refit = "quick",
    significance: float = 0.05,
    seed: int = 0,
) -> Backtest:
    """Test each period's count against its forecast distribution, and reach one verdict.

    The tests are of the total, of the periods beyond the 95% and 99% quantiles, of dispersion and of dependence over
    time. They are out of sample for a rolling fit.

    Args:
        fit: the result of `fit` or `fit_rolling`, for any model.
        panel: the panel that it was estimated on. A whole-panel fit may also be tested on other rows.
        histories: how many to simulate from the model and estimate again; by default 199 at the 5% level.
        refit: how each history is estimated. "quick" works from sums by period, for every model of this package.
            "full" runs the model's own estimator on each. "none" takes the forecast as given.
        significance: how often the verdict may go against a right model.
        seed: of the simulations.

    Returns:
        The `verdict` in words, with the `tests` and the counts `by_period`.

    Examples:
        Ten quiet years and two bad ones are too much for one constant default rate.

        >>> table = pd.DataFrame({"period": range(2001, 2013), "obligors": 500, "defaults": [5] * 10 + [30] * 2})
        >>> counts = jc.Panel.from_counts(table, period="period")
        >>> result = jc.diagnostics.backtest(jc.fit(jc.Intensity(), counts), counts)
        >>> result.rejected, int(result.tests.at["beyond_99", "statistic"])
        (True, 2)
    """
    return backtest_given(
        fit, panel, None, histories=histories, refit=refit, significance=significance, seed=seed
    )


@in_float64
def backtest_given(
    fit: Fit | RollingFit,
    panel: Panel,
    whole: Fit | None,
    counts: CountForecast | None = None,
    *,
    histories: int | None = None,
    refit: Refit = "quick",
    significance: float = 0.05,
    seed: int = 0,
) -> Backtest:
    """`backtest`, for a caller that may already hold the model's fit to the `whole` panel, and its `counts`."""
    if not isinstance(fit, Fit | RollingFit):
        raise InputError(f"Expected the result of fit or fit_rolling, not a {type(fit).__name__}.")
    require_panel(panel)
    require_resolution(_SIMULATIONS, significance)
    require_count("seed", seed, least=0)
    count = history_count(histories, refit, significance)
    panel = one_row_each(panel, "A backtest of counts")
    forecast = Distributions.of(fit, panel, counts)
    if not len(forecast.places):
        raise InputError("No window has estimates to forecast with.")
    random = np.random.default_rng([seed, 4])
    seen = forecast.tally()
    given = forecast.tally(forecast.draw(_SIMULATIONS, random))
    lags = battery.lags_for(len(forecast.places), panel.view.timeline.per_year)
    tests = _tests(seen, given, lags, fit.model.event)
    not_refitted = ""
    try:
        refitted = simulate_histories(fit, panel, forecast.places, count, refit, random, whole)
        if run := list(tests.index[tests["not_run"] == ""]):
            p_values = _refitted_p_values(seen, refitted, run, lags)
            refitted.require_support(p_values, significance)
            tests.loc[run, "refitted_p_value"] = p_values
    except NoHistoriesError as reason:
        count = _SIMULATIONS
        not_refitted = str(reason)

    columns = {
        "observed": forecast.observed,
        "expected": seen.mean[0],
        **{name: forecast.quantile(level) for name, level in _QUANTILES.items()},
        "score": seen.scores[0],
    }
    for test, level in battery.LEVELS.items():
        # Counts are whole numbers, so a quantile is exceeded less often than its level says.
        tests.at[test, "expected"] = forecast.tally(forecast.quantile(level)[None]).above.sum()
    by_period = pd.DataFrame(columns, panel.periods[forecast.places])
    return Backtest(by_period, tests, count, significance, not_refitted, fit.model.event)


def _tests(seen: Tally, given: Tally, lags: int, noun: str) -> pd.DataFrame:
    observed = {test: float(values[0]) for test, values in battery.statistics(seen, lags).items()}
    reasons = pd.Series({test: battery.why_not_run(test, seen, noun) for test in observed})
    run = [test for test in observed if not reasons[test]]
    columns = [
        "statistic",
        "expected",
        "p_value",
        "simulated_p_value",
        "adjusted_p_value",
        "refitted_p_value",
    ]
    table = pd.DataFrame(np.nan, pd.Index(list(observed), name="test"), columns)
    if run:
        real = _evidence(seen, seen, run, lags)[:, 0]
        simulated = _evidence(given, seen, run, lags)
        usual = battery.statistics(given, lags)
        table.loc[run, "expected"] = [np.nanmean(usual[test]) for test in run]
        table.loc[run, "simulated_p_value"] = list(map(simulated_p_value, real, simulated))
        table.loc[run, "adjusted_p_value"] = adjusted_p_values(real, simulated)
    table.loc[run, "statistic"] = [observed[test] for test in run]
    table.loc[run, "p_value"] = [battery.textbook_p_value(test, observed[test], seen, lags) for test in run]
    return table.assign(not_run=reasons)


def _refitted_p_values(
    seen: Tally, histories: Histories, tests: list[str], lags: int
) -> Float[np.ndarray, " tests"]:
    real = _evidence(seen, seen, tests, lags)
    if histories.likeness is not None:
        # The histories can only judge what their own estimator makes of the data, so both must show a sign.
        real = np.fmin(real, _evidence(histories.likeness, seen, tests, lags))
    return adjusted_p_values(real[:, 0], _evidence(histories.tally, seen, tests, lags))


def _evidence(tally: Tally, seen: Tally, tests: list[str], lags: int) -> Float[np.ndarray, "tests histories"]:
    """The statistics, each of which speaks against the forecast when it is large."""
    found = battery.statistics(tally, lags)
    # A fit reproduces its own total almost exactly, so a miss within one standard deviation is no evidence.
    chance = np.sqrt(seen.variance.sum()) / (seen.mean.sum() + 0.5)
    found["level"] = np.where(np.abs(found["level"]) > chance, np.abs(found["level"]), 0.0)
    return np.array([found[test] for test in tests])
