"""What a model shows of itself in a report, as plain data that the report draws."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from jaxcredit._core._drawing import Figure, figure_of


class Curve(NamedTuple):
    """A line with its band.

    Attributes:
        title: what the line measures.
        points: `value`, `lower` and `upper`, indexed by periods or by a covariate's values.
        caption: how to read it.
        rate: a named series of fractions on the same index, drawn as bars behind the line.
    """

    title: str
    points: pd.DataFrame
    caption: str
    rate: pd.Series | None = None

    def plot(self) -> Figure:
        """Draw the line and its band, as the report does.

        Returns:
            A matplotlib figure.
        """
        return figure_of(self)


class Exhibits(NamedTuple):
    """A model's own part of a report. Return one from `DefaultModel.exhibits`.

    Attributes:
        findings: sentences, which follow the model's name.
        curves: lines to draw.
    """

    findings: Sequence[str] = ()
    curves: Sequence[Curve] = ()
