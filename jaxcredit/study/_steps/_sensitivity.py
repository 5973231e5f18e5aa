"""`[sensitivity]`: what moves the portfolio's risk figures, how sure they are, and what would break them."""

from typing import Annotated

import pandas as pd
from pydantic import Field, field_validator, model_validator

from jaxcredit import risk
from jaxcredit._core._errors import EstimationError, InputError, suggest
from jaxcredit._core._progress import track
from jaxcredit._core._text import amount
from jaxcredit.plots import _portfolio as plots
from jaxcredit.risk._measures import Measure
from jaxcredit.study._figure_settings import FigureSettings
from jaxcredit.study._questions import Answer, Question
from jaxcredit.study._sections import Chart, Folded, Section, Table
from jaxcredit.study._settings import Settings
from jaxcredit.study._steps._drivers import Drivers
from jaxcredit.study._steps._portfolio import noting_doubts
from jaxcredit.study._study import Study, StudyStep

Positive = Annotated[float, Field(gt=0)]
_TITLE = "What moves the risk"
_MOST_INFLUENTIAL = 5


class StressSettings(Settings):
    target: Positive | None = None
    multiple: Positive | None = None
    covariates: list[str] | None = None

    @model_validator(mode="after")
    def _one_target(self) -> "StressSettings":
        if (self.target is None) == (self.multiple is None):
            raise ValueError("give either target, or the multiple of the figure to reach.")
        return self


class SensitivitySettings(Settings):
    model: str | None = None
    figures: list[FigureSettings] = Field(default_factory=list)
    influence: bool = True
    stress: StressSettings | None = None

    @field_validator("figures")
    @classmethod
    def _smooth(cls, figures: list[FigureSettings]) -> list[FigureSettings]:
        if any(figure.kind == "value_at_risk" for figure in figures):
            raise ValueError(
                "value at risk moves in steps of the lattice and has no useful gradient. "
                'Use kind = "expected_shortfall".'
            )
        return figures


def run(study: Study, settings: SensitivitySettings) -> list[Section]:
    forecasts = study.results["portfolio"]
    name = next(iter(forecasts)) if settings.model is None else settings.model
    if name not in forecasts:
        study.require_model(name)
        raise InputError(
            f"[sensitivity] model: [portfolio] has no model {name!r}. {suggest(name, forecasts)}"
        )
    found: risk.Forecast = forecasts[name]
    measures = list(dict.fromkeys(figure.build() for figure in settings.figures))
    measures = measures or [risk.ExpectedShortfall(study.config.portfolio.levels[0])]
    doubts: list[str] = []
    with noting_doubts(name, doubts):
        exits = study.config.portfolio.exits
        tables = {
            str(measure): found.sensitivities(measure) for measure in track(measures, "Differentiating")
        }
        drivers = Drivers.of(study, name, measures[0], tables[str(measures[0])])
        given_rate = bool(exits) and not isinstance(exits, str)
        parts = [(drivers.findings, _slopes(name, found, measures, tables, given_rate))]
        doubt = "The parameters are taken as given."
        if name in study.fits and "standard errors" not in study.fits[name].model.refusals:
            table = pd.DataFrame([found.interval(measure) for measure in measures]).rename_axis("figure")
            study.evidence.intervals[name] = table
            sources = pd.concat({str(one): found.uncertainty(one) for one in measures}, names=["figure"])
            parts.append(_intervals(table, sources))
            doubt = _main_source(sources) or doubt
            if settings.influence:
                parts.append(_influence(found, measures[0]))
        if settings.stress is not None:
            parts.append(_stress(found, measures[0], settings.stress))
    findings, blocks = ([item for part in parts for item in part[side]] for side in (0, 1))
    answer = Answer(Question.DRIVER, drivers.verdict, f"{drivers.in_brief} {doubt}", _TITLE)
    # A doubt about one of the portfolio's own figures is among its findings already.
    return [Section(_TITLE, findings, blocks + doubts, answers=[answer])]


