"""The search for each series' best interior optimum.

The likelihood has many local optima, and is infinite wherever a variance collapses. So many starts take cheap
EM steps, the best distinct ones go on to the optimiser, and the best of those that has not collapsed wins.
Where collapses were met, a model in which only the means switch competes too: its likelihood is bounded.
"""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Bool, Float, Int

from jaxcredit._core._progress import track
from jaxcredit.optim._shortlist import shortlist
from jaxcredit.optim._solve import Minima
from jaxcredit.optim._status import Status, usable
from jaxcredit.regimes._families import Gaussian
from jaxcredit.regimes._kernel import Posterior, improve, maximise, params_from_paths
from jaxcredit.regimes._lanes import NEWTON_WIDTH, in_lanes, with_room
from jaxcredit.regimes._likelihood import Data
from jaxcredit.regimes._problems import Problem
from jaxcredit.regimes._starts import guess_paths

Params = Float[np.ndarray, "params members"]
Owners = Int[np.ndarray, " members"]

_EM_STEPS = 12
_STARTS_PER_FINALIST = 4
_MEANS_ONLY_STARTS = 16
# Starts whose log-likelihoods are closer than this after EM are on their way to the same optimum.
_SAME_OPTIMUM = 0.02
# Most members need no more Newton steps than this. The rest run again together, and hold nobody up.
_QUICK_STEPS = 10
_SERIES_AT_ONCE = 256
# A smooth cycle is also fitted, about as well, by regimes that all repel the series. They have no high or low,
# so such an optimum must win by this much log-likelihood.
_EXPLOSIVE_HANDICAP = 5.0
# Curvature below this is that of a probability on its way to 0 or 1.
FLAT = 1e-7


@dataclass(frozen=True)
class Options:
    starts: int
    seed: int
    optimizer: optax.GradientTransformation | None
    max_steps: int


class Optima(NamedTuple):
    """Where searches ended, in standard units, with the members last."""

    params: Params
    log_likelihood: Float[np.ndarray, " members"]
    hessian: Float[np.ndarray, "params params members"]
    status: Int[np.ndarray, " members"]
    filtered: Float[np.ndarray, "periods regimes members"]
    smoothed: Float[np.ndarray, "periods regimes members"]


class _Round(NamedTuple):
    """Where some members ended, and the series that each belongs to."""

    found: Optima
    owners: Owners


def search(problem: Problem, options: Options, start: Params | None = None) -> Optima:
    """The best optimum of each series, or why it has none. `start` takes the place of all the guesses."""
    best, wanted = _nothing(problem), np.flatnonzero(problem.status == Status.CONVERGED.code)
    groups = [wanted[first : first + _SERIES_AT_ONCE] for first in range(0, len(wanted), _SERIES_AT_ONCE)]
    for series in track(groups, "Fitting regimes"):
        if start is None:
            rounds = _from_guesses(problem, series, options)
        else:
            rounds = [_finish(problem, start[:, series], series, options)]
        for kept, found in zip(best, _best(problem, rounds), strict=True):
            kept[..., series] = found
    return best


def _from_guesses(problem: Problem, series: Owners, options: Options) -> list[_Round]:
    owners, level, shock = (
        np.repeat(series, options.starts),
        problem.level[:, series],
        problem.shock[:, series],
    )
    paths = guess_paths(level, shock, problem.data.regimes, options.starts, options.seed)
    guesses = in_lanes(
        lambda own, batch: params_from_paths(with_room(own), batch), paths, problem.data, owners
    )
    params, chosen, led_by_collapse = _finalists(problem, guesses, owners, options.starts)
    rounds = [_finish(problem, params[:, chosen], owners[chosen], options)]
    # EM is drawn to a collapse. Where it left nothing, Newton's method tries every guess as it stands.
    if (again := np.isin(owners, series[~usable(_best(problem, rounds).status)])).any():
        rounds.append(_finish(problem, guesses[:, again], owners[again], options))
    # A collapse may hide a real regime that is too rare for a variance of its own.
    collapsed = [own[found.status == Status.COLLAPSED_REGIME.code] for found, own in rounds]
    early = np.arange(len(owners)) % options.starts < _MEANS_ONLY_STARTS
    if (again := early & np.isin(owners, np.concatenate([series[led_by_collapse], *collapsed]))).any():
        rounds.append(_finish(problem, guesses[:, again], owners[again], options, means_only=True))
    return rounds


def _nothing(problem: Problem) -> Optima:
    data, series = problem.data, len(problem.status)
    size = data.n_params
    probabilities = len(data.inside), data.regimes
    params, value, hessian, filtered, smoothed = (
        np.full((*shape, series), np.nan)
        for shape in [(size,), (), (size, size), probabilities, probabilities]
    )
    return Optima(params, value, hessian, problem.status.copy(), filtered, smoothed)


