"""What a fit says of the factor: its path, and the asset correlation that it amounts to."""

from typing import Any

import jax
import numpy as np
import pandas as pd
import scipy
from jaxtyping import Float
from scipy import special

from jaxcredit._core._precision import in_float64
from jaxcredit.data._panels._events import DEFAULTED
from jaxcredit.data._panels._panel import Panel
from jaxcredit.intensity._applied import Applied
from jaxcredit.intensity._engine._design import period_totals
from jaxcredit.intensity._exhibits import Curve, Exhibits
from jaxcredit.intensity._model import next_state
from jaxcredit.intensity._models.frailty._filter import Belief


def factor_paths(applied: Applied) -> pd.DataFrame:
    """Y's mean and standard deviation in each period: before its rows, after them and, for one fit, after all."""
    view, schedule = applied.panel.view, applied.schedule
    numbers = range(view.period[0], view.period[-1] + 1)
    predicted, beliefs = [], []
    for number in numbers:
        model = schedule.model_of(int(schedule.serving(np.array(number))))
        state = jax.device_get(applied.states[number])
        persistence = model._coefficients[-1]
        mean, spread = _moments(state.levels, state.log_weights)
        predicted.append((persistence * mean, np.sqrt(1 - persistence**2 * (1 - spread**2))))
        beliefs.append(jax.device_get(next_state(model, state, applied.observed(number))))
    paths = {"predicted": predicted, "filtered": [_moments(one.levels, one.log_weights) for one in beliefs]}
    if schedule.is_fixed:
        paths["smoothed"] = _smoothed(beliefs, schedule.params[0, -1])
    columns = [name for kind in paths for name in (kind, f"{kind}_sd")]
    return pd.DataFrame(
        np.hstack([np.array(path) for path in paths.values()]), applied.panel.periods, columns
    )


def _moments(
    levels: Float[np.ndarray, " nodes"], log_weights: Float[np.ndarray, " nodes"]
) -> tuple[float, float]:
    weights = special.softmax(log_weights)
    mean = weights @ levels
    return mean, np.sqrt(weights @ (levels - mean) ** 2)


def _smoothed(beliefs: list[Belief], persistence: float) -> list[tuple[float, float]]:
    """Backwards: each level of the later period hands its probability to the levels that may have led to it."""
    later = beliefs[-1]
    found = [_moments(later.levels, later.log_weights)]
    for belief in reversed(beliefs[:-1]):
        moves = -((later.levels[:, None] - persistence * belief.levels) ** 2) / (2 * (1 - persistence**2))
        origins = special.softmax(moves + belief.log_weights, axis=1)
        with np.errstate(divide="ignore"):
            later = belief._replace(log_weights=np.log(special.softmax(later.log_weights) @ origins))
        found.append(_moments(later.levels, later.log_weights))
    return found[::-1]


def asset_correlation(sd: float, persistence: float, periods: int, probability: float) -> float:
    """The Gaussian model's correlation that gives two obligors the same chance of both defaulting.

    Both have the default `probability` over so many `periods`, and nothing is known of Y.
    """
    levels = np.linspace(-8, 8, 401)
    moves = special.softmax(
        -((levels - persistence * levels[:, None]) ** 2) / (2 * (1 - persistence**2)), axis=1
    )

    def any_default(log_hazard: float) -> float:
        # The chance of a default from this period on, summed so that a small one keeps its digits.
        now, chance = -np.expm1(-np.exp(log_hazard + sd * levels)), np.zeros(len(levels))
        for _ in range(periods):
            chance = now + (1 - now) * (moves @ chance)
        return float(special.softmax(-(levels**2) / 2) @ chance)

    log_hazard: Any = scipy.optimize.brentq(
        lambda value: any_default(value) - probability, -200, 20, xtol=1e-13
    )
    both = 2 * probability - any_default(log_hazard + np.log(2))
    threshold = special.ndtri(probability)

    def excess(correlation: float) -> float:
        return (
            probability
            - 2 * special.owens_t(threshold, np.sqrt((1 - correlation) / (1 + correlation)))
            - both
        )

    return 0.0 if excess(0.0) >= 0 else float(scipy.optimize.brentq(excess, 0, 1))  # pyright: ignore[reportArgumentType]


@in_float64
def exhibits_of(fit: Any, panel: Panel) -> Exhibits:
    sd, persistence = map(float, fit.model._coefficients[-2:])
    if not sd:
        return Exhibits()
    view, per_year = panel.view, round(1 / panel.period_length)
    rows = period_totals(panel, view.weight)
    defaults = period_totals(panel, (view.event == DEFAULTED) * (1.0 if view.weight is None else view.weight))
    probability = 1 - (1 - defaults.sum() / rows.sum()) ** per_year
    paths = fit.frailty(panel)
    margin = special.ndtri(0.975) * paths["smoothed_sd"]
    level = paths["smoothed"]
    curve = Curve(
        "Frailty, in standard deviations",
        pd.DataFrame({"value": level, "lower": level - margin, "upper": level + margin}),
        "The factor given all periods, with a 95% band, over the share of obligors that defaulted.",
        pd.Series(
            defaults / np.where(rows > 0, rows, np.nan), panel.periods, name=f"defaults per {panel.frequency}"
        ),
    )
    correlation = asset_correlation(sd, persistence, per_year, min(probability, 0.999))
    finding = (
        f"finds a hidden factor of which one standard deviation multiplies intensities by {np.exp(sd):.2f}, "
        f"{_lasting(persistence, panel)}. In {paths.index[-1]} it stood at {level.iloc[-1]:+.1f} standard deviations. "
        f"At the panel's yearly PD of {probability:.2%}, it amounts to a one-year asset correlation of "
        f"{correlation:.1%}, beyond what the covariates explain."
    )
    return Exhibits([" ".join([finding, *fit.model._cautions(len(paths))])], [curve])


def _lasting(persistence: float, panel: Panel) -> str:
    if persistence < 0.5:
        return f"with a persistence of {persistence:.2f} a {panel.frequency}"
    return f"and which fades by half in {np.log(0.5) / np.log(persistence):.1f} {panel.frequency}s"
