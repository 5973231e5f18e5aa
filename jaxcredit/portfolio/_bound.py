"""How far a distribution must reach: Chernoff's bound, with Poisson defaults given the shocks."""

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy import special

from jaxcredit.portfolio._layers import ShockLayer

_TILTS = np.geomspace(1e-3, 30, 80)


def upper_bound(
    pds: Float[ArrayLike, "*batch obligors"],
    common: ShockLayer | None,
    group: ShockLayer | None,
    tolerance: float,
    *,
    losses: Float[np.ndarray, " obligors"] | None = None,
    weights: Float[np.ndarray, " batch"] | None = None,
) -> float:
    """A count, or a loss, that is reached with probability under `tolerance`. The inputs must be concrete.

    It holds for every member of the batch, or with `weights` for their mixture.
    """
    scale = 1.0 if losses is None else float(losses.max())
    growth = np.expm1(_TILTS if losses is None else np.outer(losses / scale, _TILTS))
    log_moment = _given_shock(np.asarray(pds), growth)
    for layer in (common, group):
        if layer is None:
            continue
        arrival, impact = np.asarray(layer.probability), np.asarray(layer.impact)
        if layer.group is None:
            arrival, struck = arrival[..., None], _given_shock(impact, growth)[..., None, :]
        else:
            struck = _by_group(impact, np.asarray(layer.group), arrival.shape, growth)
        with np.errstate(divide="ignore"):
            log_moment += np.logaddexp(
                np.log1p(-arrival)[..., None], np.log(arrival)[..., None] + struck
            ).sum(-2)
    if weights is not None:
        log_moment = np.asarray(special.logsumexp(log_moment, axis=0, b=weights[:, None]))
    return scale * float(((log_moment - np.log(tolerance)) / _TILTS).min(-1).max(initial=0))


def _given_shock(
    pds: Float[np.ndarray, "*batch obligors"], growth: Float[np.ndarray, "*#obligors tilts"]
) -> Float[np.ndarray, "*batch tilts"]:
    """The log of the moment generating function."""
    return pds.sum(-1)[..., None] * growth if growth.ndim == 1 else pds @ growth


def _by_group(
    impact: np.ndarray, codes: np.ndarray, shape: tuple[int, ...], growth: np.ndarray
) -> Float[np.ndarray, "*batch groups tilts"]:
    if growth.ndim == 2:
        members = (codes == code for code in range(shape[-1]))
        return np.stack([impact[..., member] @ growth[member] for member in members], axis=-2)
    first = np.arange(0, np.prod(shape), shape[-1]).reshape(*shape[:-1], 1)
    victims = np.bincount((first + codes).ravel(), impact.ravel(), int(np.prod(shape)))
    return victims.reshape(*shape, 1) * growth
