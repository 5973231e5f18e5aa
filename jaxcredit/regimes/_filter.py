"""The Hamilton filter, Kim's smoother and the most likely path. They take arrays and know no model.

Probabilities are carried as logarithms, so a regime that falls below 1e-308 can still come back.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcredit._core._errors import InputError
from jaxcredit._core._precision import is_traced, require_float64

LogDensities = Float[ArrayLike, "periods regimes"]
Transition = Float[ArrayLike, "*moves regimes regimes"]
Initial = Float[ArrayLike, " regimes"]

_LARGEST_EXPONENT = 600.0
# Wide enough for probabilities that were computed in float32.
_SUM_TOLERANCE = 1e-6


class Filtered(NamedTuple):
    """The result of `hamilton_filter`. The probabilities have a row for each period and a column for each regime.

    Attributes:
        log_likelihood: that of the whole series.
        filtered: the probabilities once the period's observation is seen.
        predicted: those before it is seen.
    """

    log_likelihood: Float[Array, ""]
    filtered: Float[Array, "periods regimes"]
    predicted: Float[Array, "periods regimes"]


class Smoothed(NamedTuple):
    """The result of `hamilton_smoother`, with a row for each period and a column for each regime.

    Attributes:
        log_likelihood: that of the whole series.
        filtered: the probabilities once the period's observation is seen.
        predicted: those before it is seen.
        smoothed: those given all the observations.
    """

    log_likelihood: Float[Array, ""]
    filtered: Float[Array, "periods regimes"]
    predicted: Float[Array, "periods regimes"]
    smoothed: Float[Array, "periods regimes"]


def hamilton_filter(log_densities: LogDensities, transition: Transition, initial: Initial) -> Filtered:
    """Kernel: the likelihood of a series, and the probability of each regime given the observations so far.

    An observation that no reachable regime allows gives a log-likelihood of −inf, and updates nothing.

    Args:
        log_densities: log f(yₜ | regime k, earlier observations). A row that holds a NaN is a missing observation:
            the chain moves on without an update.
        transition: P(next regime is j | regime is i) at [i, j]. Either one matrix, or periods − 1 of them, of which
            matrix t leads from period t to period t + 1.
        initial: the regime probabilities of the first period, before its observation.

    Returns:
        The log-likelihood, and each period's probabilities before and after its observation.

    Examples:
        >>> jax.config.update("jax_enable_x64", True)
        >>> transition, initial = np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([0.5, 0.5])
        >>> result = jc.regimes.hamilton_filter(np.log([[0.3, 0.1], [0.2, 0.2]]), transition, initial)
        >>> print(result.filtered[0], result.predicted[1])  # Bayes' rule, and then one move of the chain
        [0.75 0.25] [0.725 0.275]
    """
    return _filter(*_checked(log_densities, transition, initial))


def hamilton_smoother(log_densities: LogDensities, transition: Transition, initial: Initial) -> Smoothed:
    """Kernel: `hamilton_filter`, and the probability of each regime given the whole series.

    Args:
        log_densities: log f(yₜ | regime k, earlier observations), as in `hamilton_filter`.
        transition: one matrix with rows for the regime moved from, or periods − 1 of them.
        initial: the regime probabilities of the first period, before its observation.

    Returns:
        The filter's results, with the `smoothed` probabilities.
    """
    return _smooth(*_checked(log_densities, transition, initial))


def most_likely_path(
    log_densities: LogDensities, transition: Transition, initial: Initial
) -> Int[Array, " periods"]:
    """Kernel: the single most probable sequence of regimes, by Viterbi's method.

    Args:
        log_densities: log f(yₜ | regime k, earlier observations), as in `hamilton_filter`.
        transition: one matrix with rows for the regime moved from, or periods − 1 of them.
        initial: the regime probabilities of the first period, before its observation.

    Returns:
        Each period's regime, counted from 0.
    """
    return _viterbi(*_checked(log_densities, transition, initial))


def _checked(*arguments: ArrayLike) -> tuple[Array, ...]:
    require_float64()
    log_densities, transition, initial = (jnp.asarray(argument, float) for argument in arguments)
    if log_densities.ndim != 2 or 0 in log_densities.shape:
        raise InputError(f"log_densities must have the shape (periods, regimes), not {log_densities.shape}.")
    periods, regimes = log_densities.shape
    if transition.shape not in ((regimes, regimes), (periods - 1, regimes, regimes)):
        raise InputError(
            f"transition has the shape {transition.shape}. It must be {(regimes, regimes)}, or "
            f"{(periods - 1, regimes, regimes)} with matrix t leading from period t to period t + 1."
        )
    if initial.shape != (regimes,):
        raise InputError(f"initial must have the shape {(regimes,)}, not {initial.shape}.")
    _require_distributions("Each row of transition (the regime moved from)", transition)
    _require_distributions("initial", initial)
    return log_densities, transition, initial


def _require_distributions(what: str, probabilities: Array) -> None:
    if is_traced(probabilities):
        return
    values = np.asarray(probabilities)
    if not ((values >= 0).all() and (np.abs(values.sum(-1) - 1) < _SUM_TOLERANCE).all()):
        raise InputError(f"{what} must hold probabilities that sum to 1.")


def _log(values: Array) -> Array:
    """log, with a gradient of zero and not NaN at zero."""
    zero = values == 0
    return jnp.where(zero, -jnp.inf, jnp.log(jnp.where(zero, 1.0, values)))


def _log_product(log_vector: Float[Array, " rows"], matrix: Float[Array, "rows columns"]) -> Array:
    """log(exp(log_vector) @ matrix). Each column is scaled by the largest term that reaches it."""
    largest = jax.lax.stop_gradient(jnp.where(matrix > 0, log_vector[:, None], -jnp.inf).max(0))
    shift = jnp.where(jnp.isfinite(largest), largest, 0.0)
    terms = jnp.exp(jnp.minimum(log_vector[:, None] - shift[None], _LARGEST_EXPONENT))
    return shift + _log((terms * matrix).sum(0))


def _log_sum(log_vector: Float[Array, " regimes"]) -> Float[Array, ""]:
    return _log_product(log_vector, jnp.ones((len(log_vector), 1)))[0]


def _observed(log_densities: Array) -> Array:
    return jnp.where(jnp.isnan(log_densities).any(1, keepdims=True), 0.0, log_densities)


def _moves_out(transition: Array, periods: int) -> Float[Array, "periods regimes regimes"]:
    """The matrix that leads out of each period. The last leads nowhere, and is the identity."""
    regimes = transition.shape[-1]
    moves = jnp.broadcast_to(transition, (periods - 1, regimes, regimes))
    return jnp.concatenate([moves, jnp.eye(regimes)[None]])


def _forward(log_densities: Array, moves: Array, initial: Array) -> tuple[Array, Array, Array]:
    """Each period's log-likelihood, and the logs of its filtered and predicted probabilities."""

    def step(predicted: Array, period: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array, Array]]:
        log_density, move = period
        joint = predicted + log_density
        total = _log_sum(joint)
        filtered = jnp.where(total == -jnp.inf, predicted, joint - total)
        return _log_product(filtered, move), (total, filtered, predicted)

    return jax.lax.scan(step, _log(initial), (_observed(log_densities), moves))[1]


