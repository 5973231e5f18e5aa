"""The kernel that runs an intensity model along given paths of its covariates."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcredit.intensity._model import DefaultModel, State
from jaxcredit.intensity._prediction import Prediction, in_case
from jaxcredit.intensity._rows import rows_ahead
from jaxcredit.portfolio._layers import ShockLayer, either, for_each_obligor, marginal
from jaxcredit.risk._origin import Origin


class Levers(NamedTuple):
    """What figures are differentiated in. In every period, a column x becomes x·(1 + stretch) + shift.

    `state` moves the parts of the model's state that it names in `_state_levers`.
    """

    coefficients: Float[Any, " params"]
    shift: Float[Any, " columns"]
    stretch: Float[Any, " columns"]
    state: Float[Any, " moves"] = np.zeros(0)


class Cases(NamedTuple):
    """PDs over the whole horizon, in each simulated path or at each value of a factor.

    Attributes:
        group: without its codes, which all cases share.
        marginal: with all shocks integrated out, also those that `pds` were drawn with.
    """

    pds: Float[Any, "cases obligors"]
    common: ShockLayer | None
    group: ShockLayer | None
    marginal: Float[Any, "cases obligors"]
    log_weights: Float[Any, " cases"]


class Draws(NamedTuple):
    """What is random in some paths.

    Attributes:
        states: the covariates.
        uniforms: one for the common shock and one for each group's.
        normals: one that moves the model's own state, and one that picks among its cases.
    """

    states: Float[Any, "periods paths obligors columns"]
    uniforms: Float[Any, "periods paths shocks"]
    normals: Float[Any, "periods paths 2"]


class Survival(NamedTuple):
    at_risk: Float[Array, " obligors"]
    defaulted: Float[Array, " obligors"]

    def after(self, defaults: Array, leaves: Array) -> "Survival":
        return Survival(self.at_risk * (1 - leaves), self.defaulted + self.at_risk * defaults)


class Projection(eqx.Module):
    """One period's shocks stay as layers, which the portfolio kernels treat exactly.

    Over more periods they are drawn at the `anchor` levers and reweighted to the actual ones, which keeps
    figures smooth in everything that moves their arrival. A model's weighted cases are drawn likewise.

    Attributes:
        columns: the names of the covariates and dummies, from which each model makes its design.
    """

    model: DefaultModel
    exits: DefaultModel | None
    origin: Origin
    groups: Int[ArrayLike, " obligors"]
    period_length: float = eqx.field(static=True)
    columns: tuple[str, ...] = eqx.field(static=True)
    n_groups: int = eqx.field(static=True)
    draws_shocks: bool = eqx.field(static=True)

    @eqx.filter_jit
    def __call__(
        self, levers: Levers, anchor: Levers, draws: Draws
    ) -> tuple[Cases, Float[Array, "paths periods obligors"]]:
        """The cases, and `marginal` up to each period."""
        return jax.vmap(lambda own: self._path(levers, anchor, own), in_axes=1)(draws)

    @eqx.filter_jit
    def pull_back(self, levers: Levers, anchor: Levers, draws: Draws, slopes: Cases) -> Levers:
        return jax.vjp(lambda at: self(at, anchor, draws)[0], levers)[1](slopes)[0]

    @eqx.filter_jit
    def all_cases(self, levers: Levers, inputs: Float[Any, "obligors columns"]) -> Cases:
        """One period, exactly."""
        found = self._prediction(levers, self._first_state(levers), inputs)
        seen, total = (
            self._chances(pds, levers, inputs)[0]
            for pds in (found.pds, marginal(found.pds, found.common, found.group))
        )
        uncoded = found.group and ShockLayer(found.group.probability, found.group.impact)
        return Cases(seen, found.common, uncoded, total, jnp.log(jnp.maximum(found.weights, 1e-300)))

    def _path(self, levers: Levers, anchor: Levers, draws: Draws) -> tuple[Cases, Array]:
        def step(carry: tuple, inputs: tuple[Draws, State, State]) -> tuple[tuple, tuple]:
            averaged, drawn, log_weight = carry
            period, state, anchor_state = inputs
            actual = self._prediction(levers, state, period.states)
            proposed = self._prediction(anchor, anchor_state, period.states)
            case, log_ratio = _picked(actual, proposed, period.normals[1])
            log_weight += log_ratio
            pds, *layers = in_case(actual, case)
            by_case = self._chances(marginal(actual.pds, actual.common, actual.group), levers, period.states)
            averaged = averaged.after(*(jnp.asarray(actual.weights) @ part for part in by_case))
            if self.draws_shocks:
                pds, log_ratio = _struck(pds, layers, in_case(proposed, case)[1:], period.uniforms)
                layers, log_weight = [None, None], log_weight + log_ratio
            drawn = drawn.after(*(part[0] for part in self._chances(pds[None], levers, period.states)))
            uncoded = [layer and ShockLayer(layer.probability, layer.impact) for layer in layers]
            return (averaged, drawn, log_weight), (uncoded, averaged.defaulted)

        obligors = draws.states.shape[1]
        start = Survival(jnp.ones(obligors), jnp.zeros(obligors))
        states = (
            self._model(at).state_path(self._first_state(at), draws.normals[:, 0]) for at in (levers, anchor)
        )
        (*ends, log_weight), (layers, curve) = jax.lax.scan(
            step, (start, start, jnp.zeros(())), (draws, *states)
        )
        common, group = jax.tree.map(lambda by_period: by_period[0], layers)
        total, pds = (jnp.minimum(end.defaulted, 1.0) for end in ends)
        return Cases(pds, common, group, total, log_weight), curve

    def _model(self, levers: Levers) -> DefaultModel:
        return self.model._replace(coefficients=levers.coefficients[: len(self.model.names)])

    def _first_state(self, levers: Levers) -> State:
        model = self._model(levers)
        return model._moved_state(self.origin.at(model._coefficients), levers.state)

    def _design(self, model: DefaultModel, levers: Levers, inputs: Array) -> Float[Array, "obligors design"]:
        places = np.array([self.columns.index(name) for name in model._input_names])
        own = slice(len(places)) if np.array_equal(places, np.arange(len(places))) else places
        return model._design_from(inputs[:, own] * (1 + levers.stretch[None, own]) + levers.shift[None, own])

    def _prediction(self, levers: Levers, state: State, inputs: Array) -> Prediction:
        model = self._model(levers)
        rows = rows_ahead(self._design(model, levers, inputs), self.groups, self.n_groups, self.period_length)
        return model.prediction(state, rows)

    def _chances(
        self, pds: Float[Array, "cases obligors"], levers: Levers, inputs: Array
    ) -> tuple[Array, Array]:
        """The probabilities of being seen to default within the period, and of leaving in any way."""
        if self.exits is None:
            return pds, pds
        exits = self.exits._replace(coefficients=levers.coefficients[len(self.model.names) :])
        leaving = exits.probability(self._design(exits, levers, inputs), self.period_length)[None]
        leaves = either(pds, leaving)
        if self.model.timing == "discrete":
            # The model was fitted with those who left as survivors, so its PD already allows for exits.
            return pds, leaves
        hazard, exit_hazard = (-jnp.log1p(-jnp.minimum(part, 1 - 1e-16)) for part in (pds, leaving))
        return hazard / jnp.maximum(hazard + exit_hazard, 1e-100) * leaves, leaves


def _picked(actual: Prediction, proposed: Prediction, normal: Float[Array, ""]) -> tuple[Any, Array]:
    """A case drawn by the proposed weights, and the log of the draw's likelihood ratio."""
    if len(actual.weights) == 1:
        return 0, jnp.zeros(())
    case = (jnp.cumsum(proposed.weights)[:-1] < jax.scipy.special.ndtr(normal)).sum()
    return case, jnp.log(jnp.asarray(actual.weights)[case] / jnp.asarray(proposed.weights)[case])


def _struck(pds: Array, layers: list, anchors: tuple, uniforms: Array) -> tuple[Array, Array]:
    """The PDs given one draw of the shocks, and the log of the draw's likelihood ratio."""
    log_ratio = jnp.zeros(())
    for layer, anchor, uniform in zip(layers, anchors, (uniforms[0], uniforms[1:]), strict=True):
        if layer is not None:
            arrived = uniform < anchor.probability
            actual, proposed = (jnp.where(arrived, x.probability, 1 - x.probability) for x in (layer, anchor))
            log_ratio += jnp.log(actual / proposed).sum()
            pds = either(pds, for_each_obligor(layer, arrived) * layer.impact)
    return pds, log_ratio
