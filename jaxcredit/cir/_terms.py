"""The arithmetic of affine intensities, on arrays that have been checked and given their full shapes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcredit.cir._riccati import log_transform


class Factors(NamedTuple):
    """Independent square-root processes and where they start."""

    kappa: Float[Array, " factors"]
    theta: Float[Array, " factors"]
    sigma: Float[Array, " factors"]
    start: Float[Array, " factors"]

    def log_transform(self, loading: Array, horizon: Array) -> Array:
        return log_transform(self.kappa, self.theta, self.sigma, self.start, loading, horizon)


class Terms(NamedTuple):
    """λᵢ(t) = constantᵢ + Σₖ loadingsᵢₖ·commonₖ(t) + specificᵢ(t) − aᵢ/(t + bᵢ)."""

    common: Factors
    loadings: Float[Array, "obligors factors"]
    specific: Factors
    constant: Float[Array, " obligors"]
    a: Float[Array, " obligors"]
    b: Float[Array, " obligors"]

    def known_hazard(self, horizon: Array) -> Float[Array, "*horizons obligors"]:
        """The integral of the part that is not random."""
        constant, a, b, horizon = jnp.broadcast_arrays(self.constant, self.a, self.b, horizon[..., None])
        return constant * horizon - a * jnp.log1p(horizon / b)

    def own_hazard(self, horizon: Array) -> Float[Array, "*horizons obligors"]:
        return self.known_hazard(horizon) - self.specific.log_transform(jnp.ones(()), horizon[..., None])

    def common_hazard(self, loadings: Float[Array, "*sets factors"], horizon: Array) -> Array:
        """−log E[exp(−∫ loadings·common)], of shape (*horizons, *sets)."""
        return -self.common.log_transform(
            loadings, horizon.reshape(horizon.shape + (1,) * loadings.ndim)
        ).sum(-1)


@jax.jit
def hazard(terms: Terms, horizon: Float[Array, "*horizons"]) -> Float[Array, "*horizons obligors"]:
    """−log of each obligor's survival probability."""
    return terms.own_hazard(horizon) + terms.common_hazard(terms.loadings, horizon)


@jax.jit
def joint_hazard(
    terms: Terms, horizon: Float[Array, "*horizons"], members: Float[Array, "*sets obligors"]
) -> Array:
    """−log of the probability that all members of a set survive, of shape (*horizons, *sets)."""
    own = jnp.tensordot(terms.own_hazard(horizon), members, axes=(-1, -1))
    return own + terms.common_hazard(members @ terms.loadings, horizon)


@jax.jit
def pair_correlation(
    terms: Terms, horizon: Float[Array, "*horizons"]
) -> Float[Array, "*horizons obligors obligors"]:
    """The default correlation of two different obligors, on the diagonal too."""
    common = terms.common_hazard(terms.loadings, horizon)
    total = terms.own_hazard(horizon) + common
    together = terms.common_hazard(terms.loadings[:, None] + terms.loadings[None], horizon)
    # log(joint survival / product of survivals). Leaving the obligors' own parts out keeps its digits.
    excess = common[..., :, None] + common[..., None, :] - together
    proper = total > 0
    total = jnp.where(proper, total, 1.0)
    log_odds = -(total + jnp.log(-jnp.expm1(-total))) / 2
    defined = proper[..., :, None] & proper[..., None, :] & jnp.isfinite(excess)
    excess = jnp.where(defined, excess, 0.0)
    # expm1(excess)·√(odds·odds), arranged so that neither part overflows at a long horizon.
    shift = jax.lax.stop_gradient(jnp.maximum(excess, 0.0))
    scale = jnp.exp(shift + log_odds[..., :, None] + log_odds[..., None, :])
    return jnp.where(defined, (jnp.expm1(excess - shift) - jnp.expm1(-shift)) * scale, jnp.nan)
