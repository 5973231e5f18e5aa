"""Shocks that strike many obligors at once."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcredit._core._arguments import FRACTION, between, require_shape, whole_numbers, within
from jaxcredit._core._compiling import QUICK_TO_COMPILE, light_jit
from jaxcredit._core._errors import InputError


class ShockLayer(eqx.Module):
    """One kind of shock, of which a period has at most one (Duan 2010, eq. 22).

    A common layer has one shock for all obligors. A group layer has one for each group, and they are independent.

    Attributes:
        probability: that the shock arrives within the period: one figure, or one for each group.
        impact: each obligor's probability of default from the shock, given that it arrives.
        group: in a group layer, each obligor's position in `probability`. The batch axes may be left out.

    Examples:
        >>> jax.config.update("jax_enable_x64", True)
        >>> shock = jc.portfolio.ShockLayer(probability=0.2, impact=np.array([0.5, 0.5]))
        >>> print(jc.portfolio.count_distribution(np.zeros(2), common=shock).pmf)  # both default with 0.2·0.5·0.5
        [0.85 0.1  0.05]
    """

    probability: Float[ArrayLike, "*batch"] | Float[ArrayLike, "*batch groups"]
    impact: Float[ArrayLike, "*batch obligors"]
    group: Int[ArrayLike, "*#batch obligors"] | None = None


def checked(
    pds: Any, common: ShockLayer | None, group: ShockLayer | None
) -> tuple[Any, ShockLayer | None, ShockLayer | None]:
    """The inputs of a kernel as arrays whose shapes agree."""
    pds = within("pds", pds, FRACTION)
    if pds.ndim == 0:
        raise InputError("pds must have an axis of obligors, its last, but is a single number.")
    return pds, _checked_layer("common", common, pds.shape), _checked_layer("group", group, pds.shape)


def _checked_layer(kind: str, layer: ShockLayer | None, shape: tuple[int, ...]) -> ShockLayer | None:
    if layer is None:
        return None
    if not isinstance(layer, ShockLayer):
        raise InputError(f"{kind} must be a ShockLayer or None, not a {type(layer).__name__}.")
    if (layer.group is None) != (kind == "common"):
        raise InputError("A group layer needs each obligor's `group`, and a common layer takes none.")
    probability = within(f"{kind}.probability", layer.probability, FRACTION)
    impact = within(f"{kind}.impact", layer.impact, FRACTION)
    require_shape(f"{kind}.impact", impact, shape)
    if layer.group is None:
        require_shape("common.probability", probability, shape[:-1])
        return ShockLayer(probability, impact)
    groups = max(probability.shape[-1], 1) if probability.ndim else 1
    require_shape("group.probability", probability, (*shape[:-1], groups))
    codes = whole_numbers("group.group", layer.group)
    require_shape("group.group", codes, shape, shape[-1:])
    within("group.group", codes, between(0, groups - 1))
    return ShockLayer(probability, impact, codes)


def either(first: Any, second: Any) -> Any:
    """The probability of at least one of two independent events, without cancellation."""
    return first + (1 - first) * second


def by_state(pds: Array, layer: ShockLayer | None) -> Float[Array, "states *batch obligors"]:
    """Default probabilities without the layer's shock and with it, on a new first axis."""
    if layer is None:
        return pds[None]
    return jnp.stack([pds, either(pds, jnp.broadcast_to(jnp.asarray(layer.impact), pds.shape))])


def mixed(states: Float[Array, "states *batch points"], common: ShockLayer | None) -> Array:
    """Average over whether the common shock arrives."""
    if common is None:
        return states[0]
    arrival = jnp.asarray(common.probability)[..., None]
    return (1 - arrival) * states[0] + arrival * states[1]


@light_jit(QUICK_TO_COMPILE)
def marginal(
    pds: Array, common: ShockLayer | None, group: ShockLayer | None
) -> Float[Array, "*batch obligors"]:
    """Each obligor's probability of default from any cause."""
    for layer in (common, group):
        if layer is not None:
            pds = either(pds, for_each_obligor(layer, layer.probability) * layer.impact)
    return pds


def for_each_obligor(layer: ShockLayer, by_shock: Any) -> Float[Array, "*batch #obligors"]:
    """Spread figures shaped like the layer's `probability` over the obligors that each shock can strike."""
    if layer.group is None:
        return by_shock[..., None]
    return jnp.take_along_axis(by_shock, jnp.broadcast_to(layer.group, jnp.shape(layer.impact)), axis=-1)
