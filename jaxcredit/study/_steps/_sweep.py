"""`[sweep]`: roll the models over every mix of windows, covariate sets and seeds, into one table."""

import itertools
import math
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field

from jaxcredit import diagnostics
from jaxcredit._core._errors import InputError
from jaxcredit._core._limits import require_within
from jaxcredit._core._progress import track
from jaxcredit._core._text import p_value_cell
from jaxcredit.data import Panel
from jaxcredit.diagnostics._compare import Contest
from jaxcredit.intensity import RollingFit
from jaxcredit.study._answers._forecasts import lead_in_words
from jaxcredit.study._hindsight import rolled_sample
from jaxcredit.study._model_settings import ModelSettings
from jaxcredit.study._questions import Answer, Question
from jaxcredit.study._sections import Section, Table
from jaxcredit.study._settings import Count, Settings
from jaxcredit.study._steps._data import load_panel
from jaxcredit.study._steps._rolling import roll
from jaxcredit.study._study import Study, StudyStep
from jaxcredit.study._term_settings import TermKey

_TITLE = "Sweep"
# The column that the report shows in place of clustering_p_value, since each variant's has its own floor.
_P_VALUE_CELL = "clustering p"


class SweepSettings(Settings):
    windows: list[Count] = Field(default_factory=list)
    covariates: dict[str, list[TermKey]] = Field(default_factory=dict)
    seeds: list[Annotated[int, Field(ge=0, lt=2**32)]] = Field(default_factory=list)


def require_bounded(config: Any) -> None:
    sweep = config.sweep
    lists = (config.models, set(sweep.windows), sweep.covariates, set(sweep.seeds))
    fits = math.prod(len(choices) or 1 for choices in lists)
    require_within("sweep", fits, "[sweep] rolls each model with every window, set of covariates and seed.")


def run(study: Study, settings: SweepSettings) -> list[Section]:
    config = study.config
    if settings.seeds and config.data.simulate is None and config.clustering is None:
        raise InputError(
            "sweep.seeds would change nothing: fits are not random. Seeds matter to [data.simulate] and [clustering]."
        )
    models = {
        (name, label): table if covariates is None else table.with_covariates(covariates)
        for name, table in config.models.items()
        if name in study.rolling
        for label, covariates in (settings.covariates or {"as given": None}).items()
    }
    windows = list(dict.fromkeys(settings.windows or [config.rolling.window]))
    swept = {
        seed: _one_seed(study, models, windows, seed)
        for seed in dict.fromkeys(settings.seeds or [config.seed])
    }
    table = pd.concat({seed: rows for seed, (rows, _) in swept.items()}, names=["seed"])
    # Seeds that leave the panel as it is repeat its scores, and add no evidence.
    scores = [by_period for _, by_period in swept.values()][: None if config.data.simulate else 1]
    sample = rolled_sample(config, (table.build() for table in models.values())).capitalize()
    caption = f"{sample}, on the periods that every variant forecasts. Accuracy is one period ahead."
    if config.clustering is not None:
        caption += " Clustering is tested on all of a variant's own forecasts, and allows for estimation."
    formats = {"expected": ",.1f", "log score": ",.1f", "accuracy ratio": ".3f"}
    findings, answers = _best(table, pd.concat(scores, ignore_index=True), sample)
    shown = table.drop(columns="clustering_p_value", errors="ignore").rename(
        columns=lambda name: name.replace("_", " ")
    )
    blocks = [
        Table(None, shown, f"{caption} sweep.csv has the table.", formats),
        Table("sweep", table.drop(columns=_P_VALUE_CELL, errors="ignore")),
    ]
    return [Section(_TITLE, findings, blocks, answers=answers[:1])]


