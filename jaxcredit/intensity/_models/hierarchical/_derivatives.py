"""Each member's log-likelihood with its derivatives, from its survivors' sums and its window's defaults.

The Hessian of a mixture is its parts' Hessians, weighted by their posterior probabilities, plus the
covariance of their scores. Writing that out is several times faster than differentiating the likelihood
twice, and runs in NumPy as well as in JAX.

Arrays by state begin with two axes: without and with the common shock, then without and with the group's.
The axis of an absent shock has length 1.
"""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxcredit._core._exponentials import chance_of, exp
from jaxcredit.intensity._engine._links import (
    Link,
    intensity_derivatives,
    log_event_derivatives,
    log_intensity_derivatives,
)
from jaxcredit.intensity._models.hierarchical._mixture import (
    COMMON,
    GROUP,
    IMPOSSIBLE,
    INDIVIDUAL,
    LEAST_HAZARD,
    MOST_LOG_ARRIVAL,
    MOST_LOG_INTENSITY,
    SHOCKS,
    STRUCK,
    hazard_block,
)


class Mixing(NamedTuple):
    """What the likelihood's form depends on.

    Attributes:
        blocks: each block of coefficients, with where it starts and stops among the parameters.
    """

    link: Link
    blocks: tuple[tuple[str, int, int], ...]

    @property
    def slices(self) -> dict[str, slice]:
        return {block: slice(start, stop) for block, start, stop in self.blocks}


class WindowRows(NamedTuple):
    """Each window's defaults and arrival covariates, in its standard units.

    Attributes:
        covariates: by block: for hazards, of the defaults; for arrivals, by period and group.
        cell: each default's cell, counted from the window's start and never falling.
        weight: each default's weight, which for padding is 0.
        offset: what is added to each default's individual predictor.
    """

    covariates: dict[str, Float[Any, "windows *rows coefficients"]]
    cell: Int[Any, "windows defaults"]
    weight: Float[Any, "windows defaults"]
    offset: Float[Any, "windows defaults"]


class Survivors(NamedTuple):
    """A layer's total hazard over each cell's survivors, with its gradient in that layer's coefficients."""

    hazard: Float[Any, "members span groups"]
    gradient: Float[Any, "members span groups coefficients"]


class Derivatives(NamedTuple):
    """A log-likelihood with its derivatives. The Hessian lacks the survivors' curvature.

    Attributes:
        struck: by layer, the posterior probability that it acted in each cell.
    """

    value: Float[Any, " members"]
    scores: Float[Any, "members span params"]
    hessian: Float[Any, "members params params"]
    struck: dict[str, Float[Any, "members span groups"]]


def _acts(layer: str, axes: int) -> Float[np.ndarray, "common group *ones"]:
    """1 in the states in which a layer acts, shaped to multiply an array with so many further axes."""
    return STRUCK[layer].reshape(*STRUCK[layer].shape, *[1] * axes)


def _where_struck(values: Float[Any, "common group *rest"], struck: np.ndarray) -> Float[Any, "*rest"]:
    """The sum over the marked states, written out so that it fuses with its neighbours."""
    states = np.argwhere(np.broadcast_to(struck, values.shape[:2])).tolist()
    first, *rest = (values[common, group] for common, group in states)
    return sum(rest, first)


def _scatter(
    left: Float[Any, "members *rest one"], weight: Float[Any, "members *rest"], right: Any = None
) -> Float[Any, "members one other"]:
    """Each member's weighted sum of the outer products of two sets of vectors, or of one with itself."""
    right = left if right is None else right
    members = len(left)
    weighted = (left * weight[..., None]).reshape(members, -1, left.shape[-1])
    return weighted.mT @ right.reshape(members, -1, right.shape[-1])


