"""`[forecasts]`: judge the forecasts, out of sample if there are rolling fits, and list the latest ones."""

import dataclasses
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np
import pandas as pd
from jaxtyping import Bool
from pydantic import Field

from jaxcredit import diagnostics
from jaxcredit._core._errors import InputError, counted
from jaxcredit._core._text import p_value_cell, years
from jaxcredit.data._panels._events import Event
from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._reading._notes import Caution
from jaxcredit.diagnostics._accuracy import Accuracy, horizon_periods
from jaxcredit.diagnostics._compare import Contest
from jaxcredit.diagnostics._histories import Refit
from jaxcredit.plots import _forecasts as plots
from jaxcredit.study._answers._evidence import Judgement, Ranking, Scores, Scoring
from jaxcredit.study._hindsight import judged_sample
from jaxcredit.study._sections import Block, Chart, Folded, Section, Table, by_model
from jaxcredit.study._settings import Count, Settings, Years
from jaxcredit.study._steps._backtests import backtest_section
from jaxcredit.study._steps._count_scores import count_scores
from jaxcredit.study._steps._latest import latest
from jaxcredit.study._study import Study, StudyStep

_INTERVALS = "The 95% intervals allow for dependence within and across periods."
_FORMATS = dict.fromkeys(["estimate", "std_error", "lower", "upper"], ".4f") | {"p_value": p_value_cell}


class ForecastSettings(Settings):
    horizons: list[Years] = Field(default=[1.0], min_length=1)
    riskiest: Count = 15
    refit: Refit = "quick"
    histories: Annotated[Count, Field(ge=19)] = 199


@dataclass(frozen=True)
class _Judged:
    """The forecasts of one kind of event, on the rows that every model forecast."""

    study: Study
    event: Event
    forecasts: dict[str, pd.DataFrame]
    sample: str

    def each(self, judge: Callable[..., Any], *arguments: object) -> dict[str, Any]:
        return {
            name: judge(frame, self.study.panel, *arguments, event=self.event)
            for name, frame in self.forecasts.items()
        }

    @cached_property
    def scores(self) -> dict[str, pd.Series]:
        return self.each(diagnostics.log_score)

    @cached_property
    def certain(self) -> Bool[np.ndarray, " rows"]:
        """If a log score is −∞, the rows to which some model gives a probability of 0 or 1."""
        is_spoilt = not all(np.isfinite(score.sum()) for score in self.scores.values())
        return np.any([frame["pd"].isin([0, 1]) for frame in self.forecasts.values()], axis=0) & is_spoilt

    @cached_property
    def merits(self) -> pd.DataFrame:
        """The log scores that decide which model is best, by period.

        They leave out the `certain` rows, one of which would decide alone.
        """
        if self.certain.any() and not self.certain.all():
            rest = {name: frame[~self.certain] for name, frame in self.forecasts.items()}
            return dataclasses.replace(self, forecasts=rest).merits
        scores = pd.DataFrame(self.scores)
        return self.study.net_of_parameters(scores)

    @cached_property
    def scored(self) -> Scores:
        return Scores(Contest(self.merits), self.sample, f"Expected against observed {self.event}s")

    @cached_property
    def preferred(self) -> list[str]:
        """The models from best to worst, by the scores that decide the report's answers."""
        counts = None
        # [shocks] asks for the counts again and reports any fault, which must not cost the forecasts too.
        with suppress(Exception):
            counts = count_scores(self.study) if self.event == "default" else None
        return Scoring(self.scored, counts).best_first(list(self.forecasts))

    def file(self, name: str) -> str:
        return name if self.event == "default" else f"exit_{name}"


