"""Merton's parameters from windows of daily prices: by inversion, by KMV's iteration, or by Duan's likelihood."""

import functools
import math
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcredit._core._devices import divided
from jaxcredit.merton._call import LEAST_LEVERAGE, assets_and_vol, d1_of, log_assets, normal_cdf, solve_d2
from jaxcredit.optim._solve import by_autodiff, hold_fixed, solve
from jaxcredit.optim._status import Status

Method = Literal["inversion", "kmv", "duan"]

_TOLERANCE = 1e-10
_MOST_STEPS = 200
# The share is sin²(p/4). Its bounds become ordinary optima in p, and Newton's first radius spans a third of it.
_ANGLE = 0.25
_START_SHARES = (0.03, 0.25, 0.5, 0.75, 0.97)
_AT_BOUND = 1e-9


class Window(NamedTuple):
    """One firm's days, the latest last. Padding and stale prices repeat the day before, with a `step` of 0.

    Attributes:
        log_equity: over the book assets, if those are known.
        debt, other: the discounted liabilities, over the equity.
        step: years since the day before.
    """

    log_equity: Float[Array, " days"]
    debt: Float[Array, " days"]
    other: Float[Array, " days"]
    step: Float[Array, " days-1"]

    def leverage(self, share: Array) -> Float[Array, " days"]:
        return self.debt + share * self.other + LEAST_LEVERAGE

    def moments(self, log_multiple: Float[Array, " days"]) -> tuple[Array, Array]:
        """The yearly mean and volatility of the log returns on assets worth this multiple of the equity."""
        returns, real = jnp.diff(self.log_equity + log_multiple), self.step > 0
        growth = returns.sum() / self.step.sum()
        squares = jnp.where(real, (returns - growth * self.step) ** 2 / jnp.where(real, self.step, 1.0), 0.0)
        return growth, jnp.sqrt(squares.sum() / real.sum())

    def riskless_vol(self, share: Array) -> Array:
        """The asset volatility if the debt could not default, where both iterations start."""
        return self.moments(jnp.log1p(self.leverage(share)))[1]

    def implied(self, vol: Array, share: Array, horizon: Array) -> Float[Array, " days"]:
        """log(V/E) on each day."""
        return log_assets(self.leverage(share), jnp.full_like(self.debt, vol * jnp.sqrt(horizon)))

    def log_likelihood(self, vol: Array, share: Array, horizon: Array) -> Array:
        """Of the log equity, at the best drift: the density of log V over the elasticity V·N(d₁)/E."""
        implied, real = self.implied(vol, share, horizon), self.step > 0
        d1 = d1_of(implied, self.leverage(share), vol * jnp.sqrt(horizon))
        log_elasticity = (implied + jnp.log(normal_cdf(d1)))[1:]
        daily = log_elasticity + jnp.log(2 * math.pi * jnp.where(real, self.step, 1.0)) / 2
        per_day = jnp.log(vol) + (self.moments(implied)[1] / vol) ** 2 / 2
        return -real.sum() * per_day - jnp.where(real, daily, 0.0).sum()


class _Found(NamedTuple):
    vol: Float[Array, " windows"]
    share: Float[Array, " windows"]
    status: Int[Array, " windows"]


class AssetEstimates(NamedTuple):
    """`hessian` is that of minus the log-likelihood, in log volatility and share. Only Duan's method has one."""

    vol: Float[Array, " windows"]
    share: Float[Array, " windows"]
    growth: Float[Array, " windows"]
    log_multiple: Float[Array, " windows"]
    log_likelihood: Float[Array, " windows"]
    hessian: Float[Array, "windows 2 2"]
    status: Int[Array, " windows"]


def _by_inversion(window: Window, share: Array, horizon: Array) -> _Found:
    leverage = window.leverage(share)[-1]
    equity_vol = window.moments(jnp.zeros_like(window.debt))[1] * jnp.sqrt(horizon)
    _, vol, solved = assets_and_vol(solve_d2(leverage, equity_vol), leverage, equity_vol)
    status = jnp.where(solved, Status.CONVERGED.code, Status.NOT_SOLVED.code)
    return _Found(vol / jnp.sqrt(horizon), share, status)


