"""The `[portfolio]` table, and the forecasts that it asks for."""

import functools
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from jaxcredit import risk
from jaxcredit._core._errors import InputError, listing, suggest
from jaxcredit._core._progress import track
from jaxcredit.data._reading._columns import column, matching, refuse_cells
from jaxcredit.data._reading._numbers import parse_numbers
from jaxcredit.intensity import Fit
from jaxcredit.portfolio import FactorIntensity
from jaxcredit.risk._book import book_of, obligor_table, shared_by_loans
from jaxcredit.study._figure_settings import FigureSettings
from jaxcredit.study._settings import InputPath, Settings, Years
from jaxcredit.study._steps._data import model_covariates
from jaxcredit.study._steps._models import about_model
from jaxcredit.study._study import Study

FACTOR = "factor"
_OF_FITS = {"exits", "dynamics", "scenario", "paths", "precision", "parameter_uncertainty"}
Share = Annotated[float, Field(ge=0, le=1)]


class SimulateSettings(Settings):
    mean: Annotated[float, Field(gt=0)] = 1.0
    spread: Annotated[float, Field(ge=0, le=5)] = 1.0


class RegimeSettings(Settings):
    """A string names a column of the exposures file."""

    mean: float | str
    volatility: float | str
    loading: float | str
    probability: Share | None = None


class PortfolioSettings(Settings):
    exposures: InputPath | None = None
    simulate: SimulateSettings | None = None
    lgd: Share | None = None
    models: list[str] | None = None
    factor: dict[str, RegimeSettings] = Field(default_factory=dict)
    horizon: Years | None = None
    exits: str | Annotated[float, Field(ge=0)] | None = None
    dynamics: bool | list[str] = False
    scenario: InputPath | None = None
    levels: list[Annotated[float, Field(gt=0, lt=1)]] = Field(default=[0.99], min_length=1)
    figures: list[FigureSettings] = Field(default_factory=list)
    paths: Annotated[int, Field(ge=2)] | None = None
    precision: Annotated[float, Field(gt=0, lt=1)] = 0.01
    parameter_uncertainty: bool = False
    correlation: Annotated[float, Field(ge=0, lt=1)] | None = None
    unit: Annotated[float, Field(gt=0)] | None = None
    points: Annotated[int, Field(ge=2)] = 2048

    @model_validator(mode="after")
    def _check(self) -> "PortfolioSettings":
        if self.exposures is not None and self.simulate is not None:
            raise ValueError("give either exposures or a [portfolio.simulate] table.")
        if self.paths is not None and "precision" in self.model_fields_set:
            raise ValueError("give either paths, or the precision that decides their number.")
        if len({regime.probability is None for regime in self.factor.values()}) > 1:
            raise ValueError("give a probability for every regime of the factor model, or for none.")
        return self


def chosen_fits(study: Study, settings: PortfolioSettings) -> dict[str, Fit]:
    fits = {name: fit for name, fit in study.fits.items() if fit.model.event == "default"}
    if not fits and not settings.factor:
        study.require("models")
        for name in study.config.models or ():
            study.require_model(name)
    for name in settings.models or ():
        study.require_model(name)
        if name not in fits:
            raise InputError(
                f"[portfolio] models: {name!r} is not a model of defaults. {suggest(name, fits)}"
            )
    fits = fits if settings.models is None else {name: fits[name] for name in settings.models}
    if not fits and not settings.factor:
        raise InputError(
            "[portfolio] needs a model of defaults under [models], or a [portfolio.factor.NAME] table."
        )
    if settings.factor and FACTOR in fits:
        raise InputError(f"[portfolio] reports its factor model as {FACTOR!r}. Rename [models.{FACTOR}].")
    if not fits and (idle := settings.model_fields_set & _OF_FITS):
        raise InputError(
            f"[portfolio]: {listing(sorted(idle))} has no use in the factor model, which has one period."
        )
    return fits


def exposures_of(study: Study, settings: PortfolioSettings) -> pd.DataFrame:
    if settings.exposures is not None:
        table = obligor_table("exposures", study.input(settings.exposures))
        if bool(matching("lgd", table.columns)) == (settings.lgd is not None):
            raise InputError(
                f"Give the loss rate once: as an lgd column of {settings.exposures.name}, or as lgd under [portfolio]."
            )
        return table if settings.lgd is None else table.assign(lgd=settings.lgd)
    if study.config.data is None:
        raise InputError("[portfolio] needs an exposures file, or a [data] table to take its obligors from.")
    table = study.panel.view.next_period(model_covariates(study)).view.labelled({"exposure": 1.0})
    if (simulate := settings.simulate) is not None:
        study.simulated, random = True, np.random.default_rng([study.config.seed, 80])
        table["exposure"] = simulate.mean * random.lognormal(
            -(simulate.spread**2) / 2, simulate.spread, len(table)
        )
    return table.assign(lgd=1.0 if settings.lgd is None else settings.lgd)


