"""`[grades]`: validate each model, and each column of PDs, by grade and over several horizons."""

from typing import Any

from pydantic import Field, model_validator

from jaxcredit import diagnostics
from jaxcredit._core._errors import InputError, listing, suggest
from jaxcredit._core._progress import track
from jaxcredit._core._text import p_value_cell, years
from jaxcredit.diagnostics._calibration import EDGES
from jaxcredit.diagnostics._grades import GradeValidation
from jaxcredit.diagnostics._p_values import require_resolution
from jaxcredit.plots._grades import pds_by_grade
from jaxcredit.plots._validation import cumulative_pds
from jaxcredit.study._hindsight import judged_sample
from jaxcredit.study._questions import Answer, Question
from jaxcredit.study._sections import Chart, Folded, Section, Table, by_model
from jaxcredit.study._settings import Count, Settings, Years
from jaxcredit.study._study import Study, StudyStep

# The usual rule of thumb for a population that has shifted.
_SHIFTED = 0.25
_TITLE = "Validation by grade"
_ABOUT_FIGURE = (
    "The intervals take defaults to be independent, and a grade without defaults has an interval but no dot. Of many "
    "grades, seven are followed over time."
)
_METHOD = (
    "Each test asks whether a grade had more defaults than its PDs allow, over all periods, and takes the PDs as "
    "given. The binomial and Jeffreys tests take defaults to be independent, so they reject too often if defaults "
    "come together."
)


class GradeSettings(Settings):
    by: str | None = None
    edges: list[float] = Field(default=list(EDGES))
    pd_columns: list[str] = Field(default_factory=list)
    pd_horizon: Years | None = None
    correlation: str | None = None
    horizons: list[Years] = Field(default=[1.0, 3.0, 5.0])
    simulations: Count = 1999
    significance: float = 0.05

    @model_validator(mode="after")
    def _check(self) -> "GradeSettings":
        require_resolution(self.simulations, self.significance)
        if self.pd_horizon is not None and not self.pd_columns:
            raise ValueError("pd_horizon describes pd_columns, but there are none.")
        if self.by is not None and "edges" in self.model_fields_set:
            raise ValueError("edges make bands of PD, which by replaces. Give one of them.")
        return self


def _vet(config: Any) -> None:
    settings, models = config.grades, config.models or {}
    if not (models or settings.pd_columns):
        raise InputError("[grades] has nothing to test. Add [models] or pd_columns.")
    if repeated := [name for name in settings.pd_columns if name in models]:
        raise InputError(f"[grades] tells models and columns apart by name, but {listing(repeated)} repeats.")
    if settings.correlation is not None and settings.correlation not in models:
        raise InputError(f"grades.correlation names no model. {suggest(settings.correlation, models)}")


def run(study: Study, settings: GradeSettings) -> list[Section]:
    models = {name: fit for name, fit in study.judged.items() if fit.model.event == "default"}
    sources = {name: {"source": fit, "panel": study.panel} for name, fit in models.items()}
    for name in settings.pd_columns:
        panel = study.panel.drop_missing([name]) if study.config.data.drop_missing else study.panel
        sources[name] = {"source": name, "panel": panel, "pd_horizon": settings.pd_horizon}
    if not sources:
        study.require("models")
        raise InputError("[grades] has nothing to test. Add a model of defaults, or pd_columns.")
    dependent = [name for name, fit in models.items() if fit.model._ties_obligors]
    if settings.correlation is not None:
        study.require_model(settings.correlation)
    lender = settings.correlation or next(iter(dependent), None)
    options = settings.model_dump(include={"by", "edges", "simulations", "significance"})

    def validate(name: str) -> GradeValidation:
        # Estimated on the whole panel, a model has a correlation for every period.
        borrowed = None if lender is None or name in dependent else study.fits[lender]
        return diagnostics.validate_grades(
            **sources[name], **options, correlation=borrowed, seed=study.config.seed
        )

    results = study.each_model("grades", validate, track(list(sources), "Validating"))
    verdicts = {}
    for name, result in results.items():
        who = (
            f"Model {name!r}, {judged_sample(study, [name]).lower()}"
            if name in models
            else f"Column {name!r}"
        )
        verdict = result.verdict
        if lender is not None and name not in dependent:
            verdict = verdict.replace("the model's correlation", f"the correlation of {lender!r}")
        verdicts[name] = f"{who}: {verdict[0].lower()}{verdict[1:]}"
    findings = [verdicts[name] + _on_stability(result) for name, result in results.items()]
    correlated = (
        "No model here has shocks or frailty, so the correlated test is not run."
        if lender is None
        else f"The correlated test uses a model's own shocks or frailty, or else those of {lender!r}."
    )
    blocks = [
        Chart(pds_by_grade(results), _ABOUT_FIGURE),
        Folded(
            "The tests, grade by grade", [f"{_METHOD} {correlated}", *map(_shown, results, results.values())]
        ),
        Table("grades", by_model({name: one.by_grade for name, one in results.items()})),
        Table("grades_by_period", by_model({name: one.by_period for name, one in results.items()})),
        Table("population_stability", by_model({name: one.stability for name, one in results.items()})),
    ]
    sections = [Section(_TITLE, findings, blocks, answers=[_answer(study, results, verdicts)])]
    if settings.horizons:
        sections.append(_cumulative({name: sources[name] for name in results}, settings.horizons))
    return sections


