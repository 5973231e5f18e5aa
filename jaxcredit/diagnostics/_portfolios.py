"""A model's prediction for each period, as the distribution of the number of events."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcredit._core._errors import InputError
from jaxcredit._core._precision import in_float64
from jaxcredit.intensity._applied import Applied, Period
from jaxcredit.intensity._model import predicted
from jaxcredit.intensity._prediction import Prediction, in_case
from jaxcredit.intensity._rows import room
from jaxcredit.portfolio import ShockLayer, count_distribution
from jaxcredit.portfolio._bound import upper_bound
from jaxcredit.portfolio._counts import enough_counts
from jaxcredit.portfolio._small_counts import is_small, small_count_pmf

# Cases are convolved so many at a time, each lot only as far as its own counts reach.
_LOT = 16


class Portfolios(NamedTuple):
    """Each period's obligors, padded with zeros."""

    pds: Float[np.ndarray, "periods obligors"]
    common: ShockLayer | None
    group: ShockLayer | None

    def enough_counts(self) -> int:
        return enough_counts(*self)

    @in_float64
    def log_pmf(self, max_count: int) -> Float[np.ndarray, "periods counts"]:
        work = self.pds.size * max_count
        with np.errstate(divide="ignore"):
            plain = np.log(_pmf(*self, max_count, work))
            if self.common is not None or self.group is not None or np.isfinite(plain[:, -1]).all():
                return plain
            # A shock's count can be rarer than 1e-308 without shocks. Scaling all odds up brings it in range.
            tilt = np.maximum(max_count / np.e / np.maximum(self.pds.sum(1, keepdims=True), 1e-200), 1.0)
            norm = 1 + self.pds * (tilt - 1)
            tilted = _pmf(np.minimum(self.pds * tilt / norm, 1.0), None, None, max_count, work)
            restored = (
                np.log(tilted) + np.log(norm).sum(1, keepdims=True) - np.arange(max_count + 1) * np.log(tilt)
            )
        return np.where(plain > -600, plain, restored)


class Mixtures(NamedTuple):
    """Each period's weighted cases."""

    predictions: list[Prediction]

    def enough_counts(self) -> int:
        """All but 1e-12 of each period's probability lies on so many events or fewer."""
        return max(
            int(
                min(upper_bound(one.pds, one.common, one.group, 1e-12, weights=one.weights), one.pds.shape[1])
            )
            for one in self.predictions
        )

    @in_float64
    def log_pmf(self, max_count: int) -> Float[np.ndarray, "periods counts"]:
        pmf = np.zeros((len(self.predictions), max_count + 1))
        reaches = [
            [min(2 ** room(enough_counts(*inputs)).bit_length(), max_count) for _, inputs in _lots(one)]
            for one in self.predictions
        ]
        work = _LOT * self.predictions[0].pds.shape[1] * sum(map(sum, reaches))
        for own, prediction, own_reaches in zip(pmf, self.predictions, reaches, strict=True):
            for (weights, inputs), reach in zip(_lots(prediction), own_reaches, strict=True):
                own[: reach + 1] += weights @ _pmf(*inputs, reach, work)
        with np.errstate(divide="ignore"):
            return np.log(pmf)


def _lots(prediction: Prediction) -> Iterator[tuple[Float[np.ndarray, " lot"], Portfolios]]:
    """The cases with their weights, in lots of one size. The last is filled up with cases of no weight."""
    cases = len(prediction.weights)
    for first in range(0, cases, _LOT):
        lot = first + np.arange(_LOT)
        weights = np.asarray(prediction.weights).take(lot, mode="clip") * (lot < cases)
        yield weights, Portfolios(*in_case(prediction, np.minimum(lot, cases - 1)))


def _pmf(
    pds: Float[np.ndarray, "cases obligors"],
    common: ShockLayer | None,
    group: ShockLayer | None,
    max_count: int,
    work: int,
) -> Float[np.ndarray, "cases counts"]:
    """`work` is the cases × obligors × counts of the whole job, of which this may be a part."""
    if is_small(work, group):
        return small_count_pmf(pds, common, max_count)
    return np.asarray(count_distribution(pds, common, group, max_count=max_count).pmf)


def portfolios_of(
    applied: Applied, counts: Int[np.ndarray, " periods"], at_risk: Float[np.ndarray, " rows"] | None = None
) -> tuple[Int[np.ndarray, " forecast"], Portfolios | Mixtures]:
    """The periods that have a forecast, and their predictions.

    Args:
        counts: those seen in each period.
        at_risk: the share of its period in which each row could have had the event; by default all of it.
    """
    shares = np.ones(len(applied.panel)) if at_risk is None else at_risk
    first = applied.panel.view.period[0]
    predictions = {
        one.number: _predicted(one, int(counts[one.number - first]), shares[one.place])
        for one in applied.periods()
    }
    if not predictions:
        raise InputError("No window has estimates to forecast with.")
    periods = np.array(list(predictions))
    if any(len(one.weights) > 1 for one in predictions.values()):
        return periods, Mixtures(list(predictions.values()))
    cases = [in_case(one, 0) for one in predictions.values()]
    return periods, Portfolios(*jax.tree.map(lambda *leaves: np.stack(leaves), *cases))


def _predicted(period: Period, count: int, at_risk: Float[np.ndarray, " rows"]) -> Prediction:
    """In NumPy, with padding that cannot default."""
    model = period.model._sharpened(period.state, period.rows, count)
    found = jax.device_get(predicted(model, period.state, period.rows))
    real = period.rows.weight[None] > 0
    common, group = (
        layer and ShockLayer(layer.probability, layer.impact * real, layer.group)
        for layer in (found.common, found.group)
    )
    pds, left = found.pds * real, np.flatnonzero(at_risk < 1)
    pds[:, left] = 1 - (1 - pds[:, left]) ** at_risk[left]
    return Prediction(pds, np.asarray(found.weights), common, group)
