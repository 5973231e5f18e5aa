"""`[data]`: read or simulate the panel, and add its joined and derived columns."""

import datetime
import hashlib
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field, model_validator

from jaxcredit._core._errors import counted
from jaxcredit.data import Panel, RatingHistory, read_table
from jaxcredit.data._panels._event_table import AFTER_RECORD, Unmatched
from jaxcredit.data._panels._events import DEFAULTED
from jaxcredit.data._panels._histories import AfterDefault, Duplicates
from jaxcredit.data._panels._keys import key_names
from jaxcredit.data._panels._outcomes import NO_OUTCOME
from jaxcredit.data._panels._periods import parse_dates, spelled_frequency
from jaxcredit.data._panels._timeline import Frequency
from jaxcredit.data._reading._columns import column
from jaxcredit.data._reading._notes import Caution
from jaxcredit.intensity import simulate_panel, simulated_truth
from jaxcredit.study._derive_settings import DerivedSettings, recipe_of
from jaxcredit.study._model_settings import AnyModel
from jaxcredit.study._sections import Section, Table
from jaxcredit.study._settings import Count, InputPath, Settings
from jaxcredit.study._steps import all_steps
from jaxcredit.study._study import Study, StudyStep

PeriodKey = str | int | datetime.date
Periods = Annotated[int, Field(ge=0)]
Month = Annotated[int, Field(ge=1, le=12)]
# One column, or several that make an identifier or a period together.
Key = str | list[str]
EventCodes = dict[str, Literal[0, 1, 2]]

_NOT_YET_KNOWN = (NO_OUTCOME, AFTER_RECORD)
_OF_OBLIGORS = (
    *("obligor", "event", "event_date", "event_codes", "event_ahead", "events", "rating_history"),
    *("after_default", "lag", "weight", "duplicates", "carry_forward"),
)


class SimulateSettings(Settings):
    obligors: Count = 1_200
    periods: Count = 304
    frequency: Frequency = "month"
    start: PeriodKey = 1980
    model: AnyModel | None = None
    params: dict[str, float] = Field(default_factory=dict)


class SeriesSettings(Settings):
    path: InputPath
    period: Key
    lag: Periods
    columns: list[str] | None = None
    frequency: Frequency | None = None
    year_end: Month | None = None


class EventsSettings(Settings):
    path: InputPath
    obligor: Key | None = None
    date: Key = "date"
    event: str | None = None
    event_codes: EventCodes | None = None
    unmatched: Unmatched = "refuse"


class RatingSettings(Settings):
    column: str
    default: list[str] = Field(default=list(RatingHistory.default))
    withdrawn: list[str] = Field(default=list(RatingHistory.withdrawn))
    changes_only: bool = False


class CountsSettings(Settings):
    obligors: str = "obligors"
    defaults: str = "defaults"


def _short_for(key: str) -> BeforeValidator:
    """Lets a table be written as the value of its one required key."""
    return BeforeValidator(lambda table: {key: table} if isinstance(table, str) else table)


class DataSettings(Settings):
    path: InputPath | None = None
    simulate: SimulateSettings | None = None
    obligor: Key = "obligor"
    period: Key = "period"
    event: str | None = None
    event_date: str | None = None
    group: str | None = None
    weight: str | None = None
    counts: CountsSettings | None = None
    frequency: Frequency | None = None
    year_end: Month | None = None
    after_default: AfterDefault = "refuse"
    duplicates: Duplicates = "refuse"
    carry_forward: Periods = 0
    event_codes: EventCodes | None = None
    event_ahead: bool = False
    events: Annotated[EventsSettings, _short_for("path")] | None = None
    rating_history: Annotated[RatingSettings, _short_for("column")] | None = None
    lag: Periods | dict[str, Periods] = 0
    series: list[SeriesSettings] = Field(default_factory=list)
    derive: dict[str, DerivedSettings] = Field(default_factory=dict)  # pyright: ignore[reportInvalidTypeForm]
    first: PeriodKey | None = None
    last: PeriodKey | None = None
    drop_missing: bool = False

    @model_validator(mode="after")
    def _one_source(self) -> "DataSettings":
        if (self.path is None) == (self.simulate is None):
            raise ValueError("give either path (or --data on the command line) or a [data.simulate] table.")
        shapes = "event_codes", "event_ahead", "events", "rating_history", "lag", "weight", "counts"
        shapes += "year_end", "carry_forward"
        if self.simulate is not None and (used := [name for name in shapes if getattr(self, name)]):
            raise ValueError(f"{used[0]} describes a file, and does not go with [data.simulate].")
        if self.events is not None and self.event is None and (self.event_codes or self.event_date):
            raise ValueError("to describe the file of events, put event_codes and date under [data.events].")
        if self.counts is not None and (used := [name for name in _OF_OBLIGORS if self._is_set(name)]):
            raise ValueError(f"{used[0]} describes a file of single obligors, and does not go with counts.")
        return self

    def _is_set(self, name: str) -> bool:
        return getattr(self, name) != type(self).model_fields[name].default

    @property
    def identifiers(self) -> list[str]:
        return key_names(None if self.counts is not None else self.obligor, self.group)

    def panel_of(self, frame: pd.DataFrame) -> Panel:
        """The panel of the file's own rows, before any table of events."""
        if self.counts is None:
            return Panel.from_frame(frame, **self.shape)
        layout = self.model_dump(include={"period", "group", "frequency", "year_end"})
        return Panel.from_counts(frame, **layout, **self.counts.model_dump())

    @property
    def shape(self) -> dict[str, Any]:
        """The arguments of `Panel.from_frame`."""
        names = {"obligor", "period", "event_date", "group", "frequency", "after_default", "event_codes"}
        history = self.rating_history and RatingHistory(**self.rating_history.model_dump())
        in_column = self.event is not None or self.events is None or history is not None
        event = ("event" if self.event is None else self.event) if in_column else None
        names |= {"event_ahead", "lag", "weight", "year_end", "duplicates", "carry_forward"}
        return self.model_dump(include=names) | {"event": event, "rating_history": history}