def _answer(study: Study, results: dict[str, GradeValidation], verdicts: dict[str, str]) -> Answer:
    lead = study.evidence.lead_among(list(results))
    result, evidence = results[lead], verdicts[lead]
    verdict = f"No, not in {len(result.too_low)} of {len(result.by_grade)} under {lead!r}"
    if not result.too_low:
        verdict = f"Yes under {lead!r}, as far as the tests can tell"
        evidence += f" The smallest adjusted p-value is {result.by_grade['adjusted_p_value'].min():.2f}."
    if failing := [name for name, other in results.items() if other.too_low and name != lead]:
        evidence += f" Some grades fail under {listing(failing, 4)}."
    return Answer(Question.GRADES, verdict, evidence, _TITLE)


def _on_stability(result: GradeValidation) -> str:
    stability = result.stability
    if len(stability) < 2:
        return ""
    first, last = stability.index[[0, -1]].astype(str)
    index = stability["first"].iloc[-1]
    beyond = f", above the usual limit of {_SHIFTED}" if index > _SHIFTED else ""
    return f" The population stability index from {first} to {last} is {index:.2f}{beyond}."


def _shown(name: str, result: GradeValidation) -> Table:
    table = result.by_grade
    shown = table[["rows", "mean_pd", "expected", "observed"]].rename(columns={"mean_pd": "mean PD"})
    shown["binomial"] = table["binomial_p_value"].map(p_value_cell)
    shown["Jeffreys"] = table["jeffreys_p_value"].map(p_value_cell)
    if result.simulations:
        shown["correlated"] = [
            p_value_cell(value, result.simulations) for value in table["correlated_p_value"]
        ]
    caption = (
        f"{name!r}, with PDs per period. Small p-values say that they are too low. grades.csv has the table."
    )
    return Table(None, shown, caption, {"mean PD": ".3%", "expected": ",.1f"})


def _cumulative(sources: dict[str, dict[str, Any]], horizons: list[float]) -> Section:
    tables, findings = {}, []
    for name, arguments in sources.items():
        try:
            tables[name] = diagnostics.cumulative_backtest(**arguments, horizons=horizons)
        except InputError as error:
            findings.append(f"The backtest of cumulative PDs is not run. {error}")
            continue
        findings += [
            f"Cumulative PDs are not tested over {years(horizon)}: too few periods follow the first forecast."
            for horizon in horizons
            if horizon not in tables[name].index.unique("horizon")
        ]
    caption = (
        "Obligors in deciles of PD, followed until they default or leave. Each PD is carried to the horizon at a "
        "constant intensity, so points that flatten with the horizon show risks reverting to the mean. The bars are "
        "95% intervals if defaults are independent."
    )
    blocks = (
        [Chart(cumulative_pds(tables), caption), Table("cumulative_pds", by_model(tables))] if tables else []
    )
    return Section("Cumulative PDs", list(dict.fromkeys(findings)), blocks)


STEP = StudyStep("grades", GradeSettings, run, order=55, needs=("data",), vet=_vet)
