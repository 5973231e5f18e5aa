"""Estimating Merton's model from daily prices, over whole histories or rolling windows."""

import dataclasses
from typing import Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Int

from jaxcredit._core._arguments import FRACTION, YEARS, one_number
from jaxcredit._core._errors import InputError, require_choice, require_count
from jaxcredit._core._precision import in_float64
from jaxcredit._core._windows import Windows
from jaxcredit.data._panels._timeline import PERIODS_PER_YEAR, Frequency, Timeline
from jaxcredit.merton._batches import estimate_windows, screen
from jaxcredit.merton._estimators import AssetEstimates, Method
from jaxcredit.merton._prices import Prices, keys
from jaxcredit.merton._result import MertonFit
from jaxcredit.merton._solve import MEASURES, solution
from jaxcredit.optim._covariance import inverse_information, standard_errors
from jaxcredit.optim._status import Status, statuses, usable

Drift = Literal["rate", "estimated", "neutral"]
_PARAMS = ["asset_vol", "drift", "other_share"]


class _Options(NamedTuple):
    method: Method
    other_share: float | None
    horizon: float
    drift: Drift
    min_days: int
    filters: bool


@in_float64
def fit(
    prices: Prices,
    method: Method = "kmv",
    *,
    other_share: float | None = None,
    horizon: float = 1.0,
    drift: Drift = "rate",
    min_days: int = 60,
    filters: bool = False,
) -> MertonFit:
    """Estimate each obligor's asset volatility from its whole history, and its distance to default at the end.

    An obligor without an estimate gets NaN and a status, and one warning covers them all.

    Args:
        prices: the result of `Prices.from_frame`.
        method: "inversion" solves the two equations at the equity's historical volatility; "kmv" iterates until the
            implied assets have the volatility that implied them; "duan" maximises the likelihood.
        other_share: the share of the other liabilities that counts as debt. By default Duan's method estimates it.
        horizon: the years until the debt is due.
        drift: the μ of the distance to default: the riskless "rate", the "estimated" one, which is very noisy, or
            "neutral", σ²/2, which leaves log(V/D)/(σ√T).
        min_days: the fewest prices to estimate from, apart from those carried forward.
        filters: refuse an asset volatility outside 0.1% to 500%, and a debt above 95% of the assets.

    Returns:
        The estimates and distances, with a row for each obligor.

    Examples:
        >>> prices = jc.merton.Prices.from_frame(jc.merton.simulate_prices(asset_vol=0.2, seed=0))
        >>> print(f"{jc.merton.fit(prices).params['asset_vol'].mean():.2f}")
        0.20
    """
    options = _checked(prices, _Options(method, other_share, horizon, drift, min_days, filters))
    bounds = np.searchsorted(prices._days.firm, np.arange(len(prices._obligors) + 1))
    return _estimate(prices, bounds[:-1], bounds[1:] - 1, prices._obligors, options)._warned(
        Status.STALE_PRICES
    )


@in_float64
def fit_rolling(
    prices: Prices,
    method: Method = "kmv",
    *,
    window: int | None = None,
    frequency: Frequency = "month",
    other_share: float | None = None,
    horizon: float = 1.0,
    drift: Drift = "rate",
    min_days: int = 60,
    filters: bool = False,
) -> MertonFit:
    """Estimate each obligor before each period, from the days of the `window` periods before it.

    A row exists if the obligor has a price in the period before. A window without an estimate gets NaN and a
    status, and one warning covers them all.

    Args:
        prices: the result of `Prices.from_frame`.
        method: "inversion", "kmv" or "duan", as in `fit`.
        window: how many periods of prices to use. By default a year's.
        frequency: the length of a period, which is how often to estimate.
        other_share: the share of the other liabilities that counts as debt. By default Duan's method estimates it.
        horizon: the years until the debt is due.
        drift: the μ of the distance to default: "rate", "estimated" or "neutral", as in `fit`.
        min_days: the fewest prices in a window, apart from those carried forward.
        filters: refuse an asset volatility outside 0.1% to 500%, and a debt above 95% of the assets.

    Returns:
        The estimates and distances, by obligor and the period that they forecast. `add_to` joins them to a panel.
    """
    options = _checked(prices, _Options(method, other_share, horizon, drift, min_days, filters))
    require_choice("frequency", frequency, PERIODS_PER_YEAR)
    timeline = Timeline(frequency)
    firm = prices._days.firm
    window = timeline.per_year if window is None else window
    require_count("window", window)
    period = timeline.containing(prices._days.date)
    key = keys(firm, period)
    last = np.flatnonzero(np.append(np.diff(key) > 0, True))
    origin = period.min()
    starts = origin + Windows.trailing(np.ptp(period) + 1, window).start
    first = np.searchsorted(key, keys(firm[last], starts[period[last] - origin]))
    obligors = prices._obligors.take(firm[last])
    ahead = period[last] + 1
    result = _estimate(
        prices, first, last, pd.MultiIndex.from_arrays([obligors, timeline.labels(ahead)]), options
    )
    by_period = result.distances["distance_to_default"].set_axis(pd.MultiIndex.from_arrays([ahead, obligors]))
    return dataclasses.replace(result, _timeline=timeline, _by_period=by_period.unstack())._warned(
        Status.STALE_PRICES
    )


