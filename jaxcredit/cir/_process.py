"""The Cox-Ingersoll-Ross process as a default intensity."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcredit._core._arguments import FINITE, NOT_NEGATIVE, POSITIVE, UNCERTAIN, common_shape, possible
from jaxcredit._core._errors import InputError
from jaxcredit._core._precision import is_traced, require_float64
from jaxcredit.cir._paths import advance
from jaxcredit.cir._riccati import exponent, log_transform

# A PD that falls short of the least possible one by under this share is taken as a rounding error.
_ROUNDING = 1e-13


class CIR(eqx.Module):
    """The square-root process dx = κ(θ − x) dt + σ√x dW, with time in years. Its methods are kernels.

    Parameters and arguments may be arrays, which broadcast. An impossible value raises `InputError`, or gives NaN
    where it is traced.

    Attributes:
        kappa: the speed of mean reversion, per year.
        theta: the long-run mean.
        sigma: the volatility. Any of the three may be 0.

    Examples:
        >>> jax.config.update("jax_enable_x64", True)
        >>> constant = jc.cir.CIR(kappa=0.5, theta=0.02, sigma=0.0)  # it starts at its mean, and stays there
        >>> print(f"{constant.survival(0.02, horizon=5):.4f}")  # exp(−0.1)
        0.9048
        >>> process = jc.cir.CIR(kappa=0.5, theta=0.02, sigma=0.1)
        >>> print(f"{process.intensity(process.default_probability(0.03)):.4f}")  # to a PD and back
        0.0300
    """

    kappa: Float[Array, "..."]
    theta: Float[Array, "..."]
    sigma: Float[Array, "..."]

    def __init__(self, kappa: Any, theta: Any, sigma: Any) -> None:
        self.kappa = possible("kappa", kappa, NOT_NEGATIVE)
        self.theta = possible("theta", theta, NOT_NEGATIVE)
        self.sigma = possible("sigma", sigma, NOT_NEGATIVE)
        self._shape()

    @property
    def feller(self) -> Bool[Array, "..."]:
        """Whether 2κθ ≥ σ², so that the process never touches zero. Nothing here requires it."""
        require_float64()
        kappa, theta, sigma = jnp.broadcast_arrays(*self._params())
        return 2 * kappa * theta >= sigma**2

    def log_survival(self, x0: Any, horizon: Any, loading: Any = 1.0) -> Float[Array, "..."]:
        """The logarithm of `survival`, which stays accurate where that rounds to 0 or 1.

        Args:
            x0: the process's value now, such as an intensity per year.
            horizon: in years.
            loading: the multiple u of the process that is integrated. It may be negative.

        Returns:
            log E[exp(−u∫x)].
        """
        require_float64()
        x0 = possible("x0", x0, NOT_NEGATIVE)
        horizon = possible("horizon", horizon, NOT_NEGATIVE)
        loading = possible("loading", loading, FINITE)
        self._shape(x0=x0, horizon=horizon, loading=loading)
        return _log_transform(*self._params(), x0, loading, horizon)

    def survival(self, x0: Any, horizon: Any, loading: Any = 1.0) -> Float[Array, "..."]:
        """The probability of surviving a horizon, when the intensity is a multiple of the process.

        Args:
            x0: the process's value now, such as an intensity per year.
            horizon: in years.
            loading: the multiple u of the process that is integrated. It may be negative.

        Returns:
            E[exp(−u∫x)]. With a negative loading it is above 1, and infinite from `explosion_horizon` on.
        """
        return jnp.exp(self.log_survival(x0, horizon, loading))

    def default_probability(self, x0: Any, horizon: Any = 1.0) -> Float[Array, "..."]:
        """The probability of default within a horizon, when the process is the intensity.

        Args:
            x0: the process's value now, such as an intensity per year.
            horizon: in years.

        Returns:
            1 − `survival`.
        """
        return -jnp.expm1(self.log_survival(x0, horizon))

    def intensity(self, pd: Any, horizon: Any = 1.0) -> Float[Array, "..."]:
        """Invert `default_probability`.

        Args:
            pd: the probability of default within the horizon. One below `default_probability(0, horizon)` is
                impossible, since no intensity gives it.
            horizon: in years.

        Returns:
            The present intensity, per year.
        """
        require_float64()
        pd = possible("pd", pd, UNCERTAIN)
        horizon = possible("horizon", horizon, POSITIVE)
        self._shape(pd=pd, horizon=horizon)
        intensity, least = _invert(*self._params(), pd, horizon)
        if not is_traced(intensity) and (low := np.isnan(intensity)).any():
            raise InputError(
                f"No intensity gives a PD of {np.broadcast_to(pd, low.shape)[low][0]:g}: even from zero, this "
                f"process gives {np.asarray(least)[low][0]:g}. Lower kappa or theta."
            )
        return intensity

    def explosion_horizon(self, loading: Any) -> Float[Array, "..."]:
        """When `survival` becomes infinite.

        Args:
            loading: the multiple u of the process that is integrated. It may be negative.

        Returns:
            The horizon in years, which is infinite unless κ² + 2σ²u < 0.
        """
        require_float64()
        loading = possible("loading", loading, FINITE)
        self._shape(loading=loading)
        kappa, _, sigma, loading = jnp.broadcast_arrays(*self._params(), loading)
        square = kappa**2 + 2 * sigma**2 * loading
        frequency = jnp.sqrt(jnp.where(square >= 0, 1.0, -square))
        return jnp.where(square >= 0, jnp.inf, 2 * jnp.arctan2(frequency, -kappa) / frequency)

    def simulate(self, key: PRNGKeyArray, x0: Any, times: Any) -> Float[Array, "times ..."]:
        """Draw paths from the exact transition law.

        Args:
            key: a JAX random key.
            x0: the values at time 0. Each element starts its own path.
            times: rising years at which to record the paths.

        Returns:
            The values, with `times` on the first axis.
        """
        require_float64()
        x0 = possible("x0", x0, NOT_NEGATIVE)
        times = possible("times", times, NOT_NEGATIVE)
        if times.ndim != 1:
            raise InputError(f"times must be one row of years, not an array of shape {times.shape}.")
        steps = possible("Each step between times", jnp.diff(times, prepend=0.0), NOT_NEGATIVE)
        return _paths(key, *self._params(), jnp.broadcast_to(x0, self._shape(x0=x0)), steps)

    def _params(self) -> tuple[Array, Array, Array]:
        """Checked again, since optimisers and `jit` rebuild a module without calling `__init__`."""
        return (
            possible("kappa", self.kappa, NOT_NEGATIVE),
            possible("theta", self.theta, NOT_NEGATIVE),
            possible("sigma", self.sigma, NOT_NEGATIVE),
        )

    def _shape(self, **arguments: Array) -> tuple[int, ...]:
        return common_shape(kappa=self.kappa, theta=self.theta, sigma=self.sigma, **arguments)


_log_transform = jax.jit(log_transform)


@jax.jit
def _invert(kappa: Array, theta: Array, sigma: Array, pd: Array, horizon: Array) -> tuple[Array, Array]:
    """The intensity, and the least PD that has one."""
    kappa, theta, sigma, horizon = jnp.broadcast_arrays(kappa, theta, sigma, horizon)
    slope, area, _ = exponent(kappa, sigma, jnp.ones_like(kappa), horizon)
    slope, floor, hazard = jnp.broadcast_arrays(slope, kappa * theta * area, -jnp.log1p(-pd))
    intensity = (hazard - floor) / slope
    intensity -= jax.lax.stop_gradient(jnp.minimum(intensity, 0.0))
    return intensity * jnp.where(hazard >= floor * (1 - _ROUNDING), 1.0, jnp.nan), -jnp.expm1(-floor)


@jax.jit
def _paths(key: PRNGKeyArray, kappa: Array, theta: Array, sigma: Array, x0: Array, steps: Array) -> Array:
    def one(x: Array, drawn: tuple[PRNGKeyArray, Array]) -> tuple[Array, Array]:
        x = advance(drawn[0], kappa, theta, sigma, x, drawn[1])
        return x, x

    return jax.lax.scan(one, x0, (jax.random.split(key, len(steps)), steps))[1]
