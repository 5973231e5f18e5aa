"""What a step hands back: findings in plain sentences, with the tables and figures behind them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from jaxcredit.study._questions import Answer


@dataclass(frozen=True, eq=False)
class Table:
    """Written whole to `name`.csv. The report shows it too, if it has a caption.

    Attributes:
        name: None for a table that only rearranges another for the report.
        formats: by column, a format specification such as ".1%", or a function that gives a cell's text.
    """

    name: str | None
    frame: pd.DataFrame
    caption: str | None = None
    formats: Mapping[str, str | Callable[[Any], str]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Chart:
    figure: Figure
    caption: str


@dataclass(frozen=True, eq=False)
class Folded:
    """Detail that the report shows only when its title is clicked, and in print."""

    title: str
    blocks: Sequence[str | Table | Chart]


class SolverNote(str):
    """A finding about how an estimate was reached, which the report folds away."""


Block = str | Table | Chart | Folded


@dataclass(frozen=True, eq=False)
class Section:
    """A part of the report.

    Attributes:
        findings: they open the section, but a `Caution` goes to the top of the report, and a `SolverNote` to the
            end of the section.
        blocks: a `str` is a paragraph.
        answers: to questions that this section settles alone.
    """

    title: str
    findings: Sequence[str]
    blocks: Sequence[Block]
    appendix: bool = False
    answers: Sequence[Answer] = ()

    @property
    def tables(self) -> Iterator[Table]:
        return (block for block in self._unfolded if isinstance(block, Table))

    @property
    def figures(self) -> Iterator[Figure]:
        return (block.figure for block in self._unfolded if isinstance(block, Chart))

    @property
    def _unfolded(self) -> Iterator[str | Table | Chart]:
        for block in self.blocks:
            yield from block.blocks if isinstance(block, Folded) else [block]


def by_model(frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """One long table, led by a `model` column."""
    return pd.concat(frames, names=["model"])
