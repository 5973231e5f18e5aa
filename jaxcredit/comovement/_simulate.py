"""Simulated firm PDs that follow the published estimates, for examples and experiments."""

import numpy as np
import pandas as pd

from jaxcredit._core._errors import require_count
from jaxcredit._core._limits import require_within
from jaxcredit.regimes import simulate
from jaxcredit.regimes._chain import regime_names
from jaxcredit.regimes._paths import generator
from jaxcredit.regimes._published import CLASSES, CORRELATIONS, ECONOMY, FIRST_MONTH, MONTHS


def simulate_pds(*, seed: int, firms: int = 300, periods: int = MONTHS) -> pd.DataFrame:
    """Simulate monthly one-year PDs from January 1987, which move together and switch between regimes.

    The regimes follow Exhibit 9 of Das, Freed, Geng and Kapadia. A third of the firms are in each rating class, and
    follow its AR(1) from Exhibit 11, reflected at zero. One factor gives their shocks the correlations that Exhibit
    13 lists for each class and regime.

    Args:
        seed: the same seed gives the same PDs.
        firms: how many, at least 3.
        periods: how many months.

    Returns:
        The columns `obligor`, `period`, `rating`, `pd` and the true `regime`.
    """
    require_count("firms", firms, least=len(CLASSES))
    require_count("periods", periods)
    require_within("simulations", firms * periods, "Each firm has a PD in every period.")
    random = generator(periods, firms, seed).spawn(1)[0]
    months = pd.period_range(FIRST_MONTH, periods=periods, freq="M")
    path = simulate(ECONOMY, months, seed=seed).regimes[0].to_numpy()
    rating = np.arange(firms) * len(CLASSES) // firms
    by_class = [[model.beta, model.theta, model.v, CORRELATIONS[name]] for name, model in CLASSES.items()]
    beta, theta, v, correlation = np.moveaxis(np.array(by_class)[rating], 0, -1)

    intensities = np.empty((periods, firms))
    level = theta[path[0]]
    for period, regime in enumerate(path):
        common = random.standard_normal()
        own = random.standard_normal(firms)
        shock = np.sqrt(correlation[regime]) * common + np.sqrt(1 - correlation[regime]) * own
        level = intensities[period] = np.abs(
            theta[regime] + beta[regime] * (level - theta[regime]) + v[regime] * shock
        )
    return pd.DataFrame(
        {
            "obligor": np.tile(np.arange(1, firms + 1), periods),
            "period": months.repeat(firms),
            "rating": pd.Categorical.from_codes(np.tile(rating, periods), list(CLASSES), ordered=True),
            "pd": -np.expm1(-intensities.ravel()),
            "regime": pd.Categorical.from_codes(path.repeat(firms), regime_names(2), ordered=True),
        }
    )
