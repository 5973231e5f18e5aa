"""Rows with a covariate far from the rest, which dominate a fit or a forecast.

A model is judged only by its predictions, so this serves every kind. Nothing is predicted unless a value is far out.
"""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcredit._core._errors import EstimationWarning, counted
from jaxcredit.data._panels._events import EVENT_CODES
from jaxcredit.data._panels._panel import Panel
from jaxcredit.intensity._ranges import FAR, Range, Values, remedy

if TYPE_CHECKING:
    from jaxcredit.intensity._fit import Fit
    from jaxcredit.intensity._rolling import RollingFit

Mask = Bool[np.ndarray, " rows"]

# How many standard errors the other rows must ask to move a slope by.
_PULL = 3.0
# A long panel is judged on its events, its far rows, and about this many of the others.
_SAMPLED = 50_000
_NAMED = 3


class WildRowWarning(EstimationWarning):
    """A few rows with outlying values dominate a result."""


@dataclass(frozen=True, eq=False)
class WildRows:
    """The rows that dominate through one covariate.

    Attributes:
        rows: obligor, period, value and pd, the worst first.
        effect: what they do, as the end of a sentence.
    """

    span: Range
    rows: pd.DataFrame
    effect: str

    @property
    def dominate(self) -> str:
        return "that row dominates" if len(self.rows) == 1 else "those rows dominate"


def named_values(rows: pd.DataFrame) -> str:
    """The values of the first few `listed` rows, and whose they are."""
    worst = rows.head(_NAMED)
    places = zip(worst["value"], worst["obligor"], worst["period"].astype(str), strict=True)
    named = ", ".join(f"{value:.6g} for {str(obligor)!r} in {period}" for value, obligor, period in places)
    more = f" (and far out in {counted(len(rows) - _NAMED, 'more row')})" if len(rows) > _NAMED else ""
    return named + more


def warn_of(found: Iterable[WildRows]) -> None:
    for wild in found:
        way_on = remedy(wild.span, wild.rows["value"].to_numpy())
        text = (
            f"The covariate {wild.span.covariate!r} is usually {wild.span.usual}. It is {named_values(wild.rows)}, "
            f"and {wild.dominate} {wild.effect}. {way_on}"
        )
        warnings.warn(text, WildRowWarning, stacklevel=4)


def dominating_fit(fit: "Fit", panel: Panel) -> list[WildRows]:
    """The far rows that hold a slope away from where all the other rows would put it."""
    far = dict(_far_rows(fit._sample.ranges, panel)) if fit.converged else {}
    return _holding_slopes(fit, panel, far, np.ones(len(panel), bool), "the fit")


def dominating_windows(rolling: "RollingFit", panel: Panel) -> list[WildRows]:
    """As `dominating_fit`, in the first window that holds each covariate's lowest value, and its highest."""
    sample, periods, found = rolling._sample, panel.view.period, {}
    converged = rolling.converged.to_numpy()
    windows: dict[int, dict[Range, Mask]] = {}
    for span, far in _far_rows(sample.ranges, panel):
        rows = np.flatnonzero(far)
        values = panel.view.numbers(span.covariate)[rows]
        for period in periods[rows[[values.argmin(), values.argmax()]]]:
            holding = np.flatnonzero(converged & (sample.start <= period) & (period < sample.stop))
            if len(holding):
                windows.setdefault(int(holding[0]), {})[span] = far
    # Heavy tails in many covariates must not cost a pass over many windows.
    for window in sorted(windows, key=lambda one: -max(span.reach for span in windows[one]))[:_NAMED]:
        inside = (sample.start[window] <= periods) & (periods < sample.stop[window])
        fit = rolling.at(rolling.periods[window])
        for wild in _holding_slopes(fit, panel, windows[window], inside, f"the window {sample.span(window)}"):
            found.setdefault(wild.span, wild)
    return list(found.values())


def dominating_forecast(
    result: "Fit | RollingFit", panel: Panel, pds: Values, what: str = "the forecast"
) -> list[WildRows]:
    """The far rows whose probability is extreme and, where the outcome is known, wrong. NaN is no forecast."""
    found = []
    for span in result._sample.ranges:
        values = panel.view.numbers(span.covariate)
        far = scattered(span.is_far(values), panel)
        others = pds[~far & ~np.isnan(pds)]
        if not far.any() or not len(others):
            continue
        high = pds > max(0.5, np.quantile(others, 0.99))
        low = pds < others.min() / 1000
        if panel.view.has_events:
            happened = panel.view.event == EVENT_CODES[result.model.event]
            high, low = high & ~happened & (pds > 0.99), low & happened
        if len(rows := np.flatnonzero(far & (high | low))):
            rows = rows[np.argsort(-span.distance(values[rows]), kind="stable")]
            wrong = " that proved wrong" if panel.view.has_events else ""
            effect = (
                f"{what}, with a probability of {pds[rows[0]]:.1%}{' for the first' * (len(rows) > 1)}{wrong}"
            )
            found.append(WildRows(span, listed(panel, rows, value=values, pd=pds), effect))
    return found


