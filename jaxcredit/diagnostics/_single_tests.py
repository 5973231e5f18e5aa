"""Two of the clustering tests on their own, for counts or gaps that are already at hand."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Float

from jaxcredit._core._errors import InputError, counted, require_count
from jaxcredit._core._limits import require_within
from jaxcredit._core._precision import in_float64
from jaxcredit._core._text import html_of, numbers_of
from jaxcredit.data._reading._columns import refuse_cells
from jaxcredit.data._reading._numbers import parse_numbers
from jaxcredit.diagnostics import _p_values as p_values
from jaxcredit.diagnostics._battery import FEWEST_BINS, FEWEST_GAPS
from jaxcredit.diagnostics._rescale import require_bin_size
from jaxcredit.diagnostics._simulated import Batch
from jaxcredit.diagnostics._statistics import count_statistics


@dataclass(frozen=True)
class SingleTest:
    """The result of `fisher_dispersion` or `prahl`. A small p-value is a sign of clustering.

    Attributes:
        statistic: the test's statistic.
        p_value: by the paper's approximation.
        simulated_p_value: from samples without clustering.
        simulation_error: the standard error of that.
    """

    statistic: float
    p_value: float
    simulated_p_value: float
    simulation_error: float

    def _repr_html_(self) -> str:
        return html_of(numbers_of(self, "statistic", "p_value", "simulated_p_value", "simulation_error"))


@in_float64
def fisher_dispersion(
    counts: Float[ArrayLike, " bins"],
    bin_size: float,
    *,
    recentred: bool = False,
    simulations: int = 10_000,
    seed: int = 0,
) -> SingleTest:
    """Test whether counts vary more than Poisson counts of mean c, by Fisher's W = Σ (X − c)² / c.

    Args:
        counts: the defaults in each bin, such as `Rescaled.counts` gives.
        bin_size: c, the number of defaults that each bin expects.
        recentred: use the counts' own mean for c, so that a wrong level is not read as clustering.
        simulations: how many samples without clustering stand behind the simulated p-value.
        seed: for those samples.

    Returns:
        W, with its χ² p-value and a simulated one.

    Examples:
        >>> test = jc.diagnostics.fisher_dispersion([0, 8, 4, 4], bin_size=4)
        >>> round(test.statistic, 3), round(test.p_value, 3)  # (16 + 16) / 4, with 3 degrees of freedom
        (8.0, 0.046)
    """
    require_bin_size(bin_size)
    values = _sample(counts, "counts", FEWEST_BINS["dispersion"], whole=True)
    random = _generator(simulations, seed)
    if recentred and not values.any():
        raise InputError("Every count is 0, so there is no mean to recentre on.")
    bins = len(values)
    batch = Batch.holding(len(values))

    def measure(counts: np.ndarray) -> ArrayLike:
        found = count_statistics(batch.pad(counts.astype(np.int32)), bins, float(bin_size))
        return found["recentred_dispersion" if recentred else "dispersion"]

    def draw(random: np.random.Generator) -> np.ndarray:
        if recentred:
            return random.multinomial(int(values.sum()), np.full(bins, 1 / bins), batch.width)
        return random.poisson(bin_size, (batch.width, bins))

    statistic = float(np.asarray(measure(values[None]))[0])
    draws = batch.simulate(lambda stream: measure(draw(stream)), simulations, random)
    return _result(statistic, p_values.dispersion_p_value(statistic, bins), draws)


@in_float64
def prahl(gaps: Float[ArrayLike, " gaps"], *, simulations: int = 10_000, seed: int = 0) -> SingleTest:
    """Test whether too many gaps between defaults are short, by Prahl's M = Σ max(1 − gap / mean, 0) / n.

    Args:
        gaps: the n times between successive defaults, such as `Rescaled.gaps`. Their unit does not matter.
        simulations: how many samples without clustering stand behind the simulated p-value.
        seed: for those samples.

    Returns:
        M, with its p-value from the normal approximation and a simulated one.

    Examples:
        >>> round(jc.diagnostics.prahl([0.5, 0.5, 1.0, 2.0]).statistic, 3)  # (0.5 + 0.5) / 4
        0.25
    """
    values = _sample(gaps, "gaps", FEWEST_GAPS, whole=False)
    random = _generator(simulations, seed)
    if not values.any():
        raise InputError("Every gap is 0, so there is no mean to compare them with.")
    size = len(values)
    batch = Batch.holding(len(values))
    statistic = float(np.asarray(batch.gap_statistics(values[None])["prahl"])[0])
    draws = batch.simulate(
        lambda stream: batch.gap_statistics(stream.standard_exponential((batch.width, size)))["prahl"],
        simulations,
        random,
    )
    return _result(statistic, p_values.prahl_p_value(statistic, size), draws)


def _generator(simulations: int, seed: int) -> np.random.Generator:
    require_count("simulations", simulations)
    require_within("simulations", simulations)
    require_count("seed", seed, least=0)
    return np.random.default_rng([seed, 3])


def _sample(given: Any, name: str, fewest: int, whole: bool) -> Float[np.ndarray, " n"]:
    if np.ndim(given) != 1:
        raise InputError(f"{name} must be one row of numbers, not an array of shape {np.shape(given)}.")
    cells = given.rename(name) if isinstance(given, pd.Series) else pd.Series(np.asarray(given), name=name)
    values = parse_numbers(cells)
    refuse_cells(cells, ~((values >= 0) & np.isfinite(values)), "is not a finite number of 0 or more")
    if whole:
        refuse_cells(cells, (values % 1 != 0) | (values >= 2**30), "is not a whole number of defaults")
    if len(values) < fewest:
        raise InputError(f"The test needs at least {fewest} {name}, and has {counted(len(values), 'value')}.")
    return values


def _result(statistic: float, p_value: float, draws: Float[np.ndarray, " simulations"]) -> SingleTest:
    simulated = p_values.simulated_p_value(statistic, draws)
    return SingleTest(statistic, p_value, simulated, float(p_values.simulation_error(simulated, len(draws))))
