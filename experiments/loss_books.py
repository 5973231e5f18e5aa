"""The simulated books that the studies of losses share. It uses only calls that the first release had."""

import numpy as np
import pandas as pd

import jaxcredit as jc
from experiments.size import sized

COVARIATES = ["dtd", "stock_return", "rating", "log_size", "industrial_production"]


def loans(names: pd.Series, seed: int = 0) -> pd.DataFrame:
    exposures = np.random.default_rng(seed).lognormal(2, 1, len(names))
    return pd.DataFrame({"obligor": names.to_numpy(), "exposure": exposures, "lgd": 0.45})


def bank(obligors: int) -> tuple[jc.Fit, jc.Panel, pd.DataFrame, jc.risk.Dynamics]:
    """A fit and dynamics from five years of 5,000 firms, and a book of that many copies of the survivors."""
    history = jc.simulate_panel(obligors=sized(5000, 1000), periods=60, seed=0)
    fit = jc.fit(jc.Intensity(COVARIATES, timing="continuous"), history)
    last = history.between(history.periods[-1]).to_frame().query("event == 0")
    rows = last.sample(obligors, replace=True, random_state=0).assign(obligor=np.arange(obligors))
    today = jc.Panel.from_frame(
        rows[["obligor", "period", "event", "sector", *COVARIATES]], group="sector", frequency="month"
    )
    return fit, today, loans(rows["obligor"]), jc.risk.fit_dynamics(history, COVARIATES)
