"""`[sensitivity]`: what moves the portfolio's risk figures, how sure they are, and what would break them."""

from typing import Annotated

import pandas as pd
from pydantic import Field, field_validator, model_validator

from jaxcredit import risk
from jaxcredit._core._errors import EstimationError, InputError, suggest
from jaxcredit._core._progress import track
from jaxcredit.plots import _portfolio as plots
from jaxcredit.risk._measures import Measure
from jaxcredit.study._figure_settings import FigureSettings
from jaxcredit.study._sections import Chart, Section, Table
from jaxcredit.study._settings import Settings
from jaxcredit.study._steps._portfolio import amount, noting_doubts
from jaxcredit.study._study import Study, StudyStep

Positive = Annotated[float, Field(gt=0)]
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
        parts = [_slopes(name, found, measures, given_rate=bool(exits) and not isinstance(exits, str))]
        if name in study.fits and "standard errors" not in study.fits[name].model.refusals:
            parts.append(_intervals(found, measures))
            if settings.influence:
                parts.append(_influence(found, measures[0]))
        if settings.stress is not None:
            parts.append(_stress(found, measures[0], settings.stress))
    findings, blocks = ([item for part in parts for item in part[side]] for side in (0, 1))
    # A doubt about one of the portfolio's own figures is among its findings already.
    return [Section("What moves the risk", findings, blocks + doubts)]


def _slopes(
    name: str, found: risk.Forecast, measures: list[Measure], given_rate: bool
) -> tuple[list[str], list]:
    tables = {str(measure): found.sensitivities(measure) for measure in track(measures, "Differentiating")}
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
    table = next(iter(tables.values()))
    elasticities = pd.concat(
        {key: part["elasticity"].drop("exposure") for key, part in tables.items()}, axis=1
    )
    blocks += [
        Table(
            None, elasticities, "Elasticities: the percentage change in a figure when an input grows by 1%."
        ),
        Table("sensitivities", pd.concat(tables, names=["figure"])),
    ]
    kind = "covariate" if "covariate" in table.index else "parameter"
    driver = table.loc[kind].loc[table.loc[kind, "effect"].abs().fillna(0).idxmax()]
    return [_in_full(name, found, measures[0], kind, str(driver.name), driver["step"])], blocks


def _in_full(name: str, found: risk.Forecast, measure: Measure, kind: str, driver: str, step: float) -> str:
    """A step this large is far from linear, so the forecast is made again."""

    def after(move: float) -> str:
        try:
            return amount(found.shifted({driver: move}).figures([measure])["value"].item())
        except InputError:
            return "more than the lattice holds"

    size = "one standard deviation" if kind == "covariate" else "a tenth"
    return (
        f"Under {name!r}, the {kind} {driver!r} moves the {measure} most. From "
        f"{amount(found.figures([measure])['value'].item())}, a rise of {size} ({amount(step)}) takes it to "
        f"{after(step)}, and a fall to {after(-step)}."
    )


def _intervals(found: risk.Forecast, measures: list[Measure]) -> tuple[list[str], list]:
    table = pd.DataFrame([found.interval(measure) for measure in measures]).rename_axis("figure")
    sources = pd.concat({str(measure): found.uncertainty(measure) for measure in measures}, names=["figure"])
    first = table.iloc[0]
    shares = sources["share"][first.name]
    finding = (
        f"At 95% confidence, the {first.name} of {amount(first['value'])} lies between {amount(first['lower'])} and "
        f"{amount(first['upper'])}."
    )
    if shares.any():
        finding += f" Of that uncertainty, {shares.max():.0%} comes from the {shares.idxmax()}."
    caption = (
        "95% intervals from the errors in the fits, the dynamics and the simulation, by the delta method. They are "
        "centred on the figure less its bias. The model is taken as right."
    )
    about_sources = (
        "Each source's error, and its share of the variance. Least squares understates persistence, which gives "
        "the bias."
    )
    return [finding], [
        Table("sensitivity_intervals", table, caption),
        Table("sensitivity_uncertainty", sources, about_sources, {"share": ".1%"}),
    ]


def _influence(found: risk.Forecast, measure: Measure) -> tuple[list[str], list]:
    periods, obligors = (found.influence(measure, by) for by in ("period", "obligor"))
    largest = obligors[obligors.abs().nlargest(_MOST_INFLUENTIAL).index]
    caption = (
        f"What each period, and the most influential obligors, add to the {measure} through the fit. Leaving one "
        "out of the data would change the figure by about the opposite."
    )
    return [], [
        Chart(plots.influence(periods, largest), caption),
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