def run(study: Study, settings: ForecastSettings) -> list[Section]:
    rolled = study.judged is study.rolling
    predictions = study.out_of_sample if rolled else study.in_sample
    sections, preferred = [], []
    for event in ("default", "exit"):
        frames = {name: frame for name, frame in predictions.items() if study.fits[name].model.event == event}
        if frames:
            shared = np.all([frame["pd"].notna() for frame in frames.values()], axis=0)
            if not shared.any():
                raise InputError(
                    "No period has a forecast from every model, so they cannot be compared. Use a longer window."
                )
            sample = judged_sample(study, frames)
            judged = _Judged(study, event, {name: frame[shared] for name, frame in frames.items()}, sample)
            preferred += judged.preferred
            sections += _judge(judged, settings, int((~shared).sum()))
    rows = Table("predictions" if rolled else "in_sample_predictions", by_model(predictions).droplevel(1))
    return [*sections, latest(study, settings.riskiest, preferred, settings.horizons[0], rows)]


def _judge(judged: _Judged, settings: ForecastSettings, left_out: int) -> list[Section]:
    """The sections of one kind of event. The first kind that is judged also gives the report's answers."""
    study = judged.study
    options = settings.model_dump(include={"refit", "histories"})
    level, totals = _level(judged, left_out)
    backtest, backtests = backtest_section(study, list(judged.forecasts), judged.preferred[0], options)
    power, ranking = _ranking(judged, settings.horizons)
    if study.evidence.forecasts is None:
        study.evidence.forecasts = Judgement(judged.event, judged.scored, totals, backtests, ranking)
    return [level, backtest, power]


def _level(judged: _Judged, left_out: int) -> tuple[Section, pd.DataFrame]:
    """The section, and its table of totals."""
    tables, buckets = judged.each(diagnostics.expected_vs_observed), judged.each(diagnostics.calibration)
    scores = judged.scores
    totals = pd.DataFrame(
        {
            "expected": {name: table["expected"].sum() for name, table in tables.items()},
            "observed": {name: table["observed"].sum() for name, table in tables.items()},
            "log_score": {name: score.sum() for name, score in scores.items()},
        }
    ).rename_axis("model")
    contest, best, noun = judged.scored.contest, judged.preferred[0], judged.event
    first, last = tables[best].index[[0, -1]].astype(str)
    findings = [
        f"{judged.sample}, from {first} to {last}, {best!r} expected {totals.loc[best, 'expected']:,.1f} {noun}s, "
        f"and {totals.loc[best, 'observed']:,} happened."
    ]
    if len(totals) > 1:
        findings[0] += f" {contest.in_words('the log score of single PDs')}"
    if len(totals) > 1 and judged.certain.any():
        rows = counted(int(judged.certain.sum()), "row")
        findings.append(
            Caution(
                "A log score is −∞, because a forecast of 0% or 100% proved wrong. The models are compared without "
                f"the {rows} to which any model gave such a forecast."
            )
        )
    if left_out:
        rows = counted(left_out, "row")
        findings.append(Caution(f"The comparison leaves out {rows} for which a window gave no estimate."))
    calibration = Chart(
        plots.calibration(buckets),
        f"Rows in buckets of forecast probability, with 95% intervals. Buckets without {noun}s are not drawn.",
    )
    by_period = by_model({name: table.join(scores[name]) for name, table in tables.items()})
    blocks = [
        Table(
            judged.file("scores"),
            totals,
            f"{judged.sample}. A higher log score is better.",
            {"expected": ",.1f", "log_score": ",.1f"},
        ),
        Chart(
            plots.expected_and_observed(tables),
            f"{judged.sample}: {noun}s observed, and as each model expected.",
        ),
        Folded("Calibration, from the safest obligors to the riskiest", [calibration]),
        Folded("Differences between the models", _differences(judged, contest)),
        Table(judged.file("expected_vs_observed"), by_period),
        Table(judged.file("calibration"), by_model(buckets)),
    ]
    return Section(judged.scored.section, findings, blocks), totals


def _differences(judged: _Judged, contest: Contest) -> list[Table]:
    if len(judged.forecasts) < 2:
        return []
    penalty = "" if judged.study.judged is judged.study.rolling else " Each parameter costs 1 in all."
    caption = f"Differences in log score per period.{penalty} {_INTERVALS}"
    return [
        Table(
            judged.file("score_differences"), _without_empty_reasons(contest.differences), caption, _FORMATS
        )
    ]


def _without_empty_reasons(table: pd.DataFrame) -> pd.DataFrame:
    return table if any(table["not_run"]) else table.drop(columns="not_run")


