"""Minimises several starts in every window. Arrays have the axes (windows, starts)."""

import functools
from dataclasses import dataclass

import jax
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from jaxcredit._core._devices import replicate
from jaxcredit.intensity._engine._descent import EvaluateSome, converged, either, minimise
from jaxcredit.intensity._engine._last_steps import take_last_steps
from jaxcredit.intensity._engine._tiles import Tiles
from jaxcredit.intensity._models.hierarchical._data import ShockLikelihood
from jaxcredit.intensity._models.hierarchical._objective import ShockObjective
from jaxcredit.optim._solve import Minima, Quadratic, solve

# Newton decrements.
_ROUGH = 1e-4
_VALUE_ONLY = 1e-5
_EXACT = 1e-10
_BALANCED_STEPS = 5


@dataclass(frozen=True, eq=False)
class Runner:
    """Runs starts by Newton's method from the host, or by an `optimizer` that is compiled for `most_starts`."""

    likelihood: ShockLikelihood
    optimizer: optax.GradientTransformation | None
    most_starts: int

    def on_sample(
        self,
        params: Float[np.ndarray, "windows starts params"],
        free: Bool[np.ndarray, "windows starts params"],
        wanted: Bool[np.ndarray, "windows starts"] | bool,
        steps: int,
    ) -> Minima:
        found = self._run(self.likelihood.sampled_rows, params, free, self._flat(wanted, free), _ROUGH, steps)
        return _by_window(found, free)

    def on_all_rows(
        self,
        rough: Minima,
        best: Int[np.ndarray, " windows"],
        free: Bool[np.ndarray, "windows starts params"],
        wanted: Bool[np.ndarray, "windows starts"],
        steps: int,
    ) -> Minima:
        """Finish the searches that the sample began, of which each window's `best` is likeliest to win."""
        likelihood = self.likelihood
        params, chosen = np.asarray(rough.params), self._flat(wanted, free)
        all_rows = likelihood.all_rows
        # The bootstrap needs only the value of each optimum.
        tolerance = _VALUE_ONLY if likelihood.data.overlapping else _EXACT
        if self.optimizer is not None or likelihood.data.overlapping:
            return _by_window(self._run(all_rows, params, free, chosen, tolerance, steps), free)

        winner = np.arange(len(best)), best
        balanced = likelihood.balanced_rows(params[winner], converged(rough)[winner])
        thinned = next(iter(likelihood.data.samples.values())).thins(likelihood.data.windows)
        promising = chosen & (converged(rough) & thinned[:, None]).ravel()
        near = self._run(balanced, params, free, promising, _ROUGH, _BALANCED_STEPS)
        start = np.where(converged(near)[:, None], near.params, params.reshape(near.params.shape))
        evaluators = self._evaluator(all_rows, free), self._evaluator(balanced, free)
        quick = take_last_steps(*evaluators, start, converged(near), steps)
        start = np.asarray(quick.params).reshape(params.shape)
        rest = self._run(all_rows, start, free, chosen & ~converged(quick), tolerance, steps)
        return _by_window(either(converged(quick), quick, rest), free)

    def _flat(self, wanted: np.ndarray | bool, free: np.ndarray) -> Bool[np.ndarray, " members"]:
        """Which members run. None does in a window without defaults."""
        has_events = self.likelihood.rows.weight.any(1, keepdims=True)
        return np.broadcast_to(wanted & has_events, free.shape[:2]).ravel()

    def _evaluator(
        self, tiles: dict[str, Tiles], free: Bool[np.ndarray, "windows starts params"]
    ) -> EvaluateSome:
        def evaluate(params: np.ndarray, members: np.ndarray) -> Quadratic:
            window, start = np.divmod(members, free.shape[1])
            return self.likelihood.objective(tiles, window, free[window, start])(params)

        return evaluate

    def _run(
        self,
        tiles: dict[str, Tiles],
        params: Float[np.ndarray, "windows starts params"],
        free: Bool[np.ndarray, "windows starts params"],
        wanted: Bool[np.ndarray, " members"],
        tolerance: float,
        steps: int,
    ) -> Minima:
        """The result has one axis of members, in which a window's starts are consecutive."""
        windows, starts, size = params.shape
        flat = params.reshape(-1, size)
        if self.optimizer is None:
            limits = {"tolerance": tolerance, "runaway_gain": tolerance, "max_steps": steps}
            return minimise(self._evaluator(tiles, free), flat, wanted, convex=False, **limits)
        # Idle starts let all runs on the sample share one compilation.
        width = self.most_starts if tiles is self.likelihood.sampled_rows else starts
        window, start = np.divmod(np.arange(windows * width), width)
        real = start < starts
        member = window * starts + np.minimum(start, starts - 1)
        objective = self.likelihood.objective(tiles, window, free.reshape(-1, size)[member], traced=True)
        arguments = flat[member], wanted[member] & real, np.float64(tolerance), np.int64(steps)
        found = _with_optimizer(replicate(objective), *arguments, self.optimizer)
        return Minima._make(np.asarray(part)[real] for part in found)


def _by_window(found: Minima, free: Bool[np.ndarray, "windows starts params"]) -> Minima:
    return Minima._make(part.reshape(*free.shape[:2], *part.shape[1:]) for part in found)


@functools.partial(jax.jit, static_argnames="optimizer")
def _with_optimizer(
    objective: ShockObjective,
    start: Float[Array, "members params"],
    wanted: Bool[Array, " members"],
    tolerance: Float[Array, ""],
    max_steps: Int[Array, ""],
    optimizer: optax.GradientTransformation,
) -> Minima:
    return solve(
        objective,
        start,
        optimizer,
        tolerance=tolerance,
        runaway_gain=tolerance,
        max_steps=max_steps,
        wanted=wanted,
    )
