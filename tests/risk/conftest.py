import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc

COVARIATES = ["dtd", "industrial_production", "tbill"]
SHOCK_PARAMS = {
    "individual.intercept": -0.5,
    "individual.dtd": -0.5,
    "common.arrival.intercept": 1.0,
    "common.arrival.industrial_production": -0.1,
    "common.impact.intercept": -1.0,
    "common.impact.dtd": -0.3,
    "group.arrival.intercept": 0.5,
    "group.impact.intercept": -2.5,
}


@pytest.fixture(scope="session")
def fit(panel):
    return jc.fit(jc.Intensity(COVARIATES), panel)


@pytest.fixture(scope="session")
def exits(panel):
    return jc.fit(jc.Intensity(["log_size"], event="exit"), panel)


@pytest.fixture(scope="session")
def shocks():
    common = jc.Shock(["industrial_production"], ["dtd"])
    return jc.HierarchicalIntensity(["dtd"], common, jc.Shock(), link="exp").with_params(SHOCK_PARAMS)


@pytest.fixture(scope="session")
def book(fit, panel):
    """The seven riskiest obligors, in the panel's order, with losses that lie on no lattice."""
    names = fit.forecast(panel).nlargest(7, "pd").sort_index()["obligor"].to_numpy()
    return pd.DataFrame(
        {"obligor": names, "exposure": np.geomspace(3.1, 20.3, 7), "lgd": np.linspace(0.7, 0.3, 7)}
    )


@pytest.fixture(scope="session")
def today(panel, book):
    """The book's last rows."""
    last = panel.between(panel.periods[-1])
    return last.view.take(last.to_frame()["obligor"].isin(book["obligor"]).to_numpy())


@pytest.fixture(scope="session")
def dynamics(panel):
    return jc.risk.fit_dynamics(panel, [*COVARIATES, "market_return", "sector_return"])
