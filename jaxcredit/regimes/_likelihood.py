"""The likelihood of many members at once, with its exact gradient and Hessian.

Members are the last axis, where the processor vectorises. The chain of a fit allows every move, so rescaled
probabilities are safe here, and much faster than the logarithms of the public filter.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcredit.optim._solve import Quadratic
from jaxcredit.regimes._chain import long_run_shares, transition_matrix
from jaxcredit.regimes._families import ByStatistic, Family, OwnParams

# Each regime's own parameters, and then the chain's: for each move an intercept and the covariates' slopes.
Params = Float[Array, "params members"]
Weights = Float[Array, "periods regimes members"]
ByMove = Float[Array, "#periods regimes regimes members"]


class Data(eqx.Module):
    """A batch of series.

    Attributes:
        covariates: standardised. Row t drives the move out of period t.
        inside: 1 where that move lies between the first and the last observation.
    """

    statistics: Float[Any, "periods statistics members"]
    covariates: Float[Any, "periods covariates members"]
    inside: Float[Any, "periods members"]
    family: Family = eqx.field(static=True)
    regimes: int = eqx.field(static=True)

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
    """`sources[t, i, j]` is P(regime i in period t | regime j in period t + 1), and `later` that of j."""

    log_likelihood: Float[Array, " members"]
    filtered: Weights
    smoothed: Weights
    sources: ByMove
    later: Weights

    @property
    def moves(self) -> ByMove:
        """The probability of each move out of each period, given the whole series."""
        return self.sources * self.later[:, None]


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


def infer(terms: Terms, data: Data) -> Inference:
    """Filter and smooth. The chain makes one move past the last period, which changes no probability."""
    log_densities = _total(terms.coefficients[None] * data.statistics[:, None], axis=2)
    largest = log_densities.max(1)
    densities, moves = jnp.exp(log_densities - largest[:, None]), jnp.exp(terms.log_moves)

    def forward(predicted: Array, density: Array, move: Array = moves[0]) -> Array:
        joint = predicted * density
        return _total(joint[:, None] * move) / _total(joint)[None]

    rows = (densities, moves) if len(moves) > 1 else (densities,)
    beyond, predicted = _recur(forward, jnp.exp(terms.log_initial), *rows)
    totals = _total(predicted * densities, axis=1)
    filtered = predicted * densities / totals[:, None]
    pairs = filtered[:, :, None] * moves
    sources = pairs / _total(pairs, axis=1)[:, None]
    _, later = _recur(lambda after, source: _total(source * after[None], 1), beyond, sources, reverse=True)
    smoothed = _total(sources * later[:, None], axis=2)
    return Inference((jnp.log(totals) + largest).sum(0), filtered, smoothed, sources, later)


def quadratic(params: Params, data: Data) -> tuple[Quadratic, ByStatistic]:
    """The negative log-likelihood to second order, with the members first, and each regime's sums.

    By Louis's identity, the Hessian is that of a known path, averaged over paths, plus the variance of a known
    path's gradient. That takes one more pass over the periods, where automatic differentiation takes many.
    """
    terms, pull_back = jax.vjp(lambda at: terms_of(at, data), params)
    inference = infer(terms, data)
    moves = inference.moves if len(terms.log_moves) > 1 else inference.moves.sum(0, keepdims=True)
    expected = Terms(data.sums(inference.smoothed), moves, inference.smoothed[0])

    def terms_and_gradient(at: Params) -> tuple[Terms, Params]:
        terms, pull_back = jax.vjp(lambda at: terms_of(at, data), at)
        return terms, pull_back(expected)[0]

    # Members are independent, so one tangent serves them all.
    tangents = jnp.broadcast_to(jnp.eye(len(params))[:, :, None], (len(params), *params.shape))
    along = jax.vmap(lambda tangent: jax.jvp(terms_and_gradient, (params,), (tangent,))[1], out_axes=-2)
    slopes, curvature = along(tangents)
    hessian = jnp.moveaxis(curvature, -1, 0) + _gradient_variance(slopes, inference, data)
    return Quadratic(-inference.log_likelihood, -pull_back(expected)[0].T, -hessian), expected.coefficients


def _gradient_variance(
    slopes: Terms, inference: Inference, data: Data
) -> Float[Array, "members params params"]:
    """Read backwards, the path is a Markov chain, so the variance is a sum over its steps."""
    sources, log_moves = inference.sources, slopes.log_moves
    own = _total(slopes.coefficients[None] * data.statistics[:, None, :, None], axis=2)
    gains = _total(sources[:, :, :, None] * (own[:, :, None] + log_moves), axis=1)

    def forward(so_far: Array, source: Array, gain: Array) -> Array:
        """The expected gradient of the path so far, given the regime that it has reached."""
        return _total(source[:, :, None] * so_far[:, None]) + gain

    last, so_far = _recur(forward, slopes.log_initial, sources, gains)
    through, final = (so_far + own)[:, :, None] + log_moves, inference.later[-1]
    spreads = []
    for one, other in itertools.combinations(range(data.regimes), 2):
        weight = jnp.sqrt(inference.later * sources[:, one] * sources[:, other])
        spreads.append(
            (weight[:, :, None] * (through[:, one] - through[:, other])).reshape(-1, *last.shape[1:])
        )
        spreads.append((jnp.sqrt(final[one] * final[other])[None] * (last[one] - last[other]))[None])
    return jnp.sum(jnp.stack([jnp.einsum("npm,nqm->mpq", spread, spread) for spread in spreads]), axis=0)
