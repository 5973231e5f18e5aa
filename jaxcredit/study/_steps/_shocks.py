"""`[shocks]`: the shocks that models found, and how the count distributions of all models compare."""

from functools import partial
from typing import Annotated, Any

import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from pydantic import Field

from jaxcredit import diagnostics
from jaxcredit._core._compiling import QUICK_TO_COMPILE, light_jit
from jaxcredit._core._errors import InputError
from jaxcredit._core._text import in_words, p_value_cell
from jaxcredit.data._panels._events import DEFAULTED
from jaxcredit.data._panels._panel import Panel
from jaxcredit.diagnostics._counts import CountForecast
from jaxcredit.intensity import DefaultModel, bootstrap_likelihood_ratio
from jaxcredit.intensity._bootstrap import BootstrapTest
from jaxcredit.plots import _shocks as plots
from jaxcredit.portfolio import Pair
from jaxcredit.study._hindsight import judged_sample
from jaxcredit.study._sections import Chart, Folded, Section, Table, by_model
from jaxcredit.study._settings import Settings, Years
from jaxcredit.study._steps._count_scores import COUNTS_TITLE, count_forecasts, count_scores, log_scores
from jaxcredit.study._steps._models import about_model
from jaxcredit.study._steps._shock_findings import shock_finding, support_for
from jaxcredit.study._study import Study, StudyStep


class ShockSettings(Settings):
    replications: Annotated[int, Field(ge=0)] = 0
    terciles_of: str | None = None
    horizons: list[Years] = Field(default=[1.0, 3.0, 5.0], min_length=1)


def run(study: Study, settings: ShockSettings) -> list[Section]:
    # The models whose obligors default together, by shocks or in any other way.
    dependent = {
        name: fit.model
        for name, fit in study.fits.items()
        if fit.model.event == "default" and fit.model._ties_obligors
    }
    if not dependent:
        if settings.model_fields_set:
            for name in study.config.models:
                study.require_model(name)
            raise InputError(
                '[shocks] needs a model with kind = "hierarchical" and a common or group layer, or another in '
                "which obligors default together."
            )
        return []
    shocked = {name: model for name, model in dependent.items() if model._shock_layers}
    tests = {}
    for name, model in dependent.items() if settings.replications else ():
        with about_model(name):
            tests[name] = bootstrap_likelihood_ratio(
                model, study.panel, replications=settings.replications, seed=study.config.seed
            )
    study.evidence.bootstraps = tests
    findings, blocks = _posteriors(study, shocked, tests) if shocked else ([], [])
    if tests:
        tested, table = _bootstrap(tests, dependent, settings.replications)
        findings, blocks = findings + tested, [*blocks, table]
    if shocked:
        blocks.append(
            Folded("How two obligors default together", [_pairs(study, shocked, settings.horizons)])
        )
    sections = [Section("Shocks" if shocked else "Bootstrap tests", findings, blocks)]
    if study.panel.view.weight is not None and not study.panel.view.is_counts:
        left_out = (
            "Default counts are not judged: that needs every obligor, and the panel is a weighted sample."
        )
        return [*sections, Section(COUNTS_TITLE, [left_out], [])]
    return [*sections, _counts(study, dependent, settings.terciles_of)]


def _period_mean(panel: Panel, values: np.ndarray) -> pd.Series:
    means = pd.Series(values).groupby(panel.view.period).mean()
    return means.set_axis(panel.view.timeline.labels(means.index.to_numpy()))


def _posteriors(
    study: Study, shocked: dict[str, DefaultModel], tests: dict[str, BootstrapTest]
) -> tuple[list[str], list]:
    panel, findings, blocks, tables = study.panel, [], [], {}
    weight = 1 if panel.view.weight is None else panel.view.weight
    defaults = pd.Series(
        np.bincount(panel.view.position, (panel.view.event == DEFAULTED) * weight), index=panel.periods
    )
    for name, model in shocked.items():
        fit = study.fits[name]
        prior, posterior = (
            fit.shock_probabilities(panel, prior=flag).rename_axis(columns="shock") for flag in (True, False)
        )
        tables[name] = pd.DataFrame({"prior": prior.stack(), "posterior": posterior.stack()})
        support = support_for(fit, panel, tests.get(name))
        findings += [
            f"Model {name!r} {shock_finding(layer, posterior.filter(regex=f'^{layer}'), panel.frequency, support)}"
            for layer in model._shock_layers
            if fit.params.filter(like=f"{layer}.arrival").notna().any()
        ]
        blocks.append(
            Chart(
                plots.shock_probabilities(defaults, posterior), f"Model {name!r}, fitted on the whole panel."
            )
        )
    return findings, [*blocks, Table("shock_probabilities", by_model(tables))]


def _bootstrap(
    tests: dict[str, BootstrapTest], models: dict[str, DefaultModel], replications: int
) -> tuple[list[str], Table]:
    findings, rows = [], {}
    for name, test in tests.items():
        model = models[name]
        rows[name] = {
            "statistic": test.statistic,
            "critical_value": test.critical_value(),
            "p_value": test.p_value,
            "p_value_error": test.p_value_error,
        }
        subject = f"The {'shocks' if model._shock_layers else 'ties between the obligors'} of {name!r}"
        null = "its individual layer alone" if model._shock_layers else "the same model without them"
        verdict = "improve" if test.p_value <= 0.05 else "do not clearly improve"
        findings.append(f"{subject} {verdict} on {null} (bootstrap {in_words(test.p_value, replications)}).")
    caption = f"Likelihood ratios against the standard model, with 5% critical values from {replications:,} histories."
    formats = {"p_value": partial(p_value_cell, simulations=replications)}
    return findings, Table("bootstrap", pd.DataFrame(rows).T.rename_axis("model"), caption, formats)


