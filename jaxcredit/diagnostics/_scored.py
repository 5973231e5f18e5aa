"""A forecast matched to what happened."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxcredit._core._errors import InputError, require_choice
from jaxcredit.data._panels._events import EVENT_CODES, Event
from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._reading._columns import column, refuse_cells
from jaxcredit.data._reading._numbers import parse_numbers
from jaxcredit.data._reading._tables import Frame, as_frame


class Scored(NamedTuple):
    """The panel's rows that have a forecast, in the panel's order. Weights are integers but for sampling."""

    rows: Int[np.ndarray, " scored"]
    period: Int[np.ndarray, " scored"]
    probability: Float[np.ndarray, " scored"]
    happened: Bool[np.ndarray, " scored"]
    weight: Shaped[np.ndarray, " scored"]


def match(forecast: Frame, panel: Panel, event: Event) -> Scored:
    """A `pd` of NaN, which a failed window gives, is no forecast."""
    require_choice("event", event, EVENT_CODES)
    forecast = as_frame(forecast, "obligor", time="period", what="The forecast")
    cells = column(forecast, "pd", "forecast column")
    values = parse_numbers(cells)
    refuse_cells(
        cells, (values < 0) | (values > 1), "is not a probability", "Give fractions, not percentages."
    )
    if np.isnan(values).all():
        raise InputError("The forecast holds no probabilities to judge.")
    by_row = np.full(len(panel), np.nan)
    by_row[panel.view.locate(forecast)] = values
    rows = np.flatnonzero(~np.isnan(by_row))
    weight = np.ones(len(panel), int) if panel.view.weight is None else panel.view.weight
    if panel.view.is_counts:
        weight = weight.astype(int)
    return Scored(
        rows,
        panel.view.period[rows],
        by_row[rows],
        panel.view.event[rows] == EVENT_CODES[event],
        weight[rows],
    )
