"""Each grade's number of defaults, simulated with the dependence of a fitted model."""

import itertools
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcredit.diagnostics._graded import Graded
from jaxcredit.intensity import Fit, RollingFit
from jaxcredit.intensity._model import predicted
from jaxcredit.intensity._prediction import Prediction, in_case

Factors = Float[np.ndarray, "simulations grades"]


def simulated_defaults(
    fit: Fit | RollingFit, graded: Graded, simulations: int, random: np.random.Generator, *, is_lent: bool
) -> Int[np.ndarray, "simulations grades"]:
    """The model says by what factor each grade's defaults move in a period. Their mean is that of the PDs tested.

    Args:
        is_lent: whether the PDs are not the model's own. Its own follow its state, so that each period's surprise is
            new. Other PDs do not, and a lasting factor then keeps them too low for many periods on end.
    """
    obligors = graded.total(1.0).astype(int)
    mean_pds = np.minimum(graded.total(graded.pds) / np.maximum(obligors, 1), 1)
    factors = _along_paths(fit, graded, mean_pds, simulations, random) if is_lent else None
    if factors is None:
        factors = _period_by_period(fit, graded, simulations, random)
    totals = np.zeros((simulations, len(graded.names)), int)
    for own_obligors, own_pds, own_factors in zip(obligors, mean_pds, factors, strict=True):
        totals += random.binomial(own_obligors, np.minimum(own_factors * own_pds, 1), totals.shape)
    return totals


def _along_paths(
    fit: Fit | RollingFit,
    graded: Graded,
    mean_pds: Float[np.ndarray, "periods grades"],
    simulations: int,
    random: np.random.Generator,
) -> Iterator[Factors] | None:
    """Each period's factors, or None if the model has nothing that lasts."""
    if isinstance(fit, RollingFit):
        fit = fit.at(fit.periods[-1 - np.argmax(fit.converged.to_numpy()[::-1])])
    fit._require_estimates()
    if (paths := fit.model._lasting_factors(fit, graded.panel, simulations, random)) is None:
        return None
    hazards = -np.log1p(-np.minimum(mean_pds, 1 - 1e-12))
    return (_over_mean(-np.expm1(-np.outer(*pair))) for pair in zip(paths, hazards, strict=True))


def _period_by_period(
    fit: Fit | RollingFit, graded: Graded, simulations: int, random: np.random.Generator
) -> Iterator[Factors]:
    """Each period's factors. Those that the model does not forecast have independent defaults."""
    view = graded.panel.view
    periods = {period.number: period for period in fit._applied_to(graded.panel).periods()}
    for number, (start, stop) in enumerate(itertools.pairwise(view.bounds), view.period[0]):
        grade = graded.grade[start:stop]
        if (period := periods.get(number)) is None or (grade < 0).all():
            yield np.ones((simulations, len(graded.names)))
            continue
        members = np.zeros((len(period.rows.weight), len(graded.names)))
        members[np.flatnonzero(grade >= 0), grade[grade >= 0]] = 1
        model = period.model._sharpened(period.state, period.rows)
        prediction = jax.device_get(predicted(model, period.state, period.rows))
        yield _factors(prediction, members * period.rows.weight[:, None], simulations, random)


def _factors(
    prediction: Prediction,
    members: Float[np.ndarray, "rows grades"],
    simulations: int,
    random: np.random.Generator,
) -> Factors:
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
    return _over_mean(given)


def _over_mean(given: Factors) -> Factors:
    usual = given.mean(0)
    return np.divide(given, usual, out=np.ones_like(given), where=usual > 0)
