"""Maximum likelihood for any model, from its `start` and its `period_log_likelihood` alone."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxcredit._core._devices import replicate
from jaxcredit._core._windows import Windows
from jaxcredit.data._panels._panel import Panel
from jaxcredit.intensity._engine._covariances import period_scatter, row_scatter
from jaxcredit.intensity._engine._design import Design, window_units
from jaxcredit.intensity._engine._estimates import Covariance, Estimates, FitSettings, verdict
from jaxcredit.intensity._rows import Rows, by_period
from jaxcredit.optim._covariance import inverse_information, transformed
from jaxcredit.optim._solve import Minima, Quadratic, hold_fixed, solve
from jaxcredit.optim._status import Status, usable

# The Newton decrement per event, which is a mean squared change in the linear predictor.
_TOLERANCE = 5e-13


def filtered(
    model: Any, periods: Rows, inside: Bool[Array, " periods"] | None = None
) -> tuple[Float[Array, " periods"], PyTree]:
    """Each period's log-likelihood and the state after the last, for rows stacked by period.

    The periods that are not `inside` are skipped.
    """
    inside = jnp.ones(len(periods.weight), bool) if inside is None else inside

    # The reverse pass computes each period again, so that memory does not grow with the number of periods.
    @jax.checkpoint
    def step(state: PyTree, period: tuple[Rows, Array]) -> tuple[PyTree, Array]:
        rows, counts = period
        term, after = model.period_log_likelihood(state, rows)
        after = jax.tree.map(lambda new, old: jnp.where(counts, new, old), after, state)
        return after, jnp.where(counts, term, 0.0)

    first = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), model.initial_state())
    state, terms = jax.lax.scan(step, first, (periods, inside))
    return terms, state


class _Problem(eqx.Module):
    """A model on many windows. Each is solved in its own standard coefficients.

    Attributes:
        constrain: maps the search's coordinates to those coefficients, if they differ.
    """

    model: Any
    periods: Rows
    start: Int[ArrayLike, " windows"]
    length: Int[ArrayLike, " windows"]
    to_original: Float[ArrayLike, "windows params params"]
    free: Bool[ArrayLike, "windows params"]
    penalty: Float[ArrayLike, " params"]
    span: int = eqx.field(static=True)
    constrain: Callable[[Array], Array] | None = eqx.field(static=True, default=None)

    def __call__(self, params: Float[Array, "windows params"], running: Bool[Array, " windows"]) -> Quadratic:
        def one(member: tuple[Array, Array, Array]) -> Quadratic:
            window, own, is_running = member
            idle = Quadratic(jnp.zeros(()), jnp.zeros_like(own), jnp.eye(len(own)))
            return jax.lax.cond(is_running, lambda: self._quadratic(window, own), lambda: idle)

        found = jax.lax.map(one, (jnp.arange(len(params)), params, running))
        return hold_fixed(found.penalised(params, self.penalty), jnp.asarray(self.free))

    def rows(self, window: Array) -> tuple[Rows, Bool[Array, " span"]]:
        """A window's rows by period, filled up to the longest window with periods that are not inside it."""
        inside = jnp.arange(self.span) < jnp.asarray(self.length)[window]
        chosen = jnp.asarray(self.start)[window] + jnp.arange(self.span) * inside
        rows = jax.tree.map(lambda leaf: leaf[chosen], self.periods)
        return rows.replace(weight=rows.weight * inside[:, None]), inside

    def at(self, window: Array, standard: Float[Array, " params"]) -> Any:
        standard = standard if self.constrain is None else self.constrain(standard)
        return self.model._replace(coefficients=jnp.asarray(self.to_original)[window] @ standard)

    def terms(self, window: Array, standard: Float[Array, " params"]) -> tuple[Array, PyTree]:
        return filtered(self.at(window, standard), *self.rows(window))

    def _quadratic(self, window: Array, standard: Float[Array, " params"]) -> Quadratic:
        def gradient_and_rest(at: Array) -> tuple[Array, tuple[Array, Array]]:
            value, gradient = jax.value_and_grad(lambda own: -self.terms(window, own)[0].sum())(at)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(gradient_and_rest, has_aux=True)(standard)
        return Quadratic(value, gradient, hessian)


def _flat(rows: Rows) -> Rows:
    """Rows that were stacked by period, on one axis again."""
    span, width = rows.weight.shape
    rows = jax.tree.map(lambda leaf: leaf.reshape(span * width, *leaf.shape[2:]), rows)
    return rows.replace(period=jnp.repeat(jnp.arange(float(span)), width), n_periods=span)


@jax.jit
def _starts(problem: _Problem) -> Float[Array, "windows params"]:
    def start(window: Array) -> Array:
        return jnp.asarray(problem.model.start(_flat(problem.rows(window)[0])), float)

    return jax.lax.map(start, jnp.arange(jnp.size(problem.start)))


@functools.partial(jax.jit, static_argnames="optimizer")
def _minimise(
    problem: _Problem,
    start: Float[Array, "windows params"],
    wanted: Bool[Array, " windows"],
    tolerance: Float[Array, " windows"],
    max_steps: Int[Array, ""],
    optimizer: optax.GradientTransformation | None,
) -> Minima:
    return solve(problem, start, optimizer, tolerance=tolerance, max_steps=max_steps, wanted=wanted)


