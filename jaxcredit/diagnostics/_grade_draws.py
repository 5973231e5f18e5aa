"""Each grade's number of defaults, simulated with the dependence of a fitted model."""

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcredit.diagnostics._graded import Graded
from jaxcredit.intensity import Fit, RollingFit
from jaxcredit.intensity._model import predicted
from jaxcredit.intensity._prediction import Prediction, in_case


def simulated_defaults(
    fit: Fit | RollingFit, graded: Graded, simulations: int, random: np.random.Generator
) -> Int[np.ndarray, "simulations grades"]:
    """The model says by what factor each grade's defaults move in a period. Their mean is that of the PDs tested.

    Periods that the model does not forecast have independent defaults.
    """
    view = graded.panel.view
    obligors, expected = graded.total(1.0).astype(int), graded.total(graded.pds)
    applied = fit._applied_to(graded.panel)
    periods = {period.number - view.period[0]: period for period in applied.periods()}
    bounds, totals = view.bounds, np.zeros((simulations, len(graded.names)), int)
    for place in np.flatnonzero(obligors.any(1)):
        factors = 1.0
        if (period := periods.get(place)) is not None:
            grade = graded.grade[bounds[place] : bounds[place + 1]]
            members = np.zeros((len(period.rows.weight), len(graded.names)))
            members[np.flatnonzero(grade >= 0), grade[grade >= 0]] = 1
            model = period.model._sharpened(period.state, period.rows)
            prediction = jax.device_get(predicted(model, period.state, period.rows))
            factors = _factors(prediction, members * period.rows.weight[:, None], simulations, random)
        chance = np.minimum(factors * expected[place] / np.maximum(obligors[place], 1), 1)
        totals += random.binomial(obligors[place], chance, totals.shape)
    return totals


def _factors(
    prediction: Prediction,
    members: Float[np.ndarray, "rows grades"],
    simulations: int,
    random: np.random.Generator,
) -> Float[np.ndarray, "simulations grades"]:
    """Each grade's expected defaults given a drawn case and its shocks, over those expected beforehand."""
    weights = np.asarray(prediction.weights) / np.sum(prediction.weights)
    cases = random.choice(len(weights), simulations, p=weights)
    given = np.zeros((simulations, members.shape[1]))
    for case in np.unique(cases):
        own, common, group = in_case(prediction, case)
        draws = np.flatnonzero(cases == case)
        struck = random.random(len(draws)) < (0 if common is None else common.probability)
        for is_struck in np.unique(struck):
            pds = own + (1 - own) * common.impact if common is not None and is_struck else own
            chosen = draws[struck == is_struck]
            given[chosen] = pds @ members
            if group is not None:
                chances = np.asarray(group.probability)
                added = np.zeros((len(chances), members.shape[1]))
                np.add.at(added, np.asarray(group.group), ((1 - pds) * group.impact)[:, None] * members)
                given[chosen] += (random.random((len(chosen), len(chances))) < chances) @ added
    usual = given.mean(0)
    return np.divide(given, usual, out=np.ones_like(given), where=usual > 0)
