"""Cumulative PDs against what became of the obligors, over several horizons."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import special

from jaxcredit._core._errors import InputError, require_count
from jaxcredit._core._precision import in_float64
from jaxcredit.data._panels._events import DEFAULTED, SURVIVED
from jaxcredit.data._panels._panel import Panel, require_panel
from jaxcredit.diagnostics._accuracy import horizon_periods
from jaxcredit.diagnostics._graded import PDSource, row_pds


@in_float64
def cumulative_backtest(
    source: PDSource,
    panel: Panel,
    horizons: Iterable[float] = (1.0, 3.0, 5.0),
    *,
    pd_horizon: float | None = None,
    groups: int = 10,
) -> pd.DataFrame:
    """Sort obligors into deciles of PD, follow them, and compare their cumulative PD with their default rate.

    A cohort is formed at the first forecast and again whenever the horizon has passed, so no default counts twice.
    A PD is carried to the horizon at a constant intensity. An obligor that leaves counts until it does.

    Args:
        source: a fit, a rolling fit, a frame with obligor, period and pd, or the name of a panel column of PDs.
        panel: what happened.
        horizons: in years. One that is longer than the data after the first forecast is left out.
        pd_horizon: the years that the PDs of a column or frame cover; by default one period.
        groups: how many to form in place of ten. Obligors with equal PDs stay together.

    Returns:
        By horizon and decile, from the safest: the `obligors`, their `exits` and `defaults`, the defaults
            `expected` while they stayed, their `mean_pd`, and Kaplan and Meier's `default_rate`. `lower` and
            `upper` are its 95% interval if defaults are independent.

    Examples:
        >>> rows = pd.DataFrame({"obligor": range(100), "period": 2001, "event": [1] * 12 + [0] * 88, "pd": 0.1})
        >>> table = jc.diagnostics.cumulative_backtest("pd", jc.Panel.from_frame(rows), horizons=[1], groups=1)
        >>> table[["obligors", "mean_pd", "default_rate"]].round(2).to_dict("records")
        [{'obligors': 100, 'mean_pd': 0.1, 'default_rate': 0.12}]
    """
    require_panel(panel)
    require_count("groups", groups)
    pds = row_pds(source, panel, pd_horizon)
    view = panel.view
    if view.is_counts:
        raise InputError(
            "Counts do not follow obligors from period to period, so they have no cumulative PDs."
        )
    first = view.position[np.argmax(~np.isnan(pds))]
    stay, outcome = _fates(panel)
    tables = {}
    for horizon in horizons if isinstance(horizons, Iterable) else [horizons]:
        ahead = horizon_periods(horizon, panel)
        starts = np.arange(first, len(panel.periods) - ahead + 1, ahead)
        if not len(rows := np.flatnonzero(np.isin(view.position, starts) & ~np.isnan(pds))):
            continue
        cohorts = pd.Series(pds[rows]).groupby(view.position[rows])
        decile = 1 + ((cohorts.rank() - 0.5) / cohorts.transform("size") * groups).to_numpy().astype(int)
        members = {number: rows[decile == number] for number in np.unique(decile)}
        records = {
            number: _followed(pds[own], stay[own], outcome[own], ahead) for number, own in members.items()
        }
        tables[float(horizon)] = pd.DataFrame.from_dict(records, orient="index")
    if not tables:
        raise InputError("No forecast is followed by enough data for any of the horizons. Use a shorter one.")
    return pd.concat(tables, names=["horizon", "decile"])


def _fates(panel: Panel) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " rows"]]:
    """For how many periods each row's obligor is seen without a break, and the event in the last of them."""
    view = panel.view
    order = np.lexsort((view.period, view.obligor))
    goes_on = (np.diff(view.obligor[order]) == 0) & (np.diff(view.period[order]) == 1)
    ends = np.flatnonzero(np.append(~goes_on | (view.event[order][:-1] != SURVIVED), True))
    last = np.empty(len(order), int)
    last[order] = order[ends[np.searchsorted(ends, np.arange(len(order)))]]
    return view.period[last] - view.period + 1, view.event[last]


def _followed(
    pds: Float[np.ndarray, " obligors"],
    stay: Int[np.ndarray, " obligors"],
    outcome: Int[np.ndarray, " obligors"],
    ahead: int,
) -> dict[str, float]:
    defaulted = (outcome == DEFAULTED) & (stay <= ahead)
    left = ~defaulted & ((stay < ahead) | ((stay == ahead) & (outcome != SURVIVED)))
    stay = np.minimum(stay, ahead)
    at_risk = np.bincount(stay, minlength=ahead + 1)[::-1].cumsum()[::-1]
    rate = 1 - np.prod(1 - np.bincount(stay, defaulted, ahead + 1) / np.maximum(at_risk, 1))
    defaults = int(defaulted.sum())
    # Clopper and Pearson's interval, for as many obligors as would give this rate had none left.
    size = defaults / rate if defaults else stay.sum() / ahead
    return {
        "obligors": len(pds),
        "exits": int(left.sum()),
        "defaults": defaults,
        "expected": float(pds @ stay),
        "mean_pd": float(np.mean(1 - (1 - pds) ** ahead)),
        "default_rate": float(rate),
        "lower": special.betaincinv(defaults, size - defaults + 1, 0.025) if defaults else 0.0,
        "upper": special.betaincinv(defaults + 1, size - defaults, 0.975) if rate < 1 else 1.0,
    }