def _far_rows(ranges: Iterable[Range], panel: Panel) -> Iterator[tuple[Range, Mask]]:
    for span in ranges:
        if (
            span.reach > FAR
            and (far := scattered(span.is_far(panel.view.numbers(span.covariate)), panel)).any()
        ):
            yield span, far


def scattered(far: Mask, panel: Panel) -> Mask:
    """Without the periods in which every row is far: those are a crisis in a macro series, and no wild rows."""
    bounds = panel.view.bounds
    sizes = np.diff(bounds)
    whole = (np.diff(np.searchsorted(np.flatnonzero(far), bounds)) == sizes) & (sizes > 1)
    return far & ~np.repeat(whole, sizes) if whole.any() else far


def _holding_slopes(
    fit: "Fit", panel: Panel, far: dict[Range, Mask], inside: Mask, what: str
) -> list[WildRows]:
    if not far:
        return []
    happened = panel.view.event == EVENT_CODES[fit.model.event]
    certain = happened | np.any(list(far.values()), axis=0)
    stride = int(inside.sum()) // _SAMPLED + 1
    keep = certain.copy()
    keep[::stride] = True
    keep &= inside
    rows = panel if keep.all() else panel.view.take(keep)
    weight = np.where(certain[keep], 1.0, stride) * (1 if rows.view.weight is None else rows.view.weight)
    pds = fit.predict(rows)["pd"].to_numpy()
    found = []
    for span, is_far in far.items():
        values = rows.view.numbers(span.covariate)
        pull, holders = _pull(values, is_far[keep], pds, happened[keep], weight)
        if abs(pull) > _PULL and len(holders):
            effect = (
                f"{what}, where the other rows ask for a {'higher' if pull > 0 else 'lower'} slope by "
                f"{abs(pull):.1f} standard errors"
            )
            found.append(WildRows(span, listed(rows, holders, value=values, pd=pds), effect))
    return found


def _pull(
    values: Values, far: Mask, pds: Values, happened: Mask, weight: Values
) -> tuple[float, Int[np.ndarray, " holders"]]:
    """The score test of a covariate's slope on the rows that are not far, and the far rows that offset it."""
    nothing = 0.0, np.zeros(0, int)
    risk = np.where(far, 0.0, weight * pds)
    if not far.any() or not risk.sum() > 0:
        return nothing
    hazard = -np.log1p(-np.minimum(pds, 1 - 1e-16))
    # The slope of a row's log-likelihood in its log intensity.
    residual = np.where(happened, (1 - pds) * hazard / np.maximum(pds, 1e-300), -hazard)
    residual[happened & (pds == 0)] = 1
    centred = values - risk @ values / risk.sum()
    scores = (weight * residual * centred)[~far]
    # The larger of the model's variance and the observed one, so that a few events raise no alarm.
    variance = max(scores @ scores, (risk * weight)[~far] @ centred[~far] ** 2)
    if not variance > 0:
        return nothing
    # An event on a known day pulls as a survivor does until that day, so the size of either pull counts.
    either = np.where(happened & (pds < 1 - 1e-12), np.maximum(residual, hazard), np.abs(residual))
    holds: Float[np.ndarray, " rows"] = np.where(far, weight * either * np.abs(centred), 0.0)
    if holds.sum() < abs(scores.sum()) / 2:
        return nothing
    order = np.flatnonzero(holds > holds.max() / 100)
    return float(scores.sum() / np.sqrt(variance)), order[np.argsort(-holds[order], kind="stable")]


def listed(panel: Panel, rows: Int[np.ndarray, " listed"], **columns: Values) -> pd.DataFrame:
    """Some rows' obligors and periods, with their values of the columns."""
    view = panel.view
    labels = {
        "obligor": view.obligors.take(view.obligor[rows]),
        "period": view.timeline.labels(view.period[rows]),
    }
    return pd.DataFrame(labels | {name: values[rows] for name, values in columns.items()})
