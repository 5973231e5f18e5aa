"""Whether the model ranks, whether its level is right, and which model to use."""

import numpy as np

from jaxcredit._core._errors import counted, listing
from jaxcredit._core._text import amount
from jaxcredit.diagnostics._backtest import Backtest
from jaxcredit.diagnostics._compare import Contest, mean_interval
from jaxcredit.study._answers._evidence import Evidence, Judgement
from jaxcredit.study._questions import Answer, Question

_MOST_NAMED = 2


def rank(judged: Judgement, lead: str) -> Answer:
    if (ranking := judged.ranking) is None:
        why = f"Too few {judged.event}s or periods follow the first forecast."
        return Answer(Question.RANK, "It cannot be judged", why, judged.scores.section)
    ratios = ranking.contest.ratios
    ratio, lower, upper, not_run = ratios.loc[lead, ["estimate", "lower", "upper", "not_run"]]
    verdict = "Yes" if lower > 0 else "Worse than chance" if upper < 0 else "Not clearly"
    interval = f"95% interval {lower:.2f} to {upper:.2f}"
    if not_run:
        verdict, interval = "Too few periods to be sure", f"an interval {not_run}"
    evidence = (
        f"{judged.scores.sample}, {lead!r} has an accuracy ratio of {ratio:.2f} over {ranking.horizon} ({interval}), "
        "where 0 is chance and 1 is perfect."
    )
    others = ratios["estimate"].drop(lead)
    if len(others) > _MOST_NAMED:
        evidence += f" The other models have {others.min():.2f} to {others.max():.2f}."
    elif len(others):
        evidence += f" It is {' and '.join(f'{value:.2f} for {name!r}' for name, value in others.items())}."
    return Answer(Question.RANK, verdict, evidence, ranking.section)


def level(judged: Judgement, lead: str) -> Answer:
    expected, observed = judged.totals.loc[lead, ["expected", "observed"]]
    total = f"{judged.scores.sample}, {lead!r} expected {expected:,.1f} {judged.event}s, and {observed:,.0f} happened."
    result = judged.backtests.results.get(lead)
    if result is None or result.rejected is None:
        why = "" if result is None else f" {result.verdict}"
        return Answer(Question.LEVEL, "It is not tested", total + why, judged.scores.section)
    seen, usual = result.tests.loc["beyond_99", ["statistic", "expected"]]
    periods = (
        f"{seen:.0f} of {counted(len(result.by_period), 'period')} lay beyond the 99% quantile, where {usual:.1f} "
        "should."
    )
    evidence = f"{total} {periods} {result._on_model}"
    return Answer(Question.LEVEL, _level_verdict(result), evidence, judged.backtests.section)


def _level_verdict(result: Backtest) -> str:
    if not result.rejected:
        return (
            "Off, but noisy estimates can explain it"
            if result._is_noisy
            else "Yes, as far as the tests can tell"
        )
    failed = result._deciding.index[result._deciding <= result.significance]
    excess = result.by_period["observed"] - result.by_period["expected"]
    # Counts that vary too much also fail the test of the total, so it must stand out from their own variation.
    stands_out = not float(mean_interval(excess)["p_value"]) > result.significance
    if "level" in failed and (len(failed) == 1 or stands_out):
        return "No, it is too low" if excess.sum() > 0 else "No, it is too high"
    return "Not period by period"


def choice(evidence: Evidence) -> Answer | None:
    """None without two models to choose from."""
    scoring = evidence.scoring
    if scoring is None or evidence.forecasts is None or scoring.deciding.contest.scores.shape[1] < 2:
        return None
    scores = scoring.deciding
    contest, by_counts = scores.contest, scores is evidence.counts
    verdict = _winner(contest)
    measure = "the log score of each period's count" if by_counts else "log score"
    text = f"{scores.sample}, by {measure}, {lead_in_words(contest)}"
    if by_counts and (other := scoring.better_pds) is not None:
        verdict += f", but {other!r} for single PDs"
        text += f" By the log score of single PDs, {other!r} beats it."
    backtest = evidence.forecasts.backtests.results.get(contest.leader)
    if backtest is not None and backtest.rejected:
        text += " Yet it fails its backtest."
    return Answer(Question.CHOICE, verdict, text, scores.section)


def _winner(contest: Contest) -> str:
    """Names a winner only if it beats every other by more than chance."""
    if not contest.rivals:
        return repr(contest.leader)
    return f"The data cannot tell {contest.leader!r} from {listing(contest.rivals, _MOST_NAMED)}"


def lead_in_words(contest: Contest) -> str:
    """The leader's margins over the next best, as the end of a sentence."""
    margins = contest.differences.xs(contest.leader, level="model").head(_MOST_NAMED)
    parts = []
    for name, (estimate, lower, upper, not_run) in margins[
        ["estimate", "lower", "upper", "not_run"]
    ].iterrows():
        if not_run:
            interval = f"an interval {not_run}"
        else:
            interval = f"{'' if parts else '95% interval '}{_rounded(lower)} to {_rounded(upper)}"
        parts.append(f"{name!r} by {_rounded(estimate)}{'' if parts else ' a period'} ({interval})")
    return f"{contest.leader!r} leads {' and '.join(parts)}."


def _rounded(value: float) -> str:
    return amount(float(f"{value:.2g}")) if np.isfinite(value) else "an infinite amount"
