"""The distribution of the number of defaults in a period."""

import functools
import math
from typing import Any, Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcredit._core._arguments import as_array, whole_numbers
from jaxcredit._core._compiling import QUICK_TO_COMPILE, tuned_jit
from jaxcredit._core._errors import InputError, require_choice, require_count
from jaxcredit._core._limits import require_within
from jaxcredit._core._precision import is_traced, require_float64
from jaxcredit.portfolio._arrange import on_lattice
from jaxcredit.portfolio._bound import upper_bound
from jaxcredit.portfolio._convolve import block_size, convolve, in_blocks, in_blocks_by_group
from jaxcredit.portfolio._layers import ShockLayer, by_state, checked, mixed
from jaxcredit.portfolio._sizes import padded_size

Method = Literal["exact", "additive"]
# So many obligors × counts are convolved about as quickly as they are transformed.
_QUICK_CASE = 2**22
# So many cases × obligors × counts take a tenth of a second.
_QUICK_BATCH = 2**28


class CountDistribution(eqx.Module):
    """The distribution of a number of defaults N.

    Attributes:
        pmf: P(N = k) for k from 0 to `max_count`. It is not renormalised.
        truncated_mass: P(N > max_count).
    """

    pmf: Float[Array, "*batch counts"]
    truncated_mass: Float[Array, "*batch"]

    def tail(self, k: Int[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The probability of `k` or more defaults.

        Args:
            k: whole numbers, which broadcast against the batch. One beyond the counts kept is refused, or gives NaN
                under a JAX transformation.

        Returns:
            P(N ≥ k), with the truncated mass.
        """
        require_float64()
        counts = whole_numbers("k", k)
        tail, kept = _tail(self, counts), self.pmf.shape[-1]
        if not is_traced(tail) and np.any((counts > kept) & (np.asarray(self.truncated_mass) > 0)):
            raise InputError(f"P(N ≥ {counts.max()}) lies beyond {self._cut}.")
        return tail

    def quantile(self, level: Float[ArrayLike, "..."]) -> Int[Array, "..."]:
        """A quantile of the number of defaults.

        Args:
            level: probabilities such as 0.99, which broadcast against the batch.

        Returns:
            The least k with P(N ≤ k) ≥ level. One beyond the counts kept is refused, or is max_count + 1 under a
                JAX transformation.
        """
        require_float64()
        quantile = _quantile(self, checked_level(level))
        if not is_traced(quantile) and np.any(np.asarray(quantile) == self.pmf.shape[-1]):
            raise InputError(f"The quantile at {np.max(level):g} lies beyond {self._cut}.")
        return quantile

    @property
    def _cut(self) -> str:
        return f"max_count = {self.pmf.shape[-1] - 1}. Raise max_count"

    @property
    def _tails(self) -> Float[Array, "*batch counts+1"]:
        """P(N ≥ k) up to max_count + 1, summed from the small end."""
        masses = jnp.concatenate([self.pmf, self.truncated_mass[..., None]], axis=-1)
        return jax.lax.cumsum(masses, axis=masses.ndim - 1, reverse=True)


def checked_level(level: Any) -> Any:
    level = as_array("level", level)
    if not is_traced(level) and not np.all((level > 0) & (level < 1)):
        raise InputError(f"level must lie between 0 and 1, such as 0.99, not {level}.")
    return level


def aligned(table: Float[Array, "*batch points"], query: Array) -> tuple[Array, Array]:
    """Broadcast a query against a table's batch. The query gains a last axis of length 1."""
    shape = jnp.broadcast_shapes(table.shape[:-1], query.shape)
    return jnp.broadcast_to(table, (*shape, table.shape[-1])), jnp.broadcast_to(query, shape)[..., None]


def look_up(table: Float[Array, "*batch points"], index: Int[Array, "..."]) -> Float[Array, "..."]:
    """The table's entries at these positions, which are clipped to it."""
    return jnp.take_along_axis(*aligned(table, jnp.clip(index, 0, table.shape[-1] - 1)), axis=-1)[..., 0]


def first_at_level(exceedance: Float[Array, "*batch points"], level: Array) -> Int[Array, "..."]:
    """The first point that is exceeded with probability 1 − level or less."""
    exceedance, level = aligned(exceedance, level)
    # The margin keeps rounding from deciding an exact tie, such as a PD of 1% at a level of 99%.
    return jnp.sum(exceedance > (1 - level) * (1 + 1e-11), axis=-1)


@jax.jit
def _tail(distribution: CountDistribution, k: Array) -> Array:
    tail = look_up(distribution._tails, k)
    k = jnp.broadcast_to(k, tail.shape)
    unknown = (k > distribution.pmf.shape[-1]) & (tail > 0)
    return jnp.where(unknown, jnp.nan, jnp.where(k <= 0, 1.0, tail))


@jax.jit
def _quantile(distribution: CountDistribution, level: Array) -> Array:
    return first_at_level(distribution._tails[..., 1:], level)


def count_distribution(
    pds: Float[ArrayLike, "*batch obligors"],
    common: ShockLayer | None = None,
    group: ShockLayer | None = None,
    *,
    max_count: int | None = None,
    method: Method = "exact",
) -> CountDistribution:
    """Kernel: the distribution of the number of defaults, accurate in relative terms down to 1e-300.

    Args:
        pds: each obligor's own probability of default, apart from shocks. Leading axes are a batch: pad its smaller
            books with PDs and impacts of 0.
        common: a shock that can strike every obligor.
        group: a shock for each group.
        max_count: the largest count to keep, by default the largest possible. Cost is linear in it.
        method: "exact", or "additive" for appendix 6.1 B of Duan (2010). That adds up the layers' counts, so an
            obligor can default more than once.

    Returns:
        The probability of each count from 0 to `max_count`, and the mass beyond.

    Examples:
        >>> jax.config.update("jax_enable_x64", True)
        >>> print(jc.portfolio.count_distribution(np.array([0.1, 0.2])).pmf)  # 0.9·0.8, the rest, and 0.1·0.2
        [0.72 0.26 0.02]
    """
    require_float64()
    require_choice("method", method, get_args(Method))
    pds, common, group = checked(pds, common, group)
    if max_count is None:
        max_count = _most_defaults(pds, common, group, method)
    require_count("max_count", max_count, 0)
    require_within("lattice", max_count + 1)
    return _count_distribution(pds, common, group, int(max_count), method)


def counts_of_many(
    pds: Float[Any, "cases obligors"], common: ShockLayer | None, group: ShockLayer | None, max_count: int
) -> CountDistribution:
    """As `count_distribution`. Where that would be slow, it is accurate to about 1e-14 in absolute terms only."""
    if pds.shape[1] * max_count <= _QUICK_CASE or pds.size * max_count <= _QUICK_BATCH:
        return count_distribution(pds, common, group, max_count=padded_size(max_count))
    pmf = on_lattice(pds, np.ones(pds.shape[1]), common, group, np.ones(()), padded_size(max_count + 1)).pmf
    return CountDistribution(pmf, jnp.maximum(1 - pmf.sum(-1), 0.0))


def _most_defaults(pds: Any, common: ShockLayer | None, group: ShockLayer | None, method: Method) -> int:
    return pds.shape[-1] * (1 if method == "exact" else 1 + (common is not None) + (group is not None))


@tuned_jit(QUICK_TO_COMPILE, static_argnames=("max_count", "method"))
def _count_distribution(
    pds: Array, common: ShockLayer | None, group: ShockLayer | None, max_count: int, method: Method
) -> CountDistribution:
    if method == "additive" and (common is not None or group is not None):
        (pds, group), common = _side_by_side(pds, common, group), None
    states = by_state(by_state(pds, common), group)
    lanes, obligors = math.prod(states.shape[1:-1]), pds.shape[-1]
    flat = states.reshape(len(states), lanes, obligors)
    if group is None:
        blocks, swaps = in_blocks(flat, block_size(obligors, 1)), None
    else:
        codes, arrival = (
            jnp.broadcast_to(x, (*states.shape[1:-1], x.shape[-1])).reshape(lanes, x.shape[-1])
            for x in (jnp.asarray(group.group), jnp.asarray(group.probability))
        )
        arrange = functools.partial(in_blocks_by_group, size=block_size(obligors, arrival.shape[1]))
        blocks, swaps = jax.vmap(arrange, (1, 0, 0), (1, 2))(flat, codes, arrival)
    masses = convolve(blocks.transpose(2, 0, 3, 1), swaps, max_count)
    masses = mixed(masses.T.reshape(*states.shape[1:-1], max_count + 2), common)
    return CountDistribution(masses[..., :-1], masses[..., -1])


def _side_by_side(
    pds: Array, common: ShockLayer | None, group: ShockLayer | None
) -> tuple[Array, ShockLayer]:
    """The additive method as an exact one: each layer gets its own copy of the obligors, in new groups."""
    nobody, first = jnp.zeros_like(pds), jnp.zeros(pds.shape, int)
    arrivals, impacts, codes = [jnp.zeros((*pds.shape[:-1], 1))], [nobody], [first]
    for layer in (common, group):
        if layer is not None:
            offset = first + len(arrivals)
            arrival = jnp.asarray(layer.probability)
            arrivals.append(arrival[..., None] if layer.group is None else arrival)
            codes.append(offset if layer.group is None else offset + jnp.broadcast_to(layer.group, pds.shape))
            impacts.append(jnp.asarray(layer.impact))
    own = jnp.concatenate([pds] + [nobody] * (len(impacts) - 1), axis=-1)
    return own, ShockLayer(*(jnp.concatenate(parts, axis=-1) for parts in (arrivals, impacts, codes)))


def enough_counts(
    pds: Float[ArrayLike, "*batch obligors"],
    common: ShockLayer | None = None,
    group: ShockLayer | None = None,
    *,
    method: Method = "exact",
    tolerance: float = 1e-12,
) -> int:
    """A `max_count` that leaves less than `tolerance` of the mass in every member of the batch.

    It is rounded up so that shapes repeat. The inputs must be concrete.
    """
    pds, common, group = checked(pds, common, group)
    reach = upper_bound(pds, common, group, tolerance)
    return min(8 * math.ceil(reach / 8), _most_defaults(pds, common, group, method))
