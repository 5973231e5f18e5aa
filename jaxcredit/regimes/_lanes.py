"""Running the kernels on batches of a few fixed shapes, whatever the series' length and the number of starts."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Int, PyTree

from jaxcredit._core._batches import batches_of, join_batches, spare_zeros
from jaxcredit._core._devices import batch_size, device_count, platform
from jaxcredit._core._threads import map_in_threads
from jaxcredit.regimes._likelihood import BLOCK, Data

# Members in a batch. Newton's is narrow, because a batch runs for as long as its slowest member.
EM_WIDTH, NEWTON_WIDTH = 64, 16
# An accelerator takes the least of these multiples that holds all the members.
_ACCELERATOR_FACTORS = 1, 8, 64
# Room for fifty years of months, and for the period after them.
_LEAST_CAPACITY = 26 * BLOCK


def capacity_for(periods: int) -> int:
    capacity = _LEAST_CAPACITY
    while capacity <= periods:
        capacity *= 4
    return capacity


def member_bytes(data: Data) -> int:
    """The working memory of one member: its arrays by period, a block's slopes, and its Hessians."""
    periods, statistics, _ = data.statistics.shape
    by_period = 1 + statistics + data.covariates.shape[1] + 6 * data.regimes
    slopes = 8 * BLOCK * data.regimes**2 * data.n_params
    return 8 * (capacity_for(periods) * by_period + slopes + 16 * data.n_params**2)


def lanes_for(members: int, width: int, data: Data) -> int:
    """How many members go into each batch, on all devices together."""
    devices = device_count()
    widths = [width] if platform() == "cpu" else [factor * width for factor in _ACCELERATOR_FACTORS]
    wanted = next((each for each in widths if each * devices >= members), widths[-1])
    return devices * batch_size(member_bytes(data), wanted)


def with_room(by_period: np.ndarray) -> np.ndarray:
    """Followed by zeros up to the capacity."""
    padded = spare_zeros((capacity_for(len(by_period)), *by_period.shape[1:]), by_period.dtype)
    padded[: len(by_period)] = by_period
    return padded


def in_lanes(
    kernel: Callable[[Any, Data], PyTree],
    inputs: np.ndarray,
    data: Data,
    owners: Int[np.ndarray, " members"],
    width: int = EM_WIDTH,
) -> Any:
    """`kernel(inputs, data)` for members, which are the last axis. `owners` has each one's series."""

    def start(batch: Int[np.ndarray, " lanes"]) -> PyTree:
        own = jax.tree.map(lambda leaf: leaf.take(owners[batch], -1), data)
        roomy = {name: with_room(getattr(own, name)) for name in ("statistics", "covariates", "inside")}
        return kernel(inputs.take(batch, -1), dataclasses.replace(own, **roomy))

    batches = list(batches_of(len(owners), lanes_for(len(owners), width, data)))
    if platform() == "cpu" and device_count() == 1 and len(batches) > 2:
        # The first batch compiles the kernel, which the others then share.
        first = start(batches[0])
        others = map_in_threads(lambda batch: jax.device_get(start(batch)), batches[1:])
        return join_batches([first, *others], len(owners), axis=-1)
    results = []
    for batch in batches:
        results.append(start(batch))
        # Stay one batch ahead of the device, so that only two are in its memory.
        results[-2:-1] = jax.device_get(results[-2:-1])
    return join_batches(results, len(owners), axis=-1)
