"""What a regime explains: the shocks of an AR(1) series, or default counts.

In both families a log density is, up to a constant, the data's statistics times the regime's coefficients.
So the search needs only the statistics, and their sums over the periods that each regime holds.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import linalg

OwnParams = Float[Array, "regimes own members"]
ByStatistic = Float[Array, "regimes statistics members"]

# Keeps an empty regime, or a class without defaults, finite until Newton's method takes over.
_TRACE = 1e-6
# However long a regime lasts, its volatility must be this share of a single regime's.
_LEAST_VOLATILITY = 1e-3
_ALWAYS_ENOUGH = 0.25
# A member this far below the least volatility does not come back.
_LOST = 0.1
# A regime must expect more periods than it has parameters.
_LEAST_PERIODS = 3.5


@dataclass(frozen=True)
class Gaussian:
    """A shock given the previous level, both standardised.

    A regime's own parameters are an intercept, a slope on that level, and the log of its volatility.
    """

    n_own: int = 3

    @staticmethod
    def statistics(
        shock: Float[np.ndarray, "periods series"], level: Float[np.ndarray, "periods series"]
    ) -> Float[np.ndarray, "periods statistics series"]:
        """Zero where the shock is missing."""
        terms = [np.ones_like(shock), level, shock, level * level, level * shock, shock * shock]
        return np.where(np.isnan(shock)[:, None], 0.0, np.stack(terms, axis=1))

    def coefficients(self, own: OwnParams) -> ByStatistic:
        intercept, slope, log_volatility = jnp.unstack(own, axis=1)
        precision = jnp.exp(-2 * log_volatility)
        constant = -0.5 * precision * intercept**2 - log_volatility
        others = -intercept * slope, intercept, -0.5 * slope**2, slope, -0.5
        return jnp.stack([constant, *(precision * factor for factor in others)], axis=1)

    def best_params(self, sums: ByStatistic) -> OwnParams:
        """Weighted least squares in each regime."""
        _, x, y, xx, xy, yy = jnp.unstack(sums / (sums[:, :1] + _TRACE), axis=1)
        slope = (xy - x * y) / (xx - x * x + _TRACE)
        variance = jnp.maximum(yy - y * y - slope * (xy - x * y), (_LEAST_VOLATILITY / 20) ** 2)
        return jnp.stack([y - slope * x, slope, 0.5 * jnp.log(variance)], axis=1)

    def collapsed(self, own: OwnParams, sums: ByStatistic) -> Bool[Array, " members"]:
        """Whether a regime owes its fit to a few points that happen to lie near a line."""
        return ((sums[:, 0] < _LEAST_PERIODS) | (_headroom(own, sums) < 0)).any(0)

    def lost(self, own: OwnParams, sums: ByStatistic) -> Bool[Array, " members"]:
        """Whether a member is so far into a collapse that the search can give it up."""
        return (_headroom(own, sums) < np.log(_LOST)).any(0)

    def means_only(self, regimes: int, size: int) -> Float[np.ndarray, "size size"]:
        """The projection that gives all regimes one slope and one volatility."""
        shared = np.kron(np.full((regimes, regimes), 1 / regimes), np.diag([0, 1, 1]))
        own = shared + np.kron(np.eye(regimes), np.diag([1, 0, 0]))
        return linalg.block_diag(own, np.eye(size - len(own)))

    def vanished(self, own: OwnParams) -> Bool[Array, " members"]:
        """Whether even a shared volatility has collapsed, as it does on a series of a few exact levels."""
        return own[0, 2] < np.log(_LOST * _ALWAYS_ENOUGH)


def _headroom(own: OwnParams, sums: ByStatistic) -> Float[Array, "regimes members"]:
    """The log of each volatility over the least allowed. The fewer the periods, the closer chance can fit them."""
    least = jnp.clip((4 / (sums[:, 0] + _TRACE)) ** 2, _LEAST_VOLATILITY, _ALWAYS_ENOUGH)
    return own[:, 2] - jnp.log(least)


@dataclass(frozen=True)
class Binomial:
    """Defaults among each class's obligors. A regime's own parameters are the logits of the classes' PDs."""

    n_own: int

    @staticmethod
    def statistics(
        defaults: Float[np.ndarray, "periods classes"], obligors: Float[np.ndarray, "periods classes"]
    ) -> Float[np.ndarray, "periods statistics"]:
        return np.concatenate([defaults, obligors - defaults], axis=1)

    def coefficients(self, own: OwnParams) -> ByStatistic:
        return jax.nn.log_sigmoid(jnp.concatenate([own, -own], axis=1))

    def best_params(self, sums: ByStatistic) -> OwnParams:
        defaulted, survived = jnp.split(sums + _TRACE, 2, axis=1)
        return jnp.log(defaulted / survived)

    def collapsed(self, own: OwnParams, sums: ByStatistic) -> Bool[Array, " members"]:
        """Never: a binomial likelihood is bounded."""
        return jnp.zeros(own.shape[-1], bool)

    lost = collapsed


Family = Gaussian | Binomial
