"""The noise in obligors' own covariates.

It enters only their own PDs, so 32 paths draw one pool of it, and each path deals the pool out to the
obligors differently. Within a path they remain independent. That takes a 32nd of the random numbers.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcredit.risk._sampling import BATCH

# Obligors take their noise in runs of this length, which copy quickly.
RUN = 16
# The pool's own mean is an error that all paths of a batch share, so it must not be small.
_SMALLEST_POOL = 2048


def pool_size(obligors: int) -> int:
    return max(obligors, _SMALLEST_POOL)


def dealt(
    pools: Float[Array, "*columns pooled"], lane: Int[Array, ""], obligors: int
) -> Float[Array, "*columns obligors"]:
    """One path's noise, from pools that lie end to end."""
    runs = pools.reshape(*pools.shape[:-1], -1, RUN)
    count = pool_size(obligors) // RUN
    pool, place = jnp.divmod(lane, BATCH)
    chosen = pool * count + (place * (count // BATCH) + jnp.arange(obligors // RUN)) % count
    return taken(runs, chosen, -2).reshape(*pools.shape[:-1], obligors)


def taken(values: Array, places: Int[Array, " chosen"], axis: int) -> Array:
    """`jnp.take` for places that are known to be in range, which is several times faster."""
    index = (slice(None),) * (axis % values.ndim) + (places,)
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
