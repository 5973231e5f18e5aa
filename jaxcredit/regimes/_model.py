"""The two switching models, as equinox modules. Their methods are kernels."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jaxtyping import Array, ArrayLike, Float

from jaxcredit._core._errors import InputError
from jaxcredit._core._precision import is_traced, require_float64
from jaxcredit.regimes._chain import long_run_shares, transition_matrix
from jaxcredit.regimes._filter import Smoothed, hamilton_smoother

Numbers = ArrayLike | Sequence[Any]
Covariates = Float[ArrayLike, "periods covariates"] | None

TIMING = (
    "Give one row for each period of the series: row t drives the move from period t to period t + 1, and "
    "the last row drives the first forecast."
)


def _array(values: Numbers) -> Any:
    """NumPy unless traced, so that building a model starts no backend and loses no digits."""
    return jnp.asarray(values, float) if is_traced(values) else np.asarray(values, float)


class Switching(eqx.Module):
    """Regimes that follow a Markov chain.

    Attributes:
        a: the log-odds of staying in each regime against moving to each other one.
        b: the slopes of those log-odds on the covariates.
    """

    a: Float[Any, "regimes others"]
    b: Float[Any, "regimes others covariates"]

    def _set_chain(self, regimes: int, a: Numbers, b: Numbers | None) -> None:
        shape = regimes, regimes - 1
        intercepts = _array(a)
        slopes = np.zeros((*shape, 0)) if b is None else _array(b)
        if regimes == 2 and intercepts.shape == (2,):
            intercepts = intercepts[:, None]
        if regimes == 2 and slopes.ndim in (1, 2) and len(slopes) == 2:
            slopes = slopes.reshape(2, 1, -1)
        if regimes < 2 or intercepts.shape != shape or slopes.shape[:-1] != shape:
            raise InputError(
                "A model needs at least two regimes, with a of shape (regimes, regimes − 1) and b of shape "
                "(regimes, regimes − 1, covariates). With two regimes the axes of length one may be left out."
            )
        self.a, self.b = intercepts, slopes

    def transitions(self, covariates: Covariates = None) -> Float[Array, "*periods regimes regimes"]:
        """Kernel: the probabilities of moving between regimes in one period.

        Args:
            covariates: for a model with slopes b, a row for each period. Row t drives the move from period t to t +
                1.

        Returns:
            A matrix with rows for the regime moved from. With covariates, there is one for each of their rows.
        """
        require_float64()
        wanted = self.b.shape[-1]
        if covariates is None and wanted == 0:
            return _transitions(self.a, self.b, np.zeros((1, 0)))[0]
        rows = np.zeros((1, 0)) if covariates is None else _array(covariates)
        rows = rows[:, None] if rows.ndim == 1 else rows
        if rows.shape[1:] != (wanted,):
            raise InputError(f"The model's transitions need covariates of shape (periods, {wanted}).")
        return _transitions(self.a, self.b, rows)

    def _chain(self, periods: int, covariates: Covariates) -> tuple[Array, Array]:
        """The filter's transition and initial probabilities. The chain starts in its long-run state."""
        moves = self.transitions(covariates)
        if moves.ndim == 2:
            return moves, long_run_shares(moves)
        if len(moves) != periods:
            raise InputError(f"The covariates have {len(moves)} rows for {periods} periods. {TIMING}")
        return moves[:-1], long_run_shares(moves[0])


@jax.jit
def _transitions(a: Array, b: Array, covariates: Array) -> Float[Array, "periods regimes regimes"]:
    return jnp.moveaxis(transition_matrix(a[:, :, None] + b @ covariates.T[None]), -1, 0)