@jax.jit
def _row_scores(problem: _Problem, window: Array, standard: Array) -> Float[Array, "span*width params"]:
    rows = _flat(problem.rows(window)[0])
    return jax.jacfwd(lambda at: problem.at(window, at).row_log_likelihood(rows))(standard)


@jax.jit
def _period_scores(problem: _Problem, params: Array) -> Float[Array, "windows span params"]:
    def scores(member: tuple[Array, Array]) -> Array:
        return jax.jacfwd(lambda at: problem.terms(member[0], at)[0])(member[1])

    return jax.lax.map(scores, (jnp.arange(len(params)), params))


@jax.jit
def _final_states(problem: _Problem, params: Array) -> Float[Array, "windows size"]:
    def state(member: tuple[Array, Array]) -> Array:
        return ravel_pytree(problem.terms(*member)[1])[0]

    return jax.lax.map(state, (jnp.arange(len(params)), params))


_by_period = jax.jit(by_period)


def estimate(model: Any, panel: Panel, windows: Windows, settings: FitSettings) -> Estimates:
    rows = model.rows(panel)
    problem = _problem(model, rows, panel, windows)
    events = windows.total(np.bincount(panel.view.position, rows.weight * rows.event))
    on_device = replicate(problem)

    def run(start: np.ndarray, wanted: np.ndarray) -> Minima:
        arguments = start, wanted, _TOLERANCE * np.maximum(events, 1.0), np.int64(settings.max_steps)
        return jax.device_get(_minimise(on_device, *arguments, settings.optimizer))

    start = np.linalg.solve(problem.to_original, np.asarray(_starts(on_device))[..., None])[..., 0]
    solution = run(start, events > 0)
    # The last step is taken unevaluated, so one more pass gives the Hessian at the estimates themselves.
    converged = np.asarray(solution.status) == Status.CONVERGED.code
    hessian = np.where(converged[:, None, None], run(np.asarray(solution.params), converged).hessian, np.nan)

    free = np.asarray(problem.free)
    held = np.isin(model.names, model._held_params)
    status, blamed = verdict(solution, events, free | held)
    covariance = inverse_information(hessian)
    if settings.cov != "hessian":
        scatter = _scatter(
            on_device, panel, windows, np.asarray(solution.params), usable(status), settings.cov
        )
        covariance = transformed(covariance, scatter)
    log_likelihood = (np.asarray(problem.penalty) * solution.params**2).sum(1) / 2 - solution.value
    found = Estimates.from_standard_units(
        solution, status, blamed, log_likelihood, covariance, free, np.asarray(problem.to_original)
    )
    found.reported[:, held] = usable(status)[:, None]
    return (
        found.with_states(np.asarray(_final_states(on_device, solution.params))) if model.has_state else found
    )


def search_by_optax(
    model: Any,
    panel: Panel,
    windows: Windows,
    settings: FitSettings,
    start: Float[np.ndarray, "windows params"],
    free: Bool[np.ndarray, "windows params"],
    wanted: Bool[np.ndarray, " windows"],
    constrain: Callable[[Array], Array],
) -> Minima:
    """The search alone, for a model whose own estimator cannot run the user's optimiser."""
    problem = dataclasses.replace(
        _problem(model, model.rows(panel), panel, windows), free=free, constrain=constrain
    )
    arguments = start, wanted, np.full(len(windows), 1e-10), np.int64(settings.max_steps)
    return jax.device_get(_minimise(replicate(problem), *arguments, settings.optimizer))


def _problem(model: Any, rows: Rows, panel: Panel, windows: Windows) -> _Problem:
    size = len(model.names)
    to_original = np.tile(np.eye(size), (len(windows), 1, 1))
    free = np.tile(~np.isin(model.names, model._held_params), (len(windows), 1))
    penalty = np.zeros(size)
    for block, terms in model._linear_blocks:
        units = window_units(Design.build(terms, panel), windows, penalised=model.ridge > 0)
        to_original[:, block, block] = units.to_original
        free[:, block] = units.free
        penalty[block.start + 1 : block.stop] = model.ridge
    length = windows.stop - windows.start
    return _Problem(
        model, _by_period(rows), windows.start, length, to_original, free, penalty, int(length.max())
    )


def _scatter(
    problem: _Problem,
    panel: Panel,
    windows: Windows,
    params: Float[np.ndarray, "windows params"],
    wanted: Bool[np.ndarray, " windows"],
    cov: Covariance,
) -> Float[np.ndarray, "windows params params"]:
    view, free = panel.view, np.asarray(problem.free)
    sizes = np.diff(view.bounds)
    if not problem.model.has_independent_rows:
        scores = np.asarray(_period_scores(problem, params)) * free[:, None]
        return period_scatter(scores, windows.total(sizes > 0), cov)
    weight = np.ones(len(panel)) if view.weight is None else view.weight
    clusters = {"robust": None, "obligor": view.obligor, "period": view.position}[cov]
    width = problem.periods.weight.shape[1]
    scatter = np.zeros((*params.shape, params.shape[1]))
    for window in np.flatnonzero(wanted):
        start, stop = windows.start[window], windows.stop[window]
        real = np.flatnonzero(np.arange(width) < sizes[start:stop, None])
        scores = np.asarray(_row_scores(problem, window, params[window]))[real] * free[window]
        rows = slice(view.bounds[start], view.bounds[stop])
        cluster = None if clusters is None else clusters[rows]
        scatter[window] = row_scatter(scores, weight[rows], cluster, view.is_counts, free[window].sum())
    return scatter