def _ranking(judged: _Judged, horizons: list[float]) -> tuple[Section, Ranking | None]:
    panel, title = (
        judged.study.panel,
        "Power curves" if judged.event == "default" else "Power curves of exits",
    )
    first = next(iter(judged.forecasts.values()))["period"].iloc[0]
    available = len(panel.periods) - panel.periods.get_loc(first)
    results = {
        years(h): judged.each(diagnostics.accuracy, h)
        for h in horizons
        if horizon_periods(h, panel) <= available
    }
    results = {
        h: models for h, models in results.items() if not np.isnan(next(iter(models.values())).accuracy_ratio)
    }
    findings = [
        f"Ranking is not judged over {years(h)}: too few {judged.event}s or periods follow the first forecast."
        for h in horizons
        if years(h) not in results
    ]
    if not results:
        return Section(title, findings, []), None
    flat = {(name, horizon): result for horizon, models in results.items() for name, result in models.items()}
    by_period = pd.concat({key: result.by_period for key, result in flat.items()}, names=["model", "horizon"])
    contests = {horizon: _contest(models, panel) for horizon, models in results.items()}
    means = by_period.groupby(["horizon", "model"], sort=False)[
        ["accuracy_ratio", "power_curve_ratio"]
    ].mean()
    intervals = pd.concat({horizon: one.ratios for horizon, one in contests.items()}, names=["horizon"])
    means = _without_empty_reasons(means.join(intervals[["lower", "upper", "not_run"]]))
    horizon, models = next(iter(results.items()))
    best = contests[horizon].leader
    lower, upper = intervals.loc[(horizon, best), ["lower", "upper"]]
    interval = "" if np.isnan(lower) else f" (95% interval {lower:.3f} to {upper:.3f})"
    verdict = f" {contests[horizon].in_words('accuracy ratio')}" if len(models) > 1 else ""
    findings.insert(
        0,
        f"{judged.sample}, the riskiest tenth of obligors under {best!r} had "
        f"{models[best].power_curve.loc[0.1]:.0%} of the {judged.event}s within {horizon}; the accuracy ratio is "
        f"{models[best].accuracy_ratio:.3f}{interval}.{verdict}",
    )
    caption = (
        f"{judged.sample}, averaged over periods. The accuracy ratio is 2·AUC − 1, within lower and upper. "
        "The power curve ratio is twice the area above the diagonal, as Kramer and Löffler define it. "
        f"{_INTERVALS} {judged.file('accuracy')}.csv has the table."
    )
    # The interval stands beside its own ratio, but the file keeps its order of columns.
    shown = means[[*means.columns.drop("power_curve_ratio"), "power_curve_ratio"]]
    shown = shown.rename(columns=lambda name: name.replace("_", " "))
    curves = pd.concat({key: result.power_curve for key, result in flat.items()}, names=["model", "horizon"])
    blocks: list[Block] = [
        Chart(plots.power_curves(results), f"{judged.sample}, averaged over periods."),
        Table(None, shown, caption, dict.fromkeys(shown.columns, ".3f")),
        Table(judged.file("accuracy"), means),
        Table(judged.file("accuracy_by_period"), by_period),
        Table(judged.file("power_curves"), curves.to_frame()),
    ]
    if len(models) > 1:
        gaps = pd.concat({horizon: one.differences for horizon, one in contests.items()}, names=["horizon"])
        caption = "Differences in accuracy ratio, with 95% intervals."
        table = Table(judged.file("accuracy_differences"), _without_empty_reasons(gaps), caption, _FORMATS)
        blocks.append(Folded("Differences between the models", [table]))
    return Section(title, findings, blocks), Ranking(horizon, contests[horizon], title)


def _contest(results: dict[str, Accuracy], panel: Panel) -> Contest:
    ratios = pd.DataFrame({name: result.by_period["accuracy_ratio"] for name, result in results.items()})
    return Contest(ratios, horizon_periods(next(iter(results.values())).horizon, panel))


STEP = StudyStep("forecasts", ForecastSettings, run, order=50, needs=("models",), implied_by="models")