class SwitchingAR(Switching):
    """An AR(1) that switches: λₜ − θ = β (λₜ₋₁ − θ) + v zₜ, with β, θ and v those of period t's regime.

    The shocks z are standard normal. With two regimes, regime k lasts into the next period with probability 1 / (1
    + exp(−a[k] − b[k]·xₜ)), for optional covariates x.

    Args:
        beta: each regime's persistence from one period to the next.
        theta: each regime's long-run mean.
        v: the standard deviation of each regime's shocks.
        a: the log-odds of staying in each regime against moving to each other one, of shape (regimes, regimes − 1).
            With two regimes, a flat pair will do.
        b: the slopes of those log-odds, with a further axis for the covariates. By default there are none.

    Examples:
        >>> jax.config.update("jax_enable_x64", True)
        >>> model = jc.regimes.SwitchingAR(beta=[0.9, 0.8], theta=[1, 3], v=[0.1, 0.2], a=np.log([9, 4]))
        >>> print(model.transitions())  # odds of 9 to 1 and of 4 to 1 on staying
        [[0.9 0.1]
         [0.2 0.8]]
    """

    beta: Float[Any, " regimes"]
    theta: Float[Any, " regimes"]
    v: Float[Any, " regimes"]

    def __init__(
        self, beta: Numbers, theta: Numbers, v: Numbers, a: Numbers, b: Numbers | None = None
    ) -> None:
        self.beta = _array(beta)
        self.theta = _array(theta)
        self.v = _array(v)
        if self.beta.ndim != 1 or not self.beta.shape == self.theta.shape == self.v.shape:
            raise InputError("beta, theta and v must each have one value for each regime.")
        if not is_traced(self.v) and (self.v <= 0).any():
            raise InputError(f"The volatilities v must be positive, not {self.v.tolist()}.")
        self._set_chain(len(self.beta), a, b)

    def filter(self, series: Float[ArrayLike, " periods"], covariates: Covariates = None) -> Smoothed:
        """Kernel: the likelihood of a series given its first value, and the regimes' probabilities.

        Args:
            series: a value for each period. NaN is a missing one.
            covariates: for a model with slopes b, a row for each period. Row t drives the move from period t to t +
                1.

        Returns:
            The log-likelihood, and the predicted, filtered and smoothed probabilities.
        """
        chain = self._chain(np.shape(series)[0], covariates)
        return hamilton_smoother(self._log_densities(_array(series)), *chain)

    @jax.jit
    def _log_densities(self, series: Array) -> Float[Array, "periods regimes"]:
        previous = jnp.concatenate([jnp.array([jnp.nan]), series[:-1]])
        missing = jnp.isnan(series + previous)[:, None]
        # Filled in first, so that a missing value does not put NaN into the gradient.
        value, previous = (jnp.where(missing, 0.0, part[:, None]) for part in (series, previous))
        mean = self.theta[None] + self.beta[None] * (previous - self.theta[None])
        return jnp.where(missing, jnp.nan, stats.norm.logpdf(value, mean, self.v[None]))


class SwitchingPDs(Switching):
    """The model of `fit_counts`: each obligor defaults independently, with its class's PD in the regime.

    Args:
        pd: the PDs per period, with a row for each regime and a column for each class.
        a: the log-odds of staying in each regime, as in `SwitchingAR`.
        b: their slopes on any covariates, as in `SwitchingAR`.
    """

    pd: Float[Any, "regimes classes"]

    def __init__(self, pd: Numbers, a: Numbers, b: Numbers | None = None) -> None:
        self.pd = _array(pd)
        self._set_chain(len(self.pd), a, b)

    def filter(
        self,
        defaults: Float[ArrayLike, "periods classes"],
        obligors: Float[ArrayLike, "periods classes"],
        covariates: Covariates = None,
    ) -> Smoothed:
        """Kernel: the likelihood of default counts, and the regimes' probabilities.

        Args:
            defaults: the counts, with a row for each period and a column for each class.
            obligors: those at risk, likewise. A class that is not seen in a period has none.
            covariates: for a model with slopes b, a row for each period. Row t drives the move from period t to t +
                1.

        Returns:
            The log-likelihood, and the predicted, filtered and smoothed probabilities.
        """
        chain = self._chain(np.shape(defaults)[0], covariates)
        return hamilton_smoother(self._log_densities(_array(defaults), _array(obligors)), *chain)

    @jax.jit
    def _log_densities(self, defaults: Array, obligors: Array) -> Float[Array, "periods regimes"]:
        return stats.binom.logpmf(defaults[:, None], obligors[:, None], self.pd[None]).sum(2)


def require_estimates(model: object) -> None:
    """Refuse anything but a switching AR(1) with finite parameters."""
    if not isinstance(model, SwitchingAR):
        raise InputError(f"Expected a SwitchingAR, such as a fit's model, not a {type(model).__name__}.")
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model)):
        raise InputError("The model's parameters must be finite.")