def _by_kmv(window: Window, share: Array, horizon: Array) -> _Found:
    """The volatility that the implied assets themselves show. Secant steps reach it in a few rounds."""

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        log_vol, last_move, last_gap, steps = carry
        gap = jnp.log(window.moments(window.implied(jnp.exp(log_vol), share, horizon))[1]) - log_vol
        stretch = jnp.where(steps > 0, jnp.clip(last_move / (last_gap - gap), 0.5, 10.0), 1.0)
        move = jnp.clip(stretch * gap, -1.0, 1.0)
        return log_vol + move, move, gap, steps + 1

    start = jnp.log(window.riskless_vol(share)), jnp.ones(()), jnp.ones(()), jnp.zeros((), int)
    log_vol, _, gap, _ = jax.lax.while_loop(
        lambda carry: (jnp.abs(carry[2]) > _TOLERANCE) & (carry[3] < _MOST_STEPS), improve, start
    )
    status = jnp.where(jnp.abs(gap) <= _TOLERANCE, Status.CONVERGED.code, Status.NOT_SOLVED.code)
    return _Found(jnp.exp(log_vol), share, status)


def _share_of(parameter: Array) -> Array:
    return jnp.sin(_ANGLE * parameter) ** 2


def _duan_start(window: Window, horizon: Array) -> Float[Array, " 2"]:
    """The likelihood can peak at both ends of the share's range, so start from the best of a few shares."""

    def tried(share: Array) -> tuple[Array, Array]:
        vol = window.moments(window.implied(window.riskless_vol(share), share, horizon))[1]
        return vol, window.log_likelihood(vol, share, horizon)

    shares = jnp.array(_START_SHARES)
    vols, values = jax.lax.map(tried, shares)
    best = jnp.nanargmax(values)
    return jnp.stack([jnp.log(vols[best]), jnp.arcsin(jnp.sqrt(shares[best])) / _ANGLE])


def _by_duan(windows: Window, share: Array | None, horizon: Array) -> tuple[_Found, Array]:
    def objective(params: Array, window: Window) -> Array:
        own = _share_of(params[1]) if share is None else share
        return -window.log_likelihood(jnp.exp(params[0]), own, horizon)

    if share is None:
        start = jax.vmap(_duan_start, (0, None))(windows, horizon)
    else:
        vol = jax.vmap(Window.riskless_vol, (0, None))(windows, share)
        start = jnp.stack([jnp.log(vol), jnp.zeros_like(vol)], axis=1)
    estimated = (windows.other > 0).any(1) & (share is None)
    free, evaluate = jnp.stack([jnp.ones_like(estimated), estimated], axis=1), by_autodiff(objective, windows)
    found = solve(lambda at, running: hold_fixed(evaluate(at, running), free), start, tolerance=1e-9)

    angle = found.params[:, 1]
    shares = jnp.where(estimated, _share_of(angle), 0.0 if share is None else share)
    at_bound = estimated & (jnp.minimum(shares, 1 - shares) < _AT_BOUND)
    status = jnp.where(at_bound & (found.status == Status.CONVERGED.code), Status.AT_BOUND.code, found.status)
    inside = estimated & ~at_bound
    scale = jnp.stack([jnp.ones_like(angle), 1 / (_ANGLE * jnp.sin(2 * _ANGLE * angle))], axis=1)
    hessian = found.hessian * scale[:, :, None] * scale[:, None, :]
    only_vol = jnp.diag(jnp.array([0.0, 1.0]))[None] + found.hessian * jnp.diag(jnp.array([1.0, 0.0]))[None]
    shares = jnp.where(at_bound, jnp.round(shares), shares)
    return _Found(jnp.exp(found.params[:, 0]), shares, status), jnp.where(
        inside[:, None, None], hessian, only_vol
    )


@functools.partial(jax.jit, static_argnames="method")
def estimate(windows: Window, share: Array | None, horizon: Array, method: Method) -> AssetEstimates:
    """Estimate a batch of windows. A `share` of None asks Duan's method to estimate it."""
    return divided(functools.partial(_estimate, method), windows, share, horizon, axis=0)


def _estimate(method: Method, windows: Window, share: Array | None, horizon: Array) -> AssetEstimates:
    if method == "duan":
        found, hessian = _by_duan(windows, share, horizon)
    else:
        assert share is not None
        found = jax.vmap(_by_kmv if method == "kmv" else _by_inversion, (0, None, None))(
            windows, share, horizon
        )
        hessian = jnp.full((len(found.vol), 2, 2), jnp.nan)

    def finish(window: Window, vol: Array, share: Array) -> tuple[Array, Array, Array]:
        implied = window.implied(vol, share, horizon)
        return window.moments(implied)[0], implied[-1], window.log_likelihood(vol, share, horizon)

    growth, log_multiple, log_likelihood = jax.vmap(finish)(windows, found.vol, found.share)
    status = jnp.where(jnp.isfinite(growth), found.status, Status.NOT_SOLVED.code)
    return AssetEstimates(found.vol, found.share, growth, log_multiple, log_likelihood, hessian, status)
