"""The exact median of all pairwise correlations, without ever holding them all.

This is NumPy: the work is matrix products and a selection, and XLA has no fast selection on a CPU.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxcredit.comovement._samples import Table, centred

# Pairs in one block: enough for a fast product, and few enough to stay in the processor's cache.
_BLOCK = 250_000
# Up to this many firms, keeping every pair is quickest.
_FEW_FIRMS = 800
_PILOT_STRIDE = 8


def median_correlation(table: Table, min_periods: int) -> float:
    """Over the pairs that share at least `min_periods` periods, and both move in them. NaN if there are none.

    A pilot sample of firms brackets the median. One pass then counts the pairs below the bracket and keeps
    those within it. If the median turns out to lie outside, that side is opened and the pass repeated.
    """
    deviations = centred(table)
    unit = np.ascontiguousarray((deviations / np.sqrt(np.nansum(deviations**2, 0))).T)
    low, high = _bracket(unit, min_periods)
    while True:
        total, below, kept = 0, 0, [np.empty(0)]
        for pairs in _correlations(unit, min_periods):
            reached = pairs >= low
            total, below = total + pairs.size, below + pairs.size - np.count_nonzero(reached)
            kept.append(pairs[reached & (pairs <= high)])
        if total == 0:
            return np.nan
        within, places = np.concatenate(kept), [(total - 1) // 2 - below, total // 2 - below]
        if places[0] < 0:
            low = -np.inf
        elif places[1] >= len(within):
            high = np.inf
        else:
            within.partition(places[1])
            lower = within[places[1]] if total % 2 else within[: places[1]].max()
            return float(np.clip((lower + within[places[1]]) / 2, -1, 1))


def _bracket(unit: Float[np.ndarray, "firms periods"], min_periods: int) -> tuple[float, float]:
    pilot = unit[:: max(_PILOT_STRIDE, len(unit) // 4_000)]
    pairs = [] if len(unit) <= _FEW_FIRMS else np.concatenate(list(_correlations(pilot, min_periods)))
    if len(pairs) == 0:
        return -np.inf, np.inf
    # The pilot's pairs share firms, so its error shrinks with the number of firms and not of pairs.
    margin = 1 / np.sqrt(len(pilot))
    low, high = np.quantile(pairs, [0.5 - margin, 0.5 + margin])
    return float(low), float(high)


def _correlations(unit: Float[np.ndarray, "firms periods"], min_periods: int) -> Iterator[np.ndarray]:
    """Every pair once, a block at a time. Each row of `unit` has mean zero and length one."""
    complete, size = not np.isnan(unit).any(), max(_BLOCK // max(len(unit), 1), 48)
    seen, unit = (~np.isnan(unit)).astype(float), np.nan_to_num(unit)
    squares = unit**2

    def block(rows: slice, columns: slice) -> np.ndarray:
        products = unit[rows] @ unit[columns].T
        if complete:
            return products
        shared = seen[rows] @ seen[columns].T
        count, sums, others = (
            np.maximum(shared, 1),
            unit[rows] @ seen[columns].T,
            seen[rows] @ unit[columns].T,
        )
        own = squares[rows] @ seen[columns].T - sums**2 / count
        other = seen[rows] @ squares[columns].T - others**2 / count
        defined = (shared >= min_periods) & (own > 1e-13) & (other > 1e-13)
        return (products - sums * others / count) / np.sqrt(np.where(defined, own * other, np.nan))

    for first in range(0, len(unit), size):
        rows = slice(first, first + size)
        among = block(rows, rows)
        for pairs in among[np.triu_indices(len(among), 1)], block(rows, slice(first + size, None)).ravel():
            yield pairs if complete else pairs[~np.isnan(pairs)]
