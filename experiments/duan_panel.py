"""A simulated panel of Duan's size, with the covariates and the common shock of his Table 1."""

import numpy as np
import pandas as pd

import jaxcredit as jc
from experiments.size import sized

OBLIGORS = sized(7_850, 600)
INDIVIDUAL = ["bailout", "market_return", "tbill", "dtd", "stock_return"]
# Table 1, last column. The simulated covariates are not his, so only the intercepts are changed: they
# give about his 1,021 defaults, and a shock that comes when financial firms are near default.
TRUTH = {
    "individual.intercept": -4.6,
    "individual.bailout": -0.3249,
    "individual.market_return": 0.9151,
    "individual.tbill": -0.1011,
    "individual.dtd": -1.0460,
    "individual.stock_return": -5.6974,
    "common.arrival.intercept": 42.0,
    "common.arrival.bailout": -23.1230,
    "common.arrival.financial_dtd": -8.9590,
    "common.impact.intercept": -5.4,
    "common.impact.dtd": -0.5498,
}


def shock_model(arrival: list[str], **options: float) -> jc.HierarchicalIntensity:
    return jc.HierarchicalIntensity(INDIVIDUAL, jc.Shock(arrival, ["dtd"]), **options)


def duan_panel(obligors: int = OBLIGORS, seed: int = 0) -> jc.Panel:
    no_defaults = jc.Intensity().with_params({"intercept": -50})
    population = jc.simulate_panel(no_defaults, obligors=obligors, periods=228, start=1991, seed=seed).derive(
        bailout=jc.data.Step("2008-09"),
        average_dtd=jc.data.PeriodMean("dtd"),
        financial_dtd=jc.data.PeriodMean("dtd", where={"sector": "financial"}),
    )
    truth = shock_model(["bailout", "financial_dtd"]).with_params(pd.Series(TRUTH, dtype=np.float64))
    return jc.simulate_events(truth, population, seed=seed)
