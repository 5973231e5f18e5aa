"""Training a module on every window at once, with early stopping from inside each window."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxcredit._core._devices import replicate, spread
from jaxcredit._core._errors import InputError
from jaxcredit._core._windows import Windows
from jaxcredit.data._panels._panel import Panel
from jaxcredit.intensity._engine._design import Design, flat_level, mean_rate, period_totals, window_units
from jaxcredit.intensity._engine._estimates import Estimates, FitSettings
from jaxcredit.intensity._rows import Rows, weighted
from jaxcredit.optim._newton import holds_newton
from jaxcredit.optim._status import Status, usable

_ADAM = optax.adam(3e-3)
_STEPS_PER_CHECK = 25
# Checks without a gain after which training stops.
_PATIENCE = 12
# How many batches' worth of held-out rows each check reads.
_CHECKED_BATCHES = 8
_CHUNK = 4096


class _Stratum(NamedTuple):
    """Some of the panel's rows, in order, with their weights."""

    rows: Int[Any, " chosen"]
    weight: Float[Any, " chosen"]

    def batch(self, ends: Int[Array, " 2"], size: int, key: PRNGKeyArray) -> tuple[Array, Array]:
        """All of its rows between the ends if they fit, or else a sample that is weighted to stand for them."""
        first, last = jnp.searchsorted(self.rows, ends)
        count, place = last - first, jnp.arange(size)
        # One row from each of `size` equal stretches varies less than a simple random sample.
        drawn = ((place + jax.random.uniform(key, (size,))) * count / size).astype(int)
        chosen = first + jnp.minimum(jnp.where(count > size, drawn, place), jnp.maximum(count - 1, 0))
        share = jnp.where(count > size, count / size, place < count)
        return jnp.where(count > 0, self.rows[chosen], ends[0]), self.weight[chosen] * share


class _Split(NamedTuple):
    """The rows to train on, or those held out. Events are rare, so they are sampled apart."""

    events: _Stratum
    survivors: _Stratum

    @classmethod
    def of(cls, rows: Rows, weight: Float[np.ndarray, " rows"]) -> "_Split":
        def stratum(chosen: np.ndarray) -> _Stratum:
            # A last entry beyond all windows keeps an empty stratum readable.
            chosen = np.flatnonzero(chosen & (weight > 0))
            return _Stratum(np.append(chosen, len(weight)), np.append(weight[chosen], 0.0))

        return cls(stratum(rows.event > 0), stratum(rows.event == 0))

    def batch(self, rows: Rows, ends: Int[Array, " 2"], size: int, key: PRNGKeyArray) -> Rows:
        sizes = size // 4, size - size // 4
        parts = map(_Stratum.batch, self, [ends] * 2, sizes, jax.random.split(key))
        chosen, weight = (jnp.concatenate(part) for part in zip(*parts, strict=True))
        return jax.tree.map(lambda leaf: leaf[chosen], rows).replace(weight=weight)


class _Window(NamedTuple):
    """A window's rows, from the first of its `ends` up to the second, and where its training starts."""

    ends: Int[Any, " 2"]
    start: Float[Any, " params"]
    events: Float[Any, ""]


class _Progress(NamedTuple):
    step: Int[Array, ""]
    weights: PyTree
    optimizer_state: PyTree
    best: PyTree
    best_loss: Float[Array, ""]
    best_step: Int[Array, ""]


def train(model: Any, panel: Panel, windows: Windows, settings: FitSettings) -> Estimates:
    optimizer = settings.optimizer or _ADAM
    if holds_newton(optimizer.init(np.zeros(1))):
        raise InputError(
            "A module is trained without a Hessian, which Newton's method needs. Use optax.adam."
        )
    rows = model.rows(panel)
    held = _held_out(model, panel, rows.weight)
    events = windows.total(period_totals(panel, rows.weight * rows.event))
    design = Design.build(model._features, panel, model.offset)
    units = window_units(design, windows)
    level = flat_level(design, windows, "exp", mean_rate(design, windows, events, panel.period_length))
    initial = np.tile(model._template.initial, (len(windows), 1))
    members = _Window(
        panel.view.bounds[np.column_stack([windows.start, windows.stop])],
        np.column_stack([level, initial, units.centre, units.scale]),
        np.maximum(events, 1.0),
    )
    data = replicate((rows, _Split.of(rows, rows.weight - held), _Split.of(rows, held)))
    params, log_likelihood, steps, stopped = jax.device_get(
        _train(model, *data, members, np.int64(settings.max_steps), optimizer)
    )
    status = np.select(
        [events == 0, ~np.isfinite(log_likelihood), ~stopped & (model.holdout > 0)],
        [Status.NO_EVENTS.code, Status.NOT_FINITE.code, Status.STILL_IMPROVING.code],
        Status.CONVERGED.code,
    )
    found = usable(status)
    return Estimates(
        params=np.where(found[:, None], params, np.nan),
        reported=np.broadcast_to(found[:, None], params.shape),
        covariance=None,
        log_likelihood=np.where(found, log_likelihood, np.nan),
        status=status,
        blamed=np.zeros(params.shape, bool),
        steps=steps,
    )


