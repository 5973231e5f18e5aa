"""Averaging distributions over scenarios, regimes or the values of a factor."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float

from jaxcredit._core._arguments import FRACTION, require_shape, within
from jaxcredit._core._compiling import QUICK_TO_COMPILE, light_jit
from jaxcredit._core._errors import InputError
from jaxcredit._core._precision import is_traced, require_float64

T = TypeVar("T")


def mixture(distributions: T, weights: Float[ArrayLike, " members"]) -> T:
    """Kernel: average a batch of count or loss distributions over its first axis.

    Args:
        distributions: a `CountDistribution` or a `LossDistribution`, with the members on its first axis.
        weights: the members' probabilities, such as those of next period's regimes.

    Returns:
        A distribution of the same type, without that axis.

    Examples:
        >>> jax.config.update("jax_enable_x64", True)
        >>> by_regime = jc.portfolio.count_distribution(np.array([[0.0, 0.0], [0.5, 0.5]]))
        >>> print(jc.portfolio.mixture(by_regime, np.array([0.8, 0.2])).pmf)
        [0.85 0.1  0.05]
    """
    require_float64()
    pmf = getattr(distributions, "pmf", None)
    if pmf is None or pmf.ndim < 2:
        raise InputError("mixture needs a batch of count or loss distributions, one for each weight.")
    return averaged(distributions, checked_weights(weights, len(pmf)))


def checked_weights(weights: Any, members: int, what: str = "weights") -> Any:
    weights = within(what, weights, FRACTION)
    require_shape(what, weights, (members,))
    if not is_traced(weights) and abs(weights.sum() - 1) > 1e-8:
        raise InputError(f"{what} must add up to 1, not {weights.sum():.9g}.")
    return weights


@light_jit(QUICK_TO_COMPILE)
def averaged(members: T, weights: Float[ArrayLike, " members"]) -> T:
    """Average every array over its first axis. A scalar belongs to all members, and stays as it is."""
    return jax.tree.map(lambda leaf: jnp.tensordot(weights, leaf, 1) if leaf.ndim else leaf, members)
