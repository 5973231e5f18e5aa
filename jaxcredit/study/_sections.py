"""What a step hands back: findings in plain sentences, with the tables and figures behind them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd
from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Table:
    """Written whole to `name`.csv. The report shows it too, if it has a caption.

    Attributes:
        name: None for a table that only rearranges another for the report.
        formats: format specifications by column, such as ".1%".
    """

    name: str | None
    frame: pd.DataFrame
    caption: str | None = None
    formats: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Chart:
    figure: Figure
    caption: str


@dataclass(frozen=True, eq=False)
class Section:
    """A part of the report. Its findings open the report and go to the terminal. A `str` is a paragraph."""

    title: str
    findings: list[str]
    blocks: list[str | Table | Chart]
    appendix: bool = False


def by_model(frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """One long table, led by a `model` column."""
    return pd.concat(frames, names=["model"])


def years(count: float) -> str:
    """A horizon in words."""
    months = count * 12
    weeks = round(count * 52, 6)
    if weeks % 1 == 0 and weeks % 13:
        return "1 week" if weeks == 1 else f"{weeks:g} weeks"
    if count < 1:
        return "1 month" if round(months, 6) == 1 else f"{months:g} months"
    return "1 year" if count == 1 else f"{count:g} years"
