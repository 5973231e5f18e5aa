"""Whatever can be rescaled, as one intensity for each row of the panel."""

import numbers
from typing import Literal, get_args

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcredit._core._errors import EstimationError, InputError, require_choice
from jaxcredit._core._precision import in_float64
from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._panels._view import MISSING_REMEDY
from jaxcredit.data._reading._columns import column
from jaxcredit.data._reading._numbers import parse_numbers
from jaxcredit.data._reading._tables import Frame, as_frame, is_frame
from jaxcredit.intensity._applied import Applied, Schedule
from jaxcredit.intensity._fit import Fit
from jaxcredit.intensity._model import DefaultModel
from jaxcredit.intensity._rolling import RollingFit

Source = Fit | RollingFit | DefaultModel | Frame | str
Kind = Literal["intensity", "pd"]


def model_of(source: Source) -> DefaultModel | None:
    if isinstance(source, Fit | RollingFit):
        return source.model
    return source if isinstance(source, DefaultModel) else None


@in_float64
def row_intensities(
    source: Source, panel: Panel, kind: Kind | None, horizon: float | None
) -> Float[np.ndarray, " rows"]:
    """Yearly intensities. A row that the source does not cover is NaN."""
    if is_frame(source):
        source = as_frame(source, "obligor", time="period")
    if isinstance(source, pd.DataFrame | str):
        return _given(source, panel, kind, horizon)
    if (model := model_of(source)) is None:
        raise InputError(
            "Time rescaling takes a fit, a rolling fit, a model with parameters, a frame or the name of a "
            f"panel column, not {type(source).__name__}."
        )
    if reason := model.refusals.get("time rescaling"):
        advice = (
            ""
            if model.has_independent_rows
            else " Judge its counts with jaxcredit.diagnostics.backtest instead."
        )
        raise InputError(f"Time rescaling does not apply to this model: {reason}.{advice}")
    if kind is not None or horizon is not None:
        raise InputError("kind and horizon describe a column or a frame. Leave them out for a model.")
    if isinstance(source, RollingFit):
        return _out_of_sample(source, panel)
    applied = (
        source._applied_to(panel) if isinstance(source, Fit) else Applied(Schedule.of(model), panel, panel)
    )
    return applied.intensities()


def _out_of_sample(rolling: RollingFit, panel: Panel) -> Float[np.ndarray, " rows"]:
    rolling._sample.require_same_timeline(panel)
    values = np.full(len(panel), np.nan)
    if (forecast := rolling._window_for(panel.view.period) >= 0).any():
        values[forecast] = rolling._applied_to(panel).intensities()
    if np.isnan(values).all():
        raise EstimationError(f"The rolling fit forecasts no period of this panel. {rolling.message}")
    return values


def _given(
    source: pd.DataFrame | str, panel: Panel, kind: Kind | None, horizon: float | None
) -> Float[np.ndarray, " rows"]:
    if kind is None and isinstance(source, str):
        raise InputError(f'Say what the column {source!r} holds, with kind="intensity" or kind="pd".')
    if kind is None:
        kind = "pd" if "pd" in source and ("intensity" not in source or horizon is not None) else "intensity"
    require_choice("kind", kind, get_args(Kind))
    if horizon is not None and not (
        kind == "pd" and isinstance(horizon, numbers.Real) and 0 < horizon < np.inf
    ):
        raise InputError(
            f"horizon is the positive number of years that PDs cover, not {horizon!r} for {kind!r}."
        )
    if isinstance(source, str):
        values, covered = parse_numbers(column(panel.view.covariates, source)), np.ones(len(panel), bool)
    else:
        cells = column(source, kind)
        if source.empty:
            raise InputError("The frame has no rows to rescale.")
        rows, values, covered = (
            panel.view.locate(source),
            np.full(len(panel), np.nan),
            np.zeros(len(panel), bool),
        )
        values[rows], covered[rows] = parse_numbers(cells), True
    named = isinstance(source, str)
    what = ("the PD" if kind == "pd" else "the intensity") + (f" in {source!r}" if named else "")
    refuse = panel.view.refuse
    refuse(
        covered & np.isnan(values),
        f"{what} is missing",
        MISSING_REMEDY if named else "Fill it in, or leave the row out of the frame.",
    )
    refuse(values < 0, f"{what} is negative", "It must be 0 or more.")
    if kind == "intensity":
        refuse(np.isinf(values), f"{what} is infinite", "Give a finite rate per year.")
        return values
    refuse(values >= 1, f"{what} is 1 or more", "Give fractions below 1, not percentages.")
    return -np.log1p(-values) / (horizon or panel.period_length)