def _one_seed(
    study: Study, models: dict[tuple[str, str], ModelSettings], windows: list[int], seed: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each variant, and the variants' log scores by period."""
    # All variants share one panel, from which drop_missing removes the rows that any of them lacks.
    config = study.config.model_copy(update={"seed": seed, "models": dict(enumerate(models.values()))})
    panel = load_panel(Study(config), config.data)
    results: dict[tuple[str, str, int], RollingFit] = {}
    for (key, table), window in track(
        list(itertools.product(models.items(), windows)), f"Sweep, seed {seed}"
    ):
        results[*key, window] = roll(
            key[0], table, panel, config.rolling.model_copy(update={"window": window})
        )
    shared = _forecast_by_all(list(results.values()), panel)
    rows = [_judge(result, shared, panel, config) for result in results.values()]
    scores = {
        _variant(*key): row.pop("by_period")
        for key, row in zip(results, rows, strict=True)
        if "by_period" in row
    }
    index = pd.MultiIndex.from_tuples(list(results), names=["model", "covariates", "window"])
    return pd.DataFrame(rows, index), pd.DataFrame(scores)


def _variant(model: str, covariates: str, window: int) -> str:
    return f"{model}, covariates {covariates}, window {window}"


def _forecast_by_all(results: list[RollingFit], panel: Panel) -> Panel:
    """A variant that never converges gets no scores, and does not keep the others from theirs."""
    keep = np.ones(len(panel), bool)
    for result in results:
        which = result._window_for(panel.view.period)
        forecast = (which >= 0) & result.converged.to_numpy()[which]
        keep &= forecast if forecast.any() else True
    return panel.view.take(keep, "[sweep] has no period that every variant forecasts. Use shorter windows.")


def _judge(result: RollingFit, panel: Panel, whole: Panel, config: Any) -> dict[str, Any]:
    row: dict[str, Any] = {"event": result.model.event, "failed_windows": int((~result.converged).sum())}
    forecast, event = result.predict(panel), result.model.event
    if forecast["pd"].isna().all():
        return row | {"log_score": np.nan}
    totals = diagnostics.expected_vs_observed(forecast, panel, event=event)
    scores = diagnostics.log_score(forecast, panel, event=event)
    row |= {
        "by_period": scores,
        "expected": totals["expected"].sum(),
        "observed": totals["observed"].sum(),
        "log_score": scores.sum(),
        "accuracy_ratio": diagnostics.accuracy(forecast, panel, event=event).accuracy_ratio,
    }
    if (tests := config.clustering) is not None and "time rescaling" not in result.model.refusals:
        own = result.model.baseline is not None
        baseline = "model" if own or tests.baseline is None else tests.baseline.build()
        rescaled = diagnostics.rescale(
            result, whole, baseline=baseline, spread=tests.spread, seed=config.seed
        )
        options = tests.model_dump(include={"bin_sizes", "simulations", "significance", "histories", "refit"})
        tested = diagnostics.clustering(rescaled, **options, seed=config.seed)
        row["clustering_p_value"] = tested.p_value
        row[_P_VALUE_CELL] = p_value_cell(tested.p_value, tested.histories)
    return row


def _best(table: pd.DataFrame, scores: pd.DataFrame, sample: str) -> tuple[list[str], list[Answer]]:
    """For defaults, and then for other exits."""
    findings, answers = [], []
    for event, rows in table.dropna(subset="log_score").groupby("event"):
        variants = [_variant(*key) for key in rows.index.droplevel("seed").unique()]
        variants = [name for name in variants if name in scores]
        if len(variants) < 2:
            findings.append(f"Only one variant swept forecasts {event}s, so there is nothing to compare.")
            continue
        contest = Contest(scores[variants])
        doubt = (
            f"Of {len(variants)} variants swept, the leader in forecasting {event}s looks better than it "
            "will prove."
        )
        findings.append(f"{doubt} {contest.in_words(f'log score, {sample.lower()}')}")
        verdict = (
            f"The data cannot tell the best {len(contest.rivals) + 1} apart"
            if contest.rivals
            else repr(contest.leader)
        )
        evidence = f"{sample}, by log score, {lead_in_words(contest)} {doubt}"
        answers.append(Answer(Question.VARIANT, verdict, evidence, _TITLE))
    return findings, answers


STEP = StudyStep("sweep", SweepSettings, run, order=90, needs=("rolling",), vet=require_bounded)
