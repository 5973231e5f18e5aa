"""`[forecasts]`: judge the forecasts, out of sample if there are rolling fits, and list the latest ones."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool
from pydantic import Field

from jaxcredit import diagnostics
from jaxcredit._core._errors import InputError, counted
from jaxcredit.data._panels._events import Event
from jaxcredit.diagnostics._accuracy import horizon_periods
from jaxcredit.plots import _forecasts as plots
from jaxcredit.study._sections import Chart, Section, Table, by_model, years
from jaxcredit.study._settings import Count, Settings, Years
from jaxcredit.study._steps._latest import latest
from jaxcredit.study._study import Study, StudyStep


class ForecastSettings(Settings):
    horizons: list[Years] = Field(default=[1.0], min_length=1)
    riskiest: Count = 15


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
    def merits(self) -> dict[str, float]:
        """The log scores without the `certain` rows, one of which would otherwise decide which model is best."""
        if not self.certain.any() or self.certain.all():
            return {name: score.sum() for name, score in self.scores.items()}
        rest = {name: frame[~self.certain] for name, frame in self.forecasts.items()}
        return dataclasses.replace(self, forecasts=rest).merits

    def file(self, name: str) -> str:
        return name if self.event == "default" else f"exit_{name}"


def run(study: Study, settings: ForecastSettings) -> list[Section]:
    rolled = study.judged is study.rolling
    predictions = study.out_of_sample if rolled else study.in_sample
    sections, scores = [], {}
    for event in ("default", "exit"):
        frames = {name: frame for name, frame in predictions.items() if study.fits[name].model.event == event}
        if frames:
            shared = np.all([frame["pd"].notna() for frame in frames.values()], axis=0)
            if not shared.any():
                raise InputError(
                    "No period has a forecast from every model, so they cannot be compared. Use a longer window."
                )
            sample = "Out of sample" if rolled else "In sample"
            judged = _Judged(study, event, {name: frame[shared] for name, frame in frames.items()}, sample)
            scores |= judged.merits
            sections += [_level(judged, int((~shared).sum())), _ranking(judged, settings.horizons)]
    rows = Table("predictions" if rolled else "in_sample_predictions", by_model(predictions).droplevel(1))
    return [*sections, latest(study, settings.riskiest, scores, settings.horizons[0], rows)]


def _level(judged: _Judged, left_out: int) -> Section:
    tables, buckets = judged.each(diagnostics.expected_vs_observed), judged.each(diagnostics.calibration)
    scores = judged.scores
    totals = pd.DataFrame(
        {
            "expected": {name: table["expected"].sum() for name, table in tables.items()},
            "observed": {name: table["observed"].sum() for name, table in tables.items()},
            "log_score": {name: score.sum() for name, score in scores.items()},
        }
    ).rename_axis("model")
    best = max(judged.merits, key=judged.merits.__getitem__)
    noun = judged.event
    first, last = tables[best].index[[0, -1]].astype(str)
    lead = f"{best!r} forecasts best by log score. It" if len(totals) > 1 else f"{best!r}"
    findings = [
        f"{judged.sample}, from {first} to {last}, {lead} expected {totals.loc[best, 'expected']:,.1f} {noun}s, "
        f"and {totals.loc[best, 'observed']:,} happened."
    ]
    if len(totals) > 1 and judged.certain.any():
        findings.append(
            f"A log score is −∞, because a forecast of 0% or 100% proved wrong. The best model is chosen without the "
            f"{counted(int(judged.certain.sum()), 'row')} to which any model gave such a forecast."
        )
    if left_out:
        findings.append(
            f"The comparison leaves out {counted(left_out, 'row')} for which a window gave no estimate."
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
        Chart(
            plots.calibration(buckets),
            f"Rows in buckets of forecast probability, with 95% intervals. Buckets without {noun}s are not drawn.",
        ),
        Table(judged.file("expected_vs_observed"), by_period),
        Table(judged.file("calibration"), by_model(buckets)),
    ]
    return Section(f"Expected against observed {noun}s", findings, blocks)


def _ranking(judged: _Judged, horizons: list[float]) -> Section:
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
        return Section(title, findings, [])
    flat = {(name, horizon): result for horizon, models in results.items() for name, result in models.items()}
    by_period = pd.concat({key: result.by_period for key, result in flat.items()}, names=["model", "horizon"])
    means = by_period.groupby(["horizon", "model"], sort=False)[
        ["accuracy_ratio", "power_curve_ratio"]
    ].mean()
    horizon, models = next(iter(results.items()))
    best = max(models, key=lambda name: models[name].accuracy_ratio)
    findings.insert(
        0,
        f"{judged.sample}, the riskiest tenth of obligors under {best!r} had "
        f"{models[best].power_curve.loc[0.1]:.0%} of the {judged.event}s within {horizon}; the accuracy ratio is "
        f"{models[best].accuracy_ratio:.3f}.",
    )
    caption = (
        f"{judged.sample}, averaged over periods. The accuracy ratio is 2·AUC − 1. The power curve ratio is "
        "twice the area above the diagonal, as Kramer and Löffler define it."
    )
    curves = pd.concat({key: result.power_curve for key, result in flat.items()}, names=["model", "horizon"])
    blocks = [
        Chart(plots.power_curves(results), f"{judged.sample}, averaged over periods."),
        Table(judged.file("accuracy"), means, caption, dict.fromkeys(means.columns, ".3f")),
        Table(judged.file("accuracy_by_period"), by_period),
        Table(judged.file("power_curves"), curves.to_frame()),
    ]
    return Section(title, findings, blocks)


STEP = StudyStep("forecasts", ForecastSettings, run, order=50, needs=("models",), implied_by="models")
