"""`jaxcredit check`: read everything, fit nothing, and report every problem at once."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TypeVar

import pandas as pd

from jaxcredit._core._errors import InputError, JaxcreditError, counted, listing
from jaxcredit._core._precision import in_float64
from jaxcredit._core._windows import Windows
from jaxcredit.data import Panel, read_table
from jaxcredit.data._panels._encoding import encode, learn_terms
from jaxcredit.data._panels._events import EVENT_CODES, parse_events
from jaxcredit.data._panels._keys import key_names, require_labels
from jaxcredit.data._panels._periods import parse_dates
from jaxcredit.data._panels._series import period_table, series_columns
from jaxcredit.data._panels._terms import Term
from jaxcredit.data._reading._columns import RowsError, column, matching
from jaxcredit.data._reading._notes import Caution, noting
from jaxcredit.data._reading._numbers import holds_categories, parse_numbers
from jaxcredit.intensity._model import DefaultModel
from jaxcredit.study._check_files import named_columns, tables_with_files
from jaxcredit.study._config import load_config
from jaxcredit.study._file_settings import input_files
from jaxcredit.study._hindsight import hindsight_warnings
from jaxcredit.study._screening import gaps, screen
from jaxcredit.study._steps import _data, all_steps
from jaxcredit.study._steps._data import DataSettings
from jaxcredit.study._steps._models import about_model
from jaxcredit.study._study import Study

T = TypeVar("T")
Cells = TypeVar("Cells", pd.DataFrame, pd.Series)


@dataclass
class Check:
    """What was understood, guessed, doubted and refused."""

    study: Study
    facts: list[str] = field(default_factory=list)
    guesses: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    tables: dict[Path, pd.DataFrame | None] = field(default_factory=dict)

    def attempt(self, work: Callable[[], T]) -> T | None:
        try:
            return work()
        except JaxcreditError as error:
            self.record(error)
            return None

    def record(self, error: Exception) -> None:
        if str(error) not in self.problems:
            self.problems.append(str(error))

    def persist(self, cells: Cells, use: Callable[[Cells], T]) -> tuple[T | None, Cells]:
        """Set faulty rows aside and try again, until `use` succeeds. Gives its result and the rows left."""
        while True:
            try:
                return use(cells), cells
            except JaxcreditError as error:
                self.record(error)
                faulty = cells.index.isin(error.lines_of(cells) if isinstance(error, RowsError) else [])
            if faulty.all() or not faulty.any():
                return None, cells
            cells = cells[~faulty]

    def table(self, path: Path, text: list[str] | None = None) -> pd.DataFrame | None:
        if path not in self.tables:
            table = self.tables[path] = self.attempt(lambda: read_table(path, text=text or ()))
            if table is not None:
                self.facts.append(
                    f"{path.name} has {counted(len(table), 'row')} and {counted(table.shape[1], 'column')}: "
                    f"{listing(table.columns, 12)}."
                )
        return self.tables[path]


@in_float64
def check(config: Path, data: Path | None = None) -> Check:
    study = Study(load_config(config, data))
    found = Check(study)
    with study.reading():
        if study.config.data is not None:
            _check_data(found, study.config.data)
        for step in all_steps():
            # A table that adds to the panel has been through its own reader by now.
            if step.table != "data" and not (step.extend_panel and study.config.data):
                _check_other_files(found, getattr(study.config, step.table))
        for path in input_files(study.config):
            found.table(path)
    cautions = [note for note in study.notes if isinstance(note, Caution)]
    found.warnings = list(dict.fromkeys(found.warnings + cautions + hindsight_warnings(study.config)))
    found.guesses += [note for note in study.notes if not isinstance(note, Caution)]
    return found


def _check_data(found: Check, settings: DataSettings) -> None:
    study, covariates = found.study, _data.model_covariates(found.study)
    if settings.path is None:
        frame, panel = None, found.attempt(lambda: _data.source(study, settings))
    else:
        frame = found.table(settings.path, settings.identifiers)
        panel = None if frame is None else panel_from(found, settings, frame)
    # A column that a faulty join or recipe should have made is not reported a second time.
    promised = [*settings.derive, *_check_series(found, settings)]
    if panel is None:
        for name in covariates:
            if frame is not None and not matching(name, promised):
                _check_cells(found, frame, name, "covariate", _covariate_cells)
        return
    for extend in _data.extensions(study, settings):
        panel = found.attempt(partial(extend, panel)) or panel
    panel = found.attempt(partial(panel.between, settings.first, settings.last)) or panel
    wanted = [name for name in covariates if matching(name, panel.columns) or not matching(name, promised)]
    readable = [name for name in wanted if _check_covariate(found, panel, name, settings.drop_missing)]
    if not panel.view.has_events:
        return
    whole = panel
    if settings.drop_missing:
        panel = found.attempt(partial(panel.drop_missing, readable)) or panel
    found.warnings += screen(whole, panel, readable, settings)
    lead = ["Faulty rows are left out of what follows."] if found.problems else []
    found.facts += [*lead, *_data.describe(panel), *gaps(panel)]
    _check_models(found, panel, set(readable))


def _check_cells(
    found: Check, frame: pd.DataFrame, name: str, role: str, parse: Callable[[pd.Series], object]
) -> pd.Index:
    """Judge one column by itself, and give the lines that it does not rule out."""
    cells = found.attempt(lambda: column(frame, name, role))
    return frame.index if cells is None else found.persist(cells, parse)[1].index


def _covariate_cells(cells: pd.Series) -> object:
    return holds_categories(cells) or parse_numbers(cells)


def panel_from(found: Check, settings: DataSettings, frame: pd.DataFrame) -> Panel | None:
    """The panel with its events, without the faulty rows, whose problems go to `found`."""
    if settings.counts is not None:
        return found.persist(frame, settings.panel_of)[0]
    shape, sound = settings.shape, frame.index
    roles = {
        "obligor": partial(require_labels, what="an obligor"),
        "period": len,
        "event": None
        if settings.rating_history
        else partial(parse_events, codes=settings.event_codes, may_be_empty=True),
        "event_date": parse_dates,
        "group": partial(require_labels, what="a group"),
    }
    for role, parse in roles.items():
        if parse is None:
            continue
        for name in key_names(shape[role]):
            lines = _check_cells(found, frame, name, f"{role.replace('_', ' ')} column", parse)
            sound = sound.intersection(lines)
    frame = frame.loc[sound] if 0 < len(sound) < len(frame) else frame
    panel, frame = found.persist(frame, lambda rows: Panel.from_frame(rows, **shape))
    if panel is None:
        # Obligors and periods alone are enough to go on to the joins and the covariates.
        bare = {name: shape[name] for name in ("obligor", "period", "frequency")}
        return found.persist(frame, lambda rows: Panel.from_frame(rows, event=None, **bare))[0]
    if (events := settings.events) is None:
        return panel
    table = found.table(events.path, key_names(events.obligor or settings.obligor))
    place = partial(_data.with_events, found.study, settings, panel)
    return (None if table is None else found.persist(table, place)[0]) or panel


def _check_series(found: Check, settings: DataSettings) -> list[str]:
    """Judge each series by itself, and give the names of their columns."""
    names = []
    for series in settings.series:
        names += series.columns or []
        if (table := found.table(series.path)) is None:
            continue
        own = series.columns or series_columns(table, series.period)
        for name in own:
            _check_cells(found, table, name, "column", parse_numbers)
        # Plain counters take their frequency from the panel, so only the join can judge them.
        keys = [own for name in key_names(series.period) for own in matching(name, table)]
        if not any(pd.api.types.is_integer_dtype(table[name]) for name in keys):
            found.persist(
                table, partial(period_table, period=series.period, columns=[], frequency=series.frequency)
            )
        names += own
    return names


def _check_other_files(found: Check, settings: object) -> None:
    for keys in tables_with_files(settings):
        if (
            table := found.table(keys.path, list(filter(None, [getattr(keys, "obligor", None)])))
        ) is not None:
            for name, role, parse in named_columns(keys, table):
                _check_cells(found, table, name, role, parse)


def _check_covariate(found: Check, panel: Panel, name: str, may_be_missing: bool) -> bool:
    """Whether every cell of a covariate can be read."""
    cells = found.attempt(lambda: column(panel.view.covariates, name, "covariate"))
    if cells is None:
        return False
    read, sound = found.persist(cells, _covariate_cells)
    if read is None:
        return False
    rows = panel if len(sound) == len(cells) else panel.view.take(cells.index.isin(sound.index))

    def use() -> None:
        kept = rows.drop_missing([name]) if may_be_missing else rows
        (term,) = learn_terms((Term(name),), kept)
        if term.categories is None:
            encode((term,), kept)
        else:
            found.facts.append(
                f"The covariate {name!r} is text, and becomes dummies: {listing(term.categories, 12)}."
            )

    # Dropped defaults are noted later, over all covariates together.
    with noting():
        found.attempt(use)
    return rows is panel


def _check_models(found: Check, panel: Panel, readable: set[str]) -> None:
    config = found.study.config
    for name, table in (config.models or {}).items():
        model = table.build()
        if {term.covariate for term in model._terms} <= readable:
            found.attempt(partial(_require_fittable, name, model, panel, complete=not found.problems))
    if config.rolling is not None:
        rolling = config.rolling
        found.attempt(
            lambda: Windows.rolling(len(panel.periods), rolling.window, rolling.step, rolling.expanding)
        )


def _require_fittable(name: str, model: DefaultModel, panel: Panel, complete: bool) -> None:
    with about_model(name):
        model._outcomes(panel)
        if complete:
            model._fitted_to(panel)._require_usable(panel)
        if not (panel.view.event == EVENT_CODES[model.event]).any():
            raise InputError(f"The panel has no {model.event}s to learn from. Check the event column.")