class _Defaults:
    """The defaults' terms log(1 − exp(−h)) in each state, and their derivatives in the layers' coefficients.

    Args:
        layers: each layer's hazard, with two derivatives in its predictor.
        taken_back: 1 if the survivors' sums hold these rows too, and otherwise 0.
    """

    def __init__(
        self,
        layers: dict[str, tuple[Any, Any, Any]],
        rows: WindowRows,
        cells: tuple[int, ...],
        taken_back: Any,
    ) -> None:
        self.xp = rows.weight.__array_namespace__()
        self.layers = layers
        self.covariates = {layer: rows.covariates[hazard_block(layer)] for layer in layers}
        self.cells = cells
        self.cell = rows.cell + self.xp.arange(cells[0])[:, None] * (cells[1] * cells[2])
        weight = rows.weight[None, None]
        hazard: Any = sum(_acts(layer, 2) * parts[0][None, None] for layer, parts in layers.items())
        possible = hazard > LEAST_HAZARD
        safe = self.xp.where(possible, hazard, 1.0)
        probability = -np.expm1(-safe) if self.xp is np else chance_of(safe)
        odds = self.xp.where(possible, exp(-safe) / probability, 0.0)
        logs = self.xp.where(possible, self.xp.log(probability), IMPOSSIBLE)
        # The weighted term, and its first two derivatives in the total hazard.
        self.value = weight * (logs + taken_back * hazard)
        self.pull = weight * (odds + taken_back)
        self.bend = -weight * odds * (1 + odds)

    def log_likelihood(self) -> Float[Any, "common group members span groups"]:
        return self._by_cell(self.value[..., None])[..., 0]

    def gradient(self, layer: str) -> Float[Any, "common group members span groups coefficients"]:
        """As if the layer acted in every state."""
        slope = self.pull * self.layers[layer][1][None, None]
        return self._by_cell(slope[..., None] * self.covariates[layer][None, None])

    def hessians(self, states: Float[Any, "common group members span groups"]) -> dict[tuple[str, str], Any]:
        """The block of each pair of layers, weighted by the probability of each state."""
        probability = states.reshape(*states.shape[:2], -1)[:, :, self.cell]
        blocks = {}
        for one, other in itertools.combinations_with_replacement(self.layers, 2):
            both = STRUCK[one] * STRUCK[other]
            curvature = (
                _where_struck(probability * self.bend, both) * self.layers[one][1] * self.layers[other][1]
            )
            if one == other:
                curvature += _where_struck(probability * self.pull, both) * self.layers[one][2]
            blocks[one, other] = _scatter(self.covariates[one], curvature, self.covariates[other])
        return blocks

    def _by_cell(self, terms: Float[Any, "common group members defaults size"]) -> Any:
        common, group, _, _, size = terms.shape
        cells = int(np.prod(self.cells))
        # Each state's cells follow the last state's. With states on axes of their own, XLA would transpose the terms.
        cell = (np.arange(common * group)[:, None] * cells + self.cell.reshape(1, -1)).ravel()
        terms = terms.reshape(len(cell), size)
        sums = self.xp.zeros((common * group * cells, size))
        if self.xp is np:
            starts = np.flatnonzero(np.diff(cell, prepend=-1))
            sums[cell[starts]] = np.add.reduceat(terms, starts)
        else:
            sums = jnp.asarray(sums).at[cell].add(terms, indices_are_sorted=True)
        return sums.reshape(common, group, *self.cells, size)


def _hazard(link: Link, layer: str, predictor: Any, offset: Any, years: Any) -> tuple[Any, Any, Any]:
    """A layer's hazard and its two derivatives."""
    if layer != INDIVIDUAL:
        return intensity_derivatives("softplus", predictor)
    predictor = predictor + offset
    bounded = predictor.clip(max=MOST_LOG_INTENSITY) if link == "exp" else predictor
    value, slope, bend = intensity_derivatives(link, bounded)
    return value * years, slope * years, bend * years


def _arrival(link: Link, predictor: Float[Any, "*cells"], years: Any) -> list[Float[Any, "2 *cells"]]:
    """The log probabilities of no shock and of a shock, and their two derivatives."""
    xp = predictor.__array_namespace__()
    log_rate, rate_slope, rate_bend = log_intensity_derivatives(link, predictor)
    log_hazard = log_rate + xp.log(years)
    calm = -xp.exp(xp.minimum(log_hazard, MOST_LOG_ARRIVAL))
    value, slope, bend = (xp.stack([calm, shock]) for shock in log_event_derivatives(log_hazard))
    rate_slope, rate_bend = (
        (part * (log_hazard < MOST_LOG_ARRIVAL))[None] for part in (rate_slope, rate_bend)
    )
    return [value, slope * rate_slope, bend * rate_slope**2 + slope * rate_bend]


