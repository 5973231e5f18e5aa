"""A model of independent rows, estimated again from sums by period instead of from the rows.

Near the estimate, a row's log hazard is linear in a move δ of the coefficients. The events then enter the
likelihood through one sum, and the survivors through each period's Σ a·exp(slopes·δ), whose logarithm is taken to be
quadratic. The first Newton step on that is the scoring step on all rows. Later steps follow the exponential, which
matters when a window has few events or few values of a macro variable.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcredit._core._windows import Windows
from jaxcredit.data._panels._events import SURVIVED
from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._panels._terms import coefficient_names
from jaxcredit.intensity._applied import Applied, Schedule
from jaxcredit.intensity._fit import Fit
from jaxcredit.intensity._model import DefaultModel

# A row with more hazard than this is certain of its event, and tells nothing about the coefficients.
CERTAIN = 30.0
_NUDGE = 1e-4
_MOST_STEPS = 20
# A window has converged once no period's log hazard moves by more than this in a step.
_SETTLED = 1e-2
_LONGEST_STEP = 1.5
_ROWS_AT_ONCE = 2048

Moves = Float[np.ndarray, "histories params"]


class Ridge(NamedTuple):
    """A penalty on standardised coefficients, whose scale is each window's own.

    Attributes:
        moments: each period's sums of the powers 0, 1 and 2 of the columns, in the units of the coefficients.
    """

    strength: float
    estimate: Float[np.ndarray, " params"]
    moments: Float[np.ndarray, "3 periods params"]

    @classmethod
    def of(
        cls,
        model: DefaultModel,
        panel: Panel,
        units: Float[np.ndarray, " all"],
        free: Int[np.ndarray, " params"],
    ) -> "Ridge":
        design = pd.DataFrame(model.design(panel), columns=model.columns)
        columns = (design - design.mean()).reindex(columns=model.names, fill_value=0.0) * units
        periods = range(len(panel.periods))
        sums = [(columns**power).groupby(panel.view.position).sum() for power in range(3)]
        moments = np.array([table.reindex(periods, fill_value=0.0) for table in sums])
        return cls(model.ridge, (np.asarray(model._coefficients) / units)[free], moments[..., free])

    def within(self, window: slice) -> tuple[Float[np.ndarray, " params"], Float[np.ndarray, " params"]]:
        """The penalty's curvature, and its slope at the estimate."""
        rows, total, squares = self.moments[:, window].sum(1)
        curvature = self.strength * (squares / rows - (total / rows) ** 2)
        return curvature, curvature * self.estimate


