"""Cutting windows out of the daily rows, and estimating them a batch at a time."""

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcredit._core._batches import batches_of, join_batches
from jaxcredit._core._devices import batch_size, device_count, platform
from jaxcredit._core._progress import track
from jaxcredit.merton._estimators import AssetEstimates, Method, Window, estimate
from jaxcredit.merton._prices import Prices
from jaxcredit.optim._status import Status

# A batch runs until its hardest window is done, so small ones waste least. Only an accelerator wants more.
_CPU_BATCH_DAYS, _DEVICE_BATCH_DAYS = 2**12, 2**20
# The working memory of Duan's method, which needs the most.
_BYTES_PER_DAY = 1_000


def screen(
    prices: Prices, first: Int[np.ndarray, " windows"], last: Int[np.ndarray, " windows"], min_days: int
) -> Int[np.ndarray, " windows"]:
    """The status of each window that cannot be estimated. The others have that of convergence, for now."""
    impossible, repeats = np.append(0, np.cumsum(prices._days.impossible())), prices._repeats
    is_long = last - first + 1 >= min_days
    endings = {
        Status.INVALID_INPUT: impossible[last + 1] > impossible[first],
        Status.FLAT_PRICES: is_long & (repeats.run[last] <= first),
        Status.FEW_PRICES: repeats.prices_in(*repeats.trimmed(first, last)) < min_days,
    }
    return np.select(list(endings.values()), [kind.code for kind in endings], Status.CONVERGED.code)


def windows_in_batch(windows: int, width: int) -> int:
    """A power of two, unless the device or its memory takes fewer."""
    most = (_CPU_BATCH_DAYS if platform() == "cpu" else _DEVICE_BATCH_DAYS) // width
    on_each = batch_size(_BYTES_PER_DAY * width, max(most, 1))
    return min(on_each * device_count(), 2 ** (windows - 1).bit_length())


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
    """Estimate one or more trimmed windows, each from row `first` to row `last`, both included."""
    series = _series(prices, horizon)
    width = -(-int((last - first).max() + 1) // 32) * 32
    # Windows of like leverage need a like number of steps.
    order = np.argsort(series[1, last] + series[2, last] * (0.5 if share is None else share), kind="stable")
    batches = order[batches_of(len(order), windows_in_batch(len(order), width))]
    found = []
    for batch in track(list(batches), "Merton windows"):
        rows = np.maximum(last[batch, None] - np.arange(width)[::-1], first[batch, None])
        log_equity, debt, other, clock = series[:, prices._repeats.sources(rows, last[batch])]
        found.append(estimate(Window(log_equity, debt, other, np.diff(clock)), share, horizon, method))
        # Stay one batch ahead of the device, so that the progress bar is true and memory stays small.
        jax.block_until_ready(found[-2:-1])
    return jax.tree.map(lambda whole: whole[np.argsort(order)], join_batches(found, len(order)))
