"""`[cir]`: turn series of default probabilities into intensities."""

import warnings
from typing import Annotated, Any

import pandas as pd
from pydantic import Field, model_validator

from jaxcredit._core._errors import EstimationWarning, InputError, counted
from jaxcredit._core._text import years
from jaxcredit.cir import CIR, CIRFit, fit, simulate_pds
from jaxcredit.cir._fit import Volatility
from jaxcredit.data import Panel
from jaxcredit.data._panels._timeline import Frequency
from jaxcredit.data._reading._columns import column
from jaxcredit.data._reading._files import read_table
from jaxcredit.optim._tally import quartiles, tally
from jaxcredit.plots._cir import mean_intensity
from jaxcredit.study._questions import Answer, Question
from jaxcredit.study._sections import Chart, Section, SolverNote, Table
from jaxcredit.study._settings import Count, InputPath, Settings, Years
from jaxcredit.study._study import Study, StudyStep

Positive = Annotated[float, Field(gt=0)]
_FILE_KEYS = "obligor", "period", "frequency"
_TITLE = "Intensities from default probabilities"
_METHOD = (
    "Each obligor's intensity is taken to follow a square-root process, fitted to its own PDs by the iterated "
    "moments of Das, Duffie and Kapadia. The fit uses the whole series, so the intensities are in sample. In "
    "short series the speed of mean reversion, kappa, is biased upwards."
)


class SimulateSettings(Settings):
    obligors: Count = 200
    periods: Count = 166
    kappa: Positive = 0.5
    theta: Positive = 0.03
    sigma: Positive = 0.08


class CIRSettings(Settings):
    path: InputPath | None = None
    simulate: SimulateSettings | None = None
    obligor: str | None = None
    period: str = "period"
    value: str | None = None
    frequency: Frequency | None = None
    horizon: Years = 1.0
    volatility: Volatility = "level"
    min_changes: Annotated[int, Field(ge=3)] = 12
    column: str = "intensity"
    lag: Annotated[int, Field(ge=0)] | None = None

    @model_validator(mode="after")
    def _one_source(self) -> "CIRSettings":
        sources = [
            self.path is not None,
            self.simulate is not None,
            self.path is None and self.value is not None,
        ]
        if sum(sources) != 1:
            raise ValueError("give one of path, value (a PD column of the panel) or a [cir.simulate] table.")
        if self.path is None and (used := [key for key in _FILE_KEYS if key in self.model_fields_set]):
            raise ValueError(f"{used[0]} describes a file, but there is no path.")
        return self


def _fit(settings: CIRSettings, pds: pd.DataFrame, **layout: Any) -> CIRFit:
    # The obligors that fall back are reported among the findings instead.
    with warnings.catch_warnings(action="ignore", category=EstimationWarning):
        return fit(pds, **layout, **settings.model_dump(include={"horizon", "volatility", "min_changes"}))


def _fit_own_source(study: Study, settings: CIRSettings) -> CIRFit:
    if (simulate := settings.simulate) is not None:
        study.simulated = True
        process = CIR(simulate.kappa, simulate.theta, simulate.sigma)
        pds = simulate_pds(
            process, simulate.obligors, simulate.periods, horizon=settings.horizon, seed=study.config.seed
        )
        return _fit(settings, pds, obligor="obligor", value="pd")
    if settings.path is None:
        raise InputError(f"[cir] has no path, so it needs a [data] table with the column {settings.value!r}.")
    pds = read_table(study.input(settings.path), text=[] if settings.obligor is None else [settings.obligor])
    return _fit(settings, pds, **settings.model_dump(include={*_FILE_KEYS, "value"}))


def extend_panel(study: Study, settings: CIRSettings, panel: Panel) -> Panel:
    if settings.simulate is not None:
        raise InputError("[cir.simulate] makes obligors of its own, so it does not go with [data].")
    if settings.path is None:
        values = column(panel.view.covariates, str(settings.value), "PD column")
        pds = panel.view.labelled({"pd": values.to_numpy()}).set_axis(values.index)
        result = _fit(settings, pds, obligor="obligor", frequency=panel.frequency)
    elif settings.lag is None:
        raise InputError(
            "[cir] needs lag to join its file to the panel: 1 for PDs dated when they were measured, and 0 "
            "if they were known when their period began."
        )
    else:
        result = _fit_own_source(study, settings)
    study.results["cir"] = result
    return result.add_to(panel, settings.column, lag=settings.lag or 0)


def run(study: Study, settings: CIRSettings) -> list[Section]:
    if "cir" not in study.results:
        study.results["cir"] = _fit_own_source(study, settings)
    result: CIRFit = study.results["cir"]
    rows, kind = result.to_frame(), "PD" if settings.simulate is None else "simulated PD"
    findings = [
        f"{counted(len(rows), kind)}, each over {years(result.horizon)}, became intensities averaging "
        f"{rows['intensity'].mean():.2%} a year. A square-root process was fitted to "
        f"{result.converged.sum():,} of {counted(len(result.status), 'obligor')}.",
        *map(SolverNote, tally(result.status, "obligor")),
    ]
    blocks = [
        _METHOD,
        Chart(
            mean_intensity(result),
            "The intensity moves more than the PD, which averages it over the horizon.",
        ),
        Table(
            None, quartiles(result.params).rename_axis("parameter"), "The parameters of the fitted obligors."
        ),
        Table(
            "cir_parameters", pd.concat([result.params, result.n_changes, result.status.astype(str)], axis=1)
        ),
        Table("cir_intensities", rows),
    ]
    low, high = rows["intensity"].quantile([0.25, 0.75])
    answer = Answer(
        Question.INTENSITIES,
        f"{rows['intensity'].mean():.2%} a year on average",
        f"{findings[0]} The middle half of the intensities lie between {low:.2%} and {high:.2%}.",
        _TITLE,
    )
    return [Section(_TITLE, findings, blocks, answers=[answer])]


STEP = StudyStep("cir", CIRSettings, run, order=25, extend_panel=extend_panel)
