"""Two obligors under common and group shocks, in continuous time (Duan, sections 2.3 and 6.3).

The paper's closed forms divide by zero without exits. These are the same quantities, from the pair's Markov
chain, written in divided differences of the exponential, which have no singular case.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxcredit._core._arguments import FRACTION, NOT_NEGATIVE, as_array, possible
from jaxcredit._core._compiling import QUICK_TO_COMPILE, light_jit, tuned_jit
from jaxcredit._core._errors import InputError
from jaxcredit._core._precision import require_float64

# The chain of the pair, beside a chain for each obligor alone. Exits lead out of all three.
_BOTH_ALIVE, _BOTH_DEFAULTED = 0, 3
_ONE_DEFAULTED = slice(1, 3)
_ALIVE = slice(4, 6)
_DEFAULTED = slice(6, 8)
_START = np.array([1.0, 0, 0, 0, 1, 1, 0, 0])
_NONE = np.zeros(2)
# Below this hazard a quotient would lose digits, and its Taylor series of this many terms loses none.
_SMALL_HAZARD = 0.25
_TAYLOR_TERMS = 13


class PairOutcomes(NamedTuple):
    """What becomes of a `Pair` by a horizon. A default counts only if it comes before the obligor's other exit.

    Attributes:
        first_default: the probability that the first obligor defaults.
        second_default: the probability that the second does.
        double_default: the probability that both do.
        double_survival: the probability that neither defaults nor leaves.
        correlation: that of the two indicators of default.
    """

    first_default: Float[Array, "*shape"]
    second_default: Float[Array, "*shape"]
    double_default: Float[Array, "*shape"]
    double_survival: Float[Array, "*shape"]
    correlation: Float[Array, "*shape"]


class Pair(eqx.Module):
    """Two obligors under common and group shocks, in continuous time. Its methods are kernels.

    Arguments in the plural have a last axis of 2. Leading axes are a batch, and broadcast. Rates are per year.

    Args:
        own_rates: the rate at which each defaults on its own.
        common_rate: the rate of common shocks.
        common_impacts: each one's probability of default in a common shock.
        group_rates: the rate of shocks to each one's group.
        group_impacts: each one's probability of default in such a shock.
        exit_rates: the rate at which each leaves for another reason.
        same_group: whether one group shock strikes both, at the first obligor's group rate.

    Examples:
        >>> jax.config.update("jax_enable_x64", True)
        >>> pair = jc.portfolio.Pair(np.zeros(2), common_rate=0.1, common_impacts=np.ones(2))
        >>> outcomes = pair.outcomes(1.0)  # both default at the first shock, which comes with 1 − exp(−0.1)
        >>> print(f"{outcomes.double_default:.4f}, correlation {outcomes.correlation:.2f}")
        0.0952, correlation 1.00
    """

    own_rates: Float[Array, "*batch 2"]
    common_rate: Float[Array, "*batch"]
    common_impacts: Float[Array, "*batch 2"]
    group_rates: Float[Array, "*batch 2"]
    group_impacts: Float[Array, "*batch 2"]
    exit_rates: Float[Array, "*batch 2"]
    same_group: bool = eqx.field(static=True)

    def __init__(
        self,
        own_rates: Float[ArrayLike, "*batch 2"],
        *,
        common_rate: Float[ArrayLike, "*batch"] = 0.0,
        common_impacts: Float[ArrayLike, "*batch 2"] = _NONE,
        group_rates: Float[ArrayLike, "*batch 2"] = _NONE,
        group_impacts: Float[ArrayLike, "*batch 2"] = _NONE,
        exit_rates: Float[ArrayLike, "*batch 2"] = _NONE,
        same_group: bool = False,
    ) -> None:
        require_float64()
        given = {
            "own_rates": own_rates,
            "common_rate": as_array("common_rate", common_rate)[..., None],
            "common_impacts": common_impacts,
            "group_rates": group_rates,
            "group_impacts": group_impacts,
            "exit_rates": exit_rates,
        }
        arrays = {name: _checked(name, values) for name, values in given.items()}
        shape = jnp.broadcast_shapes(*(array.shape for array in arrays.values()), (2,))
        self.own_rates, common, self.common_impacts, groups, self.group_impacts, self.exit_rates = (
            jnp.broadcast_to(array, shape) for array in arrays.values()
        )
        self.common_rate = common[..., 0]
        self.same_group = same_group
        self.group_rates = jnp.broadcast_to(groups[..., :1], shape) if same_group else groups

    @property
    def marginal_rates(self) -> Float[Array, "*batch 2"]:
        """Each obligor's rate of default from all layers."""
        return (
            self.own_rates
            + self.common_rate[..., None] * self.common_impacts
            + self.group_rates * self.group_impacts
        )

    @property
    def joint_rate(self) -> Float[Array, "*batch"]:
        """The rate at which both default in the same instant."""
        group = self.group_rates[..., 0] * self.group_impacts.prod(-1) if self.same_group else 0.0
        return self.common_rate * self.common_impacts.prod(-1) + group

    @property
    def kill_rate(self) -> Float[Array, "*batch"]:
        """The rate of the first default of either: α in Duan's eq. 10."""
        return self.marginal_rates.sum(-1) - self.joint_rate

    def standard(self) -> "Pair":
        """The matching standard model.

        Returns:
            A pair with the same marginal rates and exits, and no shocks.
        """
        return Pair(self.marginal_rates, exit_rates=self.exit_rates, same_group=self.same_group)

    def outcomes(self, horizon: Float[ArrayLike, "*horizons"]) -> PairOutcomes:
        """What becomes of the pair at constant rates.

        Args:
            horizon: in years. It may be an array.

        Returns:
            The probabilities and the correlation, each with the batch's axes and then the horizons'.
        """
        return _at_constant_rates(self, _checked("horizon", horizon))

    def outcomes_over_paths(self, step: Float[ArrayLike, ""]) -> tuple[PairOutcomes, PairOutcomes]:
        """What becomes of the pair at rates that vary.

        The batch axes must be simulated paths and then steps, within which rates are constant. Given a path the
        probabilities are exact, so only the paths add error.

        Args:
            step: the length of a step, in years.

        Returns:
            The outcomes after each step, and their Monte Carlo standard errors.
        """
        if self.common_rate.ndim != 2:
            raise InputError(
                f"Varying rates need the batch axes (paths, steps), not {self.common_rate.shape}."
            )
        return _over_paths(self, _checked("step", step))