def _finalists(
    problem: Problem, guesses: Params, owners: Owners, starts: int
) -> tuple[Params, Owners, Bool[np.ndarray, " series"]]:
    """Every guess after EM, the places of each series' best distinct ones, and whether its very best collapsed."""
    params, value, collapsed = in_lanes(
        lambda *batch: improve(*batch, _EM_STEPS)[:3], guesses, problem.data, owners
    )
    value = np.where(np.isfinite(value), value, -1e300).reshape(-1, starts)
    sound = np.where(collapsed.reshape(value.shape), -1e300, value)
    order, chosen = shortlist(sound, -(-starts // _STARTS_PER_FINALIST), _SAME_OPTIMUM)
    return params, (order + starts * np.arange(len(value))[:, None])[chosen], value.max(1) > sound.max(1)


def _finish(
    problem: Problem, params: Params, owners: Owners, options: Options, means_only: bool = False
) -> _Round:
    data, gaussian = problem.data, Gaussian()
    subspace = gaussian.means_only(data.regimes, len(params)) if means_only else np.eye(len(params))

    def run(members: Any, steps: int) -> Minima:
        def kernel(at: Any, batch: Data) -> Minima:
            return maximise(at, batch, subspace, np.int64(steps), options.optimizer)

        return in_lanes(kernel, params[:, members], data, owners[members], NEWTON_WIDTH)

    solution = run(slice(None), min(_QUICK_STEPS, options.max_steps))
    if (slow := solution.status == Status.MAX_STEPS.code).any():
        for whole, part in zip(solution, run(slow, options.max_steps), strict=True):
            whole[..., slow] = part  # pyright: ignore[reportIndexIssue]

    def probabilities(at: Any, batch: Data) -> Posterior:
        found, periods = jax.device_get(improve(at, batch, 0)), len(data.inside)
        return found._replace(
            filtered=found.filtered[:periods].copy(), smoothed=found.smoothed[:periods].copy()
        )

    posterior = in_lanes(probabilities, subspace @ np.asarray(solution.params), data, owners)
    if means_only:
        posterior = posterior._replace(collapsed=gaussian.vanished(data.own(posterior.params)))
    status = _judge(problem, solution, posterior, owners)
    if means_only:
        status = np.where(usable(status), Status.ONLY_MEANS_SWITCH.code, Status.COLLAPSED_REGIME.code)
    found = posterior.params, posterior.log_likelihood, solution.hessian, status
    return _Round(Optima(*map(np.asarray, (*found, posterior.filtered, posterior.smoothed))), owners)


def _judge(problem: Problem, solution: Minima, posterior: Posterior, owners: Owners) -> Owners:
    """The loop's status, amended. A probability of 0 or 1 is an estimate, though its logit has none."""
    hessian, value = np.moveaxis(np.asarray(solution.hessian), -1, 0), posterior.log_likelihood
    finite = np.isfinite(hessian).all((1, 2)) & np.isfinite(value)
    curvature, axes = np.linalg.eigh(np.where(finite[:, None, None], hessian, 0.0))
    own = problem.split(np.asarray(posterior.params))[0]
    unpinned = curvature[:, 0] < -FLAT
    if isinstance(problem.data.family, Gaussian):
        unpinned |= flat_parameters(curvature, axes)[:, : own.shape[0] * own.shape[1]].any(1)
    # A regime that is never visited, or is the twin of another, is one too many.
    unpinned |= ((posterior.smoothed * problem.data.inside[:, None, owners]).sum(0) < 1e-3).any(0)
    for one, other in itertools.combinations(np.clip(own, -20, 20), 2):
        unpinned |= np.abs(one - other).max(0) < 1e-3
    causes = {
        Status.COLLAPSED_REGIME: posterior.collapsed,
        Status.NOT_FINITE: ~finite | (solution.status == Status.NOT_FINITE.code),
        Status.ONE_REGIME: np.abs(value - problem.one_regime[owners]) < 1e-6,
        Status.MAX_STEPS: solution.status == Status.MAX_STEPS.code,
        Status.NOT_AN_OPTIMUM: unpinned | (value < problem.one_regime[owners]),
        Status.AT_BOUND: curvature[:, 0] < FLAT,
    }
    return np.select(list(causes.values()), [status.code for status in causes], Status.CONVERGED.code)


def flat_parameters(
    curvature: Float[np.ndarray, "members axes"], axes: Float[np.ndarray, "members params axes"]
) -> Bool[np.ndarray, "members params"]:
    """The parameters that can move without changing the likelihood."""
    return (axes**2 * (curvature < FLAT)[:, None]).sum(2) > 1e-4


def _best(problem: Problem, rounds: list[_Round]) -> Optima:
    """An optimum beats any other ending, and a collapse, whose likelihood means nothing, loses to all."""
    found, owners = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *rounds)
    hopeless = np.isin(found.status, [Status.COLLAPSED_REGIME.code, Status.NOT_FINITE.code])
    value = found.log_likelihood - _EXPLOSIVE_HANDICAP * problem.explosive(found.params, owners)
    value = np.where(hopeless, found.status == Status.COLLAPSED_REGIME.code, value)
    order = np.lexsort((-value, hopeless, ~usable(found.status), owners))
    winners = order[np.unique(owners[order], return_index=True)[1]]
    return jax.tree.map(lambda leaf: leaf[..., winners], found)
