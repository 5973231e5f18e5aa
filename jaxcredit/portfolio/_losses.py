"""The distribution of a portfolio's loss on a lattice, and each obligor's part in its tail."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxcredit._core._arguments import NOT_NEGATIVE, POSITIVE, require_shape, within
from jaxcredit._core._compiling import QUICK_TO_COMPILE, light_jit
from jaxcredit._core._errors import InputError, require_count
from jaxcredit._core._limits import require_within
from jaxcredit._core._precision import is_traced, require_float64
from jaxcredit.portfolio._arrange import ON_POINT, on_lattice
from jaxcredit.portfolio._counts import aligned, checked_level, first_at_level, look_up
from jaxcredit.portfolio._layers import ShockLayer, checked, marginal
from jaxcredit.portfolio._mixture import averaged, checked_weights

# With less mass than this beyond the lattice, figures out there count as known.
NEGLIGIBLE = 1e-9


class LossDistribution(eqx.Module):
    """The distribution of a loss L on the lattice 0, unit, 2·unit and so on.

    Arguments of the methods broadcast against the batch. A figure that depends on what lies beyond the lattice is
    refused, or is NaN under a JAX transformation.

    Attributes:
        pmf: P(L = k·unit). It is not renormalised.
        unit: the lattice's spacing.
        expected_loss: the mean, which is exact whatever the lattice.
    """

    pmf: Float[Array, "*batch points"]
    unit: Float[Array, ""]
    expected_loss: Float[Array, "*batch"]
    _rounding_variance: Float[Array, "*batch"]
    _largest: Float[Array, ""]

    @property
    def truncated_mass(self) -> Float[Array, "*batch"]:
        """The probability of a loss beyond the lattice."""
        return jnp.maximum(1 - self.pmf.sum(-1), 0.0)

    @property
    def rounding_error(self) -> Float[Array, "*batch"]:
        """The root mean square of the gap between the loss on the lattice and the true loss. Its mean is 0."""
        return jnp.sqrt(self._rounding_variance)

    def tail(self, loss: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The probability of losing an amount or more.

        Args:
            loss: the amount.

        Returns:
            P(L ≥ loss).
        """
        require_float64()
        return self._known(_tail(self, within("loss", loss, NOT_NEGATIVE)), "a loss of", loss)

    def value_at_risk(self, level: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """A quantile of the loss.

        It moves in steps, so its gradient is zero and says nothing. Differentiate `expected_shortfall`.

        Args:
            level: a probability, such as 0.99.

        Returns:
            The least lattice point x with P(L ≤ x) ≥ level.
        """
        require_float64()
        return self._known(_value_at_risk(self, checked_level(level)), "the quantile at", level)

    def expected_shortfall(self, level: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The mean loss in the tail. The lattice need only reach the value at risk.

        Args:
            level: a probability, such as 0.99.

        Returns:
            The mean of the worst 1 − level of outcomes.
        """
        require_float64()
        return self._known(_expected_shortfall(self, checked_level(level)), "the quantile at", level)

    def tranche_loss(
        self, attachment: Float[ArrayLike, "..."], detachment: Float[ArrayLike, "..."]
    ) -> Float[Array, "..."]:
        """The expected part of the loss that falls between the two amounts.

        Args:
            attachment: the loss at which the tranche starts to lose, in money.
            detachment: the loss at which it has lost all.

        Returns:
            The tranche's expected loss, in money.
        """
        require_float64()
        low = within("attachment", attachment, NOT_NEGATIVE)
        high = within("detachment", detachment, NOT_NEGATIVE)
        if not is_traced(low, high) and np.any(low >= high):
            raise InputError(
                f"A tranche's attachment must lie below its detachment, not at {low} and {high}."
            )
        return self._known(_tranche_loss(self, low, high), "a tranche up to", high)

    def _known(self, figure: Array, what: str, argument: Any) -> Array:
        if not is_traced(figure) and np.isnan(figure).any():
            points = self.pmf.shape[-1]
            unit = float(np.max(self.unit))
            raise InputError(
                f"The lattice is too short for {what} {np.max(argument):g}: its {points:,} points end at "
                f"{(points - 1) * unit:g}, and leave {np.max(self.truncated_mass):.2g} of the probability "
                "beyond. Raise unit or points."
            )
        return figure

    @property
    def _tails(self) -> Float[Array, "*batch points+1"]:
        masses = jnp.concatenate([self.pmf, self.truncated_mass[..., None]], axis=-1)
        return jax.lax.cumsum(masses, axis=masses.ndim - 1, reverse=True)


def _unless_beyond(distribution: LossDistribution, amount: Array, figure: Array) -> Array:
    """NaN where the amount lies past the lattice, among losses that can well happen."""
    amount, mass = (jnp.broadcast_to(x, figure.shape) for x in (amount, distribution.truncated_mass))
    beyond = amount > (distribution.pmf.shape[-1] + ON_POINT) * distribution.unit
    return jnp.where(beyond & (mass > NEGLIGIBLE), jnp.nan, figure)


@light_jit(QUICK_TO_COMPILE)
def _tail(distribution: LossDistribution, loss: Array) -> Array:
    point = jnp.ceil(loss / distribution.unit - ON_POINT)
    tail = look_up(distribution._tails, jnp.minimum(point, distribution.pmf.shape[-1]).astype(int))
    impossible = jnp.broadcast_to(loss > distribution._largest * (1 + 1e-12), tail.shape)
    return jnp.where(impossible, 0.0, _unless_beyond(distribution, loss, tail))


@light_jit(QUICK_TO_COMPILE)
def _value_at_risk(distribution: LossDistribution, level: Array) -> Array:
    point = first_at_level(distribution._tails[..., 1:], level)
    return jnp.where(point < distribution.pmf.shape[-1], point * distribution.unit, jnp.nan)


def _excess(distribution: LossDistribution, amount: Array) -> Array:
    """E[max(L − amount, 0)], from the mean and the losses below the amount."""
    pmf, cap = aligned(distribution.pmf, amount)
    grid = jax.lax.broadcasted_iota(float, pmf.shape, pmf.ndim - 1) * distribution.unit
    below = (pmf * jnp.maximum(cap - grid, 0.0)).sum(-1)
    return jnp.broadcast_to(distribution.expected_loss, below.shape) - cap[..., 0] + below


@light_jit(QUICK_TO_COMPILE)
def _expected_shortfall(distribution: LossDistribution, level: Array) -> Array:
    quantile = jax.lax.stop_gradient(_value_at_risk(distribution, level))
    return quantile + _excess(distribution, quantile) / jnp.broadcast_to(1 - level, quantile.shape)


@light_jit(QUICK_TO_COMPILE)
def _tranche_loss(distribution: LossDistribution, attachment: Array, detachment: Array) -> Array:
    def excess(amount: Array) -> Array:
        end = distribution.pmf.shape[-1] * distribution.unit
        known = _unless_beyond(distribution, amount, _excess(distribution, jnp.minimum(amount, end)))
        return jnp.where(jnp.broadcast_to(amount >= distribution._largest, known.shape), 0.0, known)

    low, high = jnp.broadcast_arrays(attachment, detachment)
    return jnp.maximum(excess(low) - excess(high), 0.0)


def loss_distribution(
    pds: Float[ArrayLike, "*batch obligors"],
    losses: Float[ArrayLike, " obligors"],
    common: ShockLayer | None = None,
    group: ShockLayer | None = None,
    *,
    unit: Float[ArrayLike, ""],
    points: int = 4096,
) -> LossDistribution:
    """Kernel: the distribution of the portfolio's loss. Reverse-mode gradients reach every input.

    A loss between two lattice points is split between them so that its mean is kept. That makes the result
    differentiable in `losses`, and can only raise expected shortfall.

    Args:
        pds: each obligor's own probability of default, apart from shocks.
        losses: what each obligor's default costs: its exposure times its loss given default.
        common: a shock that can strike every obligor.
        group: a shock for each group. Its codes are the same throughout the batch.
        unit: the lattice's spacing, in the money of `losses`.
        points: how many points the lattice has, so that it ends at (points − 1)·unit.

    Returns:
        The probability of each loss on the lattice, from which the risk figures follow.

    Examples:
        >>> jax.config.update("jax_enable_x64", True)
        >>> pds, losses = np.array([0.1, 0.2]), np.array([1.0, 2.0])
        >>> loss = jc.portfolio.loss_distribution(pds, losses, unit=1.0, points=4)
        >>> print(loss.pmf)
        [0.72 0.08 0.18 0.02]
        >>> print(loss.value_at_risk(0.9), f"{loss.expected_shortfall(0.9):.2f}")  # (0.08·2 + 0.02·3) / 0.1
        2.0 2.20
    """
    return _distribution(*_checked(pds, losses, common, group, unit, points))


def shortfall_contributions(
    pds: Float[ArrayLike, "*scenarios obligors"],
    losses: Float[ArrayLike, " obligors"],
    common: ShockLayer | None = None,
    group: ShockLayer | None = None,
    *,
    level: float,
    unit: Float[ArrayLike, ""],
    points: int = 4096,
    weights: Float[ArrayLike, " scenarios"] | None = None,
) -> Float[Array, " obligors"]:
    """Kernel: share the expected shortfall out among the obligors.

    Args:
        pds: each obligor's own probability of default, apart from shocks.
        losses: what each obligor's default costs: its exposure times its loss given default.
        common: a shock that can strike every obligor.
        group: a shock for each group.
        level: that of the expected shortfall, such as 0.99.
        unit: the lattice's spacing, in the money of `losses`.
        points: how many points the lattice has, so that it ends at (points − 1)·unit.
        weights: the probabilities of scenarios, if `pds` and the layers have a first axis of them.

    Returns:
        Each obligor's mean loss in the worst 1 − level of outcomes. They add up to the expected shortfall.

    Examples:
        >>> jax.config.update("jax_enable_x64", True)
        >>> pds, losses = np.array([0.1, 0.2]), np.array([1.0, 2.0])
        >>> # The second obligor defaults in all of the worst tenth of outcomes, and the first in a fifth of them.
        >>> print(jc.portfolio.shortfall_contributions(pds, losses, level=0.9, unit=1.0, points=4))
        [0.2 2. ]
    """
    inputs = _checked(pds, losses, common, group, unit, points)
    own = inputs[0]
    if own.ndim != (1 if weights is None else 2) or np.ndim(level):
        raise InputError("Contributions are for one level and one portfolio, or for scenarios with weights.")
    weights = None if weights is None else checked_weights(weights, len(own))

    members = _distribution(*inputs)
    distribution = members if weights is None else averaged(members, weights)
    body = body_of(distribution, distribution.value_at_risk(level), level)
    return losses_beyond(*inputs, np.ones(()) if weights is None else weights, body) / (1 - level)


def losses_beyond(
    pds: Any,
    losses: Any,
    common: ShockLayer | None,
    group: ShockLayer | None,
    unit: Any,
    points: int,
    weights: Float[Any, "*scenarios"],
    body: Float[Any, " points"],
) -> Float[Array, " obligors"]:
    """Each obligor's mean loss outside the `body`, summed over the scenarios with their weights."""

    def tilted(tilt: Array) -> Array:
        return on_lattice(pds, losses, common, group, unit, points, tilt).pmf

    _, pull_back = jax.vjp(tilted, np.zeros(len(losses)))
    (in_body,) = pull_back(jnp.tensordot(weights, body, 0))
    return _mean_losses(marginal(pds, common, group), losses, weights, in_body, unit)


@light_jit(QUICK_TO_COMPILE)
def _mean_losses(pds: Array, losses: Array, weights: Array, units_less: Array, unit: Array) -> Array:
    return jnp.tensordot(weights, pds, weights.ndim) * losses - units_less * unit


@light_jit(QUICK_TO_COMPILE)
def body_of(distribution: LossDistribution, quantile: Array, level: Array) -> Float[Array, " points"]:
    """The share of each lattice point's mass that is not among the worst 1 − level of outcomes."""
    point = jnp.round(quantile / distribution.unit).astype(int)
    positions = jnp.arange(len(distribution.pmf))
    share = (distribution._tails[point] - (1 - level)) / distribution.pmf[point]
    return jnp.where(positions == point, share, positions < point)


def _checked(
    pds: Any, losses: Any, common: ShockLayer | None, group: ShockLayer | None, unit: Any, points: int
) -> tuple[Any, Any, ShockLayer | None, ShockLayer | None, Any, int]:
    require_float64()
    require_count("points", points, 2)
    pds, common, group = checked(pds, common, group)
    lattices = math.prod(pds.shape[:-1])
    require_within("lattice", lattices * points, f"There are {lattices:,} scenarios." if lattices > 1 else "")
    losses = within("losses", losses, NOT_NEGATIVE)
    unit = within("unit", unit, POSITIVE)
    require_shape("losses", losses, pds.shape[-1:])
    require_shape("unit", unit, ())
    if group is not None:
        require_shape("group.group", group.group, pds.shape[-1:])
    return pds, losses, common, group, unit, int(points)


def _distribution(
    pds: Array,
    losses: Array,
    common: ShockLayer | None,
    group: ShockLayer | None,
    unit: Array,
    points: int,
) -> LossDistribution:
    pmf, mean, variance = on_lattice(pds, losses, common, group, unit, points)
    return LossDistribution(pmf, jnp.asarray(unit), mean, variance, jnp.asarray(losses.sum()))
