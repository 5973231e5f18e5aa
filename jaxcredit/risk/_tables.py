"""A forecast's whole distributions, and each obligor's part in its tail."""

import warnings
from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcredit._core._errors import EstimationWarning
from jaxcredit.portfolio._counts import counts_of_many
from jaxcredit.portfolio._losses import body_of, losses_beyond
from jaxcredit.portfolio._small_counts import is_small, small_count_pmf
from jaxcredit.risk._loss_measures import ExpectedShortfall, ValueAtRisk
from jaxcredit.risk._measures import ExpectedLoss, Measure, require_measure
from jaxcredit.risk._sample import Weights, each
from jaxcredit.risk._valuation import Estimate, Plan, Valuation

_LAST_COUNTS = 1e-12
COARSE = 0.01


def figure_table(valuation: Valuation, measures: list[Measure]) -> pd.DataFrame:
    for measure in measures:
        require_measure(measure)
    estimates = [valuation.estimate(measure) for measure in measures]
    for measure, found in zip(measures, estimates, strict=True):
        for doubt in _doubts(valuation, measure, found):
            warnings.warn(doubt, EstimationWarning, stacklevel=4)
    index = pd.Index([str(measure) for measure in measures], name="figure")
    table = pd.DataFrame(
        [found[:3] for found in estimates], index, ["value", "simulation_error", "rounding_error"]
    )
    return table if any(map(_is_coarse, estimates)) else table.drop(columns="rounding_error")


def _is_coarse(found: Estimate) -> bool:
    # A probability is known to about 1e-14 at best, so there is nothing to say of a smaller error.
    return found.rounding_error > max(COARSE * abs(found.value), 1e-12)


def _doubts(valuation: Valuation, measure: Measure, found: Estimate) -> Iterator[str]:
    """Of what the forecast chose by itself, and could not choose well enough."""
    figure = f"The {measure} of {found.value:.4g}"
    if _is_coarse(found) and valuation.unit is None:
        yield f"{figure} may be off by {found.rounding_error:.2g}, as losses are rounded to a lattice. Raise points."
    if not valuation.is_precise(measure, found):
        paths = found.plan.batches * valuation.sample.engine.schedule.width
        yield (
            f"{figure} still has a simulation error of {found.simulation_error:.2g} after {paths:,} paths. For "
            "more, give paths."
        )


def count_table(valuation: Valuation) -> pd.DataFrame:
    sample, most = valuation.sample, valuation.most_defaults(_LAST_COUNTS)

    def of_batch(batch: int) -> np.ndarray:
        pds, common, group = sample.coded(sample.cases(batch))[:3]
        every_count = max(pds.shape[1], most)
        if is_small(sample.first_batches * pds.size * every_count, group):
            return small_count_pmf(pds, common, every_count)
        found = jax.device_get(counts_of_many(pds, common, group, most))
        return np.column_stack([found.pmf, found.truncated_mass])

    masses = np.concatenate(each(of_batch, range(sample.first_batches), "Counting defaults"))
    return _table(masses, sample.weights(sample.first_batches), pd.RangeIndex(most + 1, name="defaults"))


def loss_table(valuation: Valuation) -> pd.DataFrame:
    batches, lattice = valuation.sample.first_batches, valuation.lattice
    pmf = valuation.by_case(ValueAtRisk(), Plan(batches, lattice)).pmf
    masses = np.column_stack([pmf, np.maximum(1 - pmf.sum(1), 0.0)])
    index = pd.Index(lattice.unit * np.arange(lattice.points), name="loss")
    return _table(masses, valuation.sample.weights(batches), index)


def _table(masses: Float[np.ndarray, "cases points"], weights: Weights, index: pd.Index) -> pd.DataFrame:
    """The masses go on beyond the index, and the last is all that remains."""
    tails = masses[:, ::-1].cumsum(1)[:, ::-1][:, : len(index)]
    columns = {
        "probability": weights.values @ masses[:, : len(index)],
        "at_least": weights.values @ tails,
        "simulation_error": weights.error(tails),
    }
    return pd.DataFrame(columns, index)


def expected_losses(valuation: Valuation) -> Float[np.ndarray, " obligors"]:
    sample, batches = valuation.sample, valuation.estimate(ExpectedLoss()).plan.batches
    weights = np.split(sample.weights(batches, marginal=True).values, batches)
    pds = np.sum(
        each(lambda batch: weights[batch] @ sample.cases(batch).total, range(batches), "Simulating"), axis=0
    )
    return (pds * sample.losses)[: len(sample.book.losses)]


def shortfall_parts(valuation: Valuation, measure: ExpectedShortfall) -> Float[np.ndarray, " obligors"]:
    sample, plan = valuation.sample, valuation.estimate(measure).plan
    lattice, average = plan.lattice, valuation.average(measure, plan)
    assert lattice is not None
    body = body_of(average, average.value_at_risk(measure.level), measure.level)
    weights = np.split(sample.weights(plan.batches).values, plan.batches)

    is_idle = np.split(measure._is_idle(valuation.by_case(measure, plan), average), plan.batches)

    def of_batch(batch: int) -> np.ndarray:
        total, unit = np.zeros(len(sample.losses)), np.asarray(lattice.unit)
        for part, cases in sample.parts(batch):
            if not is_idle[batch][part].all():
                pds, common, group = sample.coded(cases)[:3]
                own = weights[batch][part]
                total += np.asarray(
                    losses_beyond(pds, sample.losses, common, group, unit, lattice.points, own, body)
                )
        return total

    parts = np.sum(each(of_batch, range(plan.batches), "Contributions"), axis=0)
    return parts[: len(sample.book.losses)] / (1 - measure.level)
