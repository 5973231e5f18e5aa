"""How well a forecast ranks obligors (Kramer and Löffler, section 4)."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from jaxcredit._core._drawing import Figure, figure_of
from jaxcredit._core._errors import InputError
from jaxcredit._core._text import html_of, numbers_of
from jaxcredit.data._panels._events import EVENT_CODES, Event
from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._reading._tables import Frame
from jaxcredit.diagnostics._scored import match

_SHARES = np.linspace(0, 1, 201)


@dataclass(frozen=True, eq=False)
class Accuracy:
    """Ranking power in each period, and its mean over the periods that had both outcomes.

    Attributes:
        horizon: the years within which a default counts.
        by_period: the `obligors`, their `defaults` within the horizon, and both ratios.
        power_curves: a row for each period: the share of defaults among each share of riskiest obligors.
    """

    horizon: float
    by_period: pd.DataFrame
    power_curves: pd.DataFrame

    @property
    def accuracy_ratio(self) -> float:
        """2·AUC − 1, averaged over periods. It is 1 for a perfect ranking, and 0 for a random one."""
        return float(self.by_period["accuracy_ratio"].mean())

    @property
    def power_curve_ratio(self) -> float:
        """Twice the area between the power curve and the diagonal, averaged over periods.

        This is Kramer and Löffler's accuracy ratio. A perfect ranking gives 1 less the share that defaulted.
        """
        return float(self.by_period["power_curve_ratio"].mean())

    @property
    def power_curve(self) -> pd.Series:
        """The share of defaults among each share of riskiest obligors, averaged over periods."""
        return self.power_curves.mean().rename("share_of_defaults")

    def plot(self, *, label: str = "model", beside: Mapping[str, "Accuracy"] | None = None) -> Figure:
        """Draw the mean power curve.

        Args:
            label: its name in the legend.
            beside: other results to draw too, by their labels. Each horizon gets a panel.

        Returns:
            A matplotlib figure.
        """
        return figure_of(self, label, beside)

    def _repr_html_(self) -> str:
        figures = numbers_of(self, "horizon", "accuracy_ratio", "power_curve_ratio")
        return html_of("Accuracy, averaged over periods", figures)

    def __repr__(self) -> str:
        return (
            f"Accuracy(horizon={self.horizon:g}, accuracy_ratio={self.accuracy_ratio:.4f}, "
            f"power_curve_ratio={self.power_curve_ratio:.4f})"
        )


def accuracy(
    forecast: Frame, panel: Panel, horizon: float | None = None, *, event: Event = "default"
) -> Accuracy:
    """Rank each period's obligors by `pd`, and see where those that default within the horizon stood.

    An obligor that leaves for another reason counts as not defaulting. Periods whose horizon runs past the data are
    left out.

    Args:
        forecast: a frame with the columns `obligor`, `period` and `pd`, as `predict` gives it. Rows whose PD is NaN
            are left out.
        panel: what happened.
        horizon: in years; by default one period.
        event: what the forecast is of: "default", or "exit" for leaving for other reasons.

    Returns:
        The accuracy ratio and the power curve, in each period and on average.

    Examples:
        >>> rows = pd.DataFrame({"obligor": list("abcde"), "period": 2001, "event": [0, 1, 0, 0, 0]})
        >>> forecast = rows.assign(pd=[0.5, 0.4, 0.3, 0.2, 0.1])  # the defaulter ranks above 3 of the 4 survivors
        >>> round(jc.diagnostics.accuracy(forecast, jc.Panel.from_frame(rows)).accuracy_ratio, 3)  # 2·(3/4) − 1
        0.5
    """
    scored = match(forecast, panel, event)
    ahead = horizon_periods(horizon, panel)
    if ahead > 1 and panel.view.weight is not None:
        _require_whole_histories(panel)
    wait = periods_until(panel, EVENT_CODES[event])[scored.rows]
    periods, starts = np.unique(scored.period, return_index=True)
    spans = list(map(slice, starts, np.append(starts[1:], len(wait))))
    periods = periods[periods + ahead - 1 <= panel.view.period[-1]]
    if not len(periods):
        raise InputError(f"No forecast is followed by {horizon:g} years of data. Use a shorter horizon.")
    figures, curves = zip(
        *(
            _power(scored.probability[span], wait[span] < ahead, scored.weight[span])
            for span in spans[: len(periods)]
        ),
        strict=True,
    )
    labels = panel.view.timeline.labels(periods)
    return Accuracy(
        ahead * panel.period_length,
        pd.DataFrame(
            figures, index=labels, columns=["obligors", "defaults", "accuracy_ratio", "power_curve_ratio"]
        ),
        pd.DataFrame(np.array(curves), index=labels, columns=pd.Index(_SHARES, name="share_of_obligors")),
    )


def horizon_periods(horizon: float | None, panel: Panel) -> int:
    periods = 1.0 if horizon is None else horizon / panel.period_length
    if not (0.5 < periods < np.inf and abs(periods - round(periods)) < 0.01):
        raise InputError(
            f"A horizon is in years, and must be a whole number of {panel.frequency}s: not {horizon!r}."
        )
    return round(periods)


def _require_whole_histories(panel: Panel) -> None:
    view = panel.view
    assert view.weight is not None
    own_weight = np.zeros(len(view.obligors))
    own_weight[view.obligor] = view.weight
    if view.is_counts or (own_weight[view.obligor] != view.weight).any():
        what = "Counts" if view.is_counts else "Weights that differ between an obligor's rows"
        raise InputError(
            f"{what} do not follow obligors from period to period, so accuracy can be judged over one "
            f"{panel.frequency} only."
        )


def periods_until(panel: Panel, event: int) -> Int[np.ndarray, " rows"]:
    """How long after each row its obligor next has the event; more than the panel's span if never."""
    rows = panel.view.index
    position = panel.view.position
    span = len(panel.view.bounds)
    key = rows.obligor * 2 * span + position
    events = np.append(np.sort(key[panel.view.event == event]), np.iinfo(np.int64).max)
    wait = events[np.searchsorted(events, key)] - key
    return np.minimum(wait, span)


def _power(
    risk: Float[np.ndarray, " obligors"],
    defaulted: Bool[np.ndarray, " obligors"],
    weight: Shaped[np.ndarray, " obligors"],
) -> tuple[tuple[float, float, float, float], Float[np.ndarray, " shares"]]:
    """One period's counts, ratios and power curve. The curve runs straight through tied obligors."""
    obligors = weight.sum()
    defaults = weight[defaulted].sum()
    if not (defaults and weight[~defaulted].any()):
        return (obligors, defaults, np.nan, np.nan), np.full(len(_SHARES), np.nan)
    order = np.argsort(-risk)
    ends = np.flatnonzero(np.append(np.diff(risk[order]) != 0, True))
    ranked = np.append(0, weight[order].cumsum()[ends]) / obligors
    caught = np.append(0, (weight * defaulted)[order].cumsum()[ends]) / defaults
    area = float(2 * np.trapezoid(caught, ranked) - 1)
    return (obligors, defaults, area / (1 - defaults / obligors), area), np.interp(_SHARES, ranked, caught)
