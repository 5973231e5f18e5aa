"""What an estimator is asked for, and what it returns."""

import dataclasses
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import optax
from jaxtyping import ArrayLike, Bool, Float, Int

from jaxcredit.optim._covariance import standard_errors, transformed
from jaxcredit.optim._solve import Minima
from jaxcredit.optim._status import Status, usable

Covariance = Literal["hessian", "robust", "obligor", "period"]


class FitSettings(NamedTuple):
    """How to estimate: the choices that do not change the model."""

    cov: Covariance = "hessian"
    optimizer: optax.GradientTransformation | None = None
    max_steps: int = 200
    rolling: bool = False


@dataclass(frozen=True, eq=False)
class Estimates:
    """One estimate for each window, in the units of the user's columns.

    Attributes:
        params: what to predict with. A coefficient that is not `reported` holds where its search ended, or a value
            that has no effect.
        blamed: the coefficients that a status other than converged is about.
        baseline: each window's baseline weights, for a model that has a baseline.
        covariance: None for a model that has no standard errors.
        state: for a model with a state, the one after each window's last period, flattened.
    """

    params: Float[np.ndarray, "windows params"]
    reported: Bool[np.ndarray, "windows params"]
    covariance: Float[np.ndarray, "windows params params"] | None
    log_likelihood: Float[np.ndarray, " windows"]
    status: Int[np.ndarray, " windows"]
    blamed: Bool[np.ndarray, "windows params"]
    steps: Int[np.ndarray, " windows"]
    baseline: Float[np.ndarray, "windows segments"] | None = None
    state: Float[np.ndarray, "windows size"] | None = None

    @classmethod
    def from_standard_units(
        cls,
        solution: Minima,
        status: Int[np.ndarray, " windows"],
        blamed: Bool[np.ndarray, "windows params"],
        log_likelihood: Float[ArrayLike, " windows"],
        covariance: Float[np.ndarray, "windows params params"],
        estimated: Bool[np.ndarray, "windows params"],
        to_original: Float[np.ndarray, "windows params params"],
        baseline: Float[np.ndarray, "windows segments"] | None = None,
    ) -> "Estimates":
        """Undo the standardising, and blank out whatever was not estimated."""
        found = usable(status)
        reported = estimated & found[:, None]
        params = np.einsum("wij,wj->wi", to_original, np.where(found[:, None], solution.params, np.nan))
        pairs = reported[:, :, None] & reported[:, None, :]
        covariance = np.where(pairs, transformed(to_original, np.where(pairs, covariance, 0.0)), np.nan)
        log_likelihood = np.where(found, log_likelihood, np.nan)
        return cls(
            params, reported, covariance, log_likelihood, status, blamed, np.asarray(solution.steps), baseline
        )

    def with_states(self, state: Float[np.ndarray, "windows size"]) -> "Estimates":
        return dataclasses.replace(self, state=state)

    @property
    def std_errors(self) -> Float[np.ndarray, "windows params"]:
        return (
            np.full(self.params.shape, np.nan)
            if self.covariance is None
            else standard_errors(self.covariance)
        )


def verdict(
    solution: Minima, events: Float[np.ndarray, " windows"], free: Bool[np.ndarray, "windows params"]
) -> tuple[Int[np.ndarray, " windows"], Bool[np.ndarray, "windows params"]]:
    """Each window's status, and the parameters that it is about."""
    status = np.where(events == 0, Status.NO_EVENTS.code, solution.status)
    status = np.where((status == Status.CONVERGED.code) & ~free.all(1), Status.NOT_IDENTIFIED.code, status)
    runaway = (status == Status.NO_FINITE_ESTIMATE.code)[:, None] & runaway_columns(solution)
    return status, np.where(usable(status)[:, None], ~free, runaway)


def runaway_columns(solution: Minima) -> Bool[np.ndarray, "windows params"]:
    """The coefficients that the Newton step still moves. The intercept follows any, so it is named only alone."""
    step = np.abs(solution.direction)
    columns = step > 0.01 * step.max(1, keepdims=True)
    columns[:, 0] &= ~columns[:, 1:].any(1)
    return columns
