"""Simulated daily prices from Merton's model, for trying and testing the estimators."""

import numpy as np
import pandas as pd
from scipy import special

from jaxcredit._core._arguments import FRACTION, POSITIVE, one_number
from jaxcredit._core._errors import require_count
from jaxcredit._core._limits import require_within

_RATE = 0.03
_DRIFT = 0.06
_DAYS_PER_YEAR = 252
_QUARTER = 63
_LIABILITY_NOISE = 0.03


def simulate_prices(
    obligors: int = 50, days: int = 756, *, asset_vol: float = 0.2, other_share: float = 0.0, seed: int
) -> pd.DataFrame:
    """Simulate the daily equity values of independent firms, on weekdays from 2001.

    Assets start at 100 and grow at 6%. The default point starts at 30% to 90% of them, and is due in a year. Each
    quarter both kinds of liability follow the assets half-way, with 3% of noise. No firm is removed.

    Args:
        obligors: how many firms.
        days: how many weekdays.
        asset_vol: the volatility of the assets, per year.
        other_share: the share of the other liabilities that counts towards the default point.
        seed: the same seed gives the same prices.

    Returns:
        The columns `obligor`, `date`, `equity`, `debt`, `other_liabilities`, `rate` and the true `assets`.
    """
    require_count("obligors", obligors)
    require_count("days", days)
    require_count("seed", seed, least=0)
    require_within("simulations", obligors * days, "Each obligor has a price on every day.")
    one_number("asset_vol", asset_vol, POSITIVE)
    one_number("other_share", other_share, FRACTION)
    random = np.random.default_rng(seed)
    returns = random.normal(
        (_DRIFT - asset_vol**2 / 2) / _DAYS_PER_YEAR, asset_vol / np.sqrt(_DAYS_PER_YEAR), (obligors, days)
    )
    before = np.cumsum(returns, 1) - returns
    assets = 100 * np.exp(before + returns)
    quarter = np.arange(days) // _QUARTER
    size = (
        random.uniform(30, 90, (obligors, 1)) / (1 + other_share) * np.exp(before[:, quarter * _QUARTER] / 2)
    )
    debt, other = size * random.lognormal(0, _LIABILITY_NOISE, (2, obligors, quarter[-1] + 1))[..., quarter]
    strike = (debt + other_share * other) * np.exp(-_RATE)
    d1 = np.log(assets / strike) / asset_vol + asset_vol / 2
    equity = assets * special.ndtr(d1) - strike * special.ndtr(d1 - asset_vol)
    return pd.DataFrame(
        {
            "obligor": np.repeat(np.arange(1, obligors + 1), days),
            "date": np.tile(np.busday_offset(np.datetime64("2001-01-01"), np.arange(days)), obligors),
            "equity": equity.ravel(),
            "debt": debt.ravel(),
            "other_liabilities": other.ravel(),
            "rate": _RATE,
            "assets": assets.ravel(),
        }
    )
