"""How far a distribution must reach: Chernoff's bound, with Poisson defaults given the shocks."""

import numpy as np
import scipy
from jaxtyping import ArrayLike, Float
from scipy import special

from jaxcredit.portfolio._layers import ShockLayer

_TILTS = np.geomspace(1e-3, 30, 56)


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
    bound = Bound(losses)
    log_moments = bound.log_moments(pds, common, group)
    return (
        bound.of_each(log_moments, tolerance)
        if weights is None
        else bound.of_mixture(log_moments, weights, tolerance)
    )


class Bound:
    """`upper_bound` in two steps, for a batch that comes in parts."""

    def __init__(self, losses: Float[np.ndarray, " obligors"] | None = None) -> None:
        self._scale = 1.0 if losses is None else float(losses.max())
        self._growth = np.expm1(_TILTS if losses is None else np.outer(losses / self._scale, _TILTS))

    def log_moments(
        self, pds: Float[ArrayLike, "*batch obligors"], common: ShockLayer | None, group: ShockLayer | None
    ) -> Float[np.ndarray, "*batch tilts"]:
        """The log of the moment generating function."""
        total = _given_shock(np.asarray(pds), self._growth)
        for layer in (common, group):
            if layer is None:
                continue
            arrival, impact = np.asarray(layer.probability), np.asarray(layer.impact)
            if layer.group is None:
                arrival, struck = arrival[..., None], _given_shock(impact, self._growth)[..., None, :]
            else:
                struck = _by_group(impact, np.asarray(layer.group), arrival.shape, self._growth)
            with np.errstate(divide="ignore"):
                total += np.logaddexp(np.log1p(-arrival)[..., None], np.log(arrival)[..., None] + struck).sum(
                    -2
                )
        return total

    def of_each(self, log_moments: Float[np.ndarray, "*batch tilts"], tolerance: float) -> float:
        """What every member of the batch reaches with a probability under `tolerance`."""
        return self._scale * float(((log_moments - np.log(tolerance)) / _TILTS).min(-1).max(initial=0))

    def of_mixture(
        self,
        log_moments: Float[np.ndarray, "batch tilts"],
        weights: Float[np.ndarray, " batch"],
        tolerance: float,
    ) -> float:
        """The same for the members' mixture, in which a severe member of little weight counts for little."""

        def excess(amount: float) -> float:
            log_tails = np.minimum((log_moments - _TILTS * amount).min(-1), 0.0)
            return float(special.logsumexp(log_tails, b=weights)) - np.log(tolerance)

        highest = 1.01 * self.of_each(log_moments, tolerance) / self._scale
        return self._scale * scipy.optimize.brentq(excess, 0.0, highest)  # pyright: ignore[reportOperatorIssue]


def _given_shock(
    pds: Float[np.ndarray, "*batch obligors"], growth: Float[np.ndarray, "*#obligors tilts"]
) -> Float[np.ndarray, "*batch tilts"]:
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
