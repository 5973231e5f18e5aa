"""The likelihood of many members at once, with its exact gradient and Hessian.

Members are the last axis, where the processor vectorises. The chain of a fit allows every move, so rescaled
probabilities are safe here, and much faster than the logarithms of the public filter.

Arrays have room for more periods than the series have, and loops go through them a block at a time, as far as
the last block in use. So one compilation serves series of every length.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcredit.optim._solve import Quadratic
from jaxcredit.regimes._chain import long_run_shares, transition_matrix
from jaxcredit.regimes._families import ByStatistic, Family, OwnParams

# Each regime's own parameters, and then the chain's: for each move an intercept and the covariates' slopes.
Params = Float[Array, "params members"]
Weights = Float[Array, "periods regimes members"]
ByMove = Float[Array, "#periods regimes regimes members"]

BLOCK = 24


class Data(eqx.Module):
    """A batch of series.

    Attributes:
        covariates: standardised. Row t drives the move out of period t.
        inside: 1 where that move lies between the first and the last observation.
        length: the periods in use, which fill whole blocks.
    """

    statistics: Float[Any, "periods statistics members"]
    covariates: Float[Any, "periods covariates members"]
    inside: Float[Any, "periods members"]
    length: Int[Any, " members"]
    family: Family = eqx.field(static=True)
    regimes: int = eqx.field(static=True)

    @property
    def has_covariates(self) -> bool:
        return self.covariates.shape[1] > 0

    @property
    def n_params(self) -> int:
        return self.regimes * (self.family.n_own + (self.regimes - 1) * (1 + self.covariates.shape[1]))

    def over_blocks(
        self, step: Callable[[Array, "Data", Any], Any], state: Any, reverse: bool = False
    ) -> Any:
        """Pass a state through `step(first period, block, state)` for each block in use."""
        blocks = self.length.max() // BLOCK

        def visit(number: Array, state: Any) -> Any:
            start = BLOCK * (blocks - 1 - number if reverse else number)
            return step(start, self.block(start), state)

        return jax.lax.fori_loop(0, blocks, visit, state)

    def block(self, start: Array | int) -> "Data":
        names = "statistics", "covariates", "inside"
        return dataclasses.replace(self, **{name: rows_from(getattr(self, name), start) for name in names})

    def blank_weights(self) -> Weights:
        return jnp.zeros((len(self.inside), self.regimes, self.inside.shape[1]))

    def own(self, params: Params) -> OwnParams:
        return params[: self.regimes * self.family.n_own].reshape(self.regimes, self.family.n_own, -1)

    def sums(self, weights: Weights) -> ByStatistic:
        return (weights[:, :, None] * self.statistics[:, None]).sum(0)


class Terms(NamedTuple):
    """The logs in which the likelihood of a known path of regimes is linear."""

    coefficients: ByStatistic
    log_moves: ByMove
    log_initial: Float[Array, "regimes members"]


class Inference(NamedTuple):
    """What the whole series says about the regimes.

    Attributes:
        smoothed: it runs one period further than the series.
        sums: each regime's expected share of the statistics.
        moves: the expected number of each move, and `moves_inside` of those between observations.
    """

    log_likelihood: Float[Array, " members"]
    filtered: Weights
    smoothed: Weights
    sums: ByStatistic
    moves: ByMove
    moves_inside: ByMove


def rows_from(values: Array, start: Array | int) -> Array:
    """A block of periods."""
    return jax.lax.dynamic_slice_in_dim(values, start, BLOCK)


def _with_rows(values: Array, rows: Array, start: Array) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(values, rows, start, 0)


def terms_of(params: Params, data: Data) -> Terms:
    regimes, own = data.regimes, data.own(params)
    chain = params[regimes * data.family.n_own :].reshape(regimes, regimes - 1, -1, 1, params.shape[1])
    log_odds = chain[:, :, 0]
    for place in range(data.covariates.shape[1]):
        log_odds = log_odds + chain[:, :, 1 + place] * data.covariates[None, None, :, place]
    moves = jnp.moveaxis(transition_matrix(log_odds), 2, 0)
    return Terms(data.family.coefficients(own), jnp.log(moves), jnp.log(long_run_shares(moves[0])))


def _total(terms: Array, axis: int = 0) -> Array:
    """A sum over a short axis, written out so that it fuses with its neighbours."""
    first, *rest = jnp.unstack(terms, axis=axis)
    return sum(rest, start=first)


def _recur(
    step: Callable[..., Array], first: Array, *rows: Array, reverse: bool = False
) -> tuple[Array, Array]:
    """The last state, and the state before each step. All that can be done outside the loop is."""
    return jax.lax.scan(lambda state, row: (step(state, *row), state), first, rows, reverse=reverse)


def _sources(filtered: Weights, log_moves: ByMove) -> ByMove:
    """At [t, i, j], P(regime i in period t | regime j in period t + 1)."""
    pairs = filtered[:, :, None] * jnp.exp(log_moves)
    return pairs / _total(pairs, axis=1)[:, None]


def _filter_block(terms: Terms, block: Data, first: Array) -> tuple[Array, Weights, Array]:
    """From the prediction of a block's first period: that of the next block's, the filter, and the likelihood."""
    log_densities = _total(terms.coefficients[None] * block.statistics[:, None], axis=2)
    largest = log_densities.max(1)
    densities, moves = jnp.exp(log_densities - largest[:, None]), jnp.exp(terms.log_moves)

    def forward(predicted: Array, density: Array, move: Array = moves[0]) -> Array:
        joint = predicted * density
        return _total(joint[:, None] * move) / _total(joint)[None]

    rows = (densities, moves) if block.has_covariates else (densities,)
    beyond, predicted = _recur(forward, first, *rows)
    totals = _total(predicted * densities, axis=1)
    return beyond, predicted * densities / totals[:, None], (jnp.log(totals) + largest).sum(0)


def infer(params: Params, data: Data, filtered: Weights, smoothed: Weights) -> Inference:
    """Filter and smooth, overwriting the two arrays. The chain's move past the last period changes nothing."""
    opening = terms_of(params, data.block(0))

    def terms_in(block: Data) -> Terms:
        return terms_of(params, block) if data.has_covariates else opening

    def forward(
        start: Array, block: Data, state: tuple[Array, Weights, Array]
    ) -> tuple[Array, Weights, Array]:
        predicted, filtered, so_far = state
        predicted, rows, log_likelihood = _filter_block(terms_in(block), block, predicted)
        return predicted, _with_rows(filtered, rows, start), so_far + log_likelihood

    first = jnp.exp(opening.log_initial), filtered, jnp.zeros(params.shape[1])
    beyond, filtered, log_likelihood = data.over_blocks(forward, first)

    def backward(start: Array, block: Data, state: tuple[Array, Weights, Any]) -> tuple[Array, Weights, Any]:
        after, smoothed, totals = state
        sources = _sources(rows_from(filtered, start), terms_in(block).log_moves)
        after, later = _recur(
            lambda after, source: _total(source * after[None], 1), after, sources, reverse=True
        )
        moves = sources * later[:, None]
        rows = _total(moves, axis=2)
        found = block.sums(rows), moves.sum(0), (moves * block.inside[:, None, None]).sum(0)
        return after, _with_rows(smoothed, rows, start), jax.tree.map(jnp.add, totals, found)

    no_moves = jnp.zeros_like(opening.log_moves[0])
    totals = jnp.zeros_like(opening.coefficients), no_moves, no_moves
    last = beyond, _with_rows(smoothed, beyond[None], data.length.max()), totals
    _, smoothed, (sums, moves, moves_inside) = data.over_blocks(backward, last, reverse=True)
    return Inference(log_likelihood, filtered, smoothed, sums, moves[None], moves_inside[None])


