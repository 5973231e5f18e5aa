"""How the row kernel's work is cut up, and whether it is worth compiling."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxcredit._core._devices import batch_size, deal, device_count, platform
from jaxcredit.intensity._engine._calls import cores

# Rows times members up to which a sweep stays in NumPy.
_MOST_FOR_NUMPY = 2**21
# The numbers that one step holds: what a CPU keeps in cache, or what fills a GPU.
_STEP_ELEMENTS = {"numpy": 2**17, "cpu": 2**18, "gpu": 2**25}
# The sums that one call returns.
_CALL_ELEMENTS = {"cpu": 2**19, "gpu": 2**23}
# A CPU needs several calls to keep its cores busy.
_MOST_JOBS = {"cpu": 64, "gpu": 512}
_COMPILED_BLOCKS = np.array([1, 8, 32])
_NUMPY_BLOCKS = np.arange(1, 65)
_MEMBERS_A_VISIT_COSTS = 8  # the fixed cost of reading a tile, in members
_NO_JOB = 2**30


def runs_in_numpy(rows_times_members: int) -> bool:
    """Whether so little work is better done on the host. A GPU, or several devices, always get it."""
    return rows_times_members <= _MOST_FOR_NUMPY and _device_kind() == "cpu" and device_count() == 1


def _device_kind() -> str:
    return "cpu" if platform() == "cpu" else "gpu"


def block_size(holders: Int[np.ndarray, " cells"], tiles: Int[np.ndarray, " cells"], in_numpy: bool) -> int:
    """The cheapest size of block, given each cell's numbers of members and tiles. Few sizes are compiled."""
    sizes = _NUMPY_BLOCKS if in_numpy else _COMPILED_BLOCKS
    visits = tiles @ -(-holders[:, None] // sizes)
    return int(sizes[np.argmin(visits * (sizes + _MEMBERS_A_VISIT_COSTS))])


def lanes_for(elements_each: int, in_numpy: bool) -> int:
    """How many visits of this size make one step, within the memory budget."""
    most = _STEP_ELEMENTS["numpy" if in_numpy else _device_kind()] // elements_each
    # XLA holds a few copies of a step's arrays, and the budget serves the members' sums too.
    return batch_size(8 * 8 * elements_each * cores(), most=max(most, 2))


def jobs_per_call(block: int, local: int) -> int:
    each = block * (local + 1) * (local + 2) // 2
    return batch_size(
        8 * 16 * each,
        most=int(np.clip(_CALL_ELEMENTS[_device_kind()] // each, 1, _MOST_JOBS[_device_kind()])),
    )


class Visits(NamedTuple):
    """The tile and the job of each visit. Once dealt, each array has a first axis of devices."""

    tile: Int[Any, "*devices room"]
    job: Int[Any, "*devices room"]
    count: Int[Any, "*devices"]

    @classmethod
    def of(cls, start: Int[np.ndarray, " jobs"], stop: Int[np.ndarray, " jobs"]) -> "Visits":
        """Each job visits the tiles from its `start` up to its `stop`."""
        job = np.repeat(np.arange(len(start)), stop - start)
        return cls(np.arange(len(job)) + (stop - np.cumsum(stop - start))[job], job, len(job))

    def dealt(self, room: int) -> "Visits":
        """Each device's visits to its own tiles, in arrays with so much room."""
        devices = device_count()
        own_tile, device = np.divmod(self.tile, devices)
        count = np.bincount(device, minlength=devices).astype(np.int32)
        tile = np.zeros((devices, room), np.int32)
        job = np.full((devices, room), _NO_JOB, np.int32)
        for hand, visits in enumerate(count):
            tile[hand, :visits] = own_tile[device == hand]
            job[hand, :visits] = self.job[device == hand]
        return Visits(tile, job, count) if devices == 1 else deal(Visits(tile, job, count))

    def only(self, wanted: Bool[Array, " jobs"]) -> "Visits":
        """The dealt visits of some jobs. This works under `jit`."""
        kept = wanted.at[self.job].get(mode="fill", fill_value=False)
        job = jnp.where(kept, self.job, _NO_JOB)
        job, tile = jax.lax.sort((job, self.tile), num_keys=1)
        return Visits(tile, job, kept.sum(1, dtype=job.dtype))

    def fold(self, add: Callable[[Array, Array, Array], Array], totals: Array, lanes: int) -> Array:
        """Apply `add(totals, tiles, jobs)` to one device's visits, so many lanes at a time.

        Lanes after the last visit get a job that does not exist, which `add` must drop.
        """
        room = self.tile.shape[1]
        lanes = min(lanes, room)
        tile, job = (
            jnp.pad(part[0], (0, -room % lanes), constant_values=_NO_JOB).reshape(-1, lanes)
            for part in self[:2]
        )
        steps = jax.lax.div(self.count[0] + (lanes - 1), np.int32(lanes))
        return jax.lax.fori_loop(0, steps, lambda step, totals: add(totals, tile[step], job[step]), totals)
