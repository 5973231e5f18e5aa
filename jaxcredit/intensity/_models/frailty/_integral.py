"""Kernels: one window's log-likelihood, with its gradient and Hessian, on grids that fit its posterior.

An estimator sees all of a window at once, so it can put each period's grid where Y is given all periods, and
needs far fewer nodes than the filter. `posterior_shape` finds those places, and `integrate` sums over them.
The parameters are the coefficients, then sd, then persistence.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcredit.intensity._engine._outcomes import Timing
from jaxcredit.intensity._models.frailty._filter import event_terms, log_transition

_MODE_STEPS = 60


class Window(NamedTuple):
    """A window's rows at given parameters. Periods beyond its end, and spare events, hold zeros.

    Attributes:
        hazard: each period's weighted sum of exp(x·β)·exposure over what was survived.
        linked: 1 for each period that follows another of the window.
        events: each event's log hazard at Y = 0, or in continuous timing its log intensity.
        place: each event's period.
    """

    sd: Float[Any, "*members"]
    persistence: Float[Any, "*members"]
    linked: Float[Any, "*members span"]
    hazard: Float[Any, "*members span"]
    hazard_slopes: Float[Any, "*members span coefficients"]
    events: Float[Any, "*members events"]
    covariates: Float[Any, "*members events coefficients"]
    weight: Float[Any, "*members events"]
    place: Int[Any, "*members events"]

    def by_period(self, values: Float[Array, "events *rest"]) -> Float[Array, "span *rest"]:
        weight = self.weight.reshape(-1, *[1] * (values.ndim - 1))
        return jax.ops.segment_sum(weight * values, self.place, len(self.hazard), indices_are_sorted=True)


class Shape(NamedTuple):
    """Y's posterior as if it were normal: its mode, its standard deviation, and that given its neighbours."""

    mode: Float[Any, "*members span"]
    spread: Float[Any, "*members span"]
    narrowest: Float[Any, "*members span"]


class Integral(NamedTuple):
    """A log-likelihood with its derivatives.

    Attributes:
        hessian: lacks the curvature of the hazards in the coefficients, which the rows give.
        multiplier: the posterior mean of exp(sd·Y), by which that curvature counts.
        scores: each period's gradient given those before. They need grids that also cover the filter.
        edges: the most probability on any period's lowest and highest node, given all periods.
        filter_edges: the same, given the periods so far.
        filtered: each period's probabilities, given the periods so far.
    """

    value: Float[Any, "*members"]
    scores: Float[Any, "*members span params"]
    hessian: Float[Any, "*members params params"]
    multiplier: Float[Any, "*members span"]
    edges: Float[Any, "*members 2"]
    filter_edges: Float[Any, "*members 2"]
    filtered: Float[Any, "*members span nodes"]


def posterior_shape(timing: Timing, windows: Window) -> Shape:
    return jax.vmap(functools.partial(_shape, timing))(windows)


def integrate(timing: Timing, windows: Window, levels: Float[Any, "members span nodes"]) -> Integral:
    return jax.vmap(functools.partial(_integral, timing))(windows, levels)


def _shape(timing: Timing, window: Window) -> Shape:
    """Newton's method on the whole path, whose Hessian is tridiagonal."""
    sd, persistence = window.sd, window.persistence * window.linked
    behind = persistence / (1 - persistence**2)
    ahead = jnp.append(behind[1:], 0.0)
    prior = 1 + persistence * behind + jnp.append((persistence * behind)[1:], 0.0)

    def step(carry: tuple) -> tuple:
        path, count = carry[:2]
        _, slopes, bends = event_terms(timing, window.events + sd * path[window.place])
        hazard = window.hazard * jnp.exp(sd * path)
        pull = prior * path - behind * jnp.roll(path, 1) - ahead * jnp.roll(path, -1)
        gradient = sd * (window.by_period(slopes) - hazard) - pull
        diagonal = prior + sd**2 * (hazard - window.by_period(bends))
        move, variance = _solve_tridiagonal(diagonal, behind, ahead, gradient)
        # The hazard is exponential in the level, so a long step up would overshoot.
        path += move / jnp.maximum(1, jnp.abs(sd * move).max())
        return path, count + 1, (move**2 / variance).max(), variance, diagonal

    def unsettled(carry: tuple) -> Array:
        return (carry[1] < _MODE_STEPS) & (carry[2] > 0.05)

    zeros = jnp.zeros_like(window.hazard)
    mode, _, _, variance, diagonal = jax.lax.while_loop(unsettled, step, (zeros, 0, jnp.inf, zeros, zeros))
    # With few defaults the likelihood falls off a cliff on its upper side, which the curvature does not show.
    return Shape(mode, jnp.sqrt(variance), (diagonal + 8 * sd**2) ** -0.5)


