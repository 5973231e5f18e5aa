"""The search for the hierarchical model's best optimum.

The likelihood has several optima, and its highest point often lies where a shock never comes or always
does. Those boundaries are searched as models of their own, and compete with the interior starts.
"""

import itertools
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcredit.intensity._engine._descent import converged
from jaxcredit.intensity._engine._design import flat_level, mean_rate
from jaxcredit.intensity._engine._estimates import FitSettings
from jaxcredit.intensity._engine._links import Link, predictor_of
from jaxcredit.intensity._models.hierarchical._cells import Blocks
from jaxcredit.intensity._models.hierarchical._data import ShockData, ShockLikelihood
from jaxcredit.intensity._models.hierarchical._mixture import INDIVIDUAL, SHOCKS
from jaxcredit.intensity._models.hierarchical._runner import Runner
from jaxcredit.optim._shortlist import shortlist
from jaxcredit.optim._solve import Minima
from jaxcredit.optim._status import Status

Mode = Literal["free", "always", "off"]

_OFF = -40.0  # a predictor at which a shock has no effect in float64
_CERTAIN = 700.0  # a hazard at which a shock always comes
_FINALISTS = 3
_HEAT_STEPS = 14
_SAMPLE_ERROR = 2.0  # how far a sample can misjudge the gap between two optima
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
    rate: Float[np.ndarray, " windows"],
) -> tuple[Float[np.ndarray, "windows starts params"], Bool[np.ndarray, "windows starts params"]]:
    """Parameters near `base` at which each shock explains its share of the defaults, and which are free."""
    params, free = (np.repeat(part[:, None], len(starts), axis=1) for part in (base, data.free))
    years = data.panel.period_length
    per_row = rate * years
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


def find_optima(search: Search, likelihood: ShockLikelihood, settings: FitSettings) -> Finalists:
    """Run every start a little way on a sample of the survivors, and take the best on to all rows."""
    data = likelihood.data
    starts = entrants(len(search.shocks), search.starts)
    run = Runner(likelihood, settings.optimizer, len(starts))
    price = max(search.min_gain, _TIE)

    def scored(solution: Minima, free: np.ndarray) -> Float[np.ndarray, "windows starts"]:
        score = -np.asarray(solution.value) - price * free.sum(2)
        return np.where(np.isnan(score), -np.inf, score)

    events = likelihood.rows.weight.sum(1)
    rate = mean_rate(next(iter(data.designs.values())), data.windows, events, data.panel.period_length)
    params, free = _starts(search, data, starts, _without_shocks(search, likelihood, starts[0], rate), rate)
    heat_steps = _HEAT_STEPS if settings.optimizer is None else settings.max_steps // 10
    solution = run.on_sample(params, free, True, heat_steps)

    order, wanted = _shortlist(scored(solution, free), min(_FINALISTS, len(starts)))
    params, free = (
        np.take_along_axis(np.asarray(part), order[..., None], axis=1) for part in (solution.params, free)
    )
    solution = run.on_sample(params, free, wanted, settings.max_steps // 4)
    score = scored(solution, free)
    wanted &= score > score.max(1, keepdims=True) - _SAMPLE_ERROR
    # The bootstrap needs the exact value without shocks, and so does the verdict when that model is in doubt.
    wanted[:, 0] |= data.overlapping | (solution.status[:, 0] != Status.CONVERGED.code)
    solution = run.on_all_rows(solution, score.argmax(1), free, wanted, settings.max_steps)
    modes = np.array([[entrant.mode for entrant in start] for start in starts], str)
    return Finalists(solution, free, modes[order], scored(solution, free))


def _without_shocks(
    search: Search,
    likelihood: ShockLikelihood,
    start: tuple[Entrant, ...],
    rate: Float[np.ndarray, " windows"],
) -> Float[np.ndarray, "windows params"]:
    """The individual layer's rough optimum on its own, near which every start lies."""
    data = likelihood.data
    base = np.zeros(data.free.shape)
    if INDIVIDUAL not in data.slices:
        return base
    base[:, 0] = flat_level(data.designs[INDIVIDUAL], data.windows, search.link, rate)
    guess = base.copy()
    guess[:, data.slices[INDIVIDUAL]] += data.guesses[INDIVIDUAL]
    run = Runner(likelihood, None, 1)
    rough = run.on_sample(*_starts(search, data, [start], guess, rate), True, _HEAT_STEPS)
    # Extreme covariates can make the guess worse than none.
    misled = ~converged(rough)
    again = run.on_sample(*_starts(search, data, [start], base, rate), misled, _HEAT_STEPS)
    return np.where(misled, again.params[:, 0], rough.params[:, 0])


def _shortlist(
    score: Float[np.ndarray, "windows starts"], width: int
) -> tuple[Int[np.ndarray, "windows width"], Bool[np.ndarray, "windows width"]]:
    """The start without shocks, then the best others. One that merely repeats a better one is not wanted."""
    order, wanted = shortlist(score[:, 1:], width - 1, least_gap=1e-3)
    return np.insert(order + 1, 0, 0, axis=1), np.insert(wanted, 0, True, axis=1)
