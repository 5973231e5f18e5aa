"""The kernel that runs an intensity model along given paths of its covariates."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcredit.intensity._model import DefaultModel
from jaxcredit.portfolio._layers import ShockLayer, either, for_each_obligor, marginal


class Levers(NamedTuple):
    """What figures are differentiated in. In every period, a column x becomes x·(1 + stretch) + shift."""

    coefficients: Float[Any, " params"]
    shift: Float[Any, " columns"]
    stretch: Float[Any, " columns"]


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
    """The covariates of some paths, and a uniform number for the common shock and for each group's."""

    states: Float[Any, "periods paths obligors columns"]
    uniforms: Float[Any, "periods paths shocks"]


class Survival(NamedTuple):
    at_risk: Float[Array, " obligors"]
    defaulted: Float[Array, " obligors"]

    def after(self, defaults: Array, leaves: Array) -> "Survival":
        return Survival(self.at_risk * (1 - leaves), self.defaulted + self.at_risk * defaults)


class Projection(eqx.Module):
    """One period's shocks stay as layers, which the portfolio kernels treat exactly.

    Over more periods they are drawn at the `anchor` levers and reweighted to the actual ones, which keeps
    figures smooth in everything that moves their arrival. The model's columns lead `columns`.
    """

    model: DefaultModel
    exits: DefaultModel | None
    groups: Int[ArrayLike, " obligors"]
    period_length: Float[ArrayLike, ""]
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

    def _path(self, levers: Levers, anchor: Levers, draws: Draws) -> tuple[Cases, Array]:
        def step(carry: tuple, period: Draws) -> tuple[tuple, tuple]:
            averaged, drawn, log_weight = carry
            pds, *layers = self._layers(levers, period.states)
            averaged = averaged.after(*self._chances(marginal(pds, *layers), levers, period.states))
            if self.draws_shocks:
                pds, log_ratio = _struck(
                    pds, layers, self._layers(anchor, period.states)[1:], period.uniforms
                )
                layers, log_weight = [None, None], log_weight + log_ratio
            drawn = drawn.after(*self._chances(pds, levers, period.states))
            uncoded = [layer and ShockLayer(layer.probability, layer.impact) for layer in layers]
            return (averaged, drawn, log_weight), (uncoded, averaged.defaulted)

        obligors = draws.states.shape[1]
        start = Survival(jnp.ones(obligors), jnp.zeros(obligors))
        (*ends, log_weight), (layers, curve) = jax.lax.scan(step, (start, start, jnp.zeros(())), draws)
        common, group = jax.tree.map(lambda by_period: by_period[0], layers)
        total, pds = (jnp.minimum(end.defaulted, 1.0) for end in ends)
        return Cases(pds, common, group, total, log_weight), curve

    def _at(
        self, model: Any, coefficients: Array, levers: Levers, state: Array
    ) -> tuple[DefaultModel, Array]:
        places = np.array([self.columns.index(name) for name in model.columns])
        own = slice(len(places)) if np.array_equal(places, np.arange(len(places))) else places
        design = state[:, own] * (1 + levers.stretch[None, own]) + levers.shift[None, own]
        return model._replace(coefficients=coefficients), design

    def _defaults(self, levers: Levers, state: Array) -> tuple[DefaultModel, Array]:
        return self._at(self.model, levers.coefficients[: len(self.model.names)], levers, state)

    def _layers(self, levers: Levers, state: Array) -> tuple:
        model, design = self._defaults(levers, state)
        return model.layers(design, self.period_length, self.groups, self.n_groups)

    def _chances(self, pds: Array, levers: Levers, state: Array) -> tuple[Array, Array]:
        """The probabilities of being seen to default within the period, and of leaving in any way."""
        if self.exits is None:
            return pds, pds
        exits, design = self._at(self.exits, levers.coefficients[len(self.model.names) :], levers, state)
        leaving = exits._rates(design).own * self.period_length
        if getattr(self.model, "timing", "discrete") == "discrete":
            # The model was fitted with those who left as survivors, so its PD already allows for exits.
            return pds, either(pds, 1 - jnp.exp(-leaving))
        model, design = self._defaults(levers, state)
        hazard = model._rates(design).own * self.period_length
        both = jnp.maximum(hazard + leaving, 1e-100)
        leaves = -jnp.expm1(-both)
        return hazard / both * leaves, leaves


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