@light_jit(QUICK_TO_COMPILE)
def _with_and_without_shocks(
    model: Any,
    design: Float[Array, "2 columns"],
    years: float,
    exit_rates: Float[Array, " 2"],
) -> tuple[Pair, Pair]:
    pair = model.pair(design, years, same_group=True, exit_rates=exit_rates)
    return pair, pair.standard()


def _pairs(study: Study, shocked: dict[str, DefaultModel], horizons: list[float]) -> Table:
    """Two copies of an obligor at the 90th percentile of risk in the last period."""
    last, tables = study.panel.between(study.panel.periods[-1]), {}
    exit_rate = study.panel.n_exits / (len(study.panel) * study.panel.period_length)
    for name, model in shocked.items():
        row = np.argsort(study.fits[name].predict(last)["pd"].to_numpy())[int(0.9 * len(last))]
        pairs = _with_and_without_shocks(
            model, model.design(last)[[row, row]], last.period_length, np.full(2, exit_rate)
        )
        ours, standard = (each.outcomes(np.array(horizons)) for each in pairs)
        columns = {
            "default": ours.first_default,
            "double_default": ours.double_default,
            "double_default_without_shocks": standard.double_default,
            "correlation": ours.correlation,
        }
        tables[name] = pd.DataFrame(
            {key: np.asarray(values) for key, values in columns.items()}, pd.Index(horizons, name="years")
        )
    caption = (
        "Two like obligors of one group, at the 90th percentile of risk in the last period, with rates held constant. "
        "The standard model with the same default rates gives them no correlation."
    )
    table = by_model(tables)
    return Table("pairs", table, caption, dict.fromkeys(table.columns, ".3%"))


def _counts(study: Study, shocked: dict[str, DefaultModel], terciles_of: str | None) -> Section:
    panel, forecasts = study.panel, count_forecasts(study)
    sample = judged_sample(study, forecasts)
    arrival = (
        term.covariate
        for model in shocked.values()
        for term in model._terms
        if term.categories is None and term.covariate in model._shock_layers.get("common", ())
    )
    terciles_of = terciles_of or next(arrival, None)
    covariate = (
        None
        if terciles_of is None
        else _period_mean(panel, panel.view.numbers(terciles_of)).rename(terciles_of)
    )

    tests = {
        name: diagnostics.count_calibration(forecast, seed=study.config.seed)
        for name, forecast in forecasts.items()
    }
    scores = log_scores(forecasts)
    table = pd.DataFrame(
        {
            name: {
                "log_score": scores[name].sum(),
                "uniformity_p_value": test.p_value,
                "dispersion": test.dispersion,
                "dispersion_p_value": test.dispersion_p_value,
            }
            for name, test in tests.items()
        }
    ).T.rename_axis("model")
    caption = f"{sample}, for each period's count. With a dispersion above 1, counts vary more than forecast."
    formats = {"log_score": ",.1f", "dispersion": ".3f"} | dict.fromkeys(
        table.filter(like="p_value"), p_value_cell
    )
    transforms = Chart(
        plots.transforms({name: test.transforms for name, test in tests.items()}),
        f"{sample}. A right distribution gives level bars.",
    )
    blocks = [
        Table("count_scores", table, caption, formats),
        *_signatures(forecasts, covariate, sample),
        Folded("Where each count fell in its forecast", [transforms]),
        Folded("How far the forecasts lie apart", _distances(study, forecasts, shocked, covariate)),
    ]
    if (judged := count_scores(study)) is None:
        return Section(COUNTS_TITLE, [], blocks)
    study.evidence.counts = judged
    finding = judged.contest.in_words(f"the log score of each period's count, {sample.lower()}")
    return Section(COUNTS_TITLE, [finding], blocks)


def _signatures(
    forecasts: dict[str, CountForecast], covariate: pd.Series | None, sample: str
) -> list[Chart | Table]:
    parts = {"All periods": {name: forecast.signature() for name, forecast in forecasts.items()}}
    if covariate is not None and all(len(forecast.observed) >= 3 for forecast in forecasts.values()):
        for name, forecast in forecasts.items():
            for tercile, table in forecast.signature(covariate).groupby("tercile"):
                parts.setdefault(f"{covariate.name}: {tercile}", {})[name] = table.droplevel("tercile")
    table = pd.concat({title: by_model(tables) for title, tables in parts.items()}, names=["periods"])
    caption = (
        f"{sample}: how often each count occurred, and each model's distribution averaged over the periods."
    )
    return [Chart(plots.signatures(parts), caption), Table("signatures", table)]


def _distances(
    study: Study,
    forecasts: dict[str, CountForecast],
    shocked: dict[str, DefaultModel],
    covariate: pd.Series | None,
) -> list[Chart | Table]:
    """Each model with dependence against the standard model whose covariates are most like its own."""
    standard = [name for name in forecasts if name not in shocked]
    shocked = {name: model for name, model in shocked.items() if name in forecasts}
    if not standard or not shocked:
        return []
    series = {}
    for name, model in shocked.items():
        nearest = min(
            standard, key=lambda other: len(set(study.fits[other].model.columns) ^ set(model.columns))
        )
        series[f"{name} from {nearest}"] = diagnostics.kullback_leibler(forecasts[name], forecasts[nearest])
    caption = "How far each period's count distribution lies from that of a standard model."
    return [
        Chart(plots.distances(series, covariate), caption),
        Table("kullback_leibler", pd.concat(series, names=["models"]).to_frame()),
    ]


STEP = StudyStep(
    "shocks", ShockSettings, run, order=65, needs=("models",), implied_by="models", seldom_used=True
)
