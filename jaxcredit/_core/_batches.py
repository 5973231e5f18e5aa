"""Long work in batches, each of which a study keeps on disk so that a killed run can resume."""

import math
import mmap
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Int, PyTree

from jaxcredit._core._progress import track

Arrays = dict[str, np.ndarray]
# Given the next batch's label and work, a keeper returns its result, from disk if it can.
Keeper = Callable[[str, Callable[[], Arrays]], Arrays]

_keeper: ContextVar[Keeper | None] = ContextVar("keeper", default=None)


@contextmanager
def kept_by(keeper: Keeper) -> Iterator[None]:
    token = _keeper.set(keeper)
    try:
        yield
    finally:
        _keeper.reset(token)


def batches_of(count: int, size: int) -> Int[np.ndarray, "batches size"]:
    """The members from 0 to `count` in batches of one size, so that one compilation serves all.

    The last batch repeats its final member to fill up.
    """
    return np.minimum(np.arange(count + -count % size), count - 1).reshape(-1, size)


def join_batches(parts: Sequence[PyTree], count: int, axis: Literal[0, -1] = 0) -> Any:
    """The results of `batches_of` as one, on the host and without the members that only filled up."""
    kept = (slice(count),) if axis == 0 else (..., slice(count))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis)[kept], *parts)


def spare_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Zeros of which a kernel reads only a part. The rest is never touched, so it costs no time.

    They have pages of their own, which the system clears on first use, and which JAX takes without a copy.
    """
    count = math.prod(shape)
    pages = mmap.mmap(-1, max(count * dtype.itemsize, 1), access=mmap.ACCESS_COPY)
    if sys.platform == "linux":
        # Large pages are several times quicker to fill. A kernel without them refuses the advice.
        with suppress(OSError):
            pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, dtype, count).reshape(shape)


def in_batches(
    work: Callable[[Int[np.ndarray, " batch"]], Arrays], count: int, most: int, description: str
) -> Arrays:
    """Call `work` on the members from 0 to `count`, at most `most` at a time, and join its arrays."""
    batches = -(-count // most)
    size, keeper = -(-count // batches), _keeper.get()
    members = list(batches_of(count, size))
    parts = [
        work(batch)
        if keeper is None
        else keeper(f"{description} {batch[0]}+{size} of {count}", lambda batch=batch: work(batch))
        for batch in (track(members, description) if batches > 1 else members)
    ]
    return join_batches(parts, count)
