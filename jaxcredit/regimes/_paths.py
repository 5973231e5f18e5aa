"""What lies ahead of a known start: exact forecasts, and simulated paths."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcredit._core._errors import InputError, require_count
from jaxcredit._core._limits import require_within
from jaxcredit._core._precision import in_float64
from jaxcredit._core._text import Table, html_of
from jaxcredit.regimes._chain import long_run_shares
from jaxcredit.regimes._model import SwitchingAR, require_estimates
from jaxcredit.regimes._sample import series_sample

Probabilities = Float[np.ndarray, " regimes"]
Moves = Float[np.ndarray, "steps regimes regimes"]
RegimePaths = Int[np.ndarray, "periods paths"]


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated paths: a row for each period and a column for each path.

    Attributes:
        values: the series, or for a fit to counts the number of defaults.
        regimes: the place of each period's regime among the model's, from 0.
    """

    values: pd.DataFrame
    regimes: pd.DataFrame

    def _repr_html_(self) -> str:
        values, regimes = (Table(table, max_rows=10, max_cols=10) for table in (self.values, self.regimes))
        return html_of("Simulated values", values, "Their regimes", regimes)


def labelled_paths(values: np.ndarray, regimes: RegimePaths, index: pd.Index) -> Simulation:
    columns = pd.RangeIndex(regimes.shape[1], name="path")
    return Simulation(*(pd.DataFrame(table, index=index, columns=columns) for table in (values, regimes)))


def regime_forecasts(now: Probabilities, moves: Moves) -> Iterator[Probabilities]:
    for move in moves:
        now = now @ move
        yield now


def level_forecasts(
    model: SwitchingAR, now: Probabilities, level: float, moves: Moves
) -> Iterator[tuple[float, float]]:
    """Each step's mean and standard deviation, from the first two moments of the change within each regime."""
    drift = (1 - model.beta) * (model.theta - level)
    beta = model.beta
    first = second = np.zeros_like(now)
    for move in moves:
        now = now @ move
        first = first @ move
        second = second @ move
        second = (drift**2 + model.v**2) * now + 2 * drift * beta * first + beta**2 * second
        first = drift * now + beta * first
        yield level + first.sum(), np.sqrt(second.sum() - first.sum() ** 2)


def generator(periods: int, paths: int, seed: int) -> np.random.Generator:
    require_count("paths", paths)
    require_count("seed", seed, least=0)
    require_within("simulations", periods * paths, "Each period of each path counts as one.")
    return np.random.default_rng(seed)


def draw_regimes(now: Probabilities, moves: Moves, paths: int, random: np.random.Generator) -> RegimePaths:
    """The regime at the start, and after each move."""
    regimes = [random.choice(len(now), paths, p=now)]
    for bounds in np.cumsum(moves, axis=2)[:, :, :-1]:
        regimes.append((random.random((paths, 1)) >= bounds[regimes[-1]]).sum(1))
    return np.array(regimes)


def draw_levels(
    model: SwitchingAR, regimes: RegimePaths, start: Any, random: np.random.Generator
) -> Float[np.ndarray, "periods paths"]:
    beta, theta, v = (np.asarray(values)[regimes] for values in (model.beta, model.theta, model.v))
    levels = np.empty(regimes.shape)
    levels[0] = start
    for period in range(1, len(levels)):
        shock = v[period] * random.standard_normal(regimes.shape[1])
        levels[period] = theta[period] + beta[period] * (levels[period - 1] - theta[period]) + shock
    return levels


@in_float64
def simulate(
    model: SwitchingAR, periods: int | pd.Index, *, seed: int, paths: int = 1, covariates: Any = None
) -> Simulation:
    """Draw paths that begin in a regime drawn from the long-run shares, at that regime's θ.

    Args:
        model: a switching AR(1), such as a fit's `model`.
        periods: how many, or their labels, such as `pd.period_range("1987-01", "2000-10", freq="M")`.
        seed: the same seed gives the same paths.
        paths: how many to draw.
        covariates: for a model with slopes b, a row for each period, which drives the move out of it.

    Returns:
        The series and its regimes, with a column for each path.
    """
    require_estimates(model)
    if not isinstance(periods, pd.Index):
        require_count("periods", periods)
    index: Any = periods if isinstance(periods, pd.Index) else pd.RangeIndex(periods)
    random = generator(len(index), paths, seed)
    sample = series_sample(pd.Series(0.0, index), covariates)
    if len(sample.index) != len(index):
        raise InputError("The periods to simulate must follow one another without a gap.")
    moves = np.asarray(model.transitions(sample.covariates.to_numpy(float)))
    regimes = draw_regimes(np.asarray(long_run_shares(moves[0])), moves[:-1], paths, random)
    levels = draw_levels(model, regimes, np.asarray(model.theta)[regimes[0]], random)
    return labelled_paths(levels, regimes, sample.index)
