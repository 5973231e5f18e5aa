"""A faster projection, for models that read their covariates only through one weighted sum.

The dynamics are linear, so that index is a sum of three parts: one from today's values, one from the shocks that
obligors share, and one from the pool of own noise. Each is small, and only their sum has paths × obligors entries.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcredit._core._compiling import ONE_CORE, WIDE_VECTORS, tuned_jit
from jaxcredit._core._exponentials import chance_of
from jaxcredit.intensity._engine._links import intensity
from jaxcredit.intensity._model import DefaultModel
from jaxcredit.portfolio._layers import either
from jaxcredit.risk._levers import Cases, Levers
from jaxcredit.risk._noise import dealt, doubled, taken
from jaxcredit.risk._projection import Block, Outcome, Pool, Projection
from jaxcredit.risk._sampling import Draws, split
from jaxcredit.risk._shocks import Ladder
from jaxcredit.risk._survival import Survival, share_of_defaults

# Three exponentials of so much still have a finite product.
_LARGEST_PART = 200.0


def is_indexed(model: DefaultModel | None) -> bool:
    if model is None:
        return True
    return model._has_one_index and model._features + model._offset_terms == model._terms


class _Parts(NamedTuple):
    """Of one model's index, by period. Under the exp link they are the exponentials, which multiply."""

    known: Float[Array, "*periods #obligors"]
    shared: Float[Array, "*periods groups"] | None
    own: Float[Array, "*periods pooled"] | None


class IndexedProjection(Projection):
    """For models of independent rows at fixed parameters, under a scenario that is the same for all obligors.

    Attributes:
        gives_curves: whether to find the PDs up to each period too, which takes twice as long.
    """

    gives_curves: bool = eqx.field(static=True, default=False)

    def with_curves(self) -> Self:
        return dataclasses.replace(self, gives_curves=True)

    # The code generator that is quick to compile would run these at half the speed.
    @tuned_jit(ONE_CORE | WIDE_VECTORS)
    def run(self, *arguments: Any) -> Outcome:
        return super().run(*arguments)

    @tuned_jit(ONE_CORE | WIDE_VECTORS)
    def pull_back(self, *arguments: Any) -> Levers:
        return super().pull_back(*arguments)

    def _path(
        self, levers: Levers, anchor: Levers, block: Block, pool: Pool, ladder: Ladder, draws: Draws
    ) -> Outcome:
        model, exits = self._model(levers), self._exits(levers)
        parts = [each and self._parts(each, levers, block, pool, draws) for each in (model, exits)]
        obligors = len(block.groups)

        def chances(period: list) -> tuple[Array, Array]:
            hazard = self._hazard(model, period[0], block, draws)
            pds = chance_of(hazard)
            if exits is None:
                return pds, pds
            exit_hazard = self._hazard(exits, period[1], block, draws)
            leaves = either(pds, chance_of(exit_hazard))
            is_discrete = model.timing == "discrete"
            return pds if is_discrete else share_of_defaults(hazard, exit_hazard) * leaves, leaves

        def forwards(survival: Survival, period: list) -> tuple[Survival, Array]:
            survival = survival.after(*chances(period))
            return survival, jax.lax.psum(jnp.outer(draws.shares, survival.defaulted), "paths")

        def backwards(later_pds: Array, period: list) -> tuple[Array, None]:
            defaults, leaves = chances(period)
            return defaults + (1 - leaves) * later_pds, None

        if self.gives_curves:
            survival, curves = jax.lax.scan(forwards, Survival.of(obligors), parts)
            pds = survival.pds
        else:
            step = jax.checkpoint(backwards, prevent_cse=False)
            pds = jnp.minimum(jax.lax.scan(step, jnp.zeros(obligors), parts, reverse=True)[0], 1.0)
            curves = jnp.zeros((0, len(draws.shares), obligors))
        nothing = jnp.zeros(())
        return Outcome(Cases(pds, None, None, None, nothing, nothing), curves, jnp.zeros(2))

    def _parts(self, model: Any, levers: Levers, block: Block, pool: Pool, draws: Draws) -> _Parts:
        intercept, periods = model._coefficients[0], self.motion.periods
        normals = split(draws.normals, self.normal_shapes)
        persistence, drifts = self.motion.drifts(levers.dynamics, normals.common, normals.group)
        slopes = self._slopes(model)

        def index_of(
            start: Array, shocks: Any, at_pin: float, root: Any = None
        ) -> Float[Array, "periods rest"]:
            def step(values: Array, period: tuple) -> tuple[Array, Array]:
                shock, pinned = period
                values = persistence[:, None] * values
                if shock is not None:
                    values += shock if root is None else root.T @ shock
                if pinned is not None:
                    values = jnp.where(jnp.isnan(pinned), values, at_pin * jnp.nan_to_num(pinned))
                return values, slopes * (1 + levers.stretch) @ values

            return jax.lax.scan(step, start, (shocks, block.pinned), periods)[1]

        parts = _Parts(jnp.full((periods, 1), intercept), None, None)
        if len(model._input_names) > 1:
            no_noise = jnp.zeros((len(slopes), pool.shape[2]))
            parts = _Parts(
                intercept + index_of(block.today, None, 1.0) + slopes @ levers.shift,
                index_of(jnp.zeros_like(drifts[0]), drifts, 0.0),
                index_of(no_noise, pool, 0.0, self.motion.roots[2]) if pool.shape[1] else None,
            )
        if model.link == "exp":
            parts = jax.tree.map(lambda part: jnp.exp(jnp.minimum(part, _LARGEST_PART)), parts)
        return parts if parts.own is None else parts._replace(own=doubled(parts.own, len(block.groups)))

    def _hazard(self, model: Any, parts: _Parts, block: Block, draws: Draws) -> Float[Array, " #obligors"]:
        """In one period."""
        join = jnp.multiply if model.link == "exp" else jnp.add
        whole = parts.known
        if parts.shared is not None:
            whole = join(whole, taken(parts.shared, block.groups, 0))
        if parts.own is not None:
            whole = join(whole, dealt(parts.own, draws.lane, len(block.groups)))
        return self.period_length * (whole if model.link == "exp" else intensity(model.link, whole))

    def _slopes(self, model: DefaultModel) -> Float[Array, " columns"]:
        """The index's slope in each column."""
        slopes = jnp.append(model._coefficients[1:], jnp.ones(len(model._offset_terms)))
        return jnp.zeros(len(self.columns)).at[self._places(model)[1:]].set(slopes)
