"""The one-period models of Das, Freed, Geng and Kapadia (2006), in which intensities are random."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats
from jaxtyping import Array, ArrayLike, Float

from jaxcredit._core._arguments import NOT_NEGATIVE, as_array, between, common_shape, require_shape, within
from jaxcredit._core._errors import InputError, require_count
from jaxcredit._core._limits import require_within
from jaxcredit._core._precision import is_traced, require_float64
from jaxcredit.portfolio._counts import CountDistribution, count_distribution
from jaxcredit.portfolio._losses import LossDistribution, loss_distribution
from jaxcredit.portfolio._mixture import averaged


def normal_nodes(count: int, reach: float = 8.0) -> tuple[np.ndarray, np.ndarray]:
    """An even grid for a standard normal variable, with weights.

    A large portfolio's distribution changes fast with the factor, and this resolves it better than
    Gauss-Hermite nodes, most of which lie where there is no mass.
    """
    require_count("nodes", count, 17)
    require_within("lattice", count)
    values = np.linspace(-reach, reach, count)
    density = np.exp(-(values**2) / 2)
    return values, density / density.sum()


class FactorIntensity(eqx.Module):
    """Intensities λ = mean + volatility·(loading·Y + √(1 − loading²)·ε), with Y and ε standard normal.

    Y is common to all obligors, and ε is each one's own. This is eq. 12 of Das, Freed, Geng and Kapadia. The three
    arrays broadcast, and a leading axis can stand for regimes.

    Attributes:
        mean: θ, per year.
        volatility: v*, the intensity's unconditional standard deviation.
        loading: ρ. Two obligors' intensities have the product of their loadings as their correlation.

    Examples:
        >>> jax.config.update("jax_enable_x64", True)
        >>> certain = jc.portfolio.FactorIntensity(mean=np.full(2, np.log(2)), volatility=0.0, loading=0.0)
        >>> print(certain.count_distribution().pmf)  # two independent obligors, each with a PD of a half
        [0.25 0.5  0.25]
    """

    mean: Float[ArrayLike, "*#batch #obligors"]
    volatility: Float[ArrayLike, "*#batch #obligors"]
    loading: Float[ArrayLike, "*#batch #obligors"]

    def conditional_pds(
        self, horizon: Float[ArrayLike, ""] = 1.0, nodes: int = 65
    ) -> tuple[Float[Array, "nodes *batch obligors"], Float[np.ndarray, " nodes"]]:
        """Kernel: the PDs given Y, on a grid of its values. Given Y, obligors are independent.

        Args:
            horizon: in years.
            nodes: how many values of Y to use, evenly spaced from −8 to 8. Thousands of obligors need more.

        Returns:
            The PDs with the grid on their first axis, and the grid's weights. A PD that eq. 12 makes negative is 0.
        """
        require_float64()
        values, weights = normal_nodes(nodes)
        return _conditional_pds(*self._checked(), within("horizon", horizon, NOT_NEGATIVE), values), weights

    def count_distribution(
        self, horizon: Float[ArrayLike, ""] = 1.0, *, max_count: int | None = None, nodes: int = 65
    ) -> CountDistribution:
        """Kernel: the distribution of the number of defaults, averaged over Y.

        Args:
            horizon: in years.
            max_count: the largest count to keep, by default the number of obligors.
            nodes: how many values of Y to use, evenly spaced from −8 to 8. Thousands of obligors need more.

        Returns:
            The distribution, whose `tail(n)` is the probability that an n-th-to-default basket is hit.
        """
        pds, weights = self.conditional_pds(horizon, nodes)
        return averaged(count_distribution(pds, max_count=max_count), weights)

    def loss_distribution(
        self,
        losses: Float[ArrayLike, " obligors"],
        horizon: Float[ArrayLike, ""] = 1.0,
        *,
        unit: Float[ArrayLike, ""],
        points: int = 4096,
        nodes: int = 65,
    ) -> LossDistribution:
        """Kernel: the distribution of the loss, averaged over Y.

        Args:
            losses: what each obligor's default costs: its exposure times its loss given default.
            horizon: in years.
            unit: the lattice's spacing, in the money of `losses`.
            points: how many points the lattice has, so that it ends at (points − 1)·unit.
            nodes: how many values of Y to use, evenly spaced from −8 to 8. Thousands of obligors need more.

        Returns:
            The probability of each loss on the lattice.
        """
        pds, weights = self.conditional_pds(horizon, nodes)
        return averaged(loss_distribution(pds, losses, unit=unit, points=points), weights)

    def _checked(self) -> tuple[Any, Any, Any]:
        mean, volatility = (
            within(name, getattr(self, name), NOT_NEGATIVE) for name in ("mean", "volatility")
        )
        loading = within("loading", self.loading, between(-1, 1))
        if not common_shape(mean=mean, volatility=volatility, loading=loading):
            raise InputError("One of mean, volatility and loading must have an axis of obligors, its last.")
        return mean, volatility, loading


@jax.jit
def _conditional_pds(mean: Array, volatility: Array, loading: Array, horizon: Array, factor: Array) -> Array:
    mean, spread, loading = jnp.broadcast_arrays(mean * horizon, volatility * horizon, loading)
    hazard = jax.vmap(lambda value: mean + spread * loading * value - spread**2 * (1 - loading**2) / 2)(
        factor
    )
    return -jnp.expm1(-jnp.maximum(hazard, 0.0))


def poisson_lognormal(
    mean: Float[ArrayLike, "*batch obligors"],
    covariance: Float[ArrayLike, "*batch obligors obligors"],
    horizon: Float[ArrayLike, ""] = 1.0,
    *,
    max_count: int | None = None,
) -> CountDistribution:
    """Kernel: Poisson defaults at a random total intensity, as in Das, Freed, Geng and Kapadia's Exhibit 15.

    The total is lognormal, with the mean and variance of the sum of the obligors' intensities.

    Args:
        mean: each obligor's mean intensity, per year.
        covariance: the covariance matrix of the intensities.
        horizon: in years.
        max_count: the largest count to keep. By default it is the number of obligors, which a Poisson count can
            exceed.

    Returns:
        The distribution of the number of defaults.
    """
    require_float64()
    means = within("mean", mean, NOT_NEGATIVE)
    covariances = as_array("covariance", covariance)
    if means.ndim == 0:
        raise InputError("mean must have an axis of obligors, its last, but is a single number.")
    require_shape("covariance", covariances, (*means.shape, means.shape[-1]))
    total = means.sum(-1)
    variance = covariances.sum((-2, -1))
    if not is_traced(total, variance) and not np.all((total > 0) & (variance >= 0) & np.isfinite(variance)):
        raise InputError("The sum of the intensities needs a positive mean, and a variance of 0 or more.")
    most = means.shape[-1] if max_count is None else max_count
    require_count("max_count", most, 0)
    require_within("lattice", most + 1)
    return _poisson_lognormal(total, variance, within("horizon", horizon, NOT_NEGATIVE), most)


@functools.partial(jax.jit, static_argnames="max_count")
def _poisson_lognormal(mean: Array, variance: Array, horizon: Array, max_count: int) -> CountDistribution:
    log_variance = jnp.log1p(variance / mean**2)
    centre = mean * horizon * jnp.exp(-log_variance / 2)
    spread = jnp.sqrt(log_variance)
    counts = jax.lax.broadcasted_iota(float, (*mean.shape, max_count + 1), mean.ndim)

    def add(total: tuple[Array, Array], node: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        rate = centre * jnp.exp(spread * node[0])
        pmf = stats.poisson.pmf(counts, rate[..., None])
        beyond = special.gammainc(max_count + 1.0, rate)
        return (total[0] + node[1] * pmf, total[1] + node[1] * beyond), None

    # The probability of n defaults is a peak of width 1 / (spread·√n) in the normal variable.
    nodes = normal_nodes(201 + 60 * int(np.sqrt(max_count)), reach=10.0)
    nothing = jnp.zeros_like(counts), jnp.zeros_like(mean)
    return CountDistribution(*jax.lax.scan(jax.checkpoint(add), nothing, nodes)[0])
