"""The search's optima as estimates: in the user's units, with covariances, and with the regimes in order."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxcredit.optim._covariance import standard_errors, transformed
from jaxcredit.optim._status import Status, statuses, usable
from jaxcredit.regimes._chain import other_regimes, regime_names
from jaxcredit.regimes._families import Gaussian
from jaxcredit.regimes._model import SwitchingAR, SwitchingPDs
from jaxcredit.regimes._problems import Problem
from jaxcredit.regimes._sample import RegimeSample
from jaxcredit.regimes._search import FLAT, Optima, flat_parameters

_COMPLEX_STEP = 1e-30


class RegimeEstimates(NamedTuple):
    """One fit, or a batch of them. All is NaN for a fit that failed. `status` holds the statuses' names."""

    params: Float[np.ndarray, "*fits params"]
    covariance: Float[np.ndarray, "*fits params params"]
    log_likelihood: Float[np.ndarray, "*fits"]
    one_regime_log_likelihood: Float[np.ndarray, "*fits"]
    n_observed: Int[np.ndarray, "*fits"]
    status: Shaped[np.ndarray, "*fits"]
    filtered: Float[np.ndarray, "*fits periods regimes"]
    smoothed: Float[np.ndarray, "*fits periods regimes"]

    @property
    def regimes(self) -> list[str]:
        return regime_names(self.filtered.shape[-1])

    def one(self, fit: int, periods: int) -> "RegimeEstimates":
        """One fit of the batch, without the padding after its periods."""
        own = jax.tree.map(lambda leaf: leaf[fit, ...], self)
        return own._replace(filtered=own.filtered[:periods], smoothed=own.smoothed[:periods])


def estimates_of(problem: Problem, optima: Optima) -> RegimeEstimates:
    found = usable(optima.status)
    # A failed fit is carried along as NaN.
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        standard = np.where(found, optima.params, np.nan)
        params, covariance = problem.reported(standard), _covariance(problem, standard, optima, found)
        own, errors = (problem.split(values)[0] for values in (params, standard_errors(covariance).T))
        order = np.argsort(problem.means(own, errors, optima.smoothed).T, axis=1, kind="stable")
    places, fits = _places(problem, len(params), order), np.arange(len(order))[:, None]
    filtered, smoothed = (
        np.take_along_axis(np.moveaxis(np.where(found, values, np.nan), -1, 0), order[:, None], axis=2)
        for values in (optima.filtered, optima.smoothed)
    )
    return RegimeEstimates(
        params=params.T[fits, places],
        covariance=covariance[fits[:, :, None], places[:, :, None], places[:, None]],
        log_likelihood=np.where(found, optima.log_likelihood + problem.offset, np.nan),
        one_regime_log_likelihood=np.where(found, problem.one_regime + problem.offset, np.nan),
        n_observed=(~np.isnan(problem.shock)).sum(0),
        status=np.array([status.value for status in statuses(optima.status)]),
        filtered=filtered,
        smoothed=smoothed,
    )


def _covariance(
    problem: Problem, standard: Float[np.ndarray, "params series"], optima: Optima, found: np.ndarray
) -> Float[np.ndarray, "series params params"]:
    """The delta method on the inverse information, with any parameter at a bound held where it is."""
    curvature, axes = np.linalg.eigh(np.moveaxis(np.where(found, optima.hessian, 0.0), -1, 0))
    inverse = (axes / np.where(curvature < FLAT, np.inf, curvature)[:, None]) @ np.swapaxes(axes, 1, 2)
    if (tied := optima.status == Status.ONLY_MEANS_SWITCH.code).any():
        inverse[tied] = transformed(Gaussian().means_only(problem.data.regimes, len(standard)), inverse[tied])
    steps = 1j * _COMPLEX_STEP * np.eye(len(standard))[:, :, None]
    jacobian = np.stack([np.imag(problem.reported(standard + step)) for step in steps]).T / _COMPLEX_STEP
    unknown = ((jacobian != 0) & flat_parameters(curvature, axes)[:, None]).any(2)
    return np.where(unknown[:, :, None] | unknown[:, None], np.nan, transformed(jacobian, inverse))


def _places(problem: Problem, size: int, order: Int[np.ndarray, "series regimes"]) -> np.ndarray:
    """Where each parameter comes from once the regimes are put in `order`."""
    own, chain = (part[..., 0] for part in problem.split(np.arange(size)[:, None]))
    source, to = order[:, :, None], order[:, other_regimes(order.shape[1])]
    parts = own[order], chain[source, to - (to > source)]
    return np.concatenate([part.reshape(len(order), -1) for part in parts], axis=1)


def parameter_names(sample: RegimeSample, regimes: list[str]) -> list[str]:
    """Such as "low.beta", "high.pd.BB", "low.a", "low.b.tbill". With more regimes a move also names its end."""
    own = ["beta", "theta", "v"] if sample.obligors is None else [f"pd.{name}" for name in sample.values]
    names = [f"{regime}.{name}" for regime in regimes for name in own]
    for regime, others in zip(regimes, other_regimes(len(regimes)), strict=True):
        for to in [""] if len(regimes) == 2 else [f".{regimes[other]}" for other in others]:
            names += [f"{regime}.a{to}", *(f"{regime}.b{to}.{name}" for name in sample.covariates)]
    return names


def model_of(estimates: RegimeEstimates, sample: RegimeSample) -> SwitchingAR | SwitchingPDs:
    regimes, terms = len(estimates.regimes), 1 + sample.covariates.shape[1]
    own, chain = np.split(estimates.params, [-regimes * (regimes - 1) * terms])
    own, chain = own.reshape(regimes, -1), chain.reshape(regimes, regimes - 1, terms)
    if sample.obligors is not None:
        return SwitchingPDs(own, chain[..., 0], chain[..., 1:])
    return SwitchingAR(own[:, 0], own[:, 1], own[:, 2], chain[..., 0], chain[..., 1:])