def _solve_tridiagonal(diagonal: Array, behind: Array, ahead: Array, target: Array) -> tuple[Array, Array]:
    """The solution and the inverse's diagonal, for a matrix with −behind and −ahead beside its diagonal."""

    def eliminate(carry: tuple[Array, Array], row: tuple[Array, Array, Array]) -> tuple[tuple, tuple]:
        pivot, value = carry
        own, link, wanted = row
        carry = own - link**2 / pivot, wanted + link * value / pivot
        return carry, carry

    first = jnp.ones(()), jnp.zeros(())
    _, forwards = jax.lax.scan(eliminate, first, (diagonal, behind, target))
    _, backwards = jax.lax.scan(eliminate, first, (diagonal, ahead, target), reverse=True)
    variance = 1 / (forwards[0] + backwards[0] - diagonal)
    return variance * (forwards[1] + backwards[1] - target), variance


class _Moves(NamedTuple):
    """From one period's nodes to the next's. Each pass makes the matrix anew, which is faster than keeping it.

    Attributes:
        log_scale: the log density between the two grids' middles, by which the matrix is divided.
    """

    persistence: Float[Array, "*span"]
    levels: Float[Array, "*span nodes"]
    earlier: Float[Array, "*span nodes"]
    log_scale: Float[Array, "*span"]

    @classmethod
    def between(cls, window: Window, levels: Array, earlier: Array) -> "_Moves":
        persistence, middle = window.persistence * window.linked, levels.shape[1] // 2
        scale = log_transition(persistence[:, None, None], levels[:, middle, None], earlier[:, middle, None])
        return cls(persistence, levels, earlier, scale[:, 0, 0])

    def matrix(self) -> Float[Array, "nodes nodes"]:
        return jnp.exp(log_transition(self.persistence, self.levels, self.earlier) - self.log_scale)


def _integral(timing: Timing, window: Window, levels: Float[Array, "span nodes"]) -> Integral:
    """The likelihood is a product of matrices, so its Hessian is a sum over pairs of differentiated factors.

    A forward pass carries the derivatives of the earlier factors, and a backward pass the later factors.
    """
    evidence, scores, bends = _evidence(timing, window, levels)
    slope, bend = _prior_derivatives(window, levels)
    scores = jnp.concatenate([scores, slope.alone[..., None]], axis=2)
    top = evidence.max(1)
    earlier = jnp.roll(levels, 1, axis=0)
    moves = _Moves.between(window, levels, earlier)
    nodes, size = scores.shape[1:]
    of_persistence = jnp.eye(size)[-1]

    def forwards(carry: tuple[Array, Array], period: tuple) -> tuple[tuple, tuple]:
        before, slopes_before = carry
        move, seen, own_scores, link_slope = period
        now_levels, old_levels = move.levels, move.earlier
        powers = jnp.stack([before, before * old_levels, before * old_levels**2], axis=1)
        moved = move.matrix() @ jnp.concatenate([powers, slopes_before], axis=1)
        total = seen @ moved[:, 0]
        now = seen * moved[:, 0] / total
        carried = moved[:, 3:] + jnp.outer(link_slope * now_levels * moved[:, 1], of_persistence)
        slopes = (seen / total)[:, None] * carried + now[:, None] * own_scores
        return (now, slopes), (total, now, slopes, carried, moved[:, 1:3])

    def backwards(later: Array, period: tuple[_Moves, Array]) -> tuple[Array, tuple[Array, Array]]:
        move, gain = period
        back, back_with_level = jnp.stack([gain * later, gain * later * move.levels]) @ move.matrix()
        return back, (later, back_with_level)

    evidence = jnp.exp(evidence - top[:, None])
    first = jnp.full(nodes, 1 / nodes), jnp.zeros((nodes, size))
    periods = moves, evidence, scores, slope.link
    totals, filtered, slopes, carried, moments = jax.lax.scan(forwards, first, periods)[1]
    gain = evidence / totals[:, None]
    later, back_with_level = jax.lax.scan(backwards, jnp.ones(nodes), (moves, gain), reverse=True)[1]
    smoothed, onward = filtered * later, gain * later

    # One factor's score with an earlier factor's, or with itself.
    partners = onward[..., None] * carried + smoothed[..., None] * scores / 2
    pairs = scores.reshape(-1, size).T @ partners.reshape(-1, size)
    # A link's score, which is in Y′·Y, with an earlier factor's, and the link's own second derivative.
    link_weights = slope.link[:, None] * back_with_level * earlier
    with_links = link_weights[1:].ravel() @ slopes[:-1].reshape(-1, size)
    links = bend.link[:, None] * moments[..., 0] + slope.link[:, None] ** 2 * levels * moments[..., 1]
    twice = (onward * levels * links + smoothed * bend.alone).sum()
    pairs += jnp.outer(of_persistence, with_links + of_persistence * twice / 2)

    effect, gradients = jnp.exp(window.sd * levels), slopes.sum(1)
    so_far = gradients - jnp.outer((filtered * slope.ahead).sum(1), of_persistence)
    own = _own_curvature(window, levels, smoothed, effect, bends)
    return Integral(
        value=(jnp.log(totals) + top + moves.log_scale + jnp.log(levels[:, 1] - levels[:, 0])).sum(),
        scores=jnp.diff(so_far, axis=0, prepend=0.0),
        hessian=pairs + pairs.T + own - jnp.outer(gradients[-1], gradients[-1]),
        multiplier=(smoothed * effect).sum(1),
        edges=smoothed[:, :: nodes - 1].max(0),
        filter_edges=filtered[:, :: nodes - 1].max(0),
        filtered=filtered,
    )


