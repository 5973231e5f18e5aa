"""First-order autoregressions of a panel's covariates."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcredit._core._errors import InputError
from jaxcredit._core._text import Summary, Table
from jaxcredit.data._panels._panel import Panel, require_panel
from jaxcredit.data._panels._terms import plain_terms
from jaxcredit.data._panels._timeline import Frequency
from jaxcredit.data._reading._columns import column
from jaxcredit.data._reading._numbers import holds_categories
from jaxcredit.risk._dynamics_errors import DynamicsErrors, errors_of_lines

_FEWEST_STEPS = 3


@dataclass(frozen=True, eq=False, repr=False)
class Dynamics:
    """Each covariate follows x′ = constant + persistence·x + shock, from one period to the next.

    The shock has a part common to all obligors, a part shared within a group, and an obligor's own part. Each part
    is normal, and correlated across covariates.

    Attributes:
        covariates: the names of those that move.
        frequency: the period that one step covers.
    """

    covariates: list[str]
    frequency: Frequency
    _constant: Float[np.ndarray, " covariates"]
    _persistence: Float[np.ndarray, " covariates"]
    _covariances: Float[np.ndarray, "3 covariates covariates"]
    _errors: DynamicsErrors | None = None

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, with a row for each covariate.

        The columns are its `constant`, `persistence` and long-run `mean`, and the standard deviation of each part
        of its shock: `common_std`, `group_std` and `own_std`.
        """
        gap = np.where(self._persistence < 1, 1 - self._persistence, np.nan)
        spreads = np.sqrt(np.diagonal(self._covariances, axis1=1, axis2=2))
        columns = {"constant": self._constant, "persistence": self._persistence, "mean": self._constant / gap}
        parts = dict(zip(("common_std", "group_std", "own_std"), spreads, strict=True))
        return pd.DataFrame(columns | parts, pd.Index(self.covariates, name="covariate"))

    def __repr__(self) -> str:
        return self._summary

    def _repr_html_(self) -> str:
        return self._summary._repr_html_()

    @property
    def _summary(self) -> Summary:
        return Summary(f"Dynamics from one {self.frequency} to the next", Table(self.params))


def fit_dynamics(panel: Panel, covariates: Iterable[str]) -> Dynamics:
    """Estimate how covariates move from one period to the next, so that a forecast can simulate them.

    Each gets an autoregression, by least squares on obligors' consecutive rows. A macro series counts each period
    once. Persistence is kept within ±1, so that no path explodes.

    Args:
        panel: a history without weights or counts.
        covariates: the names of numeric columns.

    Returns:
        The dynamics, for `forecast`.

    Examples:
        >>> rows = {"obligor": "a", "period": range(2001, 2006), "event": 0, "debt": [18, 10, 6, 4, 3]}
        >>> dynamics = jc.risk.fit_dynamics(jc.Panel.from_frame(pd.DataFrame(rows)), ["debt"])
        >>> dynamics.params.loc["debt", ["persistence", "mean"]].round(3).to_dict()  # half-way to 2 each year
        {'persistence': 0.5, 'mean': 2.0}
    """
    require_panel(panel)
    if panel.view.weight is not None:
        raise InputError(
            "Dynamics follow each obligor from period to period, so they cannot use weights or counts. Fit them "
            "on the full panel."
        )
    names = [term.covariate for term in plain_terms(covariates)]
    if not names:
        raise InputError("Name at least one covariate to fit dynamics to.")
    rows = panel.view.index
    earlier = rows.find(rows.obligor, rows.period - 1)
    later = np.flatnonzero(earlier >= 0)
    _, period = np.unique(rows.period[later], return_inverse=True)
    if period.max(initial=-1) + 1 < _FEWEST_STEPS:
        raise InputError(
            f"Dynamics need obligors that are seen in consecutive periods, over at least {_FEWEST_STEPS + 1}."
        )
    lines = []
    residuals = []
    lagged = []
    row_weights = []
    for name in names:
        if holds_categories(column(panel.view.covariates, name, "covariate")):
            raise InputError(f"The covariate {name!r} is text, which has no autoregression. Leave it out.")
        values = panel.view.numbers(name)
        weights = 1 / np.bincount(period)[period] if is_macro(values, panel) else np.ones(len(later))
        before = values[earlier[later]]
        after = values[later]
        constant, persistence = _line(before, after, weights)
        lagged.append(before)
        row_weights.append(weights)
        lines.append((constant, persistence))
        residuals.append(after - constant - persistence * before)
    group = 0 * period if panel.view.group is None else panel.view.categories(panel.view.group)[0][later]
    parts = _shock_covariances(np.column_stack(residuals), period, group)
    constants, persistences = np.transpose(lines)
    errors = errors_of_lines(lagged, residuals, row_weights, period, group, persistences)
    return Dynamics(names, panel.frequency, constants, persistences, parts, errors)


