"""The kernel that runs a model along paths of its covariates, for one block of obligors."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcredit._core._compiling import IN_THREADS, light_jit, tuned_jit
from jaxcredit.intensity._model import DefaultModel, State
from jaxcredit.intensity._prediction import Prediction, in_case
from jaxcredit.intensity._rows import rows_ahead
from jaxcredit.portfolio._layers import ShockLayer, marginal
from jaxcredit.risk._levers import Cases, Levers, Spread
from jaxcredit.risk._motion import Motion
from jaxcredit.risk._noise import dealt, doubled, taken
from jaxcredit.risk._origin import Origin
from jaxcredit.risk._sampling import Draws, Normals, split
from jaxcredit.risk._shocks import Ladder, Tally, struck
from jaxcredit.risk._survival import Survival, chances

Pool = Float[Any, "periods rank pool"]


class Block(NamedTuple):
    """Some obligors, filled up with copies of weight 0.

    Attributes:
        pinned: the scenario's values and NaN where it has none, or None without a scenario.
    """

    today: Float[Any, "columns obligors"]
    groups: Int[Any, " obligors"]
    weight: Float[Any, " obligors"]
    pinned: Float[Any, "periods columns #obligors"] | None


class Outcome(NamedTuple):
    """Attributes:
    curves: the PDs up to each period, summed over each replicate's paths with their shares.
    shocks: how many shocks of each layer are expected on each path.
    """

    cases: Cases
    curves: Float[Any, "periods replicates obligors"]
    shocks: Float[Any, "paths 2"]


class Projection(eqx.Module):
    """One period's shocks stay as layers, which the portfolio kernels treat exactly.

    Over more periods they are drawn at the `anchor` levers and reweighted to the actual ones, which keeps
    figures smooth in everything that moves their arrival. A model's weighted cases are drawn likewise.

    Attributes:
        errors: of the coefficients and then of the dynamics, if each path is to draw its own parameters.
        columns: the names of the covariates and dummies, from which each model makes its design.
    """

    model: DefaultModel
    exits: DefaultModel | None
    origin: Origin
    motion: Motion
    errors: Spread | None
    period_length: float = eqx.field(static=True)
    columns: tuple[str, ...] = eqx.field(static=True)
    n_groups: int = eqx.field(static=True)
    draws_shocks: bool = eqx.field(static=True)

    @property
    def normal_shapes(self) -> Normals:
        periods = self.motion.periods
        common, group, _ = map(len, self.motion.roots)
        errors = 0 if self.errors is None else len(self.errors.root)
        state = int(self.model.has_state)
        return Normals((periods, common), (periods, self.n_groups, group), (periods, state), (errors,))

    def with_curves(self) -> Self:
        """One whose outcomes are sure to hold their `curves`."""
        return self

    @tuned_jit(IN_THREADS)
    def run(
        self, levers: Levers, anchor: Levers, block: Block, pool: Pool, ladder: Ladder, draws: Draws
    ) -> Outcome:
        def path(own: Draws) -> Outcome:
            return self._path(levers, anchor, block, pool, ladder, own)

        return jax.vmap(path, out_axes=Outcome(0, None, 0), axis_name="paths")(draws)  # pyright: ignore[reportArgumentType]

    @tuned_jit(IN_THREADS)
    def pull_back(self, slopes: Cases, levers: Levers, *rest: Any) -> Levers:
        """`rest` are the other arguments of `run`."""
        return jax.vjp(lambda at: self.run(at, *rest).cases, levers)[1](slopes)[0]

    @light_jit(IN_THREADS)
    def pull_back_all_cases(self, slopes: Cases, levers: Levers, *rest: Any) -> Levers:
        """`rest` are the other arguments of `all_cases`."""
        return jax.vjp(lambda at: self.all_cases(at, *rest), levers)[1](slopes)[0]

    @light_jit(IN_THREADS)
    def all_cases(self, levers: Levers, inputs: Float[Array, "obligors columns"], block: Block) -> Cases:
        """One period, exactly."""
        found = self._prediction(levers, self._first_state(levers), inputs, block)
        seen = self._chances(found.pds, levers, inputs)[0]
        total = self._chances(marginal(found.pds, found.common, found.group), levers, inputs)[0]
        uncoded = found.group and ShockLayer(found.group.probability, found.group.impact)
        log_weights = jnp.log(jnp.maximum(found.weights, 1e-300))
        return Cases(seen, found.common, uncoded, total, log_weights, log_weights)

    def _path(
        self, levers: Levers, anchor: Levers, block: Block, pool: Pool, ladder: Ladder, draws: Draws
    ) -> Outcome:
        normals = split(draws.normals, self.normal_shapes)
        levers = self._with_errors(levers, normals.errors)
        anchor = self._with_errors(anchor, normals.errors)
        persistence, drifts = self.motion.drifts(levers.dynamics, normals.common, normals.group)
        obligors = len(block.groups)

        def step(carry: tuple, period: tuple) -> tuple[tuple, tuple]:
            values, averaged, drawn, tally = carry
            drift, noise, pinned, pick, uniforms, state, anchor_state = period
            values = persistence[:, None] * values + taken(drift, block.groups, 1)
            if len(noise):
                values += dealt(self.motion.roots[2].T @ noise, draws.lane, obligors)
            if pinned is not None:
                values = jnp.where(jnp.isnan(pinned), values, pinned)
            inputs = values.T

            actual = self._prediction(levers, state, inputs, block)
            by_case = self._chances(marginal(actual.pds, actual.common, actual.group), levers, inputs)
            averaged = averaged.after(*(jnp.asarray(actual.weights) @ part for part in by_case))
            curve = jax.lax.psum(jnp.outer(draws.shares, averaged.defaulted), "paths")

            proposed = self._prediction(anchor, anchor_state, jax.lax.stop_gradient(inputs), block)
            case, log_ratio = _picked(actual, proposed, pick)
            tally = tally._replace(actual=tally.actual + log_ratio)
            pds, *layers = in_case(actual, case)
            if self.draws_shocks:
                shocks = draws.shocks._replace(uniforms=uniforms)
                pds, tally = struck(pds, layers, in_case(proposed, case)[1:], tally, shocks, ladder)
                layers = [None, None]
            drawn = drawn and drawn.after(*(part[0] for part in self._chances(pds[None], levers, inputs)))
            uncoded = [layer and ShockLayer(layer.probability, layer.impact) for layer in layers]
            return (values, averaged, drawn, tally), (uncoded, curve)

        moves = normals.state.sum(1)
        states = [self._model(at).state_path(self._first_state(at), moves) for at in (levers, anchor)]
        start = Survival.of(obligors)
        first = block.today, start, None if self.model.has_independent_rows else start, Tally.empty()
        periods = (
            drifts,
            doubled(jnp.asarray(pool), obligors),
            block.pinned,
            draws.uniforms,
            draws.shocks.uniforms,
            *states,
        )
        (_, averaged, drawn, tally), (layers, curves) = jax.lax.scan(
            jax.checkpoint(step, prevent_cse=False), first, periods
        )
        common, group = jax.tree.map(lambda by_period: by_period[0], layers)
        pds, total = (averaged.pds, None) if drawn is None else (drawn.pds, averaged.pds)
        return Outcome(
            Cases(pds, common, group, total, tally.log_weight, jnp.zeros(())), curves, tally.expected
        )

    def _with_errors(self, levers: Levers, normals: Array) -> Levers:
        if self.errors is None:
            return levers
        coefficients, dynamics = jnp.split(self.errors.at(normals), [len(levers.coefficients)])
        dynamics = self.motion.without_explosion(levers.dynamics + dynamics)
        own, of_exits = jnp.split(levers.coefficients + coefficients, [len(self.model.names)])
        return levers._replace(coefficients=jnp.append(self.model._clipped(own), of_exits), dynamics=dynamics)

    def _model(self, levers: Levers) -> DefaultModel:
        return self.model._replace(coefficients=levers.coefficients[: len(self.model.names)])

    def _exits(self, levers: Levers) -> DefaultModel | None:
        return self.exits and self.exits._replace(coefficients=levers.coefficients[len(self.model.names) :])

    def _first_state(self, levers: Levers) -> State:
        model = self._model(levers)
        return model._moved_state(self.origin.at(model), levers.state)

    def _places(self, model: DefaultModel) -> Int[np.ndarray, " inputs"]:
        return np.array([self.columns.index(name) for name in model._input_names])

    def _design(self, model: DefaultModel, levers: Levers, inputs: Array) -> Float[Array, "obligors design"]:
        places = self._places(model)
        own = slice(len(places)) if np.array_equal(places, np.arange(len(places))) else places
        # A model that reads nothing but its intercept is the same on every path, and is computed once.
        values = inputs[:, own] if len(places) > 1 else jnp.ones((len(inputs), 1))
        return model._design_from(values * (1 + levers.stretch[None, own]) + levers.shift[None, own])

    def _prediction(self, levers: Levers, state: State, inputs: Array, block: Block) -> Prediction:
        model = self._model(levers)
        rows = rows_ahead(
            self._design(model, levers, inputs), block.groups, self.n_groups, self.period_length
        )
        return model.prediction(state, rows.replace(weight=block.weight))

    def _chances(
        self, pds: Float[Array, "cases obligors"], levers: Levers, inputs: Array
    ) -> tuple[Array, Array]:
        model, exits = self._model(levers), self._exits(levers)
        exit_design = exits and self._design(exits, levers, inputs)
        return chances(
            pds, model, exits, self._design(model, levers, inputs), exit_design, self.period_length
        )


def _picked(actual: Prediction, proposed: Prediction, uniform: Float[Array, ""]) -> tuple[Any, Array]:
    """A case drawn by the proposed weights, and the log of the draw's likelihood ratio."""
    if len(actual.weights) == 1:
        return 0, jnp.zeros(())
    case = (jnp.cumsum(proposed.weights)[:-1] < uniform).sum()
    return case, jnp.log(jnp.asarray(actual.weights)[case] / jnp.asarray(proposed.weights)[case])
