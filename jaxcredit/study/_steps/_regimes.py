"""`[regimes]`: high and low default regimes, from a series, from firms' PDs or from default counts."""

import warnings
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from jaxcredit import regimes
from jaxcredit._core._errors import EstimationError, EstimationWarning, InputError, counted, listing
from jaxcredit.comovement import FirmSeries
from jaxcredit.data._panels._events import DEFAULTED
from jaxcredit.data._panels._periods import parse_periods
from jaxcredit.data._panels._series import period_table
from jaxcredit.data._panels._timeline import Timeline
from jaxcredit.data._reading._columns import column
from jaxcredit.data._reading._notes import Caution
from jaxcredit.optim import Status
from jaxcredit.plots._regimes import regimes_over_time
from jaxcredit.regimes import RegimeFit, RollingRegimes
from jaxcredit.regimes._fitting import MOST_REGIMES
from jaxcredit.regimes._published import ECONOMY, FIRST_MONTH, MONTHS
from jaxcredit.study._questions import Answer, Question
from jaxcredit.study._regime_inputs import (
    MarketFile,
    TableKeys,
    comovement_firms,
    firms_in_file,
    market_series,
    panel_groups,
    read_rows,
)
from jaxcredit.study._sections import Chart, Folded, Section, SolverNote, Table
from jaxcredit.study._settings import Count, Settings
from jaxcredit.study._steps._models import CLEAR_LEAD
from jaxcredit.study._study import Study, StudyStep

_TITLE = "Default regimes"


class SimulateSettings(Settings):
    periods: Count = MONTHS
    beta: list[float] = ECONOMY.beta.tolist()
    theta: list[float] = ECONOMY.theta.tolist()
    v: list[float] = ECONOMY.v.tolist()
    a: list[float] = ECONOMY.a.ravel().tolist()


class CountSettings(Settings):
    obligors: str = "obligors"
    defaults: str = "defaults"


class RegimeSettings(TableKeys):
    simulate: SimulateSettings | None = None
    counts: CountSettings | None = None
    classes: list[str] = Field(default_factory=list)
    covariates: MarketFile | None = None
    regimes: Annotated[int, Field(ge=2, le=MOST_REGIMES)] = 2
    starts: Count | None = None
    forecast_periods: Annotated[int, Field(ge=1, le=10_000)] | None = None
    window: Count | None = None
    expanding: bool = False

    @model_validator(mode="after")
    def _one_source(self) -> "RegimeSettings":
        of_firms = {"kind", "pd_horizon"}
        if self.path is None:
            self.refuse_keys(
                {"obligor", "period", "value", "frequency", "classes", *of_firms}, "without path"
            )
        if self.simulate is not None:
            self.refuse_keys({"path", "counts", "group"}, "beside [regimes.simulate]")
        elif self.counts is not None:
            self.refuse_keys({"obligor", "value", "classes", "window", *of_firms}, "beside [regimes.counts]")
        elif self.obligor is not None:
            self.refuse_keys({"classes"}, "beside obligor, where group names the classes")
        elif self.path is not None:
            self.refuse_keys({"group", *of_firms}, "without obligor or [regimes.counts]")
        if self.window is None:
            self.refuse_keys({"expanding"}, "without window")
        return self


class _Source(NamedTuple):
    """A series with perhaps a column for each class, or else default counts with the names of their columns."""

    timeline: Timeline
    data: Any
    classes: pd.DataFrame | None = None
    columns: dict[str, Any] | None = None
    fractions: bool = True


def _source(study: Study, settings: RegimeSettings) -> _Source:
    if (simulate := settings.simulate) is not None:
        study.simulated = True
        model = regimes.SwitchingAR(**simulate.model_dump(exclude={"periods"}))
        months = pd.period_range(FIRST_MONTH, periods=simulate.periods, freq="M")
        series = regimes.simulate(model, months, seed=study.config.seed).values[0]
        return _Source(Timeline("month"), series.rename("Simulated mean intensity"))
    if settings.path is not None:
        if settings.obligor is not None:
            return _mean_of(firms_in_file(study, settings))
        return (_series_in_file if settings.counts is None else _counts_in_file)(study, settings)
    if settings.counts is None and study.config.comovement is not None:
        if settings.group is not None:
            raise InputError("[regimes] takes its firms from [comovement], so set group there.")
        return _mean_of(comovement_firms(study))
    if study.config.data is None:
        raise InputError(
            "[regimes] needs a path, a [regimes.simulate] table, or a [comovement] or [data] table."
        )
    return _counts_in_panel(study, settings)


def _mean_of(firms: FirmSeries) -> _Source:
    fractions = firms._horizon is not None
    series = firms.mean().rename("Mean intensity" if fractions else "Mean of the firms' series")
    return _Source(firms._timeline, series, firms.group_means() if firms.groups else None, None, fractions)


