"""The two compiled stages of the search: EM steps, and the optimiser."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcredit._core._compiling import ONE_CORE, QUICK_TO_COMPILE, tuned_jit
from jaxcredit._core._devices import divided
from jaxcredit.optim._solve import Minima, Quadratic, hold_fixed, solve
from jaxcredit.regimes._chain import log_odds_of
from jaxcredit.regimes._families import ByStatistic
from jaxcredit.regimes._likelihood import ByMove, Data, Params, Weights, infer, quadratic, rows_from

_TOLERANCE = 1e-10
# Added to the count of each move, so that EM never closes one for good.
_PRIOR_MOVES = 0.01


class Posterior(NamedTuple):
    params: Params
    log_likelihood: Float[Array, " members"]
    collapsed: Bool[Array, " members"]
    filtered: Weights
    smoothed: Weights


def _best_params(data: Data, sums: ByStatistic, moves: ByMove, prior: float) -> Params:
    """The M step. The covariates' slopes have no closed form, and stay at zero."""
    intercepts = log_odds_of(moves[0] + prior)[:, :, None]
    chain = jnp.pad(intercepts, [(0, 0), (0, 0), (0, data.covariates.shape[1]), (0, 0)])
    parts = data.family.best_params(sums), chain
    return jnp.concatenate([part.reshape(-1, sums.shape[-1]) for part in parts])


@tuned_jit(QUICK_TO_COMPILE | ONE_CORE)
def params_from_paths(paths: Int[Array, "periods members"], data: Data) -> Params:
    """Starts from guessed paths of the regimes. They are blurred, so that no regime starts on a few points."""

    def add(start: Array, block: Data, totals: tuple[ByStatistic, ByMove]) -> tuple[ByStatistic, ByMove]:
        now, then = (
            jax.nn.one_hot(rows_from(paths, start + ahead), data.regimes, axis=1, dtype=float)
            for ahead in (0, 1)
        )
        moves = (now[:, :, None] * then[:, None] * block.inside[:, None, None]).sum(0, keepdims=True)
        return totals[0] + block.sums(now + 0.005), totals[1] + moves

    regimes, (_, statistics, members) = data.regimes, data.statistics.shape
    nothing = jnp.zeros((regimes, statistics, members)), jnp.zeros((1, regimes, regimes, members))
    return _best_params(data, *data.over_blocks(add, nothing), prior=0.5)


@tuned_jit(QUICK_TO_COMPILE | ONE_CORE)
def improve(params: Params, data: Data, steps: Int[Array, ""] | int) -> Posterior:
    """Take EM steps, perhaps none, and give the regime probabilities where they end."""
    return divided(_improve, (params, data), steps, axis=-1)


def _improve(batch: tuple[Params, Data], steps: Int[Array, ""]) -> Posterior:
    params, data = batch

    def step(_: Array, carry: tuple[Params, Posterior]) -> tuple[Params, Posterior]:
        at, before = carry
        seen = infer(at, data, before.filtered, before.smoothed)
        collapsed = data.family.collapsed(data.own(at), seen.sums)
        here = Posterior(at, seen.log_likelihood, collapsed, seen.filtered, seen.smoothed)
        return _best_params(data, seen.sums, seen.moves_inside, _PRIOR_MOVES), here

    members = params.shape[1]
    blank = data.blank_weights()
    first = Posterior(params, jnp.zeros(members), jnp.zeros(members, bool), blank, blank)
    return jax.lax.fori_loop(0, steps + 1, step, (params, first))[1]


@tuned_jit(QUICK_TO_COMPILE | ONE_CORE, static_argnames="optimizer")
def maximise(
    params: Params,
    data: Data,
    subspace: Float[ArrayLike, "params params"],
    max_steps: Int[Array, ""],
    optimizer: optax.GradientTransformation | None,
) -> Minima:
    """Run the optimiser within the projection `subspace`. The solution has the members last."""
    return divided(functools.partial(_maximise, optimizer), (params, data), subspace, max_steps, axis=-1)


def _maximise(
    optimizer: optax.GradientTransformation | None,
    batch: tuple[Params, Data],
    subspace: Float[Array, "params params"],
    max_steps: Int[Array, ""],
) -> Minima:
    params, data = batch
    outside = jnp.eye(len(params)) - subspace

    def evaluate(at: Float[Array, "members params"], _: Array) -> Quadratic:
        (value, gradient, hessian), sums = quadratic(jnp.matmul(subspace, at.T), data)
        within = jnp.einsum("pq,mqr,rs->mps", subspace, hessian, subspace) + outside[None]
        lost = data.family.lost(data.own(at.T), sums)
        free = jnp.broadcast_to(~lost[:, None], at.shape)
        return hold_fixed(Quadratic(value, gradient @ subspace + at @ outside, within), free)

    solution = solve(evaluate, params.T @ subspace, optimizer, tolerance=_TOLERANCE, max_steps=max_steps)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), solution)