def _checked(prices: Prices, options: _Options) -> _Options:
    if not isinstance(prices, Prices):
        raise InputError("Name the frame's columns first, with jc.merton.Prices.from_frame(frame, ...).")
    require_choice("method", options.method, get_args(Method))
    require_choice("drift", options.drift, get_args(Drift))
    require_count("min_days", options.min_days, least=5)
    share = options.other_share
    horizon = one_number("horizon", options.horizon, YEARS)
    if share is not None and not prices._has_other:
        raise InputError("other_share needs other_liabilities. Name that column in Prices.from_frame.")
    if share is None and prices._has_other and options.method != "duan":
        raise InputError(
            'Only method "duan" estimates the share of other liabilities. Use it, or set other_share.'
        )
    if prices._has_book and options.method == "inversion":
        raise InputError('Method "inversion" uses no asset returns, so leave book_assets out.')
    estimated = share is None and prices._has_other
    share = None if estimated else one_number("other_share", share or 0, FRACTION)
    return options._replace(other_share=share, horizon=horizon)


def _all_estimates(prices: Prices, first: np.ndarray, last: np.ndarray, options: _Options) -> AssetEstimates:
    """NaN and a status for the windows that fail the screening, and estimates for the rest."""
    codes = screen(prices, first, last, options.min_days)
    blank = np.full((5, len(codes)), np.nan)
    every = [*blank, np.full((len(codes), 2, 2), np.nan), codes]
    if (sound := codes == Status.CONVERGED.code).any():
        found = estimate_windows(
            prices,
            *prices._repeats.trimmed(first[sound], last[sound]),
            options.other_share,
            options.horizon,
            options.method,
        )
        for whole, part in zip(every, found, strict=True):
            whole[sound] = part
    return AssetEstimates._make(every)


@jax.jit
def _distances(
    assets: Array, vol: Array, debt: Array, growth: Array, horizon: Array, codes: Array, filters: Array
) -> tuple[Array, list[Array]]:
    distance = (jnp.log(assets / debt) + growth * horizon) / (vol * jnp.sqrt(horizon))
    found = solution(assets, vol, distance, debt, horizon, codes, filters)
    return found._codes, [getattr(found, name) for name in MEASURES]


def _estimate(
    prices: Prices,
    first: Int[np.ndarray, " windows"],
    last: Int[np.ndarray, " windows"],
    index: pd.Index,
    options: _Options,
) -> MertonFit:
    days = prices._days
    found = _all_estimates(prices, first, last, options)
    status = np.where(prices._repeats.suspended(first, last), Status.STALE_PRICES.code, found.status)
    has_rows = last >= first
    first, last = prices._repeats.trimmed(first, last)
    vol = np.asarray(found.vol)
    share = np.asarray(found.share)
    debt = days.debt[last] + share * days.other[last]
    growth = {"rate": days.rate[last] - vol**2 / 2, "estimated": found.growth, "neutral": 0 * vol}[
        options.drift
    ]
    assets = days.equity[last] * np.exp(found.log_multiple)
    codes = np.where(usable(found.status), Status.CONVERGED.code, found.status)
    codes, columns = jax.device_get(
        _distances(assets, vol, debt, growth, options.horizon, codes, options.filters)
    )
    good = codes == Status.CONVERGED.code

    def table(values: list[np.ndarray], names: list[str]) -> pd.DataFrame:
        return pd.DataFrame(np.where(good, values, np.nan).T, index, names)

    log_vol_error, share_error = standard_errors(inverse_information(found.hessian)).T
    years = np.where(
        good & (options.method == "duan"),
        prices._clock[last] - prices._clock[np.minimum(first, last)],
        np.nan,
    )
    inside = (options.other_share is None) & (share > 0) & (share < 1)
    errors = [vol * log_vol_error, vol / np.sqrt(years), np.where(inside, share_error, np.nan)]
    distances = table([debt, *columns], ["default_point", *MEASURES])
    distances.insert(0, "date", np.where(has_rows, days.date[last], np.datetime64("NaT", "D")))
    return MertonFit(
        options.method,
        table([vol, np.asarray(found.growth) + vol**2 / 2, share], _PARAMS),
        table(errors, _PARAMS),
        distances,
        pd.Series(np.where(good, found.log_likelihood, np.nan), index, name="log_likelihood"),
        pd.Series(prices._repeats.prices_in(first, last), index, name="n_days"),
        pd.Series(statuses(np.where(good, status, codes)), index, object, "status"),
    )
