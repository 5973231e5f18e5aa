"""Count distributions in NumPy, for a job that is over before the kernel would have compiled."""

import numpy as np
from jaxtyping import ArrayLike, Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxcredit._core._compiling import on_one_cpu
from jaxcredit.portfolio._layers import ShockLayer, either

# So many cases × obligors × counts take about as long in NumPy as a few compilations.
_MOST_WORK = 2**31
# Distributions shorter than this are convolved term by term, and longer ones by dot products.
_SHORT = 10


def is_small(work: int, group: ShockLayer | None) -> bool:
    """Whether `small_count_pmf` suits a whole job of so many cases × obligors × counts."""
    return work <= _MOST_WORK and group is None and on_one_cpu()


def small_count_pmf(
    pds: Float[ArrayLike, "cases obligors"], common: ShockLayer | None, max_count: int
) -> Float[np.ndarray, "cases counts"]:
    """The `pmf` of `count_distribution`. Here too only positive terms are added, so small ones keep their digits."""
    pds = np.asarray(pds)
    calm = _independent(pds, max_count)
    if common is None:
        return calm
    arrival = np.asarray(common.probability)[:, None]
    return (1 - arrival) * calm + arrival * _independent(either(pds, np.asarray(common.impact)), max_count)


def _independent(
    pds: Float[np.ndarray, "cases obligors"], max_count: int
) -> Float[np.ndarray, "cases counts"]:
    """Obligors are joined in pairs, then the pairs in pairs, and so on."""
    possible = pds[:, pds.any(0)].T
    # Counts come first while they are few, so that each operation runs along the long axes.
    parts = np.stack([1 - possible, possible]) if len(possible) else np.ones((1, 1, len(pds)))
    while parts.shape[1] > 1:
        if parts.shape[1] % 2:
            nobody = np.zeros_like(parts[:, :1])
            nobody[0] = 1.0
            parts = np.concatenate([parts, nobody], axis=1)
        half = parts.shape[1] // 2
        parts = _convolved(parts[:, :half], parts[:, half:], max_count)
    pmf = np.zeros((len(pds), max_count + 1))
    pmf[:, : len(parts)] = parts[: max_count + 1, 0].T
    return pmf


def _convolved(
    first: Float[np.ndarray, "counts parts cases"],
    second: Float[np.ndarray, "counts parts cases"],
    max_count: int,
) -> Float[np.ndarray, "sums parts cases"]:
    size = len(first)
    if size < _SHORT:
        sums = np.zeros((2 * size - 1, *first.shape[1:]))
        for count, probability in enumerate(first):
            sums[count : count + size] += probability * second
        return sums[: max_count + 1]
    padded = np.zeros((*first.shape[1:], 3 * size - 2))
    padded[..., size - 1 : 2 * size - 1] = first.transpose(1, 2, 0)
    windows = sliding_window_view(padded, size, axis=-1)[:, :, : max_count + 1]
    backwards = np.ascontiguousarray(second[::-1].transpose(1, 2, 0))
    return np.vecdot(windows, backwards[:, :, None]).transpose(2, 0, 1)
