"""Cutting windows out of the daily rows, and estimating them a batch at a time."""

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcredit._core._devices import device_count, platform
from jaxcredit._core._progress import track
from jaxcredit.merton._estimators import AssetEstimates, Method, Window, estimate
from jaxcredit.merton._prices import Prices
from jaxcredit.optim._status import Status

# A batch runs until its hardest window is done, so small ones waste least. Only an accelerator wants more.
_CPU_BATCH_DAYS, _DEVICE_BATCH_DAYS = 2**12, 2**20


def screen(
    prices: Prices, first: Int[np.ndarray, " windows"], last: Int[np.ndarray, " windows"], min_days: int
) -> Int[np.ndarray, " windows"]:
    """The status of each window that cannot be estimated. The others have that of convergence, for now."""
    days = prices._days
    impossible = np.append(0, np.cumsum(days.impossible()))
    moves = np.append(0, np.cumsum(days.equity[1:] != days.equity[:-1]))
    endings = {
        Status.INVALID_INPUT: impossible[last + 1] > impossible[first],
        Status.FEW_PRICES: last - first + 1 < min_days,
        Status.FLAT_PRICES: moves[last] == moves[np.minimum(first, last)],
    }
    return np.select(list(endings.values()), [kind.code for kind in endings], Status.CONVERGED.code)


def _series(prices: Prices, horizon: float) -> Float[np.ndarray, "4 days"]:
    """What a `Window` is made of, for all rows. Impossible rows are never in a window that is estimated."""
    days = prices._days
    with np.errstate(all="ignore"):
        unit = np.exp(-days.rate * horizon) / days.equity
        return np.stack([np.log(days.equity / days.book), days.debt * unit, days.other * unit, prices._clock])


def estimate_windows(
    prices: Prices,
    first: Int[np.ndarray, " windows"],
    last: Int[np.ndarray, " windows"],
    share: float | None,
    horizon: float,
    method: Method,
) -> AssetEstimates:
    """Estimate one or more windows, each from row `first` to row `last`, both included."""
    series = _series(prices, horizon)
    width = -(-int((last - first).max() + 1) // 32) * 32
    size = min(
        max((_CPU_BATCH_DAYS if platform() == "cpu" else _DEVICE_BATCH_DAYS) // width, 1) * device_count(),
        2 ** (len(first) - 1).bit_length(),
    )
    # Windows of like leverage need a like number of steps.
    order = np.argsort(series[1, last] + series[2, last] * (0.5 if share is None else share), kind="stable")
    batches = np.pad(order, (0, -len(order) % size), mode="edge").reshape(-1, size)
    found = []
    for batch in track(list(batches), "Merton windows"):
        rows = np.maximum(last[batch, None] - np.arange(width)[::-1], first[batch, None])
        log_equity, debt, other, clock = series[:, rows]
        found.append(estimate(Window(log_equity, debt, other, np.diff(clock)), share, horizon, method))
        # Stay one batch ahead of the device, so that the progress bar is true and memory stays small.
        jax.block_until_ready(found[-2:-1])
    return jax.tree.map(lambda *parts: np.concatenate(parts)[np.argsort(order)], *jax.device_get(found))
