"""Whether defaults cluster: by the clustering tests if they ran, and otherwise by the backtest's dispersion."""

import numpy as np
import pandas as pd
from scipy import special

from jaxcredit._core._errors import listing
from jaxcredit._core._text import in_words
from jaxcredit.diagnostics._clustering import Clustering
from jaxcredit.intensity._bootstrap import BootstrapTest
from jaxcredit.study._answers._evidence import Evidence, Judgement, Tested
from jaxcredit.study._questions import Answer, Question

# Das, Duffie and Kapadia draw bins of this size.
_USUAL_BIN = 8.0


def usual_bin_size(result: Clustering) -> float | None:
    """Of the sizes that could be tested, the nearest to the usual one."""
    sizes = result.tests.loc[result.tests["not_run"] == "", "bin_size"].dropna()
    return min(map(float, sizes), key=lambda size: abs(np.log(size / _USUAL_BIN)), default=None)


def by_rescaling(evidence: Evidence) -> Answer:
    lead = evidence.lead_among(list(evidence.clustering))
    subject, result, section = evidence.clustering[lead]
    verdict = f"Yes, more than {lead!r} allows" if result.clustered else f"No sign of it under {lead!r}"
    if result.clustered is None:
        verdict = "It cannot be tested"
    elif result._is_noisy:
        verdict = "Perhaps, but noisy estimates can explain it"
    text = f"{subject}: {result._on_clustering}."
    if (size := usual_bin_size(result)) is not None and (counts := result.rescaled.counts(size)).any():
        ratio = counts.var(ddof=1) / counts.mean()
        text += f" In bins of {size:g}, counts have {ratio:.1f} times the variance of chance."
    others = {name: one.result.clustered for name, one in evidence.clustering.items() if name != lead}
    for outcome, word in ((True, "Failing too" if result.clustered else "Failing"), (False, "Passing")):
        if names := [name for name, clustered in others.items() if clustered == outcome]:
            text += f" {word}: {listing(names, 4)}."
    return Answer(Question.CLUSTERING, verdict, text, section)


def level_of_column(tested: Tested) -> Answer:
    """For a study with no model, whose columns of intensities have no backtest."""
    subject, result, section = tested
    verdict = "Yes, as far as the test can tell"
    if result.level_p_value <= result.significance:
        is_low = result.rescaled.observed > result.rescaled.expected
        verdict = "No, it is too low" if is_low else "No, it is too high"
    return Answer(Question.LEVEL, verdict, f"{subject}. {result._on_level}", section)


def by_dispersion(judged: Judgement, name: str, bootstraps: dict[str, BootstrapTest]) -> Answer | None:
    """None if the backtest did not test dispersion."""
    result = judged.backtests.results.get(name)
    if result is None or np.isnan(p_value := result._deciding["dispersion"]):
        return None
    seen, usual = result.tests.loc["dispersion", ["statistic", "expected"]]
    verdict = f"Yes, more than {name!r} allows"
    if p_value > result.significance:
        verdict = f"The backtest of {name!r} does not show it"
    elif _varies_by_chance(result.by_period["score"], result.significance):
        verdict = "Perhaps, but a wrong level alone can explain it"
    evidence = (
        f"{judged.scores.sample}, each period's count strays from the forecast of {name!r} with {seen / usual:.1f} "
        f"times the variance that it should ({in_words(p_value, result.histories)})."
    )
    tied = min(bootstraps, key=lambda model: bootstraps[model].p_value, default=None)
    if tied is not None and (test := bootstraps[tied]).p_value <= result.significance:
        evidence += (
            f" On the whole panel, {tied!r} fits better than it would with independent defaults (bootstrap "
            f"{in_words(test.p_value, len(test.simulated))})."
        )
        if p_value > result.significance:
            verdict = "The bootstrap says so, but the backtest does not"
    evidence += " A [clustering] table runs more tests."
    return Answer(Question.CLUSTERING, verdict, evidence, judged.backtests.section)


def _varies_by_chance(scores: pd.Series, significance: float) -> bool:
    """Whether normal scores vary about their own mean no more than they should."""
    squares = ((scores - scores.mean()) ** 2).sum()
    return bool(special.chdtrc(len(scores) - 1, squares) > significance)
