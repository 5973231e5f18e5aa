"""Whether forecast probabilities are of the right size."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcredit._core._errors import InputError
from jaxcredit.data._panels._events import Event
from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._reading._tables import Frame
from jaxcredit.diagnostics._scored import Scored, match

# Yearly probabilities, roughly one bucket to a rating letter.
EDGES = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3)


def _tally(scored: Scored, keys: Int[np.ndarray, " scored"]) -> pd.DataFrame:
    probability, weight = scored.probability, scored.weight
    variance = weight * probability * (1 - probability)
    if weight.dtype.kind == "f":
        # Under sampling weights the formula p·(1 − p) no longer holds, because survivors are sampled more thinly
        # than defaults. The squared weighted residuals estimate the variance instead.
        variance = (weight * (scored.happened - probability)) ** 2
    parts = {
        "rows": weight,
        "expected": weight * probability,
        "std": variance,
        "observed": weight * scored.happened,
    }
    totals = pd.DataFrame(parts).groupby(keys).sum()
    return totals.assign(std=np.sqrt(totals["std"]))


def expected_vs_observed(forecast: Frame, panel: Panel, *, event: Event = "default") -> pd.DataFrame:
    """Compare the defaults that a forecast expected with those that happened, period by period.

    Args:
        forecast: a frame with the columns `obligor`, `period` and `pd`, as `predict` gives it. Each PD is of one
            period, and rows whose PD is NaN are left out.
        panel: what happened.
        event: what the forecast is of: "default", or "exit" for leaving for other reasons.

    Returns:
        By period: the `rows`, the defaults `expected`, their `std` if defaults are independent, and those
            `observed`.

    Examples:
        >>> rows = pd.DataFrame({"obligor": range(100), "period": 2001, "event": [1] * 12 + [0] * 88, "pd": 0.1})
        >>> jc.diagnostics.expected_vs_observed(rows, jc.Panel.from_frame(rows))  # std is √(100 · 0.1 · 0.9)
                rows  expected  std  observed
        period
        2001     100      10.0  3.0        12
    """
    scored = match(forecast, panel, event)
    totals = _tally(scored, scored.period)
    return totals.set_axis(panel.view.timeline.labels(totals.index.to_numpy()))


def bands_of(
    pds: Float[np.ndarray, " rows"], edges: Sequence[float], panel: Panel
) -> tuple[Int[np.ndarray, " rows"], list[str]]:
    """The band of yearly PD that each one-period PD lies in, and the names of all bands."""
    bounds = [0.0, *edges, 1.0]
    if not (np.diff(bounds) > 0).all():
        raise InputError(f"The edges of the buckets must rise, strictly between 0 and 1: not {list(edges)}.")
    per_period = -np.expm1(np.log1p(-np.array(edges, float)) * panel.period_length)
    names = [f"{100 * low:g}% to {100 * high:g}%" for low, high in itertools.pairwise(bounds)]
    return np.searchsorted(per_period, pds, side="right"), names


def calibration(
    forecast: Frame, panel: Panel, edges: Sequence[float] = EDGES, *, event: Event = "default"
) -> pd.DataFrame:
    """Compare the defaults that a forecast expected with those that happened, in buckets of PD.

    Args:
        forecast: a frame with the columns `obligor`, `period` and `pd`, as `predict` gives it. Each PD is of one
            period, and rows whose PD is NaN are left out.
        panel: what happened.
        edges: the yearly PDs between buckets, so that a bucket means the same at any frequency.
        event: what the forecast is of: "default", or "exit" for leaving for other reasons.

    Returns:
        For each bucket that has rows, the columns of `expected_vs_observed`, and the `mean_pd` and `default_rate`
            per period.
    """
    scored = match(forecast, panel, event)
    bands, names = bands_of(scored.probability, edges, panel)
    totals = _tally(scored, bands)
    totals = totals.set_axis(pd.Index(names, name="yearly_pd")[totals.index])
    return totals.assign(
        mean_pd=totals["expected"] / totals["rows"], default_rate=totals["observed"] / totals["rows"]
    )


def log_score(forecast: Frame, panel: Panel, *, event: Event = "default") -> pd.Series:
    """Score a forecast by the log of the probability that it gave to what happened. Higher is better.

    Args:
        forecast: a frame with the columns `obligor`, `period` and `pd`, as `predict` gives it. Each PD is of one
            period, and rows whose PD is NaN are left out.
        panel: what happened.
        event: what the forecast is of: "default", or "exit" for leaving for other reasons.

    Returns:
        The sum over each period's rows. It is −∞ where a PD of 0 or 1 proved wrong.

    Examples:
        >>> rows = pd.DataFrame({"obligor": ["a", "b"], "period": 2001, "event": [1, 0], "pd": 0.2})
        >>> jc.diagnostics.log_score(rows, jc.Panel.from_frame(rows)).round(3).to_dict()  # log(0.2 · 0.8)
        {2001: -1.833}
    """
    scored = match(forecast, panel, event)
    with np.errstate(divide="ignore"):
        scores = np.where(scored.happened, np.log(scored.probability), np.log1p(-scored.probability))
    totals = (
        pd.Series(np.where(scored.weight > 0, scores, 0.0) * scored.weight, name="log_score")
        .groupby(scored.period)
        .sum()
    )
    return totals.set_axis(panel.view.timeline.labels(totals.index.to_numpy()))