@jax.jit
def _filter(log_densities: Array, transition: Array, initial: Array) -> Filtered:
    totals, filtered, predicted = _forward(log_densities, _moves_out(transition, len(log_densities)), initial)
    return Filtered(totals.sum(), jnp.exp(filtered), jnp.exp(predicted))


@jax.jit
def _smooth(log_densities: Array, transition: Array, initial: Array) -> Smoothed:
    moves = _moves_out(transition, len(log_densities))
    totals, filtered, predicted = _forward(log_densities, moves, initial)

    def step(revision: Array, period: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        """`revision` is log(smoothed / predicted) of the period after."""
        own_filtered, own_predicted, move = period
        smoothed = own_filtered + _log_product(revision, move.T)
        smoothed -= _log_sum(smoothed)
        return smoothed - jnp.where(own_predicted == -jnp.inf, 0.0, own_predicted), smoothed

    _, smoothed = jax.lax.scan(step, jnp.zeros_like(initial), (filtered, predicted, moves), reverse=True)
    return Smoothed(totals.sum(), jnp.exp(filtered), jnp.exp(predicted), jnp.exp(smoothed))


@jax.jit
def _viterbi(log_densities: Array, transition: Array, initial: Array) -> Array:
    def forward(best: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        log_density, move = period
        joint = best + log_density
        joint = jnp.where(joint.max() == -jnp.inf, best, joint - joint.max())
        scores = joint[:, None] + _log(move)
        return scores.max(0), scores.argmax(0)

    def backward(regime: Array, sources: Array) -> tuple[Array, Array]:
        return sources[regime], sources[regime]

    periods = _observed(log_densities), _moves_out(transition, len(log_densities))
    best, sources = jax.lax.scan(forward, _log(initial), periods)
    return jax.lax.scan(backward, best.argmax(), sources, reverse=True)[1]