def _series_in_file(study: Study, settings: RegimeSettings) -> _Source:
    rows = read_rows(study, settings)
    names: list[Any] = [settings.value]
    if settings.value is None:
        own = settings.covariates.columns if settings.covariates and settings.covariates.path is None else []
        taken = [column(rows, name).name for name in (settings.period, *settings.classes, *own)]
        names = list(rows.columns.drop(taken))
    if len(names) != 1:
        raise InputError(f"[regimes] needs value: the column of the series, among {listing(rows.columns)}.")
    timeline, table = period_table(rows, settings.period, [*names, *settings.classes], settings.frequency)
    table = table.set_axis(timeline.labels(np.asarray(table.index)))
    return _Source(
        timeline, table[names[0]], table[settings.classes] if settings.classes else None, None, False
    )


def _counts_in_file(study: Study, settings: RegimeSettings) -> _Source:
    rows, columns = (
        read_rows(study, settings),
        settings.model_dump(include={"period", "group", "frequency", "counts"}),
    )
    timeline, _ = parse_periods(column(rows, settings.period, "period column"), settings.frequency)
    return _Source(timeline, rows, columns=columns.pop("counts") | columns)


def _counts_in_panel(study: Study, settings: RegimeSettings) -> _Source:
    if settings.window is not None:
        raise InputError("[regimes] rolls a series, not the panel's default counts. Remove window.")
    panel, groups = study.panel, panel_groups(study, settings.group)
    rows = panel.view.labelled(
        {"defaults": panel.view.event == DEFAULTED, "group": "all" if groups is None else groups}
    )
    counts = rows.groupby(["period", "group"], dropna=False, observed=True)["defaults"].agg(
        obligors="size", defaults="sum"
    )
    return _Source(
        panel.view.timeline, counts.reset_index(), columns={"group": "group", "frequency": panel.frequency}
    )


def run(study: Study, settings: RegimeSettings) -> list[Section]:
    source = _source(study, settings)
    options: dict[str, Any] = {
        "regimes": settings.regimes,
        "starts": settings.starts,
        "seed": study.config.seed,
    }
    if settings.covariates is not None:
        options["covariates"] = market_series(study, settings.covariates, settings, source.timeline)
    if source.columns is None:
        fit, series = regimes.fit(source.data, **options, throw=False), source.data
    else:
        fit = regimes.fit_counts(source.data, **source.columns, **options, throw=False)
        series = (fit._sample.values.sum(axis=1) / _obligors(fit)).rename("Default rate")
    if fit.status == Status.ONE_REGIME:
        answer = Answer(Question.REGIMES, "None were found", fit.message, _TITLE)
        return [Section(_TITLE, [f"No default regimes were found. {fit.message}"], [], answers=[answer])]
    if not fit.converged:
        raise EstimationError(f"[regimes]: {fit.message}")
    study.results["regimes"] = fit
    # Members that fail are reported among the findings instead.
    with warnings.catch_warnings(action="ignore", category=EstimationWarning):
        rolling, window = None, settings.window
        if window is not None:
            rolling = regimes.fit_rolling(series, window, expanding=settings.expanding, **options)
        classes = [] if source.classes is None else [_classes(regimes.fit_classes(source.classes, fit))]
    forecast = fit.forecast(settings.forecast_periods or source.timeline.per_year)
    return [_section(fit, source, series, forecast, rolling), *classes]


def _obligors(fit: RegimeFit) -> pd.Series:
    assert fit._sample.obligors is not None
    return fit._sample.obligors.sum(axis=1)


