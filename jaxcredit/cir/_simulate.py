"""Simulated series of default probabilities, for trying and testing the estimator."""

import jax
import numpy as np
import pandas as pd
import scipy

from jaxcredit._core._errors import InputError, require_count
from jaxcredit._core._limits import require_within
from jaxcredit._core._precision import in_float64
from jaxcredit.cir._process import CIR
from jaxcredit.data._panels._timeline import Timeline

_JANUARY_1987 = 17 * 12


@in_float64
def simulate_pds(
    process: CIR, obligors: int = 200, periods: int = 166, *, horizon: float = 1.0, seed: int
) -> pd.DataFrame:
    """Simulate monthly PDs of independent firms from January 1987, each starting in the stationary law.

    Args:
        process: the firms' intensity, with one value of each parameter for all, or one for each.
        obligors: how many firms.
        periods: how many months.
        horizon: the years that each PD covers.
        seed: the same seed gives the same PDs.

    Returns:
        The columns `obligor`, `period`, `pd` and the true `intensity`.
    """
    require_count("obligors", obligors)
    require_count("periods", periods)
    require_within("simulations", obligors * periods, "Each obligor has a PD in every period.")
    require_count("seed", seed, least=0)
    if not all(value.shape in ((), (obligors,)) and (value > 0).all() for value in process._params()):
        raise InputError(
            "kappa, theta and sigma must be above 0, with one value for each obligor or one for all."
        )
    scale = process.sigma**2 / (2 * process.kappa)
    start = scipy.stats.gamma(process.theta / scale, scale=scale).rvs(obligors, np.random.default_rng(seed))
    paths = process.simulate(jax.random.key(seed), start, np.arange(periods) / 12)
    return pd.DataFrame(
        {
            "obligor": np.repeat(np.arange(1, obligors + 1), periods),
            "period": Timeline("month").labels(_JANUARY_1987 + np.tile(np.arange(periods), obligors)),
            "pd": np.ravel(process.default_probability(paths, horizon), order="F"),
            "intensity": np.ravel(paths, order="F"),
        }
    )
