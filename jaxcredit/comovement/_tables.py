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
    """The firms' mean PD, or their mean value if they are not PDs, by sample and group.

    Args:
        firms: the result of `from_pds`, `from_predictions` or `from_series`.
        spans: a number of equal sub-periods, or pairs of first and last period. Without spans or regimes, the one
            sample is the whole history.
        regimes: a regime fit, or each period's regime, to make a sample of each regime.
        min_periods: use every firm that is seen in this many periods. By default, only those seen throughout the
            sample.

    Returns:
        By sample and group: how many `firms` and `periods` there are, and the `mean`.
    """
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
        firms: the result of `from_pds`, `from_predictions` or `from_series`.
        spans: a number of equal sub-periods, or pairs of first and last period. Without spans or regimes, the one
            sample is the whole history.
        regimes: a regime fit, or each period's regime, to make a sample of each regime.
        shocks: "change", "residual" of each firm's AR(1), or "level" for a series that is already a return.
        methods: "pearson", "rank", or both.
        min_periods: use every pair that shares this many periods. By default, only the firms that are seen
            throughout the sample.

    Returns:
        By sample, group and shock: how many `firms` and `periods` there are, and each method's median.

    Examples:
        >>> random = np.random.default_rng(0)
        >>> returns = random.normal(size=(2000, 1)) + random.normal(size=(2000, 20))  # half the variance is shared
        >>> firms = jc.comovement.from_series(pd.DataFrame(returns, pd.period_range("1980", periods=2000, freq="W")))
        >>> print(f"{jc.comovement.correlations(firms, shocks='level')['pearson'].item():.1f}")
        0.5
    """
    chosen = _samples.choices("method", methods, Method)
    rows = {}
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
    """The share of the variance of firms' shocks that their first principal components hold.

    It uses the firms that are seen throughout each sample.

    Args:
        firms: the result of `from_pds`, `from_predictions` or `from_series`.
        spans: a number of equal sub-periods, or pairs of first and last period. Without spans or regimes, the one
            sample is the whole history.
        regimes: a regime fit, or each period's regime, to make a sample of each regime.
        shocks: "change", "residual" of each firm's AR(1), or "level" for a series that is already a return.
        components: how many to report.
        standardise: give every firm the same variance, so that the riskiest few do not decide the answer.

    Returns:
        By sample, group and shock: how many `firms` and `periods` there are, and the share in the first component
            (`first_1`), in the first two (`first_2`), and so on.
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
