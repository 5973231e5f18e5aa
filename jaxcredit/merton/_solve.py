"""The two-equation inversion of Merton's model, and the measures of distance that follow from it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcredit._core._arguments import as_array, common_shape
from jaxcredit._core._precision import require_float64
from jaxcredit.merton._call import LEAST_LEVERAGE, assets_and_vol, normal_cdf, solve_d2
from jaxcredit.merton._inputs import ROUNDING
from jaxcredit.optim._status import Status, statuses

MEASURES = "assets", "distance_to_default", "pd", "simple_distance", "default_likelihood"
# The filters of Das, Freed, Geng and Kapadia's footnote 7.
_VOLATILITY_RANGE = 0.001, 5.0
_MOST_DEBT_RATIO = 0.95


class Solution(eqx.Module):
    """Each firm's assets and its distances to default. Where `converged` is False, they are NaN.

    Attributes:
        assets: V, in the unit of the equity and the debt D.
        asset_vol: σ, per year.
        distance_to_default: (log(V/D) + (μ − σ²/2)T) / (σ√T). It is infinite without debt.
        simple_distance: (1 − D/V) / (σ√T), which needs no drift.
    """

    assets: Float[Array, "*firms"]
    asset_vol: Float[Array, "*firms"]
    distance_to_default: Float[Array, "*firms"]
    simple_distance: Float[Array, "*firms"]
    _codes: Int[Array, "*firms"]

    @property
    def pd(self) -> Float[Array, "*firms"]:
        """N(−distance_to_default): the chance that the assets end below the debt."""
        require_float64()
        never = jnp.isposinf(self.distance_to_default)
        return jnp.where(never, 0.0, normal_cdf(-jnp.where(never, 0.0, self.distance_to_default)))

    @property
    def default_likelihood(self) -> Float[Array, "*firms"]:
        """The default likelihood indicator, N(−simple_distance)."""
        require_float64()
        return normal_cdf(-self.simple_distance)

    @property
    def converged(self) -> Bool[Array, "*firms"]:
        """Whether each firm has an answer."""
        return self._codes == Status.CONVERGED.code

    @property
    def status(self) -> Any:
        """Each firm's `Status`. Inside `jit`, use `converged`."""
        return statuses(self._codes)


def _arrays(**named: Any) -> list[Array]:
    require_float64()
    arrays = {name: as_array(name, value) for name, value in named.items()}
    common_shape(**arrays)
    return list(arrays.values())


def _without_rounding(owed: Array, size: Array) -> Array:
    """Zero for a debt that a subtraction left just below it."""
    return jnp.where((owed < 0) & (owed >= -ROUNDING * size), 0.0, owed)


def default_point(
    short_debt: Any, long_debt: Any, other_liabilities: Any = 0.0, other_share: Any = 0.0
) -> Float[Array, "*firms"]:
    """Kernel: KMV's debt, which is the short-term debt and half of the long-term, plus a share of the rest.

    Args:
        short_debt: counted in full.
        long_debt: counted at half.
        other_liabilities: counted at `other_share`, as Duan does for financial firms.
        other_share: a fraction from 0 to 1.

    Returns:
        The default point. A part that is negative by more than rounding, or an impossible share, gives NaN, which
            `solve` marks as invalid input.

    Examples:
        >>> jax.config.update("jax_enable_x64", True)
        >>> print(jc.merton.default_point(short_debt=60, long_debt=80))
        100.0
    """
    named = {"short_debt": short_debt, "long_debt": long_debt, "other_liabilities": other_liabilities}
    short, long, other, share = jnp.broadcast_arrays(*_arrays(**named, other_share=other_share))
    size = jnp.maximum(jnp.maximum(short, long), other)
    short, long, other = (_without_rounding(part, size) for part in (short, long, other))
    possible = (short >= 0) & (long >= 0) & (other >= 0) & (share >= 0) & (share <= 1)
    return jnp.where(possible, short + long / 2 + share * other, jnp.nan)


