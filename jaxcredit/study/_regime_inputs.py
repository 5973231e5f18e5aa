"""What `[regimes]` and `[comovement]` both read: firms' series, and files of market-wide series."""

from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from jaxcredit import comovement
from jaxcredit._core._errors import InputError, require_choice
from jaxcredit.comovement import FirmSeries
from jaxcredit.data._panels._series import period_table
from jaxcredit.data._panels._timeline import Frequency, Timeline
from jaxcredit.data._reading._columns import column
from jaxcredit.data._reading._files import read_table
from jaxcredit.study._settings import InputPath, Settings, Years
from jaxcredit.study._study import Study


class TableKeys(Settings):
    """A file and its layout. With `obligor`, it has a row for each firm and period."""

    path: InputPath | None = None
    obligor: str | None = None
    period: str = "period"
    value: str | None = None
    group: str | None = None
    frequency: Frequency | None = None
    kind: Literal["pd", "series"] = "pd"
    pd_horizon: Years = 1.0

    def refuse_keys(self, keys: set[str], reason: str) -> None:
        """A key that would be ignored is a mistake."""
        if idle := sorted(keys & self.model_fields_set):
            raise ValueError(f"{idle[0]} has no use {reason}.")


class MarketFile(Settings):
    """Series with a row for each period, by default in the step's own file."""

    columns: list[str] = Field(min_length=1)
    path: InputPath | None = None
    period: str | None = None


def read_rows(study: Study, keys: TableKeys) -> pd.DataFrame:
    assert keys.path is not None
    return read_table(study.input(keys.path), text=[name for name in (keys.obligor, keys.group) if name])


def firms_in_file(study: Study, keys: TableKeys) -> FirmSeries:
    layout = keys.model_dump(include={"obligor", "period", "value", "group", "frequency"})
    if keys.kind == "series":
        return comovement.from_series(read_rows(study, keys), **layout)
    return comovement.from_pds(read_rows(study, keys), **layout, horizon=keys.pd_horizon)


def comovement_firms(study: Study) -> FirmSeries:
    """The firms of `[comovement]`, which are read once however many steps ask."""
    if "comovement" not in study.results:
        settings = study.config.comovement
        if settings.path is not None:
            firms = firms_in_file(study, settings)
        elif settings.simulate is not None:
            frame = comovement.simulate_pds(**settings.simulate.model_dump(), seed=study.config.seed)
            firms, study.simulated = (
                comovement.from_pds(frame, obligor="obligor", value="pd", group="rating"),
                True,
            )
        else:
            firms = _predicted_firms(study, settings.model, settings.group)
        study.results["comovement"] = firms
    return study.results["comovement"]


def _predicted_firms(study: Study, model: str | None, group: str | None) -> FirmSeries:
    study.require_model(model)
    if not study.fits:
        raise InputError("[comovement] needs a path, a [comovement.simulate] table, or a model in [models].")
    model = (
        min(study.fits, key=lambda name: study.fits[name].model.event != "default")
        if model is None
        else model
    )
    require_choice("model in [comovement]", model, study.fits)
    predictions, groups = study.in_sample[model], panel_groups(study, group)
    return comovement.from_predictions(
        predictions if groups is None else predictions.assign(group=groups),
        group=None if groups is None else "group",
        frequency=study.panel.frequency,
    )


def panel_groups(study: Study, group: str | None) -> Any:
    """Each row's value in the column `group`, or else in the panel's own group column, if there is one."""
    name = group or study.panel.view.group
    return None if name is None else column(study.panel.view.covariates, name, "group column").array


def market_series(study: Study, file: MarketFile, keys: TableKeys, timeline: Timeline) -> pd.DataFrame:
    """The columns on `timeline`. A file of shorter periods gives the last value within each."""
    path: Path | None = file.path or keys.path
    if path is None:
        raise InputError(f"Give the path of the file that holds {file.columns[0]!r}.")
    frequency = keys.frequency if file.path is None else None if timeline.dated else timeline.frequency
    own, table = period_table(
        read_table(study.input(path)), file.period or keys.period, file.columns, frequency
    )
    if own.dated and timeline.dated and own.per_year > timeline.per_year:
        own, table = timeline, table.groupby(timeline.containing(own.first_day(table.index))).last()
    return table.set_axis(own.labels(np.asarray(table.index)))