def _evidence(
    timing: Timing, window: Window, levels: Float[Array, "span nodes"]
) -> tuple[Float[Array, "span nodes"], Float[Array, "span nodes params-1"], Float[Array, "events nodes"]]:
    """Each period's log-likelihood at each level, its gradient, and the curvature of each event's term."""
    effect = jnp.exp(window.sd * levels)
    values, slopes, bends = event_terms(timing, window.events[:, None] + window.sd * levels[window.place])
    scores = window.by_period(slopes[:, :, None] * window.covariates[:, None])
    scores -= effect[:, :, None] * window.hazard_slopes[:, None]
    # sd acts as an intercept times the level.
    by_sd = scores[..., :1] * levels[..., None]
    scores = jnp.concatenate([scores, by_sd], axis=2)
    return window.by_period(values) - window.hazard[:, None] * effect, scores, bends


class _Prior(NamedTuple):
    """The log density of Y's path, or a derivative: terms in one level `alone`, and a `link` times Y′·Y.

    Attributes:
        ahead: the part of `alone` that comes from the move to the next period.
    """

    alone: Float[Array, "span nodes"]
    ahead: Float[Array, "span nodes"]
    link: Float[Array, " span"]


def _prior_derivatives(window: Window, levels: Float[Array, "span nodes"]) -> tuple[_Prior, _Prior]:
    """The first and second, in persistence. In this form they need no matrices of their own."""

    def prior(persistence: Array) -> _Prior:
        kept = persistence * window.linked
        variance = 1 - kept**2
        ahead = -jnp.append((kept**2 / variance)[1:], 0.0)[:, None] * levels**2 / 2
        arriving = -(levels**2 / variance[:, None] + jnp.log(variance)[:, None]) / 2
        return _Prior(arriving + ahead, ahead, kept / variance)

    def slope(persistence: Array) -> _Prior:
        return jax.jvp(prior, (persistence,), (jnp.ones(()),))[1]

    return jax.jvp(slope, (window.persistence,), (jnp.ones(()),))


def _own_curvature(
    window: Window, levels: Array, smoothed: Array, effect: Array, bends: Float[Array, "events nodes"]
) -> Float[Array, "params params"]:
    """The posterior mean of the Hessian given Y, but for the hazards' curvature in the coefficients."""
    weighted = window.weight[:, None] * smoothed[window.place] * bends
    own, covariates = levels[window.place], window.covariates
    hazards = smoothed * effect * levels
    coefficients = covariates.T @ (weighted.sum(1, keepdims=True) * covariates)
    with_sd = (weighted * own).sum(1) @ covariates - hazards.sum(1) @ window.hazard_slopes
    sd = (weighted * own**2).sum() - (hazards * levels).sum(1) @ window.hazard
    return jnp.pad(jnp.block([[coefficients, with_sd[:, None]], [with_sd[None], sd[None, None]]]), (0, 1))
