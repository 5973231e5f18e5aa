"""Two obligors under common and group shocks, in continuous time (Duan, sections 2.3 and 6.3).

The paper's closed forms divide by zero without exits. These are the same quantities, from the matrix
exponential of the pair's Markov chain, which has no singular case.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxcredit._core._arguments import FRACTION, NOT_NEGATIVE, as_array, possible
from jaxcredit._core._errors import InputError
from jaxcredit._core._precision import require_float64

# The chain of the pair, beside a chain for each obligor alone. Exits lead out of all three.
_BOTH_ALIVE, _BOTH_DEFAULTED = 0, 3
_ONE_DEFAULTED, _ALIVE, _DEFAULTED = np.array([1, 2]), np.array([4, 5]), np.array([6, 7])
_START = np.array([1.0, 0, 0, 0, 1, 1, 0, 0])
_NONE = np.zeros(2)


class PairOutcomes(NamedTuple):
    """Probabilities by a horizon. A default counts only if it comes before the obligor's other exit."""

    first_default: Float[Array, "*shape"]
    second_default: Float[Array, "*shape"]
    double_default: Float[Array, "*shape"]
    double_survival: Float[Array, "*shape"]
    correlation: Float[Array, "*shape"]


class Pair(eqx.Module):
    """Yearly rates of two obligors, and their probabilities of defaulting in each kind of shock.

    Arguments in the plural have a last axis of 2. Leading axes are a batch, and broadcast. In the
    `same_group`, one group shock strikes both, at the first obligor's group rate.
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
        self.common_rate, self.same_group = common[..., 0], same_group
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
        """The rate of the first default of either: α in eq. 10."""
        return self.marginal_rates.sum(-1) - self.joint_rate

    def standard(self) -> "Pair":
        """The matching standard model: the same marginal rates, and no shocks."""
        return Pair(self.marginal_rates, exit_rates=self.exit_rates, same_group=self.same_group)

    def outcomes(self, horizon: Float[ArrayLike, "*horizons"]) -> PairOutcomes:
        """At constant rates. Each result has the batch's axes and then the horizons'."""
        return _at_constant_rates(self, _checked("horizon", horizon))

    def outcomes_over_paths(self, step: Float[ArrayLike, ""]) -> tuple[PairOutcomes, PairOutcomes]:
        """For varying rates: the outcomes after each step, and their Monte Carlo standard errors.

        The batch axes are simulated paths and then steps of `step` years, within which rates are constant.
        Given a path the probabilities are exact, so only the paths add error.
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


def _transition(pair: Pair, years: Float[Array, ""]) -> Float[Array, "8 8"]:
    default, joint = pair.marginal_rates, pair.joint_rate
    leave = default + pair.exit_rates
    rates = (
        jnp.zeros((8, 8)).at[_BOTH_ALIVE, :4].set(jnp.stack([joint - leave.sum(), *(default - joint), joint]))
    )
    rates = (
        rates.at[_ONE_DEFAULTED, _ONE_DEFAULTED]
        .set(-leave[::-1])
        .at[_ONE_DEFAULTED, _BOTH_DEFAULTED]
        .set(default[::-1])
    )
    rates = rates.at[_ALIVE, _ALIVE].set(-leave).at[_ALIVE, _DEFAULTED].set(default)
    return jax.scipy.linalg.expm(rates * years)


def _read(state: Float[Array, "*shape 8"]) -> PairOutcomes:
    first, second, both = state[..., _DEFAULTED[0]], state[..., _DEFAULTED[1]], state[..., _BOTH_DEFAULTED]
    variances = first * (1 - first) * second * (1 - second)
    # An outcome that is certain is uncorrelated with everything.
    correlation = (both - first * second) / jnp.sqrt(jnp.where(variances <= 0, jnp.inf, variances))
    return PairOutcomes(first, second, both, state[..., _BOTH_ALIVE], correlation)


@jax.jit
def _at_constant_rates(pair: Pair, horizon: Float[Array, "*horizons"]) -> PairOutcomes:
    batch = pair.common_rate.shape
    flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[len(batch) :]), pair)
    transitions = jax.vmap(jax.vmap(_transition, (None, 0)), (0, None))(flat, horizon.ravel())
    return _read(jnp.matmul(_START, transitions).reshape(*batch, *horizon.shape, 8))


@jax.jit
def _over_paths(pair: Pair, step: Float[Array, ""]) -> tuple[PairOutcomes, PairOutcomes]:
    def advance(
        states: Float[Array, "paths 8"], now: Pair
    ) -> tuple[Array, tuple[PairOutcomes, PairOutcomes]]:
        states = jax.vmap(lambda state, one: state @ _transition(one, step))(states, now)
        mean = states.mean(0)
        # The delta method: each path's influence on every outcome.
        influence = jax.vmap(lambda state: jax.jvp(_read, (mean,), (state - mean,))[1])(states)
        return states, (
            _read(mean),
            jax.tree.map(lambda part: part.std(ddof=1) / np.sqrt(len(states)), influence),
        )

    start = jnp.tile(_START, (len(pair.common_rate), 1))
    return jax.lax.scan(advance, start, jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), pair))[1]
