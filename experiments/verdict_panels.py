"""Simulated panels for the study of verdicts, in plain NumPy. Nothing here comes from jaxcredit.

Each obligor has an exponential clock for default and another for leaving. One that goes is replaced by a new one.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

_MONTHS = {"month": 1, "quarter": 3, "year": 12}
FAULTS = ("missing covariate", "shocks", "frailty")


class Cell(NamedTuple):
    """One kind of panel, and how its model is rolled. Rates are per year, and the window is in periods."""

    frequency: str
    years: int
    obligors: int
    rate: float
    dated: bool
    exits: float
    window: int

    def __str__(self) -> str:
        dates = "dated" if self.dated else "undated"
        return f"{self.frequency}, {self.rate:.1%}, {dates}, {self.exits:.0%} exits, window {self.window}"


def autoregression(random: np.random.Generator, periods: int, persistence: float) -> np.ndarray:
    """A stationary path with variance 1."""
    path = random.standard_normal(periods)
    for period in range(1, periods):
        path[period] = persistence * path[period - 1] + np.sqrt(1 - persistence**2) * path[period]
    return path


def simulate(cell: Cell, random: np.random.Generator, fault: str | None = None) -> pd.DataFrame:
    """The log intensity is linear in `firm` and `macro`, unless there is a fault. `intensity` leaves the fault out.

    A missing covariate is the column `other`, with a slope of 0.4. Frailty has a deviation of 0.4 and a yearly
    persistence of 0.8. A shock comes once in five years, and brings as many defaults as an ordinary year. Under
    "shocks" it multiplies the intensity. Under "logit shocks" an obligor's log odds of falling in it are linear in
    `firm`, as in Duan's model. `pd` is the chance of default if none left. It allows for frailty and logit shocks.
    """
    months = _MONTHS[cell.frequency]
    length, periods, count = months / 12, cell.years * 12 // months, cell.obligors
    macro, other = (autoregression(random, periods, 0.5**length) for _ in range(2))
    hidden = {
        "missing covariate": 0.4 * other,
        "frailty": 0.4 * autoregression(random, periods, 0.8**length),
        "shocks": np.log1p((random.random(periods) < 0.2 * length) / length),
    }.get(fault or "", np.zeros(periods))
    shock_chance = 0.2 * length if fault == "logit shocks" else 0.0
    struck = random.random(periods) < shock_chance if shock_chance else np.zeros(periods)
    levels, weights = np.polynomial.hermite_e.hermegauss(9 if fault == "frailty" else 1)
    starts = (np.datetime64("2000-01") + months * np.arange(periods + 1)).astype("datetime64[D]")
    obligor, firm, keep = np.arange(count), random.standard_normal(count), 0.7**length
    parts = []
    for period in range(periods):
        intensity = cell.rate * np.exp(0.8 * firm + 0.3 * macro[period] - (0.8**2 + 0.3**2) / 2)
        odds = cell.rate * np.exp(0.8 * firm - 0.8**2 / 2)
        hazard = intensity * np.exp(hidden[period]) * length + struck[period] * np.log1p(odds)
        survival = np.exp(-np.outer(intensity * length, np.exp(0.4 * levels))) @ weights / weights.sum()
        probability = 1 - survival * (1 - shock_chance * odds / (1 + odds))
        default = random.exponential(size=count) / hazard
        leaving = random.exponential(size=count) / max(cell.exits * length, 1e-12)
        first = np.minimum(default, leaving)
        event = np.where(first < 1, np.where(default < leaving, 1, 2), 0)
        days = (np.minimum(first, 1) * (starts[period + 1] - starts[period]).astype(int)).astype(int)
        date = np.where(event > 0, starts[period] + days, np.datetime64("NaT", "D"))
        parts.append((obligor, firm, intensity, probability, event, date))
        firm = keep * firm + np.sqrt(1 - keep**2) * random.standard_normal(count)
        firm = np.where(event > 0, random.standard_normal(count), firm)
        obligor = obligor + count * (event > 0)
    names = ["obligor", "firm", "intensity", "pd", "event", "date"]
    columns = dict(zip(names, map(np.concatenate, zip(*parts, strict=True)), strict=True))
    by_period = {"period": starts[:-1], "macro": macro, "other": other}
    return pd.DataFrame(columns | {name: values.repeat(count) for name, values in by_period.items()})


def square_root_series(
    random: np.random.Generator, months: int, kappa: float, theta: float, sigma: float
) -> np.ndarray:
    """A CIR process, which has one regime, drawn from its exact transitions."""
    kept = np.exp(-kappa / 12)
    unit = sigma**2 * (1 - kept) / (4 * kappa)
    series = [theta]
    for _ in range(months - 1):
        series.append(
            unit * random.noncentral_chisquare(4 * kappa * theta / sigma**2, series[-1] * kept / unit)
        )
    return np.array(series)
