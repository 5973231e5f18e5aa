"""From a figure back through the average over the cases, the portfolio kernels and the engine."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxcredit._core._compiling import QUICK_TO_COMPILE, light_jit
from jaxcredit.risk._lattices import Lattice
from jaxcredit.risk._levers import Cases, Levers
from jaxcredit.risk._loss_measures import OfLosses
from jaxcredit.risk._measures import Measure
from jaxcredit.risk._sample import Sample, each


class Plan(NamedTuple):
    """What a figure is computed from. A figure that needs no lattice has None."""

    batches: int
    lattice: Lattice | None


class Gradient(NamedTuple):
    value: float
    levers: Levers
    losses: Float[np.ndarray, " obligors"]


def gradient_of(sample: Sample, measure: Measure, plan: Plan, members: Any) -> Gradient:
    """`members` is the measure's `_by_case` on that plan."""
    weights = sample.weights(plan.batches, measure._is_marginal).values
    average = average_of(members, weights)
    value, slope = value_and_slope(measure, average)
    if np.isnan(value):
        # A search has stepped beyond the lattice, and will step back.
        return Gradient(
            np.nan, *jax.tree.map(lambda leaf: np.nan * leaf, (sample.levers, sample.book.losses))
        )
    along = along_slope(members, slope)
    by_log_weight = weights * (along - weights @ along)
    weight_name = "marginal_log_weights" if measure._is_marginal else "log_weights"
    is_idle = measure._is_idle(members, average)
    width = len(weights) // plan.batches

    def by_case(cases: Cases, losses: Any) -> Any:
        return measure._by_case(sample.coded(cases), losses, sample.book, plan.lattice)

    def of_part(batch: int, part: slice, cases: Cases) -> tuple[Levers, np.ndarray]:
        own = slice(batch * width + part.start, batch * width + part.stop)
        slopes, by_loss = jax.tree.map(np.zeros_like, (cases, sample.losses))
        if not is_idle[own].all():
            cotangents = jax.tree.map(functools.partial(_cotangent, weights[own]), members, slope)
            slopes, by_loss = jax.vjp(by_case, cases, sample.losses)[1](cotangents)
        elif not sample.engine.has_moving_weights:
            return jax.tree.map(np.zeros_like, sample.levers), by_loss
        slopes = slopes._replace(**{weight_name: by_log_weight[own]})
        return sample.pull_back(batch, part, slopes), np.asarray(by_loss)

    def of_batch(batch: int) -> list[tuple[Levers, np.ndarray]]:
        return [of_part(batch, part, cases) for part, cases in sample.parts(batch)]

    parts = itertools.chain(*each(of_batch, range(plan.batches), "Differentiating"))
    levers, by_loss = jax.tree.map(lambda *leaves: sum(leaves), *parts)
    return Gradient(float(value), levers, by_loss[: len(sample.book.losses)])


def value_and_slope(measure: Measure, average: Any) -> tuple[Float[np.ndarray, ""], Any]:
    """The figure, and its slope in the average over the cases."""
    if isinstance(measure, OfLosses):
        return jax.device_get(_with_slope(measure, average))
    return jax.device_get(jax.value_and_grad(measure._value)(average))


@light_jit(QUICK_TO_COMPILE, static_argnums=0)
def _with_slope(measure: Measure, average: Any) -> tuple[Float[Array, ""], Any]:
    return jax.value_and_grad(measure._value)(average)


def _cotangent(weights: np.ndarray, members: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Of some cases' part in an average."""
    return np.multiply.outer(weights, slope) if members.ndim else np.zeros_like(slope)


def average_of(members: Any, weights: Float[np.ndarray, " cases"]) -> Any:
    """A scalar belongs to all cases, and stays as it is."""
    return jax.tree.map(lambda leaf: np.tensordot(weights, leaf, 1) if leaf.ndim else leaf, members)


def along_slope(members: Any, slope: Any) -> Float[np.ndarray, " cases"]:
    """Each case's figure, to first order and but for a constant."""
    pairs = zip(jax.tree.leaves(members), jax.tree.leaves(slope), strict=True)
    return np.sum([np.tensordot(leaf, part, part.ndim) for leaf, part in pairs if leaf.ndim], axis=0)
