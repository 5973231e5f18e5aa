"""Long work in batches, each of which a study keeps on disk so that a killed run can resume."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from jaxtyping import Int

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


def in_batches(
    work: Callable[[Int[np.ndarray, " batch"]], Arrays], count: int, most: int, description: str
) -> Arrays:
    """Call `work` on the members from 0 to `count`, at most `most` at a time, and join its arrays.

    Batches are of one size, so that one compilation serves all. The last repeats its final member to fill up.
    """
    batches = -(-count // most)
    size, keeper = -(-count // batches), _keeper.get()
    members = list(np.minimum(np.arange(batches * size), count - 1).reshape(batches, size))
    parts = [
        work(batch)
        if keeper is None
        else keeper(f"{description} {batch[0]}+{size} of {count}", lambda batch=batch: work(batch))
        for batch in (track(members, description) if batches > 1 else members)
    ]
    return {name: np.concatenate([part[name] for part in parts])[:count] for name in parts[0]}
