"""The hierarchical model estimated on many histories at once, by one step of the EM algorithm.

The fit says how likely each shock is to have struck in a history, and which layer each default belongs to. A window
then estimates the individual layer from its share of the defaults, and one factor on each shock's frequency and one
on its impact. As in a real fit, it keeps the shocks only if they gain enough.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jaxcredit.data._panels._panel import Panel
from jaxcredit.intensity._engine._links import host_intensity
from jaxcredit.intensity._models.hierarchical._cells import ShockCells, block_slices
from jaxcredit.intensity._models.hierarchical._mixture import COMMON, GROUP, INDIVIDUAL, SHOCKS, STRUCK
from jaxcredit.intensity._models.standard._model import Intensity
from jaxcredit.intensity._quick._estimator import Cases, Events, Ladder, QuickEstimator
from jaxcredit.intensity._quick._expansion import CERTAIN, Expansion, Moves

# A predictor at which a layer has no effect, for one that the model lacks.
_ABSENT = -300.0
_TINY = 1e-300


class Layer(NamedTuple):
    """A shock as fitted. Its units are the periods, or the groups in each period.

    Attributes:
        arrival: the hazard of its coming to each unit.
        hazard: each row's, if it comes.
        exposed: each unit's total of the rows' impacts.
        added: by unit, the sums of d, d·(1 − 2p) and d², for a row's own PD p and the rise d that a shock brings.
    """

    unit: Int[np.ndarray, " rows"]
    arrival: Float[np.ndarray, "periods units"]
    hazard: Float[np.ndarray, " rows"]
    exposed: Float[np.ndarray, "periods units"]
    added: Float[np.ndarray, "3 periods units"]

    @property
    def chance(self) -> Float[np.ndarray, "periods units"]:
        return -np.expm1(-self.arrival)

    @property
    def log_prior(self) -> Float[np.ndarray, "periods units 2"]:
        return np.stack([-self.arrival, np.log(np.maximum(self.chance, _TINY))], axis=-1)


class Attribution(NamedTuple):
    """Each period's events, shared out among the layers. The shocks are in the order common, group.

    Attributes:
        own: the individual layer's linear terms, and `plain` those of a model without shocks.
        gain: the log-likelihood that the fitted shocks add.
        arrived: how many of each shock are thought to have struck.
        fallen: the defaults that they caused, and `expected` those that the fit expects of them.
    """

    own: Float[np.ndarray, "*histories periods params"]
    plain: Float[np.ndarray, "*histories periods params"]
    gain: Float[np.ndarray, "*histories periods"]
    arrived: Float[np.ndarray, "*histories periods 2"]
    fallen: Float[np.ndarray, "*histories periods 2"]
    expected: Float[np.ndarray, "*histories periods 2"]


class Guess(NamedTuple):
    """The individual layer's moves, and the factors on each shock's chance and impact."""

    moves: Moves
    frequency: Float[np.ndarray, "histories 2"]
    size: Float[np.ndarray, "histories 2"]


class QuickShocks(QuickEstimator[Attribution, Guess]):
    def __init__(self, fit: Any, panel: Panel) -> None:
        model = fit.model
        self.model, self.panel = model, panel
        self.coefficients = np.asarray(model._coefficients)
        self.slices = block_slices(model._blocks)
        self.cells = ShockCells.of(model._blocks, panel)
        if INDIVIDUAL in self.slices:
            own = model._individual_model()._replace(coefficients=self.coefficients[self.slices[INDIVIDUAL]])
            self.expansion = Expansion.of_part(own, fit, panel)
        else:
            nothing = Intensity().with_params({"intercept": _ABSENT})
            self.expansion = Expansion.around(nothing, panel, np.ones(1), np.ones(1, bool))
        self.own = np.minimum(self.expansion.hazard, CERTAIN)
        self.layers = self._layers(self.coefficients)
        common, group = (-np.expm1(-layer.hazard) for layer in self.layers)
        both, of_group = (np.bincount(panel.view.position, one) for one in (common * group, group))
        self.overlap = both / np.maximum(of_group, _TINY)
        self.own_ladder = Ladder.of(self.own, np.zeros(len(panel), int), 1)
        self.ladders = [Ladder.of(layer.hazard, layer.unit, layer.arrival.size) for layer in self.layers]

    def _layers(self, coefficients: Float[np.ndarray, " params"]) -> list[Layer]:
        panel = self.panel
        predictors = self.model._row_predictors(panel, coefficients[None], np.zeros(len(panel), int))
        absent, pds = np.full(len(panel), _ABSENT), -np.expm1(-self.own)

        def layer(name: str, unit: Int[np.ndarray, " rows"], width: int) -> Layer:
            def total(values: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "periods units"]:
                return np.bincount(unit, values, len(panel.periods) * width).reshape(-1, width)

            rate = host_intensity(self.model.link, np.minimum(predictors.get(f"{name}.arrival", absent), 700))
            arrival = total(np.minimum(rate * panel.period_length, 700))
            arrival /= np.maximum(total(np.ones(len(panel))), 1)
            hazard = np.minimum(np.logaddexp(0, predictors.get(f"{name}.impact", absent)), CERTAIN)
            impact = -np.expm1(-hazard)
            rise = (1 - pds) * impact
            added = np.stack([total(rise), total(rise * (1 - 2 * pds)), total(rise**2)])
            return Layer(unit, arrival, hazard, total(impact), added)

        return [layer(COMMON, panel.view.position, 1), layer(GROUP, self.cells.cell, len(self.cells.groups))]

    def draw(self, random: np.random.Generator) -> Events:
        events = [self.own_ladder.strike(1.0, random)]
        for layer, ladder in zip(self.layers, self.ladders, strict=True):
            struck = random.random(layer.arrival.size) < layer.chance.ravel()
            events.append(ladder.strike(struck.astype(float), random))
        return np.unique(np.concatenate(events))

    def sums(self, histories: list[Events]) -> Attribution:
        # Each cell's log-likelihood by state if all survive, beyond the individual layer's.
        cell, cells = self.cells.cell, self.layers[1].arrival.size
        survival = -sum(
            np.bincount(cell, layer.hazard, cells)[:, None, None] * STRUCK[name]
            for name, layer in zip(SHOCKS, self.layers, strict=True)
        )
        each = [self._attributed(events, np.array(survival)) for events in histories]
        return Attribution(*map(np.stack, zip(*each, strict=True)))

    def _attributed(self, events: Events, by_cell: Float[np.ndarray, "cells 2 2"]) -> Attribution:
        """The E step. States run over the common shock and then the group's."""
        common, group = self.layers
        own = self.own[events, None, None]
        shocks = [
            layer.hazard[events, None, None] * STRUCK[name]
            for name, layer in zip(SHOCKS, self.layers, strict=True)
        ]
        total = own + shocks[0] + shocks[1]
        cell = self.cells.cell[events]
        np.add.at(by_cell, cell, np.log(np.expm1(total)) - np.log(np.expm1(own)))

        groups = by_cell.reshape(*group.arrival.shape, 2, 2) + group.log_prior[:, :, None]
        by_group = np.logaddexp(groups[..., 0], groups[..., 1])
        periods = by_group.sum(1) + common.log_prior[:, 0]
        gain = np.logaddexp(periods[:, 0], periods[:, 1])
        states = np.exp(groups - by_group[..., None] + (periods - gain[:, None])[:, None, :, None])
        posteriors = [states[:, :1, 1].sum(-1), states[..., 1].sum(-1)]

        def share(hazard: np.ndarray) -> Float[np.ndarray, " events"]:
            """The chance that a layer struck each of the rows that defaulted."""
            return (states.reshape(-1, 2, 2)[cell] * np.expm1(-hazard) / np.expm1(-total)).sum((1, 2))

        period = self.panel.view.position[events]
        exposed = [layer.exposed for layer in self.layers]
        return Attribution(
            own=self.expansion.linear_terms(events, share(own)),
            plain=self.expansion.linear_terms(events),
            gain=gain,
            arrived=np.column_stack([posterior.sum(1) for posterior in posteriors]),
            fallen=np.column_stack([np.bincount(period, share(hazard), len(gain)) for hazard in shocks]),
            expected=np.column_stack([np.vecdot(*pair) for pair in zip(posteriors, exposed, strict=True)]),
        )

    def estimates(self, sums: Attribution, windows: list[slice]) -> Iterator[Guess]:
        for window in windows:
            yield self._maximised(Attribution(*(part[:, window].sum(1) for part in sums)), window)

    def _maximised(self, total: Attribution, window: slice) -> Guess:
        """The M step, from a window's totals."""
        expansion = self.expansion
        moves, plain = expansion.refit(total.own, window), expansion.refit(total.plain, window)
        usual = np.array([layer.chance[window].sum() for layer in self.layers])
        frequency = total.arrived / np.maximum(usual, _TINY)
        size = total.fallen / np.maximum(total.expected, _TINY)
        # What the step adds to the complete data's likelihood, it adds at least to the real one.
        of_frequency = special.xlogy(total.arrived, frequency) - total.arrived + usual
        of_size = special.xlogy(total.fallen, size) - total.fallen + total.expected
        gain = total.gain + (of_frequency + of_size).sum(1)
        gain += expansion.gain(total.own, moves, window) - expansion.gain(total.plain, plain, window)
        dropped = (gain < self._price) | np.isnan(moves[:, 0])
        return Guess(np.where(dropped[:, None], plain, moves), frequency * ~dropped[:, None], size)

    @property
    def _price(self) -> float:
        """The gain for which a fit keeps its cheapest shock."""
        names = self.model.names
        sizes = [sum(name.startswith(f"{layer}.") for name in names) for layer in self.model._shock_layers]
        return self.model.min_gain * min(sizes, default=np.inf)

    def given(self, coefficients: Float[np.ndarray, "histories params"]) -> Guess:
        moves = self.expansion.moves_by((coefficients - self.coefficients) * (INDIVIDUAL in self.slices))

        def totals(layers: list[Layer]) -> Float[np.ndarray, "2 2"]:
            return np.array([[layer.chance.sum(), layer.exposed.sum()] for layer in layers]).T

        factors = np.array([totals(self._layers(own)) for own in coefficients]) / totals(self.layers)
        return Guess(moves, factors[:, 0], factors[:, 1])

    def forecasts(
        self, sums: Attribution, guess: Guess, start: int, periods: Int[np.ndarray, " periods"]
    ) -> Iterator[Cases]:
        for period in periods:
            mean, variance, _ = self.expansion.forecast(guess.moves, period)
            common, group = (
                _additions(layer, period, guess.frequency[:, place], guess.size[:, place])
                for place, layer in enumerate(self.layers)
            )
            # Every pair of a case of the common shock and one of the groups'.
            first, second = [0, 0, 0, 1, 1, 1], [0, 1, 2, 0, 1, 2]
            # A group's shock takes only those whom the common one has spared.
            spared = 1 - np.minimum(np.outer(guess.size[:, 0] * self.overlap[period], first), 1)
            yield Cases(
                common.weights[:, first] * group.weights[:, second],
                mean[:, None] + common.mean[:, first] + spared * group.mean[:, second],
                variance[:, None] + common.variance[:, first] + spared**2 * group.variance[:, second],
            )


