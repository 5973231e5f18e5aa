"""`[rolling]`: estimate every model at each past date."""

import warnings

import pandas as pd

from jaxcredit._core._errors import EstimationError, EstimationWarning, counted
from jaxcredit._core._progress import track
from jaxcredit.data import Panel
from jaxcredit.intensity import RollingFit, fit_rolling
from jaxcredit.optim import Status
from jaxcredit.plots._forecasts import MOST_COEFFICIENTS, coefficient_paths
from jaxcredit.study._model_settings import ModelSettings
from jaxcredit.study._sections import Chart, Folded, Section, SolverNote, Table, by_model
from jaxcredit.study._settings import Count, Settings
from jaxcredit.study._steps._models import about_model
from jaxcredit.study._study import Study, StudyStep

_MOST_UNFOLDED = 6


class RollingSettings(Settings):
    window: Count
    step: Count = 1
    expanding: bool = False


def roll(name: str, model: ModelSettings, panel: Panel, settings: RollingSettings) -> RollingFit:
    """Without a warning for failed windows, which the report counts instead."""
    options = settings.model_dump()
    options["step"] = model.rolling_step or settings.step
    with about_model(name), warnings.catch_warnings(action="ignore", category=EstimationWarning):
        return fit_rolling(model.build(), panel, **options, cov=model.cov, max_steps=model.max_steps)


def run(study: Study, settings: RollingSettings) -> list[Section]:
    def roll_one(name: str) -> RollingFit:
        result = roll(name, study.config.models[name], study.panel, settings)
        if not result.converged.any():
            raise EstimationError(f"Model {name!r}: No window gave an estimate. {result.message}")
        return result

    rolling = study.rolling = study.each_model("rolling", roll_one, track(list(study.fits), "Rolling"))
    findings = [
        SolverNote(f"Model {name!r}, {result.message}")
        for name, result in rolling.items()
        if (result.status != Status.CONVERGED).any()
    ]
    span = counted(settings.window, study.panel.frequency)
    used = f"all earlier data (at least {span})" if settings.expanding else f"the {span} before it"
    caption = f"Each point is estimated on {used}, and the bands are 95% intervals. A gap has no estimate."
    coefficients = len({name for result in rolling.values() for name in result.model.names})
    if coefficients > MOST_COEFFICIENTS:
        caption += (
            f" Only the first {MOST_COEFFICIENTS} coefficients are drawn; rolling_coefficients.csv has all."
        )
    chart = Chart(coefficient_paths(rolling), caption)
    blocks = [
        chart
        if coefficients <= _MOST_UNFOLDED
        else Folded(f"The {coefficients} coefficients over time", [chart]),
        Table(
            "rolling_coefficients",
            by_model({name: _coefficients(result) for name, result in rolling.items()}),
        ),
        Table("rolling_windows", by_model({name: _windows(result) for name, result in rolling.items()})),
    ]
    return [Section("Coefficient paths", findings, blocks)]


def _coefficients(result: RollingFit) -> pd.DataFrame:
    parts = {"estimate": result.params, "std_error": result.std_errors}
    return pd.DataFrame({name: part.rename_axis(columns="parameter").stack() for name, part in parts.items()})


def _windows(result: RollingFit) -> pd.DataFrame:
    return pd.concat(
        [result.n_rows, result.n_events, result.log_likelihood, result.status.astype(str)], axis=1
    )


STEP = StudyStep("rolling", RollingSettings, run, order=40, needs=("models",))