@dataclass(frozen=True, eq=False)
class Expansion:
    """A fit of independent rows around its estimate. Coefficients are in units of their standard errors.

    Attributes:
        slopes: those of each row's log hazard.
        information: each period's total of a, the weight of a row in Fisher's information.
        centre: each period's mean of the slopes under that weight, and `spread` their covariance.
        resting: each period's linear term, had no row had the event.
        ridge: the penalty, if the model has one.
        free: the places of the coefficients that move, and `units` their standard errors.
    """

    hazard: Float[np.ndarray, " rows"]
    slopes: Float[np.ndarray, "rows params"]
    bounds: Int[np.ndarray, " periods+1"]
    information: Float[np.ndarray, " periods"]
    centre: Float[np.ndarray, "periods params"]
    spread: Float[np.ndarray, "periods params params"]
    resting: Float[np.ndarray, "periods params"]
    ridge: Ridge | None
    free: Int[np.ndarray, " params"]
    units: Float[np.ndarray, " params"]

    @classmethod
    def of(cls, fit: Fit, panel: Panel) -> "Expansion":
        return cls.around(fit.model, panel, _units(fit), fit._free)

    @classmethod
    def of_part(cls, part: DefaultModel, fit: Fit, panel: Panel) -> "Expansion":
        """Of a model whose coefficients are the leading ones of the fit. Its intercept always moves."""
        size = len(part.names)
        return cls.around(part, panel, _units(fit)[:size], np.append(True, fit._free[1:size]))

    @classmethod
    def linear_in_columns(cls, fit: Fit, panel: Panel) -> "Expansion":
        """The fitted log intensity plus a linear model in its columns, of which only the latter moves."""
        model = fit.model
        design = model.design(panel)[:, 1 : len(coefficient_names(model._features))]
        varying = design[:, np.ptp(design, axis=0) > 0]
        slopes = np.column_stack([np.ones(len(panel)), (varying - varying.mean(0)) / varying.std(0)])
        intensity = np.clip(fit._applied_to(panel).intensities(), 1e-200, 1e200)
        size = slopes.shape[1]
        hazard = intensity * years_at_risk(model, panel)
        return cls._summed(hazard, slopes, panel.view.bounds, None, np.arange(size), np.ones(size))

    @classmethod
    def around(
        cls,
        model: DefaultModel,
        panel: Panel,
        units: Float[np.ndarray, " all"],
        moving: Bool[np.ndarray, " all"],
    ) -> "Expansion":
        estimate, free = np.asarray(model._coefficients), np.flatnonzero(moving)

        def log_intensity(params: Float[np.ndarray, " params"]) -> Float[np.ndarray, " rows"]:
            found = Applied(Schedule(model, params[None]), panel, panel).intensities()
            return np.log(np.clip(found, 1e-200, 1e200))

        base = log_intensity(estimate)
        slopes = np.empty((len(panel), len(free)))
        for place, nudge in enumerate(np.diag(_NUDGE * units)[free]):
            slopes[:, place] = (log_intensity(estimate + nudge) - base) / _NUDGE
        hazard = np.exp(base) * years_at_risk(model, panel)
        ridge = Ridge.of(model, panel, units, free) if model.ridge else None
        return cls._summed(hazard, slopes, panel.view.bounds, ridge, free, units[free])

    @classmethod
    def _summed(
        cls,
        hazard: Float[np.ndarray, " rows"],
        slopes: Float[np.ndarray, "rows params"],
        bounds: Int[np.ndarray, " periods+1"],
        ridge: Ridge | None,
        free: Int[np.ndarray, " params"],
        units: Float[np.ndarray, " params"],
    ) -> "Expansion":
        capped = np.minimum(hazard, CERTAIN)
        weight = capped * (capped / np.expm1(capped))

        information = np.zeros(len(bounds) - 1)
        centre, resting = np.zeros((2, len(information), len(free)))
        spread = np.zeros((len(information), len(free), len(free)))
        for period in np.flatnonzero(np.diff(bounds)):
            rows = slice(bounds[period], bounds[period + 1])
            information[period] = weight[rows].sum()
            shares = weight[rows] / information[period]
            centre[period] = shares @ slopes[rows]
            apart = slopes[rows] - centre[period]
            spread[period] = (apart.T * shares) @ apart
            resting[period] = (weight[rows] - capped[rows]) @ slopes[rows]

        return cls(hazard, slopes, bounds, information, centre, spread, resting, ridge, free, units)

    def moves_by(self, changes: Float[np.ndarray, "histories all"]) -> Moves:
        """From changes in the coefficients."""
        return changes[:, self.free] / self.units

    def linear_terms(
        self, events: Int[np.ndarray, " events"], shares: Float[np.ndarray, " events"] | float = 1.0
    ) -> Float[np.ndarray, "periods params"]:
        """All that the likelihood needs of one history, whose events are in these rows, in order.

        Args:
            shares: how much of each event is this model's.
        """
        hazard = np.minimum(self.hazard[events], CERTAIN)
        terms = self.slopes[events] * (shares * hazard / -np.expm1(-hazard))[:, None]
        running = np.vstack([np.zeros(terms.shape[1]), terms.cumsum(0)])
        return self.resting + np.diff(running[np.searchsorted(events, self.bounds)], axis=0)

    def penalty(
        self, window: slice
    ) -> tuple[Float[np.ndarray, "params params"], Float[np.ndarray, " params"]]:
        """Its Hessian, and its slope at the estimate."""
        curvature, pull = np.zeros((2, len(self.free))) if self.ridge is None else self.ridge.within(window)
        # The small constant holds still a coefficient that the window cannot identify.
        return np.diag(curvature + 1e-8), pull

    def gain(self, linear: Moves, moves: Moves, window: slice) -> Float[np.ndarray, " histories"]:
        """What each move adds to the window's penalised log-likelihood."""
        stiffness, pull = self.penalty(window)
        exponent = moves @ self.centre[window].T + np.vecdot(moves @ self.spread[window], moves).T / 2
        survivors = np.expm1(np.minimum(exponent, 50)) @ self.information[window]
        return np.vecdot(linear - pull - moves @ stiffness / 2, moves) - survivors

    def refit(self, linear: Moves, window: slice) -> Moves:
        """Each history's move from the estimate, given its linear terms summed over the window. NaN if it has none."""
        information, centre, spread = self.information[window], self.centre[window], self.spread[window]
        periods, size = centre.shape
        stiffness, pull = self.penalty(window)
        moves, running = np.zeros_like(linear), np.arange(len(linear))
        for _ in range(_MOST_STEPS):
            move = moves[running]
            bend = (move @ spread.reshape(-1, size).T).reshape(len(move), periods, size)
            exponent = ((centre + bend / 2) @ move[:, :, None])[..., 0]
            weight = information * np.exp(np.minimum(exponent, 50))
            tilted = centre + bend
            gradient = linear[running] - (weight[:, None] @ tilted)[:, 0] - pull - move @ stiffness
            hessian = (weight @ spread.reshape(periods, -1)).reshape(-1, size, size) + stiffness
            hessian += (tilted * weight[..., None]).transpose(0, 2, 1) @ tilted
            hessian += 1e-12 * np.trace(hessian, axis1=1, axis2=2)[:, None, None] * np.eye(size)
            step = np.linalg.solve(hessian, gradient[..., None])[..., 0]
            within = np.sqrt(np.abs((step @ spread.mean(0) * step).sum(1)))
            length = np.abs(step @ centre.T).max(1) + within
            moves[running] += step / np.maximum(length / _LONGEST_STEP, 1)[:, None]
            running = running[length > _SETTLED]
            if not len(running):
                break
        moves[running] = np.nan
        return moves

    def forecast(self, moves: Moves, period: int) -> Float[np.ndarray, "3 histories"]:
        """The mean and variance of a period's count under each move, and the factor on its total hazard."""
        sums = np.zeros((3, len(moves)))
        first, last = self.bounds[period : period + 2]
        for start in range(first, last, _ROWS_AT_ONCE):
            rows = slice(start, min(start + _ROWS_AT_ONCE, last))
            hazard = self.hazard[rows] * np.exp(np.minimum(moves @ self.slopes[rows].T, 50))
            hazard = np.minimum(hazard, CERTAIN)
            pds = -np.expm1(-hazard)
            sums += [pds.sum(1), (pds * (1 - pds)).sum(1), hazard.sum(1)]
        sums[2] /= np.minimum(self.hazard[first:last], CERTAIN).sum()
        return sums


def _units(fit: Fit) -> Float[np.ndarray, " all"]:
    return np.nan_to_num(fit.std_errors.to_numpy(), nan=1.0)


def years_at_risk(model: DefaultModel, panel: Panel) -> Float[np.ndarray, " rows"]:
    """How long each row could have had the model's event: in continuous timing, until it left for another reason."""
    if model.timing == "discrete":
        return np.full(len(panel), panel.period_length)
    outcomes = model._outcomes(panel)
    (weights,) = outcomes.window_weights(Windows.whole(len(panel.periods)))
    share = outcomes.exposure(weights) / panel.period_length
    left = (panel.view.event != SURVIVED) & ~outcomes.happened & (share < 1)
    # A row with the event might have left in the rest of its period, so it loses the share expected of that.
    leaving = left.sum() / share.sum()
    share[outcomes.happened] = np.exp(-leaving * (1 - share[outcomes.happened]) ** 2 / 2)
    return share * panel.period_length
