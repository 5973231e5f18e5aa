"""What steps leave for the answers."""

from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from jaxcredit.data._panels._events import Event
from jaxcredit.diagnostics._backtest import Backtest
from jaxcredit.diagnostics._clustering import Clustering
from jaxcredit.diagnostics._compare import Contest
from jaxcredit.intensity._bootstrap import BootstrapTest


class Scores(NamedTuple):
    """Log scores by period. `sample` is such as "Out of sample", and `section` is a title, here and below."""

    contest: Contest
    sample: str
    section: str


class Scoring(NamedTuple):
    """The log scores of single PDs, and those of each period's count if some model has obligors default together."""

    pds: Scores
    counts: Scores | None

    @property
    def deciding(self) -> Scores:
        """The scores that choose a model.

        Single PDs cannot show whether obligors default together, so counts decide where there are scores of them.
        They leave it to the PDs if their leader has worse PDs than a model whose counts are as good.
        """
        if self.counts is None or self.better_pds in self.counts.contest.rivals:
            return self.pds
        return self.counts

    @property
    def better_pds(self) -> str | None:
        """The model with the best PDs, if they are shown to beat those of the model with the best counts."""
        if self.counts is None:
            return None
        pds = self.pds.contest
        return None if self.counts.contest.leader in (pds.leader, *pds.rivals) else pds.leader

    def best_first(self, names: list[str]) -> list[str]:
        """These models in the order of the deciding scores. Those without any come last, as they were."""
        means = self.deciding.contest.scores.mean().dropna().to_dict()
        return sorted(names, key=lambda name: -means.get(name, float("-inf")))


class Ranking(NamedTuple):
    """The models' accuracy at the first horizon that could be judged."""

    horizon: str
    contest: Contest
    section: str


class Backtests(NamedTuple):
    results: dict[str, Backtest]
    section: str


class Judgement(NamedTuple):
    """How the models of one event forecast.

    Attributes:
        totals: by model, the events `expected` and `observed`.
        ranking: None if no horizon could be judged.
    """

    event: Event
    scores: Scores
    totals: pd.DataFrame
    backtests: Backtests
    ranking: Ranking | None


class Tested(NamedTuple):
    """The clustering tests that count for a model or column: out of sample if it was rolled, and with its baseline."""

    subject: str
    result: Clustering
    section: str


class Losses(NamedTuple):
    """A portfolio's `figures`, by model and figure. `level` is that of the expected shortfall to report."""

    figures: pd.DataFrame
    horizon: float
    level: float
    exposure: float
    section: str


@dataclass
class Evidence:
    """A part stays empty if its step did not run, or failed.

    Attributes:
        forecasts: of defaults, or of other exits if no model is of defaults.
        counts: the scores of each period's count, if some model has obligors default together.
        bootstraps: by model, the test of whether its obligors default together, on the whole panel.
        intervals: by model, the 95% intervals of the portfolio's figures.
    """

    forecasts: Judgement | None = None
    counts: Scores | None = None
    clustering: dict[str, Tested] = field(default_factory=dict)
    bootstraps: dict[str, BootstrapTest] = field(default_factory=dict)
    losses: Losses | None = None
    intervals: dict[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def scoring(self) -> Scoring | None:
        return None if self.forecasts is None else Scoring(self.forecasts.scores, self.counts)

    def lead_among(self, names: list[str]) -> str:
        """The one of these models that the scores favour, or else the first."""
        return names[0] if self.scoring is None else self.scoring.best_first(names)[0]