def quadratic(params: Params, data: Data) -> tuple[Quadratic, ByStatistic]:
    """The negative log-likelihood to second order, with the members first, and each regime's sums.

    By Louis's identity, the Hessian is that of a known path, averaged over paths, plus the variance of a known
    path's gradient. That takes one more pass over the periods, where automatic differentiation takes many.
    """
    seen = infer(params, data, data.blank_weights(), data.blank_weights())
    size, members = params.shape
    if data.has_covariates:
        whole, gradient, hessian = None, jnp.zeros((members, size)), jnp.zeros((members, size, size))
    else:
        whole, gradient, hessian = _known_path(
            params, data.block(0), Terms(seen.sums, seen.moves, seen.smoothed[0])
        )

    def forward(start: Array, block: Data, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        so_far, gradient, hessian = state
        sources = _sources(rows_from(seen.filtered, start), terms_of(params, block).log_moves)
        later, slopes = rows_from(seen.smoothed, start + 1), whole
        if slopes is None:
            # The moves differ by period, so each block adds its own. The first also adds the other terms.
            once = start == 0
            expected = Terms(once * seen.sums, sources * later[:, None], once * seen.smoothed[0])
            slopes, own_gradient, curvature = _known_path(params, block, expected)
            gradient, hessian = gradient + own_gradient, hessian + curvature
        so_far = jnp.where(start == 0, slopes.log_initial, so_far)
        so_far, variance = _gradient_variance(slopes, block, sources, later, so_far)
        return so_far, gradient, hessian + variance

    last, gradient, hessian = data.over_blocks(
        forward, (jnp.zeros((data.regimes, size, members)), gradient, hessian)
    )
    final = seen.smoothed[data.length.max()]
    for one, other in itertools.combinations(range(data.regimes), 2):
        hessian += _outer((jnp.sqrt(final[one] * final[other])[None] * (last[one] - last[other]))[None])
    return Quadratic(-seen.log_likelihood, -gradient, -hessian), seen.sums


def _known_path(
    params: Params, block: Data, expected: Terms
) -> tuple[Terms, Float[Array, "members params"], Float[Array, "members params params"]]:
    """The slopes of the terms, and the gradient and Hessian of their sum, with `expected` as its weights."""

    def terms_and_gradient(at: Params) -> tuple[Terms, Params]:
        terms, pull_back = jax.vjp(lambda at: terms_of(at, block), at)
        return terms, pull_back(expected)[0]

    # Members are independent, so one tangent serves them all.
    tangents = jnp.broadcast_to(jnp.eye(len(params))[:, :, None], (len(params), *params.shape))
    along = jax.vmap(lambda tangent: jax.jvp(terms_and_gradient, (params,), (tangent,)), out_axes=(None, -2))
    (_, gradient), (slopes, curvature) = along(tangents)
    return slopes, gradient.T, jnp.moveaxis(curvature, -1, 0)


def _gradient_variance(
    slopes: Terms, block: Data, sources: ByMove, later: Weights, first: Float[Array, "regimes params members"]
) -> tuple[Float[Array, "regimes params members"], Float[Array, "members params params"]]:
    """Read backwards, the path is a Markov chain, so the variance is a sum over its steps. This adds a block's.

    `first`, and the first result, is the expected gradient of the path so far, given the regime that it has reached.
    """
    own = _total(slopes.coefficients[None] * block.statistics[:, None, :, None], axis=2)
    gains = _total(sources[:, :, :, None] * (own[:, :, None] + slopes.log_moves), axis=1)

    def forward(so_far: Array, source: Array, gain: Array) -> Array:
        return _total(source[:, :, None] * so_far[:, None]) + gain

    last, so_far = _recur(forward, first, sources, gains)
    through = (so_far + own)[:, :, None] + slopes.log_moves
    variances = []
    for one, other in itertools.combinations(range(block.regimes), 2):
        weight = jnp.sqrt(later * sources[:, one] * sources[:, other])
        spread = weight[:, :, None] * (through[:, one] - through[:, other])
        variances.append(_outer(spread.reshape(-1, *last.shape[1:])))
    return last, _total(jnp.stack(variances))


def _outer(spread: Float[Array, "rows params members"]) -> Float[Array, "members params params"]:
    return jnp.einsum("npm,nqm->mpq", spread, spread)
