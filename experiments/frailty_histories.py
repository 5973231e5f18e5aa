"""Simulated histories of rated obligors under three truths. Nothing here uses the models that are fitted to them."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

import jaxcredit as jc

Truth = Literal["standard", "shocks", "frailty"]

GRADES = np.arange(-2.0, 3.0)
OBLIGORS_EACH = 200
INTERCEPT, SLOPE = -4.2, 0.7
SD, PERSISTENCE = 0.5, 0.97
# A shock comes in one month of twelve, and defaults an obligor with these log odds.
SHOCK_PROBABILITY, SHOCK_INTERCEPT = 1 / 12, -5.5

MODELS = {
    "standard": jc.Intensity(["grade"]),
    "shocks": jc.HierarchicalIntensity(["grade"], jc.Shock(impact=["grade"]), link="exp", starts=3),
    "frailty": jc.FrailtyIntensity(["grade"]),
}


class History(NamedTuple):
    """Monthly counts by grade, in which a defaulted obligor is replaced, and the factor's last level."""

    counts: jc.Panel
    level: float


def _factor(start: np.ndarray, months: int, random: np.random.Generator) -> np.ndarray:
    levels = [start]
    for _ in range(months):
        levels.append(
            PERSISTENCE * levels[-1] + np.sqrt(1 - PERSISTENCE**2) * random.normal(size=start.shape)
        )
    return np.array(levels[1:])


def _monthly_pds(effect: np.ndarray) -> np.ndarray:
    return -np.expm1(-np.exp(INTERCEPT + SLOPE * GRADES + effect[..., None]) / 12)


def history(truth: Truth, months: int, random: np.random.Generator) -> History:
    levels = _factor(random.normal(size=()), months, random)
    pds = _monthly_pds(SD * levels * (truth == "frailty"))
    if truth == "shocks":
        struck = random.random((months, 1)) < SHOCK_PROBABILITY
        pds += (1 - pds) * struck / (1 + np.exp(-SHOCK_INTERCEPT - SLOPE * GRADES))
    table = {
        "period": pd.period_range("2001-01", periods=months, freq="M").repeat(len(GRADES)),
        "grade": np.tile(GRADES, months),
        "obligors": OBLIGORS_EACH,
        "defaults": random.binomial(OBLIGORS_EACH, pds).ravel(),
    }
    return History(jc.Panel.from_counts(pd.DataFrame(table), period="period"), float(levels[-1]))


def obligors_after(past: History) -> jc.Panel:
    """The portfolio as the history ends, with a row for each obligor."""
    grades = GRADES.repeat(OBLIGORS_EACH)
    rows = {"obligor": range(len(grades)), "period": past.counts.periods[-1], "event": 0, "grade": grades}
    return jc.Panel.from_frame(pd.DataFrame(rows))


def next_years_defaults(past: History, futures: int, random: np.random.Generator) -> np.ndarray:
    """Of that portfolio under frailty, in many futures that all start from the factor's true level."""
    survival = (1 - _monthly_pds(SD * _factor(np.full(futures, past.level), 12, random))).prod(0)
    return random.binomial(OBLIGORS_EACH, 1 - survival).sum(1)