def _additions(
    layer: Layer,
    period: int,
    frequency: Float[np.ndarray, " histories"],
    size: Float[np.ndarray, " histories"],
) -> Cases:
    """What a layer adds to the count's mean and variance if no unit is struck, if one is, and if several are."""
    chance = np.minimum(frequency[:, None] * layer.chance[period], 1 - 1e-9)
    rise, linear, square = layer.added[:, period]
    rise, spread = size[:, None] * rise, size[:, None] * linear - size[:, None] ** 2 * square
    none = (1 - chance).prod(1)
    alone = none[:, None] * chance / (1 - chance)
    mean = np.vecdot(chance, rise)
    # Each case's probability, and its parts of the first two moments.
    of_all = np.array([1 + 0 * none, mean, np.vecdot(chance, spread + (1 - chance) * rise**2) + mean**2])
    of_none = np.array([none, 0 * none, 0 * none])
    of_one = np.array([alone.sum(1), np.vecdot(alone, rise), np.vecdot(alone, spread + rise**2)])
    weights, first, second = np.stack([of_none, of_one, of_all - of_none - of_one], axis=-1)
    # What is left for an impossible case is rounding error.
    weights = np.where(weights > 1e-9, weights, 0.0)
    means, squares = (moment / np.where(weights > 0, weights, np.inf) for moment in (first, second))
    return Cases(weights, means, squares - means**2)
