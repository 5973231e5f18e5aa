"""The hierarchical likelihood on the tiled row kernel.

Survivors enter through one kernel sum for each layer. The Hessian of a mixture is its parts' Hessians,
weighted by their posterior probabilities, plus the covariance of their scores. Writing that out is several
times faster than differentiating the likelihood twice.
"""

import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxcredit._core._devices import spread
from jaxcredit.intensity._engine._kernel import CellSums, Predictor, cell_sums, differentiated
from jaxcredit.intensity._engine._links import Link, intensity_derivatives
from jaxcredit.intensity._engine._tiles import Band, Tiles
from jaxcredit.intensity._models.hierarchical._mixture import (
    COMMON,
    GROUP,
    INDIVIDUAL,
    LEAST_HAZARD,
    SHOCKS,
    STRUCK,
    Mixture,
    bounded,
    by_state,
    hazard_block,
    log_arrival,
    log_default,
)
from jaxcredit.optim._solve import Quadratic, hold_fixed


class WindowRows(NamedTuple):
    """A window's defaults and arrival covariates, in standard units.

    Attributes:
        covariates: by block: for hazards, of the defaults; for arrivals, by period and group.
        cell: each default's cell, counted from the window's start. Padding lies beyond the last cell.
    """

    covariates: dict[str, Float[ArrayLike, "*windows rows coefficients"]]
    cell: Int[ArrayLike, "*windows defaults"]


class _Member(NamedTuple):
    """A log-likelihood with its derivatives. The Hessian lacks the survivors' curvature.

    Attributes:
        struck: by layer, the posterior probability that it acted in each cell.
    """

    value: Float[Array, "*members"]
    scores: Float[Array, "*members span params"]
    hessian: Float[Array, "*members params params"]
    struck: dict[str, Float[Array, "*members span groups"]]


class _Defaults:
    """The defaults' terms log(1 − exp(−h)) in each state, and their derivatives in the layers' coefficients.

    Args:
        layers: each layer's hazard, with two derivatives in its predictor.
        taken_back: 1 if the survivors' sums hold these rows too, and otherwise 0.
    """

    def __init__(
        self,
        layers: dict[str, tuple[Array, Array, Array]],
        covariates: dict[str, Float[Array, "defaults coefficients"]],
        cell: Int[Array, " defaults"],
        taken_back: Float[Array, ""],
    ) -> None:
        self.layers, self.covariates, self.cell, self.taken_back = layers, covariates, cell, taken_back
        self.hazard = by_state({layer: parts[0] for layer, parts in layers.items()})
        self.odds = jnp.where(self.hazard > LEAST_HAZARD, 1 / jnp.expm1(self.hazard), 0.0)

    def by_cell(
        self, shape: tuple[int, ...]
    ) -> tuple[Float[Array, "span groups common group"], dict[str, Array]]:
        """Each cell's log-likelihood, and its gradient in each layer were that layer to act in every state."""

        def total(terms: Array) -> Array:
            sums = jax.ops.segment_sum(terms, self.cell, shape[0] * shape[1], indices_are_sorted=True)
            return sums.reshape(*shape, *terms.shape[1:])

        pull = (self.odds + self.taken_back)[..., None]
        gradients = {
            layer: total(pull * (slope[:, None] * self.covariates[layer])[:, None, None])
            for layer, (_, slope, _) in self.layers.items()
        }
        return total(log_default(self.hazard) + self.taken_back * self.hazard), gradients

    def hessian(self, states: Float[Array, "span groups common group"], one: str, other: str) -> Array:
        """The block of two layers, weighted by the probability of each state."""
        weight = states.reshape(-1, *states.shape[2:]).at[self.cell].get(mode="fill", fill_value=0.0)
        (_, slope, bend), both = self.layers[one], STRUCK[one] * STRUCK[other]
        curvature = -_where_struck(weight * self.odds * (1 + self.odds), both) * slope * self.layers[other][1]
        if one == other:
            curvature += _where_struck(weight * (self.odds + self.taken_back), both) * bend
        # A window's members share these products, so one matrix product serves them all.
        return jnp.tensordot(curvature, self.covariates[one][:, :, None] * self.covariates[other][:, None], 1)