def dynamics_of(study: Study, settings: PortfolioSettings, fits: dict[str, Fit]) -> risk.Dynamics | None:
    """One set for all models, so that they are compared on the same paths."""
    if not settings.dynamics:
        return None
    if isinstance(settings.dynamics, list):
        return risk.fit_dynamics(study.panel, settings.dynamics)
    exits = _exits(study, settings)
    models = [fit.model for fit in [*fits.values(), exits] if isinstance(fit, Fit)]
    numeric = dict.fromkeys(
        term.covariate for model in models for term in model._terms if term.categories is None
    )
    # A column of two values is a flag, which no autoregression describes.
    names = [name for name in numeric if len(pd.unique(study.panel.view.numbers(name))) > 2]
    return risk.fit_dynamics(study.panel, names) if names else None


def _exits(study: Study, settings: PortfolioSettings) -> Fit | float | None:
    if not isinstance(settings.exits, str):
        return settings.exits
    study.require_model(settings.exits)
    if settings.exits not in study.fits:
        raise InputError(
            f"[portfolio] exits: there is no model {settings.exits!r}. {suggest(settings.exits, study.fits)}"
        )
    return study.fits[settings.exits]


def fitted_forecasts(
    study: Study,
    settings: PortfolioSettings,
    fits: dict[str, Fit],
    exposures: pd.DataFrame,
    dynamics: risk.Dynamics | None,
) -> dict[str, risk.Forecast]:
    scenario = (
        None if settings.scenario is None else obligor_table("scenario", study.input(settings.scenario))
    )
    exits, forecasts, read = _exits(study, settings), {}, {}
    for name, fit in fits.items():
        models = [part.model for part in (fit, exits) if isinstance(part, Fit)]
        read[name] = [column for model in models for column in model._input_names] + (
            dynamics.covariates if dynamics else []
        )
    for name, fit in track(list(fits.items()), "Forecasting"):
        forecast = functools.partial(
            risk.forecast,
            fit,
            study.panel,
            exposures,
            exits=exits,
            dynamics=dynamics,
            scenario=_part_for(name, scenario, read),
            seed=study.config.seed,
            **settings.model_dump(include={"horizon", "paths", "precision", "unit", "points"}),
        )
        with about_model(name):
            forecasts[name] = forecast()
            if settings.parameter_uncertainty and "standard errors" not in fit.model.refusals:
                forecasts[f"{name}, uncertain"] = forecast(parameter_uncertainty=True)
    return forecasts


def _part_for(name: str, scenario: pd.DataFrame | None, read: dict[str, list[str]]) -> pd.DataFrame | None:
    """The scenario without the columns that only other models read. One that none reads stays, to be refused."""
    if scenario is None:
        return None
    anyone = [column for columns in read.values() for column in columns]
    others = [
        column for column in scenario.columns if matching(column, anyone) and not matching(column, read[name])
    ]
    own = scenario.drop(columns=others)
    keys = matching("period", own.columns) + matching("obligor", own.columns)
    return None if others and len(keys) == own.shape[1] else own


def factor_forecasts(
    study: Study, settings: PortfolioSettings, exposures: pd.DataFrame, horizon: float
) -> dict[str, risk.Forecast]:
    """The mixture over the regimes, and then each by itself."""
    if not settings.factor:
        return {}
    loans = book_of(exposures)[1]

    def by_obligor(value: float | str) -> Any:
        if not isinstance(value, str):
            return value
        cells = column(exposures, value)
        values = parse_numbers(cells)
        refuse_cells(cells, np.isnan(values), "is not a number")
        return shared_by_loans(cells, values, loans)

    regimes = {
        name: FactorIntensity(*map(by_obligor, (regime.mean, regime.volatility, regime.loading)))
        for name, regime in settings.factor.items()
    }
    options = {"horizon": horizon, **settings.model_dump(include={"unit", "points"})}
    with about_model(FACTOR):
        forecasts = {
            FACTOR: risk.factor_forecast(regimes, exposures, regime_probabilities(study, settings), **options)
        }
        for name, model in regimes.items() if len(regimes) > 1 else ():
            forecasts[f"{FACTOR}, {name}"] = risk.factor_forecast(model, exposures, **options)
    return forecasts


def regime_probabilities(study: Study, settings: PortfolioSettings) -> dict[str, float]:
    given = {
        name: regime.probability for name, regime in settings.factor.items() if regime.probability is not None
    }
    if given or len(settings.factor) == 1:
        return given or dict.fromkeys(settings.factor, 1.0)
    study.require("regimes")
    if (fit := study.results.get("regimes")) is None:
        raise InputError("Give each regime a probability, or add a [regimes] table to forecast them.")
    if set(fit.regimes) != set(settings.factor):
        raise InputError(f"To use the forecast of [regimes], name the regimes {listing(fit.regimes)}.")
    return fit.forecast().iloc[0][fit.regimes].to_dict()