def _checked(name: str, values: Any) -> Any:
    values = possible(name, values, FRACTION if name.endswith("impacts") else NOT_NEGATIVE)
    if name.endswith("s") and values.shape[-1:] != (2,):
        raise InputError(
            f"{name} needs a last axis of 2, one for each obligor, not the shape {values.shape}."
        )
    return values


@jax.jit  # so that it is traced once, and not at each of its uses
def _mean_survival(hazard: Array) -> Array:
    """The mean of exp(−hazard·t) over t from 0 to 1."""
    is_small = hazard < _SMALL_HAZARD
    small = jnp.where(is_small, hazard, 0.0)
    large = jnp.where(is_small, 1.0, hazard)
    series = jnp.zeros_like(small)
    for order in range(_TAYLOR_TERMS, 0, -1):
        series = 1 / math.factorial(order) - small * series
    return jnp.where(is_small, series, -jnp.expm1(-large) / large)


def _two_stage_survival(first: Array, second: Array) -> Array:
    """The integral of exp(−first·s − second·(t − s)) over 0 < s < t < 1, where first ≥ second."""
    is_small = first < _SMALL_HAZARD
    small_first = jnp.where(is_small, first, 0.0)
    small_second = jnp.where(is_small, second, 0.0)
    series = jnp.zeros_like(small_second)
    tail = jnp.zeros_like(small_second)
    for order in range(_TAYLOR_TERMS + 1, 1, -1):
        tail = 1 / math.factorial(order) - small_first * tail
        series = tail - small_second * series
    difference = _mean_survival(second) - jnp.exp(-second) * _mean_survival(first - second)
    return jnp.where(is_small, series, difference / jnp.where(is_small, 1.0, first))


def _advanced(state: Float[Array, " 8"], pair: Pair, years: Float[Array, ""]) -> Float[Array, " 8"]:
    """The chain's probabilities after `years` more at the pair's rates."""
    default = pair.marginal_rates * years
    joint = pair.joint_rate * years
    leave = default + pair.exit_rates * years
    either_leaves = leave.sum() - joint
    stays = jnp.exp(-leave)
    defaults = default * _mean_survival(leave)

    # Reversed, an array holds the other obligor's figure.
    alone = default - joint
    only_one = alone * stays[::-1] * _mean_survival(either_leaves - leave[::-1])
    in_turn = alone * default[::-1] * _two_stage_survival(either_leaves, leave[::-1])
    both = joint * _mean_survival(either_leaves) + in_turn.sum()

    both_alive = state[_BOTH_ALIVE]
    one_defaulted = state[_ONE_DEFAULTED]
    return jnp.hstack(
        [
            both_alive * jnp.exp(-either_leaves),
            both_alive * only_one + one_defaulted * stays[::-1],
            state[_BOTH_DEFAULTED] + both_alive * both + (one_defaulted * defaults[::-1]).sum(),
            state[_ALIVE] * stays,
            state[_DEFAULTED] + state[_ALIVE] * defaults,
        ]
    )


def _read(state: Float[Array, "*shape 8"]) -> PairOutcomes:
    first, second = jnp.moveaxis(state[..., _DEFAULTED], -1, 0)
    both = state[..., _BOTH_DEFAULTED]
    variances = first * (1 - first) * second * (1 - second)
    # An outcome that is certain is uncorrelated with everything.
    correlation = (both - first * second) / jnp.sqrt(jnp.where(variances <= 0, jnp.inf, variances))
    return PairOutcomes(first, second, both, state[..., _BOTH_ALIVE], correlation)


@light_jit(QUICK_TO_COMPILE)
def _at_constant_rates(pair: Pair, horizon: Float[Array, "*horizons"]) -> PairOutcomes:
    batch = pair.common_rate.shape
    flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[len(batch) :]), pair)
    over_horizons = jax.vmap(_advanced, (None, None, 0))
    states = jax.vmap(over_horizons, (None, 0, None))(jnp.asarray(_START), flat, horizon.ravel())
    return _read(states.reshape(*batch, *horizon.shape, 8))


@tuned_jit(QUICK_TO_COMPILE)
def _over_paths(pair: Pair, step: Float[Array, ""]) -> tuple[PairOutcomes, PairOutcomes]:
    def advance(
        states: Float[Array, "paths 8"], now: Pair
    ) -> tuple[Array, tuple[PairOutcomes, PairOutcomes]]:
        states = jax.vmap(_advanced, (0, 0, None))(states, now, step)
        mean = states.mean(0)
        # The delta method: each path's influence on every outcome.
        influence = jax.vmap(lambda state: jax.jvp(_read, (mean,), (state - mean,))[1])(states)
        return states, (
            _read(mean),
            jax.tree.map(lambda part: part.std(ddof=1) / np.sqrt(len(states)), influence),
        )

    start = jnp.tile(_START, (len(pair.common_rate), 1))
    return jax.lax.scan(advance, start, jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), pair))[1]