def with_events(
    study: Study, settings: DataSettings, panel: Panel, table: pd.DataFrame | None = None
) -> Panel:
    """Add the events of `[data.events]`, from its file or from a `table` already read."""
    if (events := settings.events) is None:
        return panel
    keys = events.model_dump(exclude={"path"})
    keys["obligor"] = events.obligor or settings.obligor
    if events.path == settings.path:
        table = read_table(events.path, text=settings.identifiers) if table is None else table
        table = _listed_once(table, key_names(keys["obligor"]), events)
    return panel.with_events(study.input(events.path) if table is None else table, **keys)


def _listed_once(rows: pd.DataFrame, obligor: list[str], events: EventsSettings) -> pd.DataFrame:
    """The panel's own file repeats an event's date on all its obligor's rows, and has none for the others."""
    dates = [column(rows, name, "date column") for name in key_names(events.date)]
    others = [column(rows, name) for name in key_names(events.event) + obligor]
    listed = ~pd.concat([*dates, *others], axis=1).duplicated()
    if events.event is None:
        are_days = len(dates) == 1 and spelled_frequency(dates[0]) is None
        listed &= ~np.isnat(parse_dates(dates[0])) if are_days else dates[0].notna()
    return rows[listed]


def source(study: Study, settings: DataSettings) -> Panel:
    if (simulate := settings.simulate) is None:
        assert settings.path is not None
        frame = read_table(study.input(settings.path), text=settings.identifiers)
        return with_events(study, settings, settings.panel_of(frame))
    model = (simulated_truth() if simulate.model is None else simulate.model.build()).with_params(
        simulate.params
    )
    panel = simulate_panel(model, **simulate.model_dump(exclude={"model", "params"}), seed=study.config.seed)
    study.simulated = True
    study.hashes["simulated panel"] = hashlib.sha256(
        panel.view.event.tobytes() + panel.view.numbers("dtd").tobytes()
    ).hexdigest()
    return panel


Extension = Callable[[Panel], Panel]


def extensions(study: Study, settings: DataSettings) -> list[Extension]:
    """What adds columns to the panel, in order: the joins, other tables of the config, the derived columns."""

    def join(series: SeriesSettings, panel: Panel) -> Panel:
        return panel.join(study.input(series.path), **series.model_dump(exclude={"path"}))

    def derive(name: str, panel: Panel) -> Panel:
        return panel.derive(**{name: recipe_of(settings.derive[name])})

    return [
        *(partial(join, series) for series in settings.series),
        *(
            partial(step.extend_panel, study, table)
            for step in all_steps()
            if step.extend_panel is not None and (table := getattr(study.config, step.table)) is not None
        ),
        *(partial(derive, name) for name in settings.derive),
    ]


def model_covariates(study: Study) -> list[str]:
    models = (table.build() for table in (study.config.models or {}).values())
    return list({term.covariate: None for model in models for term in model._terms})


def load_panel(study: Study, settings: DataSettings) -> Panel:
    panel = source(study, settings)
    for extend in extensions(study, settings):
        panel = extend(panel)
    panel = study.before_dropping = panel.between(settings.first, settings.last)
    return panel.drop_missing(model_covariates(study)) if settings.drop_missing else panel


def in_one_line(panel: Panel) -> str:
    first, last = panel.periods[[0, -1]].astype(str)
    unit = f"obligor-{panel.frequency}" if panel.view.is_counts else "obligor"
    return (
        f"The {'simulated ' if panel.simulated else ''}panel has {counted(len(panel), 'row')}: "
        f"{counted(panel.n_obligors, unit)} over {counted(len(panel.periods), panel.frequency)} from {first} "
        f"to {last}, with {counted(panel.n_defaults, 'default')} and {counted(panel.n_exits, 'other exit')}."
    )


def describe(panel: Panel) -> list[str]:
    return [
        in_one_line(panel),
        *_about_weights(panel),
        *(
            Caution(f"As the config asks, {counted(rows, 'row')} dropped: {why}.")
            for why, rows in panel.dropped.items()
            if why not in _NOT_YET_KNOWN
        ),
        *(
            f"{counted(rows, 'row')} set aside for the forecast, and not fitted: {why}."
            for why, rows in panel.dropped.items()
            if why in _NOT_YET_KNOWN
        ),
    ]


def _about_weights(panel: Panel) -> list[str]:
    if (weight := panel.view.weight) is None or panel.view.is_counts:
        return []
    defaults = weight[panel.view.event == DEFAULTED].sum()
    return [
        f"With their weights, the rows stand for {weight.sum():,.10g} rows and {defaults:,.10g} defaults."
    ]


def run(study: Study, settings: DataSettings) -> list[Section]:
    panel = study.results["data"] = load_panel(study, settings)
    findings = describe(panel)
    facts = {
        "rows": len(panel),
        "obligors": panel.n_obligors,
        "periods": len(panel.periods),
        "defaults": panel.n_defaults,
        "other exits": panel.n_exits,
        **{f"rows dropped: {why}": rows for why, rows in panel.dropped.items()},
    }
    table = Table("data", pd.DataFrame([facts]), "The panel as used.", dict.fromkeys(facts, ",.0f"))
    return [Section("Data", findings, [table], appendix=True)]


STEP = StudyStep("data", DataSettings, run, order=10)