def solve(
    equity: Any,
    equity_vol: Any,
    debt: Any,
    rate: Any,
    horizon: Any = 1.0,
    *,
    drift: Any = None,
    filters: bool = False,
) -> Solution:
    """Kernel: find the assets and their volatility from the equity and its volatility. Arguments broadcast.

    A firm with an impossible input gets NaN and a status, and leaves the others and their gradients alone.

    Args:
        equity: the market value of all shares, in the same unit of money as the debt.
        equity_vol: its volatility, as a fraction per year.
        debt: the face value due at `horizon`, such as `default_point` gives.
        rate: the riskless rate, as a continuously compounded fraction per year.
        horizon: the years until the debt is due.
        drift: μ, the expected return on the assets. By default it is `rate`, so that `pd` is risk-neutral.
        filters: refuse an asset volatility outside 0.1% to 500%, and a debt above 95% of the assets.

    Returns:
        Each firm's assets, their volatility, its distances to default and its status.

    Examples:
        >>> jax.config.update("jax_enable_x64", True)
        >>> # A call on assets of 140, with a volatility of 25% and a strike of 100, has this value and volatility.
        >>> firm = jc.merton.solve(equity=45.6336, equity_vol=0.730645, debt=100, rate=0.05)
        >>> print(f"{firm.assets:.1f}, {firm.asset_vol:.3f}, {firm.distance_to_default:.2f}, {firm.pd:.2%}")
        140.0, 0.250, 1.42, 7.77%
    """
    named = {"equity": equity, "equity_vol": equity_vol, "debt": debt, "rate": rate, "horizon": horizon}
    return invert(*_arrays(**named, drift=rate if drift is None else drift), filters)


@jax.jit
def invert(
    equity: Array, equity_vol: Array, debt: Array, rate: Array, horizon: Array, drift: Array, filters: Any
) -> Solution:
    equity, debt = jnp.broadcast_arrays(equity, debt)
    inputs = equity, equity_vol, debt, rate, horizon, drift = jnp.broadcast_arrays(
        equity, equity_vol, _without_rounding(debt, equity), rate, horizon, drift
    )
    possible = (equity > 0) & (equity_vol >= 0) & (debt >= 0) & (horizon > 0) & jnp.isfinite(sum(inputs))
    solvable = possible & (equity_vol > 0)
    codes = jnp.where(possible, Status.FLAT_PRICES.code, Status.INVALID_INPUT.code)
    # A firm that cannot be solved gets harmless numbers, so that it neither slows the loop nor spoils a gradient.
    equity, equity_vol, debt, rate, horizon, drift = (jnp.where(solvable, value, 0.5) for value in inputs)

    leverage = debt / equity * jnp.exp(-rate * horizon) + LEAST_LEVERAGE
    total_vol = equity_vol * jnp.sqrt(horizon)
    d2 = solve_d2(leverage, total_vol)
    assets, vol, solved = assets_and_vol(d2, leverage, total_vol)
    codes = jnp.where(solvable, jnp.where(solved, Status.CONVERGED.code, Status.NOT_SOLVED.code), codes)
    distance = d2 + (drift - rate) * horizon / vol
    return solution(assets * equity, vol / jnp.sqrt(horizon), distance, debt, horizon, codes, filters)


def solution(
    assets: Array, asset_vol: Array, distance: Array, debt: Array, horizon: Array, codes: Array, filters: Any
) -> Solution:
    """Apply the filters, and blank the firms that have no answer."""
    ratio = debt / assets
    (least, most) = _VOLATILITY_RANGE
    outside = (asset_vol < least) | (asset_vol > most) | (ratio > _MOST_DEBT_RATIO)
    codes = jnp.where((codes == Status.CONVERGED.code) & outside & filters, Status.FILTERED.code, codes)
    simple = (1 - ratio) / (asset_vol * jnp.sqrt(horizon))
    values = assets, asset_vol, jnp.where(debt > 0, distance, jnp.inf), simple
    assets, asset_vol, distance, simple = (
        jnp.where(codes == Status.CONVERGED.code, x, jnp.nan) for x in values
    )
    return Solution(assets, asset_vol, distance, simple, codes.astype(jnp.int8))
