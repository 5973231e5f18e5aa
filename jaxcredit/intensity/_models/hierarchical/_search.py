"""The search for the hierarchical model's best optimum.

The likelihood has several optima, and its highest point often lies where a shock never comes or always
does. Those boundaries are searched as models of their own, and compete with the interior starts.
"""

import functools
import itertools
from typing import Literal, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from jaxcredit.intensity._engine._design import mean_rate
from jaxcredit.intensity._engine._estimates import FitSettings
from jaxcredit.intensity._engine._links import Link, predictor_of
from jaxcredit.intensity._models.hierarchical._cells import Blocks
from jaxcredit.intensity._models.hierarchical._data import ShockData
from jaxcredit.intensity._models.hierarchical._mixture import INDIVIDUAL, SHOCKS
from jaxcredit.intensity._models.hierarchical._objective import ShockObjective, WindowRows
from jaxcredit.optim._solve import Minima, solve
from jaxcredit.optim._status import Status

Mode = Literal["free", "always", "off"]

_OFF = -40.0  # a predictor at which a shock has no effect in float64
_CERTAIN = 700.0  # a hazard at which a shock always comes
_FINALISTS = 3
_HEAT_STEPS = 14
_SAMPLE_ERROR = 2.0  # how far a sample can misjudge the gap between two optima
# Rows times starts beyond which a second compilation, for one start at a time, saves time.
_WORTH_COMPILING = 3e7
_ROUGH, _VALUE_ONLY, _EXACT = 1e-4, 1e-5, 1e-10  # Newton decrements
_TIE = 1e-5


class Search(NamedTuple):
    blocks: Blocks
    link: Link
    ridge: float
    starts: int
    min_gain: float

    @property
    def shocks(self) -> list[str]:
        return [layer for layer in SHOCKS if f"{layer}.arrival" in self.blocks]


class Entrant(NamedTuple):
    """One shock's part in a start: its probability per period, its share of defaults, and how selective it is."""

    mode: Mode
    probability: float = 1.0
    share: float = 0.0
    steepness: float = 0.0


class Finalists(NamedTuple):
    """Each window's best few optima on all rows. The first has no shocks.

    Attributes:
        score: the penalised log-likelihood, less the price of the free parameters.
    """

    solution: Minima
    free: Bool[np.ndarray, "windows finalists params"]
    modes: np.ndarray
    score: Float[np.ndarray, "windows finalists"]
    objective: ShockObjective