def _where_struck(values: Float[Array, "*rest common group"], struck: np.ndarray) -> Float[Array, "*rest"]:
    """The sum over the marked states, written out so that it fuses with its neighbours."""
    first, *rest = (values[..., *state] for state in np.argwhere(np.broadcast_to(struck, values.shape[-2:])))
    return sum(rest, first)


class ShockObjective(eqx.Module):
    """Each member's negative penalised log-likelihood. A window's members are consecutive.

    Attributes:
        overlapping: whether the tiles hold the defaults too, because they serve many sets of defaults.
    """

    tiles: dict[str, Tiles]
    band: Band
    predictors: dict[str, Predictor]
    rows: WindowRows
    penalty: Float[ArrayLike, " params"]
    period_length: Float[ArrayLike, ""]
    link: Link = eqx.field(static=True)
    blocks: tuple[tuple[str, int, int], ...] = eqx.field(static=True)
    overlapping: bool = eqx.field(static=True)

    def __call__(
        self,
        params: Float[Array, "members params"],
        running: Bool[Array, " members"],
        free: Bool[Array, "members params"],
        sampled: Bool[Array, ""] | bool = False,
    ) -> Quadratic:
        sums = self._sums(params, running, sampled)
        found = self._each_member(params, sums, sampled)
        hessian = -found.hessian
        for layer, layer_sums in sums.items():
            part = self._slices[hazard_block(layer)]
            hessian = hessian.at[:, part, part].add(
                layer_sums.derivatives(self.predictors[layer], found.struck[layer])[1]
            )
        return hold_fixed(
            Quadratic(-found.value, -found.scores.sum(1), hessian).penalised(params, self.penalty), free
        )

    def period_scores(self, params: Float[Array, "members params"]) -> Float[Array, "members span params"]:
        return self._each_member(params, self._sums(params, jnp.ones(len(params), bool), False), False).scores

    @property
    def members(self) -> int:
        """How many members each window has."""
        return len(self.band.periods) // jnp.shape(self.rows.cell)[0]

    @property
    def _slices(self) -> dict[str, slice]:
        return {block: slice(start, stop) for block, start, stop in self.blocks}

    def _sums(self, params: Array, running: Array, sampled: Bool[Array, ""] | bool) -> dict[str, CellSums]:
        def of(layer: str) -> CellSums:
            link: Link = self.link if layer == INDIVIDUAL else "softplus"
            own = (
                self.tiles[layer],
                self.band,
                self.predictors[layer],
                params[:, self._slices[hazard_block(layer)]],
            )
            sums = cell_sums(lambda at, *_: intensity_derivatives(link, at), *own, running, sampled)
            return CellSums(*(part * self.period_length for part in sums)) if layer == INDIVIDUAL else sums

        return {layer: of(layer) for layer in self.tiles}

    def _each_member(
        self, params: Array, sums: dict[str, CellSums], sampled: Bool[Array, ""] | bool
    ) -> _Member:
        """Map over members, with the members of a window sharing its rows."""
        survivors = {
            layer: (part.value, part.cell_gradients(self.predictors[layer])) for layer, part in sums.items()
        }
        windows = len(params) // self.members
        by_window = jax.tree.map(lambda leaf: leaf.reshape(windows, -1, *leaf.shape[1:]), (params, survivors))
        # A sample may lack the defaults' rows, and then has nothing to take back.
        taken_back = jnp.where(sampled, 0.0, float(self.overlapping))

        def of_window(window: PyTree) -> _Member:
            params, survivors, rows = window
            return jax.vmap(self._member, (0, 0, None, None))(params, survivors, rows, taken_back)

        found = spread(of_window, (*by_window, self.rows))
        return jax.tree.map(lambda leaf: leaf.reshape(len(params), *leaf.shape[2:]), found)

    def _member(
        self,
        params: Float[Array, " params"],
        survivors: dict[str, tuple[Array, Array]],
        rows: WindowRows,
        taken_back: Array,
    ) -> _Member:
        covariates = {block: jnp.asarray(rows.covariates[block]) for block in self._slices}
        predictors = {
            block: jnp.dot(rows.covariates[block], params[part]) for block, part in self._slices.items()
        }
        defaults = _Defaults(
            {layer: self._hazard(layer, predictors[hazard_block(layer)]) for layer in survivors},
            {layer: covariates[hazard_block(layer)] for layer in survivors},
            jnp.asarray(rows.cell),
            taken_back,
        )
        survival = by_state({layer: value for layer, (value, _) in survivors.items()})
        cells, gradients = defaults.by_cell(survival.shape[:2])
        scores = jnp.zeros((*cells.shape, len(params)))
        for layer, (_, slope) in survivors.items():
            acting = (gradients[layer] - slope[:, :, None, None]) * STRUCK[layer][None, None, :, :, None]
            scores += self._widened(hazard_block(layer), acting)

        arrival = differentiated(lambda at: log_arrival(self.link, at, self.period_length))
        arrivals = {layer: arrival(predictors[f"{layer}.arrival"]) for layer in SHOCKS if layer in survivors}
        mixture = Mixture.of(cells - survival, {layer: parts[0] for layer, parts in arrivals.items()})
        wide = {
            layer: self._widened(f"{layer}.arrival", covariates[f"{layer}.arrival"]) for layer in arrivals
        }
        arrival_scores = {
            layer: parts[1][..., None] * wide[layer][:, :, None] for layer, parts in arrivals.items()
        }
        period_scores, hessian = _mix_scores(mixture, scores, arrival_scores)
        for layer, (_, _, bends) in arrivals.items():
            struck = mixture.posterior[layer]
            hessian += _scatter(wide[layer], (1 - struck) * bends[..., 0] + struck * bends[..., 1])
        acted = {layer: _where_struck(mixture.states, STRUCK[layer]) for layer in survivors}
        for one, other in itertools.combinations_with_replacement(survivors, 2):
            block = self._widened(hazard_block(other), defaults.hessian(mixture.states, one, other))
            block = self._widened(hazard_block(one), block.T)
            hessian += block if one == other else block + block.T
        return _Member(mixture.log_likelihood.sum(), period_scores, hessian, acted)

    def _hazard(self, layer: str, predictor: Float[Array, "*rows"]) -> tuple[Array, Array, Array]:
        """A layer's hazard and its two derivatives."""
        if layer != INDIVIDUAL:
            return intensity_derivatives("softplus", predictor)
        value, slope, bend = intensity_derivatives(self.link, bounded(self.link, predictor))
        return value * self.period_length, slope * self.period_length, bend * self.period_length

    def _widened(
        self, block: str, values: Float[Array, "*rest coefficients"]
    ) -> Float[Array, "*rest params"]:
        """A block's entries in their places among all parameters."""
        part, size = self._slices[block], self.blocks[-1][2]
        return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(part.start, size - part.stop)])