def is_macro(values: Float[np.ndarray, " rows"], panel: Panel) -> bool:
    """Whether all obligors share the value in every period."""
    return np.allclose(values, values[panel.view.bounds[panel.view.position]], rtol=1e-12, atol=0)


def _line(before: np.ndarray, after: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    if np.array_equal(before, after):
        return 0.0, 1.0
    start, end = (np.average(values, weights=weights) for values in (before, after))
    pull = weights * (before - start)
    slope = np.clip(pull @ (after - end) / (pull @ (before - start)), -1, 1) if np.ptp(before) else 1.0
    return float(end - slope * start), float(slope)


def _means(values: np.ndarray, cell: Int[np.ndarray, " rows"]) -> tuple[np.ndarray, np.ndarray]:
    sizes = np.bincount(cell)
    return np.column_stack([np.bincount(cell, part) / sizes for part in values.T]), sizes


def _shock_covariances(
    residuals: Float[np.ndarray, "rows covariates"],
    period: Int[np.ndarray, " rows"],
    group: Int[np.ndarray, " rows"],
) -> Float[np.ndarray, "3 covariates covariates"]:
    """A nested analysis of variance: each level's means are cleared of the noise from the levels below."""
    _, first, cell = np.unique(period * (group.max() + 1) + group, return_index=True, return_inverse=True)
    (cell_means, in_cell) = _means(residuals, cell)
    (period_means, in_period) = _means(residuals, period)
    rows = len(residuals)
    cells = len(in_cell)
    periods = len(in_period)
    within = residuals - cell_means[cell]
    between = cell_means - period_means[period[first]]
    own = within.T @ within / max(rows - cells, 1)
    squares = np.bincount(period[first], in_cell**2.0)
    shared = between.T * in_cell @ between - (cells - periods) * own
    shared = shared / (rows - (squares / in_period).sum()) if cells > periods else 0 * own
    common = period_means.T @ period_means / periods
    common -= shared * (squares / in_period**2).mean() + own * (1 / in_period).mean()
    scale = np.sqrt((residuals**2).mean(0))
    roots = [square_root(part, scale) for part in (common, shared, own)]
    return np.stack([root.T @ root for root in roots])


def square_root(
    covariance: Float[np.ndarray, "size size"], scale: Float[np.ndarray, " size"]
) -> Float[np.ndarray, "rank size"]:
    """R with RᵀR the nearest valid covariance. What is tiny beside `scale`, rounding above all, becomes 0."""
    kept = np.diag(covariance) > 1e-10 * scale**2
    inverse = np.divide(1, scale, out=np.zeros_like(scale), where=kept & (scale > 0))
    variances, axes = np.linalg.eigh(covariance * np.outer(inverse, inverse))
    wanted = variances > 1e-12
    root = (axes[:, wanted] * np.sqrt(variances[wanted])).T
    # Dropping a negative eigenvalue raises the variances, so they are scaled back.
    lengths = np.where(kept, np.linalg.norm(root, axis=0), 1.0)
    return root * np.sqrt(np.diag(covariance) * kept) / lengths