def entrants(shocks: int, starts: int) -> list[tuple[Entrant, ...]]:
    """The starts for each mix of modes, beginning with no shock at all. None depends on the data."""
    found = []
    for modes in itertools.product(("off", "free", "always"), repeat=shocks):
        free, always = modes.count("free"), modes.count("always")
        count = (
            starts
            if free == shocks > 0
            else -(-starts // 2)
            if free and not always
            else 2
            if always == shocks == 1
            else 1
        )
        for index in range(count):
            # Rare to frequent for the first shock, and in another order for the second.
            places = (index + 0.5) / count, (0.5 + 0.618 * index) % 1
            found.append(
                tuple(_entrant(mode, place, index) for mode, place in zip(modes, places, strict=False))
            )
    return found


def _entrant(mode: Mode, place: float, index: int) -> Entrant:
    if mode == "off":
        return Entrant(mode)
    probability = 1.0 if mode == "always" else 1 / (1 + np.exp(4 - 6 * place))
    return Entrant(
        mode,
        probability,
        0.1 + 0.25 * probability**0.5,
        (0.4, 1.0, 0.0)[index % 3] if mode == "free" else (0.3, 1.6)[index % 2],
    )


def _starts(
    search: Search,
    data: ShockData,
    starts: list[tuple[Entrant, ...]],
    base: Float[np.ndarray, "windows params"],
    events: Int[np.ndarray, " windows"],
) -> tuple[Float[np.ndarray, "windows starts params"], Bool[np.ndarray, "windows starts params"]]:
    """Parameters near `base` at which each shock explains its share of the defaults, and which are free."""
    params, free = (np.repeat(part[:, None], len(starts), axis=1) for part in (base, data.free))
    years = data.panel.period_length
    per_row = mean_rate(data.panel, data.windows, events) * years
    for index, start in enumerate(starts):
        for layer, entrant in zip(search.shocks, start, strict=True):
            arrival, impact = data.slices[f"{layer}.arrival"], data.slices[f"{layer}.impact"]
            params[:, index, arrival.start : impact.stop] = 0.0
            free[:, index, arrival] &= entrant.mode == "free"
            free[:, index, impact] &= entrant.mode != "off"
            if entrant.mode == "off":
                params[:, index, [arrival.start, impact.start]] = _OFF
                continue
            hazard = _CERTAIN if entrant.mode == "always" else -np.log1p(-entrant.probability)
            params[:, index, arrival.start] = predictor_of(search.link, np.array(hazard / years))
            share = entrant.share if INDIVIDUAL in data.slices else 1 / len(start)
            slopes = entrant.steepness * data.guesses[layer][:, 1:]
            slopes *= 2 / np.maximum(np.abs(slopes).sum(1, keepdims=True), 2)
            level = np.log(share * per_row / entrant.probability) - (slopes**2).sum(1) / 2
            params[:, index, impact] = np.column_stack([np.minimum(level, 0.0), slopes])
        if INDIVIDUAL in data.slices:
            params[:, index, 0] += np.log1p(-sum(entrant.share for entrant in start))
    return params, free


@functools.partial(jax.jit, static_argnames="optimizer")
def _minimise(
    objective: ShockObjective,
    start: Float[Array, "members params"],
    free: Bool[Array, "members params"],
    wanted: Bool[Array, " members"],
    sampled: Bool[Array, ""],
    max_steps: Int[Array, ""],
    optimizer: optax.GradientTransformation | None,
) -> Minima:
    # The bootstrap needs only the value of each optimum.
    tolerance = jax.numpy.where(sampled, _ROUGH, _VALUE_ONLY if objective.overlapping else _EXACT)
    evaluate = functools.partial(objective, free=free, sampled=sampled)
    return solve(
        evaluate,
        start,
        optimizer,
        tolerance=tolerance,
        runaway_gain=tolerance,
        max_steps=max_steps,
        wanted=wanted,
    )


class _Runner:
    """Minimises some starts in every window. Arrays have the axes (windows, starts)."""

    def __init__(
        self,
        search: Search,
        data: ShockData,
        rows: WindowRows,
        events: Int[np.ndarray, " windows"],
        settings: FitSettings,
        starts: int,
    ) -> None:
        self.price, self.optimizer, self.has_events = (
            max(search.min_gain, _TIE),
            settings.optimizer,
            events > 0,
        )
        self.wide = self.narrow = data.objective(rows, starts, search.link, search.ridge)
        if starts * data.windows.total(np.diff(data.panel.view.bounds)).sum() > _WORTH_COMPILING:
            self.narrow = data.objective(rows, 1, search.link, search.ridge)

    def __call__(
        self, params: np.ndarray, free: np.ndarray, wanted: np.ndarray | bool, sampled: bool, steps: int
    ) -> tuple[Minima, Float[np.ndarray, "windows starts"]]:
        """The solutions and their scores."""
        windows, starts, size = params.shape
        objective = self.wide if starts == self.wide.members else self.narrow
        width = objective.members
        wanted = np.broadcast_to(wanted & self.has_events[:, None], (windows, starts))
        parts = []
        for first in range(0, starts, width):
            columns = first + np.arange(width)
            start, mask, running = (
                part.take(columns, axis=1, mode="clip") for part in (params, free, wanted)
            )
            arguments = (
                start.reshape(-1, size),
                mask.reshape(-1, size),
                (running & (columns < starts)).ravel(),
            )
            found = _minimise(objective, *arguments, np.bool_(sampled), np.int64(steps), self.optimizer)
            parts.append([np.asarray(part).reshape(windows, width, *part.shape[1:]) for part in found])
        solution = Minima._make(np.concatenate(part, axis=1)[:, :starts] for part in zip(*parts, strict=True))
        score = -np.asarray(solution.value) - self.price * free.sum(2)
        return solution, np.where(np.isnan(score), -np.inf, score)


def find_optima(
    search: Search,
    data: ShockData,
    rows: WindowRows,
    events: Int[np.ndarray, " windows"],
    settings: FitSettings,
) -> Finalists:
    """Run every start a little way on a sample of the survivors, and take the best on to all rows."""
    starts = entrants(len(search.shocks), search.starts)
    run = _Runner(search, data, rows, events, settings, len(starts))
    heat_steps = _HEAT_STEPS if settings.optimizer is None else settings.max_steps // 10
    base = np.zeros(data.free.shape)
    if INDIVIDUAL in data.slices:
        base[:, 0] = predictor_of(search.link, mean_rate(data.panel, data.windows, events))
        guess = base.copy()
        guess[:, data.slices[INDIVIDUAL]] += data.guesses[INDIVIDUAL]
        rough, _ = run(*_starts(search, data, starts[:1], guess, events), True, True, heat_steps)
        # Extreme covariates can make the guess worse than none.
        misled = np.asarray(rough.status) != Status.CONVERGED.code
        again, _ = run(*_starts(search, data, starts[:1], base, events), misled, True, heat_steps)
        base = np.where(misled, again.params[:, 0], rough.params[:, 0])
    params, free = _starts(search, data, starts, base, events)
    solution, score = run(params, free, True, True, heat_steps)

    order, wanted = _shortlist(score, min(_FINALISTS, len(starts)))
    params, free = (
        np.take_along_axis(np.asarray(part), order[..., None], axis=1) for part in (solution.params, free)
    )
    solution, score = run(params, free, wanted, True, settings.max_steps // 4)
    wanted &= score > score.max(1, keepdims=True) - _SAMPLE_ERROR
    # The bootstrap needs the exact value without shocks, and so does the verdict when that model is in doubt.
    wanted[:, 0] |= data.overlapping | (solution.status[:, 0] != Status.CONVERGED.code)
    solution, score = run(np.asarray(solution.params), free, wanted, False, settings.max_steps)
    modes = np.array([[entrant.mode for entrant in start] for start in starts], str)
    return Finalists(solution, free, modes[order], score, run.narrow)


def _shortlist(
    score: Float[np.ndarray, "windows starts"], width: int
) -> tuple[Int[np.ndarray, "windows width"], Bool[np.ndarray, "windows width"]]:
    """The start without shocks, then the best others. One that merely repeats a better one is not wanted."""
    order = 1 + np.argsort(-score[:, 1:], axis=1, kind="stable")
    ranked = np.take_along_axis(score, order, axis=1)
    repeats = np.zeros(ranked.shape, bool)
    repeats[:, 1:] = ranked[:, 1:] > ranked[:, :-1] - 1e-3
    distinct_first = np.argsort(repeats, axis=1, kind="stable")[:, : width - 1]
    order, repeats = (np.take_along_axis(part, distinct_first, axis=1) for part in (order, repeats))
    return np.insert(order, 0, 0, axis=1), np.insert(~repeats, 0, True, axis=1)