def _scatter(
    vectors: Float[Array, "*rest params"], weight: Float[Array, "*rest"]
) -> Float[Array, "params params"]:
    """The weighted sum of the vectors' outer products."""
    flat = vectors.reshape(-1, vectors.shape[-1])
    return flat.T @ (flat * weight.reshape(-1, 1))


def _mix_scores(
    mixture: Mixture,
    scores: Float[Array, "span groups common group params"],
    arrivals: dict[str, Float[Array, "span groups 2 params"]],
) -> tuple[Float[Array, "span params"], Float[Array, "params params"]]:
    """Each period's score, and the posterior covariance of the states' scores summed over periods."""
    common, group = (jax.nn.softmax(logs, axis=-1) for logs in (mixture.common, mixture.groups))
    covariance = jnp.zeros((scores.shape[-1], scores.shape[-1]))
    if GROUP in arrivals:
        scores += arrivals[GROUP][:, :, None]
        covariance += _scatter(scores[..., 1, :] - scores[..., 0, :], group.prod(-1) * common[:, None, :])
    scores = (group[..., None] * scores).sum((1, 3))
    if COMMON in arrivals:
        scores += arrivals[COMMON][:, 0]
        covariance += _scatter(scores[:, 1] - scores[:, 0], common.prod(-1))
    return (common[..., None] * scores).sum(1), covariance
