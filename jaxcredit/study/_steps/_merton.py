"""`[merton]`: distances to default, from daily prices or from equity values with their volatilities."""

import warnings
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from jaxcredit._core._errors import EstimationError, EstimationWarning, InputError, counted
from jaxcredit._core._precision import in_float64
from jaxcredit.data import Panel
from jaxcredit.data._panels._timeline import Frequency
from jaxcredit.data._reading._columns import column
from jaxcredit.data._reading._files import read_table
from jaxcredit.data._reading._notes import Caution
from jaxcredit.data._reading._numbers import parse_numbers
from jaxcredit.merton import MertonFit, Prices, fit_rolling, simulate_prices, solve
from jaxcredit.merton._estimators import Method
from jaxcredit.merton._fit import Drift
from jaxcredit.merton._inputs import balance_sheets, liabilities, rates
from jaxcredit.merton._result import METHOD_NAMES
from jaxcredit.merton._solve import MEASURES
from jaxcredit.optim._tally import quartiles, tally
from jaxcredit.plots._merton import histograms, quartile_paths
from jaxcredit.study._questions import Answer, Question
from jaxcredit.study._sections import Chart, Section, SolverNote, Table
from jaxcredit.study._settings import Count, InputPath, Settings, Years
from jaxcredit.study._study import Study, StudyStep

Share = Annotated[float, Field(ge=0, le=1)]
_PRICE_KEYS = {"obligor", "date", "equity", "debt", "long_debt", "other_liabilities", "book_assets", "rate"}
_FIT_KEYS = {"method", "window", "other_share", "horizon", "drift", "min_days", "filters"}
_DAILY_KEYS = {"simulate", "date", "book_assets", "accounts", "accounts_lag", "days_per_year", "frequency"}
_DAILY_KEYS |= {"method", "window", "drift", "min_days"}
_TITLE = "Distance to default"
_METHOD = (
    "Equity is valued as a call on the firm's assets, struck at its default point. The distance to default is "
    "the number of standard deviations by which the assets are expected to exceed that point. The model's PD "
    "assumes normal returns and is no calibrated forecast: use the distance as a covariate."
)


class SimulateSettings(Settings):
    obligors: Count = 50
    days: Count = 756
    asset_vol: Annotated[float, Field(gt=0)] = 0.2
    other_share: Share = 0.0


class MertonSettings(Settings):
    path: InputPath | None = None
    simulate: SimulateSettings | None = None
    obligor: str = "obligor"
    date: str = "date"
    equity: str = "equity"
    equity_vol: str | None = None
    debt: str = "debt"
    long_debt: str | None = None
    other_liabilities: str | None = None
    book_assets: str | None = None
    rate: str | float = "rate"
    accounts: InputPath | None = None
    accounts_lag: Annotated[int, Field(ge=0)] = 3
    days_per_year: Count = 252
    method: Method = "kmv"
    window: Count | None = None
    frequency: Frequency | None = None
    other_share: Share | None = None
    horizon: Years = 1.0
    drift: Drift = "rate"
    min_days: Annotated[int, Field(ge=5)] = 60
    filters: bool = False
    column: str = "dtd"
    cap: Annotated[float, Field(gt=0)] | None = None

    @model_validator(mode="after")
    def _one_source(self) -> "MertonSettings":
        if self.equity_vol is None:
            if (self.path is None) == (self.simulate is None):
                raise ValueError("give path (daily prices), equity_vol, or a [merton.simulate] table.")
        elif used := sorted(_DAILY_KEYS & self.model_fields_set):
            raise ValueError(f"{used[0]} is for daily prices, and does not go with equity_vol.")
        elif (self.other_liabilities is None) != (self.other_share is None):
            raise ValueError("with equity_vol, other_liabilities and other_share go together.")
        return self


def _read(study: Study, settings: MertonSettings, path: InputPath) -> pd.DataFrame:
    return read_table(study.input(path), text=[settings.obligor])


def _roll(study: Study, settings: MertonSettings, frequency: Frequency) -> tuple[Prices, MertonFit]:
    if settings.path is None:
        assert settings.simulate is not None
        study.simulated = True
        frame = simulate_prices(**settings.simulate.model_dump(), seed=study.config.seed)
    else:
        frame = _read(study, settings, settings.path)
    accounts = None if settings.accounts is None else _read(study, settings, settings.accounts)
    keys = settings.model_dump(include=_PRICE_KEYS | {"accounts_lag", "days_per_year"})
    prices = Prices.from_frame(frame, accounts=accounts, **keys)
    # Failed windows are reported among the findings instead.
    with warnings.catch_warnings(action="ignore", category=EstimationWarning):
        fit = fit_rolling(
            prices, frequency=settings.frequency or frequency, **settings.model_dump(include=_FIT_KEYS)
        )
    if not fit.converged.any():
        raise EstimationError(f"[merton] found no distance to default. {fit.message}")
    return prices, fit


