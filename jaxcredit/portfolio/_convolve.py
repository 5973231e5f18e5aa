"""The convolution behind count distributions.

Only positive terms are added, so every probability keeps its relative accuracy, which an FFT would lose.
Obligors join in blocks, and the batch is the last axis, so that a step is one vectorised loop.

Given the common shock, groups are independent. Their members are visited in turn with two running
distributions, without the group's shock and with it, which are mixed when the group ends.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

BLOCK = 8


def block_size(obligors: int, groups: int) -> int:
    """Each group is padded to whole blocks, which does not pay when groups are tiny."""
    return BLOCK if obligors >= 2 * BLOCK * groups else 1


def in_blocks(pds: Float[Array, "*states obligors"], size: int) -> Float[Array, "*states blocks size"]:
    padding = [(0, 0)] * (pds.ndim - 1) + [(0, -pds.shape[-1] % size)]
    return jnp.pad(pds, padding).reshape(*pds.shape[:-1], (pds.shape[-1] + size - 1) // size, size)


def in_blocks_by_group(
    pds: Float[Array, "*states obligors"],
    codes: Int[Array, " obligors"],
    arrival: Float[Array, "groups *lanes"],
    size: int,
) -> tuple[Float[Array, "*states blocks size"], Float[Array, "blocks 2 *lanes"]]:
    """Blocks that each lie within one group, with the weights that `end_of_group` needs."""
    obligors, groups = len(codes), len(arrival)
    blocks = (obligors + groups * (size - 1)) // size
    codes = jax.lax.optimization_barrier(codes)  # or XLA sorts constant codes as it compiles, for seconds
    members = jnp.bincount(codes, length=groups)
    used = (members + size - 1) // size
    ends = jnp.cumsum(used)
    order = jnp.argsort(codes)
    slots = jnp.arange(obligors) + ((ends - used) * size - (jnp.cumsum(members) - members))[codes[order]]
    source = jnp.full(blocks * size, obligors).at[slots].set(order)
    placed = jnp.take(pds, source, axis=-1, mode="fill", fill_value=0)
    last = jnp.where(used > 0, ends - 1, blocks)
    shares = jnp.stack([arrival, 1 - arrival], axis=1)
    swaps = jnp.zeros((blocks, *shares.shape[1:])).at[last].set(shares, mode="drop")
    known = jnp.all((codes >= 0) & (codes < groups))
    return in_blocks(placed, size), jnp.where(known, swaps, jnp.nan)


def end_of_group(states: Float[Array, "2 *shape"], swaps: Float[Array, "2 *#shape"]) -> Array:
    """Give each state the share `swaps` of the other: (q, 1 − q) at a group's end, and 0 within it."""
    stays = jnp.where(swaps.sum(0, keepdims=True) == 0, 1.0, swaps[::-1])
    return stays * states + swaps * states[::-1]


def _block_pmfs(pds: Float[Array, "states size batch"]) -> list[Float[Array, "states 1 batch"]]:
    """The probabilities of 0, 1, ... defaults within one block."""
    pmf = [1 - pds[:, :1], pds[:, :1]]
    for index in range(1, pds.shape[1]):
        pd = pds[:, index : index + 1]
        inner = [stay * (1 - pd) + move * pd for stay, move in zip(pmf[1:], pmf[:-1], strict=True)]
        pmf = [pmf[0] * (1 - pd), *inner, pmf[-1] * pd]
    return pmf


def convolve(
    pds: Float[Array, "blocks states size batch"],
    swaps: Float[Array, "blocks 2 batch"] | None,
    max_count: int,
) -> Float[Array, "counts batch"]:
    """The probabilities of 0 to `max_count` defaults, and last that of more."""
    _, states, size, batch = pds.shape

    def step(
        carry: tuple[Array, Array], block: tuple[Array, Array | None]
    ) -> tuple[tuple[Array, Array], None]:
        (pmf, beyond), (taps, swap) = carry, block
        padded = jnp.pad(pmf[:, : max_count + 1], ((0, 0), (size, size), (0, 0)))
        length = pmf.shape[1]
        beyond = beyond + pmf[:, max_count + 1 :]
        pmf = taps[:, :1] * padded[:, size:]
        for shift in range(1, size + 1):
            pmf += taps[:, shift : shift + 1] * padded[:, size - shift : size - shift + length]
        if swap is not None:
            pmf, beyond = end_of_group(pmf, swap[:, None]), end_of_group(beyond, swap[:, None])
        return (pmf, beyond), None

    taps = jax.vmap(lambda block: jnp.concatenate(_block_pmfs(block), axis=1))(pds)
    start = jnp.zeros((states, max_count + 1 + size, batch)).at[:, 0].set(1.0)
    (pmf, beyond), _ = jax.lax.scan(
        jax.checkpoint(step, prevent_cse=False), (start, jnp.zeros((states, size, batch))), (taps, swaps)
    )
    beyond = (beyond[0] + pmf[0, max_count + 1 :]).sum(0, keepdims=True)
    return jnp.concatenate([pmf[0, : max_count + 1], beyond])