def _section(
    fit: RegimeFit, source: _Source, series: pd.Series, forecast: pd.DataFrame, rolling: RollingRegimes | None
) -> Section:
    high, unit = fit.regimes[-1], source.timeline.frequency
    real_time = None
    if rolling is not None:
        # A rolling row is labelled by the period after the one that it filters.
        real_time = rolling.filtered[high].set_axis(series.index[-len(rolling.filtered) :])
    caption = (
        "Smoothed probabilities use all the data. Filtered ones use the data up to each period, with the whole "
        "sample's estimates."
        + ("" if rolling is None else " Real-time ones also estimate the model on those data alone.")
        + (" The forecast's band is one standard deviation." if "level" in forecast else "")
    )
    by_period = pd.concat(
        [
            series.rename("value"),
            fit.filtered.add_prefix("filtered_"),
            fit.smoothed.add_prefix("smoothed_"),
            fit.classified,
            fit.most_likely_path.rename("most_likely_path"),
        ],
        axis=1,
    )
    spells = _spells(fit, series)
    formats = {"long_run_share": ".1%", "duration": ".1f", "average": ".3%" if source.fractions else ".4g"}
    shown = dict.fromkeys(forecast, formats["average"]) | dict.fromkeys(fit.regimes, ".1%")
    parameters = pd.concat([fit.params, fit.std_errors], axis=1)
    blocks: list = [
        Chart(regimes_over_time(fit, series, forecast, real_time, source.fractions), caption),
        Table(
            "regime_spells",
            spells,
            f"The {unit}s that each regime holds, the series' average in them, and a spell's expected {unit}s.",
            formats,
        ),
        Table(
            "regime_forecast", forecast, "The forecast: each regime's probability, and what to expect.", shown
        ),
        Folded("The estimates", [Table("regime_parameters", parameters, _parameters_caption(fit, source))]),
        Table("regime_probabilities", by_period),
    ]
    past, present = _findings(fit, spells, forecast, source)
    findings = [past, present, *map(Caution, fit._cautions())]
    findings += [] if fit.status == Status.CONVERGED else [Caution(fit.message)]
    if rolling is not None:
        parts = [rolling.params, rolling.forecasts.add_prefix("forecast_"), rolling.status.astype(str)]
        blocks.append(Table("regime_rolling", pd.concat(parts, axis=1)))
        findings += [] if rolling.converged.all() else [SolverNote(f"Rolling regimes: {rolling.message}")]
    return Section(_TITLE, findings, blocks, answers=_answers(fit, past, present))


def _answers(fit: RegimeFit, past: str, present: str) -> list[Answer]:
    lead = fit.one_regime_bic - fit.bic
    verdict = "Yes" if lead >= CLEAR_LEAD else "Perhaps" if lead > 0 else "They may be noise"
    bic = f"Their BIC is {abs(lead):,.1f} {'below' if lead > 0 else 'above'} that of the best single regime."
    now = fit.filtered.iloc[-1]
    likeliest = f"The {now.idxmax()} one, with a probability of {now.max():.0%}"
    return [
        Answer(Question.REGIMES, verdict, f"{bic} {past}", _TITLE),
        Answer(Question.REGIME_NOW, likeliest, present, _TITLE),
    ]


def _spells(fit: RegimeFit, series: pd.Series) -> pd.DataFrame:
    held = series.groupby(fit.classified, observed=False).agg(periods="size", average="mean")
    return pd.concat([held.set_axis(fit.durations.index), fit.durations, fit.long_run_shares], axis=1)


def _parameters_caption(fit: RegimeFit, source: _Source) -> str:
    own = (
        "beta is the persistence, theta the mean that the series reverts to, and v the volatility"
        if source.columns is None
        else f"pd is a class's default probability within a {source.timeline.frequency}"
    )
    slopes = ", and b its slope on a covariate" if fit.model.b.size else ""
    return (
        f"In each regime, {own}. a is the log-odds of staying{slopes}. The BIC is {fit.bic:,.1f}, against "
        f"{fit.one_regime_bic:,.1f} for the best single regime ({fit.rivals.idxmin()}); lower is better."
    )


def _findings(fit: RegimeFit, spells: pd.DataFrame, forecast: pd.DataFrame, source: _Source) -> list[str]:
    """One finding about the past, and one about the present."""
    low, high, unit = fit.regimes[0], fit.regimes[-1], source.timeline.frequency
    levels = [
        format(spells.at[name, "average"], ".2%" if source.fractions else ".3g") for name in (high, low)
    ]
    what = "The series" if source.columns is None else "The default rate"
    contrast = f" {what} averaged {levels[0]} in it, and {levels[1]} in the {low} regime."
    now, ahead = (frame.index.astype(str)[-1] for frame in (fit.filtered, forecast))
    return [
        f"The {high} regime holds {spells.at[high, 'periods']:,} of {counted(len(fit.filtered), unit)}, and a spell "
        f"of it lasts {spells.at[high, 'duration']:.1f} {unit}s on average."
        + (contrast if spells.loc[[low, high], "average"].notna().all() else ""),
        f"The probability of the {high} regime is {fit.filtered[high].iloc[-1]:.0%} in {now}, and is forecast at "
        f"{forecast[high].iloc[-1]:.0%} for {ahead}.",
    ]


def _classes(result: regimes.ClassFit) -> Section:
    table = pd.concat([result.params, result.std_errors.add_suffix("_std_error"), result.n_periods], axis=1)
    caption = (
        "Each class's AR(1) in the periods of each regime. The standard errors take the regimes as known."
    )
    findings = [] if result.converged.all() else [SolverNote(f"Classes by regime: {result.message}")]
    return Section("Classes by regime", findings, [Table("regime_classes", table, caption)])


STEP = StudyStep("regimes", RegimeSettings, run, order=70)
