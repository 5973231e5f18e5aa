"""Tables by sample and group: mean PDs, median correlations and principal components."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxcredit._core._errors import require_count
from jaxcredit._core._progress import track
from jaxcredit.comovement import _samples
from jaxcredit.comovement._firms import FirmSeries
from jaxcredit.comovement._median import median_correlation
from jaxcredit.comovement._samples import LEAST_PERIODS, Shock, Spans

Method = Literal["pearson", "rank"]


def summary(
    firms: FirmSeries, *, spans: Spans = None, regimes: Any = None, min_periods: int | None = None
) -> pd.DataFrame:
    """The number of firms and their mean PD (or value), by sample and group. Arguments as `correlations`."""
    rows = {}
    for sample in _samples.samples(firms, spans, regimes):
        table, enough = _samples.observed(firms._as_given().to_numpy()[sample.span][sample.rows], min_periods)
        for group, members in _samples.groups_of(firms, sample):
            chosen = table[:, enough & members]
            mean = np.nanmean(chosen) if chosen.size else np.nan
            rows[sample.name, group] = {"firms": chosen.shape[1], "periods": len(chosen), "mean": mean}
    return _samples.labelled(rows, "sample", "group")


def correlations(
    firms: FirmSeries,
    *,
    spans: Spans = None,
    regimes: Any = None,
    shocks: Shock | Sequence[Shock] = ("change", "residual"),
    methods: Method | Sequence[Method] = ("pearson", "rank"),
    min_periods: int | None = None,
) -> pd.DataFrame:
    """The median correlation over all pairs of firms, by sample, group and kind of shock.

    Firms that do not move are left out. A row with no pair of firms is NaN.

    Args:
        spans: a number of equal sub-periods, or pairs of first and last period.
        regimes: a regime fit, or each period's regime, to make a sample of each regime.
        shocks: "change", "residual" of each firm's AR(1), or "level" for a series that is already a return.
        min_periods: use every pair that shares this many periods. By default, only the firms that are seen
            throughout the sample.
    """
    chosen, rows = _samples.choices("method", methods, Method), {}
    for key, table in track(
        list(_samples.shock_tables(firms, spans, regimes, shocks, min_periods)), "Correlating"
    ):
        rows[key] = {"firms": table.shape[1], "periods": len(table)}
        for method in chosen:
            scores = table if method == "pearson" else pd.DataFrame(table).rank().to_numpy()
            rows[key][method] = median_correlation(scores, min_periods or LEAST_PERIODS)
    return _samples.labelled(rows, "sample", "group", "shock")


def principal_components(
    firms: FirmSeries,
    *,
    spans: Spans = None,
    regimes: Any = None,
    shocks: Shock | Sequence[Shock] = ("change", "residual"),
    components: int = 2,
    standardise: bool = False,
) -> pd.DataFrame:
    """The share of the shocks' variance in the first component (`first_1`), the first two, and so on.

    It uses the firms that are seen throughout each sample. Other arguments are as for `correlations`.

    Args:
        standardise: give every firm the same variance, so that the riskiest few do not decide the answer.
    """
    require_count("components", components)
    rows = {}
    for key, table in _samples.shock_tables(firms, spans, regimes, shocks, None):
        shares = np.full(components, np.nan)
        if table.shape[1] > 1:
            scaled = _samples.centred(table) / (table.std(0) if standardise else 1.0)
            variances = np.pad(np.linalg.svd(scaled, compute_uv=False) ** 2, (0, components))
            shares = np.cumsum(variances[:components]) / variances.sum()
        rows[key] = {"firms": table.shape[1], "periods": len(table)}
        rows[key] |= {f"first_{place + 1}": share for place, share in enumerate(shares)}
    return _samples.labelled(rows, "sample", "group", "shock")