def _mixed(logs: Float[Any, "states *rest"]) -> tuple[Float[Any, "*rest"], Float[Any, "states *rest"]]:
    """The log of the states' total probability, and each state's share of it."""
    xp = logs.__array_namespace__()
    if len(logs) == 1:
        return logs[0], xp.ones_like(logs)
    top = xp.maximum(logs[0], logs[1])
    shares = xp.exp(logs - top[None])
    total = shares[0] + shares[1]
    return top + xp.log(total), shares / total[None]


def _widened(values: Float[Any, "*rest coefficients"], part: slice, size: int) -> Float[Any, "*rest params"]:
    """A block's entries in their places among all parameters."""
    xp = values.__array_namespace__()
    before, after = (xp.zeros((*values.shape[:-1], width)) for width in (part.start, size - part.stop))
    return xp.concatenate([before, values, after], axis=-1)


def mixture_derivatives(
    mixing: Mixing,
    members: tuple[Float[Any, "members params"], dict[str, Survivors], WindowRows],
    years: Float[Any, ""],
    taken_back: Float[Any, ""],
) -> Derivatives:
    """From each member's parameters, its survivors by layer, and the rows of its window."""
    params, survivors, rows = members
    xp = params.__array_namespace__()
    slices, size = mixing.slices, params.shape[1]

    def predictor(block: str) -> Any:
        covariates = rows.covariates[block]
        flat = covariates.reshape(len(params), -1, covariates.shape[-1])
        return (flat @ params[:, slices[block], None]).reshape(covariates.shape[:-1])

    # The cells' log-likelihoods and scores in each state.
    layers = {
        layer: _hazard(mixing.link, layer, predictor(hazard_block(layer)), rows.offset, years)
        for layer in survivors
    }
    defaults = _Defaults(layers, rows, next(iter(survivors.values())).hazard.shape, taken_back)
    cells = defaults.log_likelihood()
    scores: Any = 0.0
    for layer, own in survivors.items():
        cells = cells - _acts(layer, 3) * own.hazard[None, None]
        acting = _acts(layer, 4) * (defaults.gradient(layer) - own.gradient[None, None])
        scores = scores + _widened(acting, slices[hazard_block(layer)], size)
    shocks = [layer for layer in SHOCKS if layer in survivors]
    arrivals = {layer: _arrival(mixing.link, predictor(f"{layer}.arrival"), years) for layer in shocks}
    wide = {
        layer: _widened(rows.covariates[f"{layer}.arrival"], slices[f"{layer}.arrival"], size)
        for layer in shocks
    }

    # Mix over each group's shock given the common state, and then over the common shock.
    hessian = xp.zeros((len(params), size, size))
    cells, scores = cells.swapaxes(0, 1), scores.swapaxes(0, 1)
    if GROUP in shocks:
        cells = cells + arrivals[GROUP][0][:, None]
        scores = scores + (arrivals[GROUP][1][..., None] * wide[GROUP][None])[:, None]
    cells, given_common = _mixed(cells)
    periods = cells.sum(3)
    period_scores = (given_common[..., None] * scores).sum((0, 4))
    if COMMON in shocks:
        periods = periods + arrivals[COMMON][0][..., 0]
        period_scores = period_scores + arrivals[COMMON][1] * wide[COMMON][None, :, :, 0]
    periods, common = _mixed(periods)
    states = given_common.swapaxes(0, 1) * common[:, None, :, :, None]
    struck = {layer: _where_struck(states, STRUCK[layer]) for layer in survivors}

    if GROUP in shocks:
        variance = given_common[0] * given_common[1] * common[..., None]
        hessian += _scatter((scores[1] - scores[0]).swapaxes(0, 1), variance.swapaxes(0, 1))
    if COMMON in shocks:
        hessian += _scatter(period_scores[1] - period_scores[0], common[0] * common[1])
    for layer in shocks:
        calm, shock = arrivals[layer][2]
        chance = struck[layer][:, :, : calm.shape[2]]
        hessian += _scatter(wide[layer], (1 - chance) * calm + chance * shock)
    for (one, other), block in defaults.hessians(states).items():
        placed = _widened(
            _widened(block, slices[hazard_block(other)], size).mT, slices[hazard_block(one)], size
        )
        hessian += placed if one == other else placed + placed.mT
    return Derivatives(periods.sum(1), (common[..., None] * period_scores).sum(0), hessian, struck)
