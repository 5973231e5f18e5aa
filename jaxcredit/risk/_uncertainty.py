"""How sure a figure is: the errors of the fits, of the dynamics and of the simulation."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Float
from scipy import linalg, special

from jaxcredit._core._errors import InputError
from jaxcredit.intensity._fit import Fit
from jaxcredit.risk._dynamics import square_root
from jaxcredit.risk._levers import Spread
from jaxcredit.risk._loss_measures import LossAtLeast, ValueAtRisk
from jaxcredit.risk._measures import Measure
from jaxcredit.risk._origin import Origin
from jaxcredit.risk._through_fit import known_covariance
from jaxcredit.risk._valuation import Plan, Valuation

# Value at risk is read back at levels no further out than this many standard deviations.
_FARTHEST = 5.5


class Errors(NamedTuple):
    """How far each kind of true parameter may lie from its estimate. They are taken as independent."""

    coefficients: Spread
    exits: Spread
    dynamics: Spread

    @classmethod
    def of(cls, fits: tuple[Fit | None, ...], size: int, origin: Origin, dynamics: Spread) -> "Errors":
        """`size` is the number of coefficients, with those of the exits."""
        if fits[0] is None:
            raise InputError(
                "This needs a forecast from the result of jaxcredit.fit, not from given parameters."
            )
        if origin.jacobian is None:
            raise InputError(
                "The interval depends on what the fit's own data say of today's state, so it needs a panel that "
                "goes back as far as they do."
            )
        own = len(fits[0].model.names)
        return cls(_spread_of(fits[0], own), _spread_of(fits[1], size - own), dynamics)

    @property
    def together(self) -> Spread:
        return Spread(
            np.concatenate([part.mean for part in self]), linalg.block_diag(*(part.root for part in self))
        )


def _spread_of(fit: Fit | None, size: int) -> Spread:
    if fit is None:
        return Spread(np.zeros(size), np.zeros((0, size)))
    covariance = known_covariance(fit)
    return Spread(np.zeros(size), square_root(covariance, np.sqrt(np.diag(covariance))))


def sources_of_error(valuation: Valuation, errors: Errors, measure: Measure) -> pd.DataFrame:
    if not isinstance(measure, ValueAtRisk):
        return _sources(valuation, errors, measure, valuation.estimate(measure).plan)
    table = _sources_of_level(valuation, errors, measure)
    spread = float(np.linalg.norm(table["std_error"]))
    low, high = _quantiles(valuation, measure, np.array([-spread, spread]))
    table[["std_error", "bias"]] *= (high - low) / (2 * spread) if spread else 0.0
    return table


def bounds(
    valuation: Valuation, errors: Errors, measure: Measure, quantile: float
) -> Float[np.ndarray, " 2"]:
    """The interval of `quantile` standard errors on each side of the figure less its bias."""
    is_quantile = isinstance(measure, ValueAtRisk)
    table = (_sources_of_level if is_quantile else sources_of_error)(valuation, errors, measure)  # pyright: ignore[reportArgumentType]
    margins = quantile * np.linalg.norm(table["std_error"]) * np.array([-1, 1]) - table["bias"].sum()
    if isinstance(measure, ValueAtRisk):
        return _quantiles(valuation, measure, margins)
    value = valuation.estimate(measure).value
    if measure._range == "probability" and 0 < value < 1:
        return special.expit(special.logit(value) + margins / (value * (1 - value)))
    return value * np.exp(margins / value) if measure._range == "positive" and value > 0 else value + margins


def _sources(valuation: Valuation, errors: Errors, measure: Measure, plan: Plan) -> pd.DataFrame:
    levers = valuation.gradient(measure, plan).levers
    slopes = *np.split(levers.coefficients, [len(errors.coefficients.mean)]), levers.dynamics
    rows = {
        name: (float(np.linalg.norm(spread.root @ slope)), 0.0 - float(spread.mean @ slope))
        for name, spread, slope in zip(Errors._fields, errors, slopes, strict=True)
    }
    rows["simulation"] = valuation.on_plan(measure, plan).simulation_error, 0.0
    table = pd.DataFrame.from_dict(rows, "index", columns=["std_error", "bias"]).rename_axis("source")
    variances = table["std_error"] ** 2
    return table.assign(share=variances / (variances.sum() or 1.0))


def _sources_of_level(valuation: Valuation, errors: Errors, measure: ValueAtRisk) -> pd.DataFrame:
    """The errors of the tail probability at the value at risk, on the scale of the normal quantile."""
    value, _, _, plan = valuation.estimate(measure)
    assert plan.lattice is not None
    # P(L ≥ 0) is 1 whatever the parameters, so a quantile of 0 is judged by the next point.
    tail = LossAtLeast(max(value, plan.lattice.unit))
    table = _sources(valuation, errors, tail, plan)
    density = scipy.stats.norm.pdf(special.ndtri(valuation.gradient(tail, plan).value))
    table[["std_error", "bias"]] *= 1 / density if density > 0 else 0.0
    return table


def _quantiles(valuation: Valuation, measure: ValueAtRisk, moves: np.ndarray) -> Float[np.ndarray, " moves"]:
    """At levels whose normal quantiles lie so much further out. NaN beyond the user's own lattice."""
    batches = valuation.estimate(measure).plan.batches

    def at(level: float) -> float:
        try:
            return valuation.estimate_from(ValueAtRisk(level), batches).value
        except InputError:
            return np.nan

    levels = special.ndtr(np.clip(special.ndtri(measure.level) + moves, -_FARTHEST, _FARTHEST))
    return np.array([at(float(level)) for level in levels])