def _slopes(
    name: str,
    found: risk.Forecast,
    measures: list[Measure],
    tables: dict[str, pd.DataFrame],
    given_rate: bool,
) -> list:
    values = found.figures(measures)["value"]
    blocks: list = [
        f"All slopes are under {name!r}, by automatic differentiation. Value at risk has none: it moves in steps "
        "of the lattice. Expected shortfall takes its place."
    ]
    for figure, table in tables.items():
        caption = (
            f"Each bar is the change in the {figure} from {amount(values[figure])}, to first order, when one "
            "input moves and the others stay."
        )
        fitted = "covariate" in table.index
        if fitted:
            caption += " Errors in the parameters offset each other; the interval below allows for that."
        # A given exit rate has no standard error to be drawn by.
        shown = table.drop(("parameter", "exit.intercept")) if fitted and given_rate else table
        blocks.append(Chart(plots.tornado(shown, fitted), caption))
    elasticities = pd.concat(
        {key: part["elasticity"].drop("exposure") for key, part in tables.items()}, axis=1
    )
    caption = "Elasticities: the percentage change in a figure when an input grows by 1%."
    return [
        *blocks,
        Folded("Every elasticity", [Table(None, elasticities, caption)]),
        Table("sensitivities", pd.concat(tables, names=["figure"])),
    ]


def _main_source(sources: pd.DataFrame) -> str:
    """Of the first figure's uncertainty, in a sentence. Empty if it has none."""
    shares = sources["share"][sources.index[0][0]]
    return f"Of its uncertainty, {shares.max():.0%} comes from the {shares.idxmax()}." if shares.any() else ""


def _intervals(table: pd.DataFrame, sources: pd.DataFrame) -> tuple[list[str], list]:
    first = table.iloc[0]
    finding = (
        f"At 95% confidence, the {first.name} of {amount(first['value'])} lies between {amount(first['lower'])} and "
        f"{amount(first['upper'])}. {_main_source(sources)}"
    ).strip()
    caption = (
        "95% intervals from the errors in the fits, the dynamics and the simulation, by the delta method. They are "
        "centred on the figure less its bias. The model is taken as right."
    )
    about_sources = (
        "Each source's error, and its share of the variance. Least squares understates persistence, which gives "
        "the bias."
    )
    tables = [
        Table("sensitivity_intervals", table, caption),
        Table("sensitivity_uncertainty", sources, about_sources, {"share": ".1%"}),
    ]
    return [finding], [Folded("How sure the figures are", tables)]


def _influence(found: risk.Forecast, measure: Measure) -> tuple[list[str], list]:
    periods, obligors = (found.influence(measure, by) for by in ("period", "obligor"))
    largest = obligors[obligors.abs().nlargest(_MOST_INFLUENTIAL).index]
    caption = (
        f"What each period, and the most influential obligors, add to the {measure} through the fit. Leaving one "
        "out of the data would change the figure by about the opposite."
    )
    return [], [
        Folded("Which data the figure rests on", [Chart(plots.influence(periods, largest), caption)]),
        Table("influence_of_periods", periods.to_frame()),
        Table("influence_of_obligors", obligors.to_frame()),
    ]


def _stress(found: risk.Forecast, measure: Measure, settings: StressSettings) -> tuple[list[str], list]:
    target = settings.target or found.figures([measure])["value"].item() * settings.multiple
    try:
        stress = found.reverse_stress(measure, target, covariates=settings.covariates)
    except EstimationError as error:
        return [f"Reverse stress test: {error}"], []
    moves = ", ".join(f"{name} {move:+.3g}" for name, move in stress.moves["move"].items())
    finding = (
        f"The most plausible move that takes the {measure} from {amount(stress.baseline)} to {amount(stress.value)} "
        f"is {moves}, held over the whole horizon. That is {stress.distance:.1f} standard deviations of such moves; "
        f"the panel's largest was {stress.largest_seen:.1f}."
    )
    caption = (
        "The reverse stress test. The move is added to the covariate in every period of the forecast. It is measured "
        "against the panel's moves of the same shape: a horizon's mean, less the value before it."
    )
    return [finding], [Table("reverse_stress", stress.moves, caption)]


STEP = StudyStep("sensitivity", SensitivitySettings, run, order=85, needs=("portfolio",))
