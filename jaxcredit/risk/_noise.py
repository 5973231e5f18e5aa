"""The noise in obligors' own covariates.

It enters only their own PDs, so 32 paths draw one pool of it, and each path deals the pool out to the
obligors from another place. Within a path they remain independent. That takes a 32nd of the random numbers.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcredit.risk._sampling import BATCH

# The pool's own mean is an error that all paths of a batch share, so it must not be small.
_SMALLEST_POOL = 2048


def pool_size(obligors: int) -> int:
    return max(obligors, _SMALLEST_POOL)


def doubled(pools: Float[Array, "*columns pooled"], obligors: int) -> Float[Array, "*columns twice"]:
    """Each pool twice in a row, so that a path's noise is one slice, wherever it starts."""
    by_pool = pools.reshape(*pools.shape[:-1], pools.shape[-1] // pool_size(obligors), pool_size(obligors))
    return jnp.concatenate([by_pool, by_pool], axis=-1).reshape(*pools.shape[:-1], 2 * pools.shape[-1])


def dealt(
    pools: Float[Array, "*columns twice"], lane: Int[Array, ""], obligors: int
) -> Float[Array, "*columns obligors"]:
    """One path's noise, from `doubled` pools."""
    size = pool_size(obligors)
    pool, place = jnp.divmod(lane, BATCH)
    start = 2 * size * pool + place * (size // BATCH)
    return jax.lax.dynamic_slice_in_dim(pools, start, obligors, pools.ndim - 1, allow_negative_indices=False)


def taken(values: Array, places: Int[Array, " chosen"], axis: int) -> Array:
    """`jnp.take` for places that are known to be in range, which is several times faster."""
    index = (slice(None),) * (axis % values.ndim) + (places,)
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