@in_float64
def _invert(settings: MertonSettings, frame: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    """Solve the two equations on each row."""
    equity, equity_vol = (
        parse_numbers(column(frame, str(name))) for name in (settings.equity, settings.equity_vol)
    )
    sheets = balance_sheets(frame, settings.debt, settings.long_debt, settings.other_liabilities, None)
    debt, other, _ = liabilities(sheets, equity)
    debt = np.where(other >= 0, debt + (settings.other_share or 0.0) * other, np.nan)
    found = solve(
        equity, equity_vol, debt, rates(frame, settings.rate), settings.horizon, filters=settings.filters
    )
    values = {name: np.asarray(getattr(found, name)) for name in ("asset_vol", *MEASURES)}
    return pd.DataFrame({"default_point": debt, **values, "status": found.status.astype(str)}, index)


def _solved(table: pd.DataFrame) -> pd.DataFrame:
    if table["distance_to_default"].isna().all():
        raise EstimationError(" ".join(["[merton] solved no row.", *tally(table["status"], "row")]))
    return table


def extend_panel(study: Study, settings: MertonSettings, panel: Panel) -> Panel:
    if settings.simulate is not None:
        raise InputError("[merton.simulate] makes obligors of its own, so it does not go with [data].")
    if settings.equity_vol is None:
        _, fit = study.results["merton"] = _roll(study, settings, panel.frequency)
        return fit.add_to(panel, settings.column, cap=settings.cap)
    if settings.path is not None:
        raise InputError(
            "With equity_vol and [data], [merton] reads the panel's own columns. Leave path out."
        )

    def inverted(rows: Panel) -> pd.DataFrame:
        return _invert(settings, rows.view.covariates, pd.MultiIndex.from_frame(rows.view.labelled({})))

    table = study.results["merton"] = _solved(inverted(panel))

    def distances(rows: Panel) -> dict[str, np.ndarray]:
        found = table if rows is panel else inverted(rows)
        return {settings.column: found["distance_to_default"].clip(upper=settings.cap).to_numpy()}

    return panel.view.extended(distances)


def _own_source(study: Study, settings: MertonSettings) -> pd.DataFrame | tuple[Prices, MertonFit]:
    if settings.equity_vol is None:
        return _roll(study, settings, "month")
    if settings.path is None:
        raise InputError(
            f"[merton] has no path, so it needs a [data] table with the column {settings.equity_vol!r}."
        )
    frame = _read(study, settings, settings.path)
    obligors = pd.Index(column(frame, settings.obligor, "obligor column"), name="obligor")
    return _solved(_invert(settings, frame, obligors))


def _rolling_table(fit: MertonFit) -> pd.DataFrame:
    errors = [fit.std_errors.add_suffix("_std_error")] if fit.method == "duan" else []
    return pd.concat(
        [fit.distances, fit.params, *errors, fit.log_likelihood, fit.n_days, fit.status.astype(str)], axis=1
    )


def run(study: Study, settings: MertonSettings) -> list[Section]:
    if "merton" not in study.results:
        study.results["merton"] = _own_source(study, settings)
    found: Any = study.results["merton"]
    if isinstance(found, pd.DataFrame):
        table, noun, method, notes = found, "row", "inversion", []
    else:
        prices, fit = found
        table, method = _rolling_table(fit), fit.method
        noun = "window" if settings.simulate is None else "simulated window"
        skipped = f"{counted(prices.skipped, 'daily row')} lacked a value or a public balance sheet."
        notes = [skipped] if prices.skipped else []
    distance = table["distance_to_default"]
    if debtless := int(np.isinf(distance).sum()):
        treatment = (
            "Set cap to keep them in a model." if settings.cap is None else f"The panel has {settings.cap:g}."
        )
        notes.append(f"Without debt, the distance is infinite in {counted(debtless, noun)}. {treatment}")
    findings = [
        f"Merton's model, by {METHOD_NAMES[method]}, gives a distance to default for {distance.count():,} of "
        f"{counted(len(table), noun)}, with a median of {distance.median():.2f}.",
        *map(SolverNote, tally(table["status"], noun)),
        *map(Caution, notes),
    ]
    shown = table.assign(debt_ratio=table["default_point"] / table["assets"])
    names = ["distance_to_default", "simple_distance", "pd", "asset_vol", "debt_ratio"]
    names += ["other_share"] if settings.other_liabilities and "other_share" in table else []
    chart = (
        Chart(quartile_paths(shown), "Each period's values use only what was known before it began.")
        if "period" in table.index.names
        else Chart(histograms(shown), "The last bar holds the top 1% too.")
    )
    summary = quartiles(shown[names]).rename(lambda name: name.replace("_", " ")).rename_axis("measure")
    blocks = [_METHOD, chart, Table(None, summary, f"Over all {noun}s."), Table("merton_distances", table)]
    # Without interpolation, so that an infinite distance stays infinite.
    low, high = distance.quantile([0.25, 0.75], interpolation="nearest")
    answer = Answer(
        Question.DISTANCES,
        f"{distance.median():.2f} standard deviations, at the median",
        f"{findings[0]} The middle half lie between {low:.2f} and {high:.2f}.",
        _TITLE,
    )
    return [Section(_TITLE, findings, blocks, answers=[answer])]


STEP = StudyStep("merton", MertonSettings, run, order=20, extend_panel=extend_panel)