def _held_out(model: Any, panel: Panel, weight: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    """The part of each row's weight that is held out. It does not depend on any later row."""
    if panel.view.is_counts:
        return np.random.default_rng(model.seed).binomial(weight.astype(int), model.holdout).astype(float)
    names = np.array([f"{model.seed} {obligor}" for obligor in panel.view.obligors], object)
    return weight * (pd.util.hash_array(names) / 2.0**64 < model.holdout)[panel.view.obligor]


@functools.partial(jax.jit, static_argnames="optimizer")
def _train(
    model: Any,
    rows: Rows,
    training: _Split,
    held_out: _Split,
    members: _Window,
    max_steps: Int[Array, ""],
    optimizer: optax.GradientTransformation,
) -> tuple[Float[Array, "windows params"], Float[Array, " windows"], Int[Array, " windows"], Array]:
    """Each window's parameters and log-likelihood, its steps, and whether it stopped early."""
    transformation = optax.with_extra_args_support(optimizer)
    batch_key, check_key = jax.random.split(jax.random.key(model.seed))

    def of_window(window: _Window) -> tuple[Array, Array, Array, Bool[Array, ""]]:
        def holding(weights: PyTree) -> Any:
            moments = window.start[model._n_trained :]
            return model._replace(coefficients=jnp.concatenate([ravel_pytree(weights)[0], moments]))

        def loss(weights: PyTree, batch: Rows) -> Array:
            return -weighted(batch.weight, holding(weights).row_log_likelihood(batch)).sum() / window.events

        def take_step(step: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            weights, state = carry
            batch = training.batch(rows, window.ends, model.batch_size, jax.random.fold_in(batch_key, step))
            value, gradient = jax.value_and_grad(loss)(weights, batch)
            updates, state = transformation.update(
                gradient, state, weights, value=value, grad=gradient, value_fn=lambda at: loss(at, batch)
            )
            return optax.apply_updates(weights, updates), state

        checked = held_out.batch(rows, window.ends, _CHECKED_BATCHES * model.batch_size, check_key)
        can_check = checked.weight @ checked.event > 0

        def until_next_check(now: _Progress) -> _Progress:
            step = jnp.minimum(now.step + _STEPS_PER_CHECK, max_steps)
            weights, state = jax.lax.fori_loop(now.step, step, take_step, (now.weights, now.optimizer_state))
            held_loss = loss(weights, checked)
            is_best = (held_loss < now.best_loss) | ~can_check | (now.step == 0)
            best = jax.tree.map(
                functools.partial(jnp.where, is_best),
                (weights, held_loss, step),
                (now.best, now.best_loss, now.best_step),
            )
            return _Progress(step, weights, state, *best)

        def is_stale(now: _Progress) -> Array:
            return now.step - now.best_step >= _PATIENCE * _STEPS_PER_CHECK

        weights = window.start[0], model._template.weights(window.start[1 : model._n_trained])
        zero = jnp.zeros((), int)
        first = _Progress(zero, weights, transformation.init(weights), weights, jnp.full((), jnp.inf), zero)
        last = jax.lax.while_loop(
            lambda now: (now.step < max_steps) & ~is_stale(now), until_next_check, first
        )
        trained = holding(last.best)
        return trained.coefficients, _log_likelihood(trained, rows, window.ends), last.step, is_stale(last)

    return spread(of_window, members)


def _log_likelihood(model: Any, rows: Rows, ends: Int[Array, " 2"]) -> Float[Array, ""]:
    """Of all the window's rows, a chunk at a time."""

    def add(chunk: Array, total: Array) -> Array:
        place = ends[0] + chunk * _CHUNK + jnp.arange(_CHUNK)
        own = jax.tree.map(lambda leaf: leaf[jnp.minimum(place, ends[1] - 1)], rows)
        return total + weighted(own.weight * (place < ends[1]), model.row_log_likelihood(own)).sum()

    return jax.lax.fori_loop(0, (ends[1] - ends[0] + _CHUNK - 1) // _CHUNK, add, jnp.zeros(()))
