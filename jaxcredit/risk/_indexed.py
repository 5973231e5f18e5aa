"""A faster projection, for models that read their covariates only through one weighted sum.

The dynamics are linear, so that index is a sum of three parts: one from today's values, one from the shocks that
obligors share, and one from the pool of own noise. Each is small, and only their sum has paths × obligors entries.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcredit.intensity._model import DefaultModel
from jaxcredit.risk._levers import Cases, Levers
from jaxcredit.risk._noise import dealt, taken
from jaxcredit.risk._projection import Block, Outcome, Pool, Projection
from jaxcredit.risk._sampling import Draws, split
from jaxcredit.risk._shocks import Ladder
from jaxcredit.risk._survival import Survival, chances


def is_indexed(model: DefaultModel | None) -> bool:
    if model is None:
        return True
    return model._has_one_index and model._features + model._offset_terms == model._terms


class IndexedProjection(Projection):
    """For models of independent rows at fixed parameters, under a scenario that is the same for all obligors."""

    def _path(
        self, levers: Levers, anchor: Levers, block: Block, pool: Pool, ladder: Ladder, draws: Draws
    ) -> Outcome:
        normals = split(draws.normals, self.normal_shapes)
        persistence, drifts = self.motion.drifts(levers.dynamics, normals.common, normals.group)
        models = self._model(levers), self._exits(levers)
        moving = [model for model in models if model is not None and len(model._input_names) > 1]
        slopes = jnp.array([self._slopes(model, levers) for model in moving]).reshape(-1, len(self.columns))
        obligors = len(block.groups)

        def index_of(
            start: Array, shocks: Array | None, at_pin: Array | float
        ) -> Float[Array, "periods indices rest"]:
            def step(values: Array, period: tuple) -> tuple[Array, Array]:
                shock, pinned = period
                values = persistence[:, None] * values + (0.0 if shock is None else shock)
                if pinned is not None:
                    values = jnp.where(jnp.isnan(pinned), values, at_pin * jnp.nan_to_num(pinned))
                return values, slopes * (1 + levers.stretch[None]) @ values

            return jax.lax.scan(step, start, (shocks, block.pinned), self.motion.periods)[1]

        noise = jnp.einsum("rc,trp->tcp", self.motion.roots[2], pool)
        parts = (
            index_of(block.today, None, 1.0) + (slopes @ levers.shift)[None, :, None],
            index_of(jnp.zeros_like(drifts[0]), drifts, 0.0),
            index_of(jnp.zeros_like(noise[0]), noise, 0.0) if pool.shape[1] else None,
        )
        model = _on_index(models[0])
        exits = models[1] and _on_index(models[1])

        def step(survival: Survival, period: tuple) -> tuple[Survival, Array]:
            known, shared, own = period
            indices = known + taken(shared, block.groups, 1)
            remaining = iter(indices if own is None else indices + dealt(own, draws.lane, obligors))
            ones = jnp.ones(obligors)
            design = jnp.stack([ones, next(remaining)] if model.offset else [ones], axis=1)
            exit_design = jnp.stack([ones, next(remaining)] if exits and exits.offset else [ones], axis=1)
            pds = model.probability(design, self.period_length)[None]
            defaults, leaves = chances(pds, model, exits, design, exit_design, self.period_length)
            survival = survival.after(defaults[0], leaves[0])
            return survival, jax.lax.psum(jnp.outer(draws.shares, survival.defaulted), "paths")

        survival, curves = jax.lax.scan(jax.checkpoint(step, prevent_cse=False), Survival.of(obligors), parts)
        nothing = jnp.zeros(())
        return Outcome(Cases(survival.pds, None, None, None, nothing, nothing), curves, jnp.zeros(2))

    def _slopes(self, model: DefaultModel, levers: Levers) -> Float[Array, " columns"]:
        """The index's slope in each column. The intercept stays with the model."""
        slopes = jnp.append(model._coefficients[1:], jnp.ones(len(model._offset_terms)))
        return jnp.zeros(len(self.columns)).at[self._places(model)[1:]].set(slopes)


def _on_index(model: DefaultModel) -> DefaultModel:
    """The same model, with the index as an offset in place of its covariates."""
    offset = "index" if len(model._input_names) > 1 else None
    return model._replace(_encoding=(), offset=offset, coefficients=model._coefficients[:1])
