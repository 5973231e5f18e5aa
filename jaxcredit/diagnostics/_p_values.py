"""p-values: from the papers' formulas, from simulation, and for a family of tests together."""

import numbers

import numpy as np
import scipy
from jaxtyping import ArrayLike, Float, Int
from scipy import special

from jaxcredit._core._errors import InputError, counted, require_count

# Das, Duffie and Kapadia's values of the constants in Prahl's approximation.
_PRAHL_ALPHA, _PRAHL_BETA = 0.1839, 0.2431


def require_resolution(simulations: int, significance: float) -> None:
    require_count("simulations", simulations)
    if not (isinstance(significance, numbers.Real) and 0 < significance < 1):
        raise InputError(f"significance must lie between 0 and 1, such as 0.05, not {significance!r}.")
    if 1 / (simulations + 1) > significance:
        raise InputError(
            f"With {counted(simulations, 'simulation')}, no p-value can reach {significance:g}. Use more of them."
        )


def dispersion_p_value(statistic: float, bins: int) -> float:
    return float(special.chdtrc(bins - 1, max(statistic, 0.0)))


def prahl_moments(gaps: int) -> tuple[float, float]:
    """The mean and standard deviation of Prahl's statistic without clustering."""
    return np.exp(-1) - _PRAHL_ALPHA / gaps, _PRAHL_BETA / np.sqrt(gaps)


def prahl_p_value(statistic: float, gaps: int) -> float:
    mean, deviation = prahl_moments(gaps)
    return float(special.ndtr((mean - statistic) / deviation))


def kolmogorov_smirnov_p_value(statistic: float, gaps: int) -> float:
    """For √n·D, by the exact distribution."""
    return float(scipy.stats.kstwo.sf(statistic / np.sqrt(gaps), gaps))


def level_p_value(observed: int, expected: float) -> float:
    """Two-sided: twice the smaller Poisson tail."""
    at_least = special.pdtrc(observed - 1, expected) if observed else 1.0
    return float(min(1.0, 2 * special.pdtr(observed, expected), 2 * at_least))


def _comparable(statistics: Float[ArrayLike, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """Statistics of counts often tie, and rounding error must not break the ties."""
    return np.round(statistics, 9)


def reaches(simulated: Float[np.ndarray, "*shape"], observed: Float[ArrayLike, "*#shape"]) -> np.ndarray:
    return _comparable(simulated) >= _comparable(observed)


def simulated_p_value(observed: float, simulated: Float[np.ndarray, " simulations"]) -> float:
    """The data count as one more history, which makes the test exact at any number of simulations."""
    return float((1 + reaches(simulated, observed).sum()) / (1 + (~np.isnan(simulated)).sum()))


def two_sided_p_value(observed: float, simulated: Float[np.ndarray, " simulations"]) -> float:
    """Twice the smaller tail."""
    return min(1.0, 2 * simulated_p_value(observed, simulated), 2 * simulated_p_value(-observed, -simulated))


def simulation_error(p_value: Float[ArrayLike, "*shape"], simulations: int) -> Float[np.ndarray, "*shape"]:
    return np.sqrt(np.multiply(p_value, np.subtract(1, p_value)) / simulations)


def _places(values: Float[np.ndarray, " histories"]) -> Int[np.ndarray, " histories"]:
    """How many values are at or above each. Several times faster than `scipy.stats.rankdata`."""
    order, places = np.argsort(values), np.empty(len(values), int)
    rising = values[order]
    below = np.arange(len(values)) * (rising != np.roll(rising, 1))
    places[order] = len(values) - np.maximum.accumulate(below)
    return places


def adjusted_p_values(
    observed: Float[np.ndarray, " tests"], simulated: Float[np.ndarray, "tests simulations"]
) -> Float[np.ndarray, " tests"]:
    """For each test, the chance that some test of the family is as extreme (Westfall and Young's min-p).

    Many histories share the smallest possible p-value, each on a different test. The product of a history's
    p-values breaks such ties, so that few simulations can still give a small p-value.
    """
    pooled = _comparable(np.column_stack([observed, simulated]))
    places = np.array([_places(values) for values in np.where(np.isnan(pooled), -np.inf, pooled)])
    tie_break = np.log(places).mean(0) / (1 + np.log(pooled.shape[1]))
    extremes = np.sort(places.min(0) + tie_break)
    return np.searchsorted(extremes, places[:, 0] + tie_break[0], side="right") / pooled.shape[1]
