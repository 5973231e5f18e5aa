"""The rows of a panel that have a PD, each with its grade."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcredit._core._errors import InputError
from jaxcredit.data._panels._events import DEFAULTED
from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._reading._columns import column
from jaxcredit.data._reading._labels import label_codes
from jaxcredit.data._reading._tables import Frame
from jaxcredit.diagnostics._calibration import bands_of
from jaxcredit.diagnostics._scored import match
from jaxcredit.diagnostics._sources import row_intensities
from jaxcredit.intensity import Fit, RollingFit

PDSource = Fit | RollingFit | Frame | str
_UNGRADED = "no grade"


def row_pds(source: PDSource, panel: Panel, pd_horizon: float | None) -> Float[np.ndarray, " rows"]:
    """Each row's probability of default within its period, or NaN if the source gives none."""
    if panel.view.weight is not None and not panel.view.is_counts:
        raise InputError(
            "Tests by grade and of cumulative PDs cannot use sampling weights: a weighted count has the "
            "sampling's noise as well as that of the defaults. Use the full panel."
        )
    if isinstance(source, Fit | RollingFit):
        if source.model.event != "default":
            raise InputError("These tests are of defaults, but the model is of other exits.")
        if pd_horizon is not None:
            raise InputError("pd_horizon describes a column or a frame. Leave it out for a fit.")
        source = source.predict(panel)
    if isinstance(source, str) or pd_horizon is not None:
        return -np.expm1(-row_intensities(source, panel, "pd", pd_horizon) * panel.period_length)
    scored, pds = match(source, panel, "default"), np.full(len(panel), np.nan)
    pds[scored.rows] = scored.probability
    return pds


class Graded(NamedTuple):
    """By row of the panel. A row without a PD has the grade −1. Grades run from the safest to the riskiest."""

    panel: Panel
    pds: Float[np.ndarray, " rows"]
    grade: Int[np.ndarray, " rows"]
    names: pd.Index

    @classmethod
    def of(
        cls, panel: Panel, pds: Float[np.ndarray, " rows"], by: str | None, edges: Sequence[float]
    ) -> "Graded":
        if by is None:
            codes, labels = bands_of(pds, edges, panel)
        else:
            codes, known = label_codes(column(panel.view.covariates, by, "grade column"))
            codes, labels = np.where(codes < 0, len(known), codes), [*known, _UNGRADED]
        covered = ~np.isnan(pds)
        order = (
            pd.Series(pds[covered]).groupby(codes[covered]).mean().sort_values(kind="stable").index.to_numpy()
        )
        places = np.full(len(labels), -1)
        places[order] = np.arange(len(order))
        names = pd.Index([labels[code] for code in order], name="grade")
        return cls(panel, pds, np.where(covered, places[codes], -1), names)

    def total(self, values: Float[np.ndarray, " rows"] | float) -> Float[np.ndarray, "periods grades"]:
        """The sum in each period and grade, in which a row of counts stands for all its obligors."""
        view, covered = self.panel.view, self.grade >= 0
        weighted = np.ones(len(covered)) * values * (1 if view.weight is None else view.weight)
        shape = len(self.panel.periods), len(self.names)
        cells = (view.position * shape[1] + self.grade)[covered]
        return np.bincount(cells, weighted[covered], shape[0] * shape[1]).reshape(shape)

    @property
    def observed(self) -> Float[np.ndarray, "periods grades"]:
        return self.total(self.panel.view.event == DEFAULTED)
