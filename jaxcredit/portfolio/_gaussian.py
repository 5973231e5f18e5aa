"""The one-factor Gaussian model behind Basel's risk weights, as a yardstick for the other models."""

import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Float

from jaxcredit._core._arguments import (
    FRACTION,
    NOT_NEGATIVE,
    Range,
    possible,
    require_shape,
)
from jaxcredit._core._compiling import QUICK_TO_COMPILE, light_jit
from jaxcredit._core._errors import InputError
from jaxcredit._core._precision import require_float64
from jaxcredit.portfolio._counts import checked_level

_CORRELATION = Range(lambda x: (x >= 0) & (x < 1), "at least 0 and below 1, such as 0.2")


def basel_correlation(pds: Float[ArrayLike, "*obligors"]) -> Float[Array, "*obligors"]:
    """Kernel: Basel's asset correlation for corporate exposures, without the adjustment for small firms.

    Args:
        pds: probabilities of default within one year.

    Returns:
        A correlation for each PD, which falls from 0.24 for the safest to 0.12.

    Examples:
        >>> jax.config.update("jax_enable_x64", True)
        >>> print(f"{jc.portfolio.basel_correlation(0.01):.4f}")  # 0.12 + 0.12·exp(−0.5)
        0.1928
    """
    require_float64()
    return _basel_correlation(possible("pds", pds, FRACTION))


def gaussian_quantile(
    pds: Float[ArrayLike, "*batch obligors"],
    losses: Float[ArrayLike, " obligors"],
    level: Float[ArrayLike, ""] = 0.999,
    correlation: Float[ArrayLike, "*#obligors"] | None = None,
) -> Float[Array, "*batch"]:
    """Kernel: the loss quantile of Vasicek's one-factor Gaussian model, in which no single name matters.

    Args:
        pds: each obligor's probability of default.
        losses: what each obligor's default costs: its exposure times its loss given default.
        level: the quantile's probability, such as 0.999.
        correlation: the asset correlation, as one number or one for each obligor; by default
            `basel_correlation(pds)`.

    Returns:
        The expected loss when the factor is at its quantile. Basel's capital takes the plain expected loss off
            this, and adjusts for maturity.

    Examples:
        >>> jax.config.update("jax_enable_x64", True)
        >>> print(f"{jc.portfolio.gaussian_quantile(np.array([0.01]), np.array([100.0])):.2f}")
        14.03
    """
    require_float64()
    chances = possible("pds", pds, FRACTION)
    if chances.ndim == 0:
        raise InputError("pds must have an axis of obligors, its last, but is a single number.")
    costs = possible("losses", losses, NOT_NEGATIVE)
    require_shape("losses", costs, chances.shape[-1:])
    checked = checked_level(level)
    require_shape("level", checked, ())
    if correlation is None:
        return _quantile(chances, costs, checked, _basel_correlation(chances))
    given = possible("correlation", correlation, _CORRELATION)
    require_shape("correlation", given, (), chances.shape[-1:], chances.shape)
    return _quantile(chances, costs, checked, given)


@light_jit(QUICK_TO_COMPILE)
def _basel_correlation(pds: Array) -> Array:
    return 0.24 - 0.12 * jnp.expm1(-50 * pds) / jnp.expm1(-50.0)


@light_jit(QUICK_TO_COMPILE)
def _quantile(pds: Array, losses: Array, level: Array, correlation: Array) -> Array:
    correlation = jnp.broadcast_to(correlation, pds.shape)
    # A certain outcome stays certain, and would make the gradient NaN.
    is_certain = (pds == 0) | (pds == 1)
    threshold = special.ndtri(jnp.where(is_certain, 0.5, pds))
    stressed = special.ndtr(
        (threshold + jnp.sqrt(correlation) * special.ndtri(level)) / jnp.sqrt(1 - correlation)
    )
    return jnp.where(is_certain, pds, stressed) @ losses
