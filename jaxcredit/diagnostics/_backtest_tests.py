"""The tests of a backtest of counts: their statistics for many histories at once, and their textbook p-values."""

import numpy as np
import scipy
from jaxtyping import Float
from scipy import special

from jaxcredit._core._errors import counted
from jaxcredit.diagnostics._tally import Tally

LEVELS = {"beyond_95": 0.95, "beyond_99": 0.99}
# What each test finds when it rejects.
SIGNS = {
    "level": "a wrong total",
    "beyond_95": "too many periods beyond the 95% quantile",
    "beyond_99": "too many periods beyond the 99% quantile",
    "dispersion": "counts that vary too much",
    "ljung_box": "errors that depend on earlier ones",
    "persistence": "errors that persist from period to period",
}
_FEWEST_PERIODS = {"dispersion": 2, "ljung_box": 8, "persistence": 8}
_FEWEST_EVENTS = 5


def lags_for(periods: int, per_year: int) -> int:
    """A year of them, but at most a quarter of the periods."""
    return max(min(per_year, periods // 4), 1)


def why_not_run(test: str, seen: Tally, noun: str) -> str:
    periods = seen.counts.shape[1]
    if periods < _FEWEST_PERIODS.get(test, 1):
        return f"needs {counted(_FEWEST_PERIODS[test], 'period')}, and has {periods}"
    if max(seen.counts.sum(), seen.mean.sum()) < _FEWEST_EVENTS:
        return f"needs {counted(_FEWEST_EVENTS, noun)}, expected or observed"
    if test in ("ljung_box", "persistence") and np.ptp(seen.scores) < 1e-9:
        return "every period has the same error"
    return ""


def statistics(tally: Tally, lags: int) -> dict[str, Float[np.ndarray, " histories"]]:
    """A large value speaks against the forecast. So does a very negative level."""
    scores = tally.scores
    known = ~np.isnan(scores)
    periods = known.sum(1)
    with np.errstate(divide="ignore", invalid="ignore"):
        centred = np.where(known, scores - (np.nansum(scores, axis=1) / periods)[:, None], 0.0)
        lag = np.arange(1, lags + 1)
        products = np.column_stack([(centred[:, step:] * centred[:, :-step]).sum(1) for step in lag])
        correlations = products / (centred**2).sum(1, keepdims=True)
        return {
            "level": tally.excess,
            **{test: tally.beyond(level).sum(1).astype(float) for test, level in LEVELS.items()},
            "dispersion": np.nansum(scores**2, axis=1) / periods,
            "ljung_box": periods * (periods + 2) * (correlations**2 / (periods[:, None] - lag)).sum(1),
            "persistence": correlations @ (1 - lag / (lags + 1)),
        }


def textbook_p_value(test: str, statistic: float, seen: Tally, lags: int) -> float:
    """By the usual formula, which takes counts to be continuous and the forecast as given."""
    periods = seen.counts.shape[1]
    if test in LEVELS:
        return float(scipy.stats.binom.sf(statistic - 1, periods, 1 - LEVELS[test]))
    if test == "dispersion":
        return float(special.chdtrc(periods, periods * statistic))
    if test == "ljung_box":
        return float(special.chdtrc(lags, statistic))
    if test == "level":
        deviation = np.sqrt(max(seen.variance.sum(), 1e-300))
        return float(2 * special.ndtr(-abs((seen.counts - seen.mean).sum()) / deviation))
    return np.nan
