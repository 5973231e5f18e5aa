"""`[data]`: read or simulate the panel, and add its joined and derived columns."""

import datetime
import hashlib
from typing import Annotated

import pandas as pd
from pydantic import Field, model_validator

from jaxcredit._errors import counted
from jaxcredit.data import Panel, read_panel
from jaxcredit.data._histories import AfterDefault
from jaxcredit.data._timeline import Frequency
from jaxcredit.intensity import simulate_panel, simulated_truth
from jaxcredit.study._derive_settings import DerivedSettings, recipe_of
from jaxcredit.study._model_settings import AnyModel
from jaxcredit.study._sections import Section, Table
from jaxcredit.study._settings import Count, InputPath, Settings
from jaxcredit.study._steps import all_steps
from jaxcredit.study._study import Step, Study

PeriodKey = str | int | datetime.date


class SimulateSettings(Settings):
    obligors: Count = 1_200
    periods: Count = 304
    frequency: Frequency = "month"
    start: PeriodKey = 1980
    model: AnyModel | None = None
    params: dict[str, float] = Field(default_factory=dict)


class SeriesSettings(Settings):
    path: InputPath
    period: str
    lag: Annotated[int, Field(ge=0)]
    columns: list[str] | None = None
    frequency: Frequency | None = None


class DataSettings(Settings):
    path: InputPath | None = None
    simulate: SimulateSettings | None = None
    obligor: str = "obligor"
    period: str = "period"
    event: str = "event"
    event_date: str | None = None
    group: str | None = None
    frequency: Frequency | None = None
    after_default: AfterDefault = "refuse"
    series: list[SeriesSettings] = Field(default_factory=list)
    derive: dict[str, DerivedSettings] = Field(default_factory=dict)  # pyright: ignore[reportInvalidTypeForm]
    first: PeriodKey | None = None
    last: PeriodKey | None = None
    drop_missing: bool = False

    @model_validator(mode="after")
    def _one_source(self) -> "DataSettings":
        if (self.path is None) == (self.simulate is None):
            raise ValueError("give either path (or --data on the command line) or a [data.simulate] table.")
        return self


def _source(study: Study, settings: DataSettings) -> Panel:
    if (simulate := settings.simulate) is None:
        assert settings.path is not None
        names = "obligor", "period", "event", "event_date", "group", "frequency", "after_default"
        return read_panel(study.input(settings.path), **{name: getattr(settings, name) for name in names})
    model = (simulated_truth() if simulate.model is None else simulate.model.build()).with_params(
        simulate.params
    )
    panel = simulate_panel(model, **simulate.model_dump(exclude={"model", "params"}), seed=study.config.seed)
    study.simulated = True
    study.hashes["simulated panel"] = hashlib.sha256(
        panel._event.tobytes() + panel._numbers("dtd").tobytes()
    ).hexdigest()
    return panel


def load_panel(study: Study, settings: DataSettings) -> Panel:
    panel = _source(study, settings)
    for series in settings.series:
        panel = panel.join(study.input(series.path), **series.model_dump(exclude={"path"}))
    for step in all_steps():
        if step.extend_panel is not None and (table := getattr(study.config, step.table)) is not None:
            panel = step.extend_panel(study, table, panel)
    panel = panel.derive(**{name: recipe_of(recipe) for name, recipe in settings.derive.items()})
    panel = panel.between(settings.first, settings.last)
    if settings.drop_missing:
        models = (table.build() for table in (study.config.models or {}).values())
        panel = panel.drop_missing(list({term.covariate: None for model in models for term in model._terms}))
    return panel


def run(study: Study, settings: DataSettings) -> list[Section]:
    panel = study.results["data"] = load_panel(study, settings)
    first, last = panel.periods[[0, -1]].astype(str)
    findings = [
        f"The {'simulated ' if panel.simulated else ''}panel has {counted(len(panel), 'row')}: "
        f"{counted(panel.n_obligors, 'obligor')} over {counted(len(panel.periods), panel.frequency)} from {first} "
        f"to {last}, with {counted(panel.n_defaults, 'default')} and {counted(panel.n_exits, 'other exit')}."
    ]
    findings += [
        f"As the config asks, {counted(rows, 'row')} dropped: {why}." for why, rows in panel.dropped.items()
    ]
    facts = {
        "rows": len(panel),
        "obligors": panel.n_obligors,
        "periods": len(panel.periods),
        "defaults": panel.n_defaults,
        "other exits": panel.n_exits,
        **{f"rows dropped: {why}": rows for why, rows in panel.dropped.items()},
    }
    return [
        Section("Data", findings, [Table("data", pd.DataFrame([facts]), "The panel as used.")], appendix=True)
    ]


STEP = Step("data", DataSettings, run, order=10)
