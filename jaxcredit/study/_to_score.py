"""The rows that `jaxcredit predict` scores: all that a run of the file would, and the rest of its live rows."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxcredit._core._errors import InputError, counted, listing
from jaxcredit.data import Panel
from jaxcredit.data._panels._events import DEFAULTED, SURVIVED, parse_events
from jaxcredit.data._panels._timeline import Frequency
from jaxcredit.data._reading._columns import column, matching
from jaxcredit.data._reading._notes import noting
from jaxcredit.study._steps._data import DataSettings, extensions, with_events
from jaxcredit.study._study import Study


@dataclass
class ToScore:
    """Panels that share no row, and sentences about the rows that are in none of them.

    Attributes:
        ahead: the one among them that is the period after the first, if there is such a one.
    """

    panels: list[Panel] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    ahead: Panel | None = None


def rows_to_score(
    study: Study, frame: pd.DataFrame, frequency: Frequency, covariates: Sequence[str]
) -> ToScore:
    """`frequency` is that of the fit, since a short file may not show its own."""
    settings = study.config.data.model_copy(update={"frequency": frequency})
    found = ToScore()
    # A new file may have no events, or too few periods for a study. What its reading shows is noted below.
    with suppress(InputError), noting():
        found = _as_in_a_run(study, settings, frame, covariates)
    if settings.counts is not None and found.panels:
        return found
    if settings.rating_history is not None and found.ahead is not None:
        # A run uses every live rating, but for those that follow a default.
        view = found.panels[0].view
        gone = np.setdiff1d(view.obligor[view.event != SURVIVED], found.ahead.view.obligor)
        found.notes += _on_ended(view.obligors.take(gone))
        return found
    try:
        _add_other_rows(found, study, settings, frame, covariates)
    except InputError as error:
        if found.panels:
            return found
        if "but frequency is" not in str(error):
            raise
        raise InputError(f"{error} That is the frequency at which the model was fitted.") from error
    return found


def _extended(study: Study, settings: DataSettings, panel: Panel) -> Panel:
    for extend in extensions(study, settings):
        panel = extend(panel)
    return panel


def _with_events(study: Study, settings: DataSettings, panel: Panel, frame: pd.DataFrame) -> Panel:
    """Where the study's panel file listed its own events, so does the new one."""
    lists_own = settings.events is not None and settings.events.path == settings.path
    return with_events(study, settings, panel, frame if lists_own else None)


def _as_in_a_run(
    study: Study, settings: DataSettings, frame: pd.DataFrame, covariates: Sequence[str]
) -> ToScore:
    panel = _extended(study, settings, _with_events(study, settings, settings.panel_of(frame), frame))
    panel = panel.drop_missing(covariates) if settings.drop_missing else panel
    with suppress(InputError):
        if panel.view.has_newest_rows:
            ahead = panel.view.next_period(covariates)
            return ToScore([panel, ahead], panel.view.forecast_notes(covariates), ahead)
    return ToScore([panel])


def _add_other_rows(
    found: ToScore, study: Study, settings: DataSettings, frame: pd.DataFrame, covariates: Sequence[str]
) -> None:
    """Read the file without its events, so that every row predicts a period, and keep the rows not yet found."""
    ignored = filter(None, (settings.shape["event"], settings.event_date))
    plain = frame.drop(columns=[own for name in ignored for own in matching(name, frame)])
    panel = Panel.from_frame(plain, **_without_events(settings))
    ended = _has_ended(panel, study, settings, frame)
    found.notes += _on_ended(panel.view.obligors.take(np.unique(panel.view.obligor[ended])))
    panel = _extended(
        study, settings, panel.view.take(~ended, "Every obligor in the file has defaulted or left.")
    )
    # A row that only a run lacks must not refuse a file that a run accepts.
    panel = panel.drop_missing(covariates) if settings.drop_missing or found.panels else panel
    found.notes += [f"{counted(rows, 'row')} not scored: {why}." for why, rows in panel.dropped.items()]
    is_new = np.ones(len(panel), bool)
    if found.panels:
        is_new &= found.panels[0].view.index.find(panel.view.obligor, panel.view.period) < 0
    if found.ahead is not None:
        # The run's forecast alone says who is at risk in its period.
        is_new &= panel.view.period != found.ahead.view.period[0]
    if is_new.any():
        found.panels.append(panel.view.take(is_new))


def _on_ended(who: pd.Index) -> list[str]:
    if who.empty:
        return []
    named = f"{counted(len(who), 'obligor')} ({listing(who, 3)})"
    return [f"Left out: {named} after the period in which the events say that they defaulted or left."]


def _without_events(settings: DataSettings) -> dict[str, Any]:
    """The arguments of `Panel.from_frame` that place the rows and their covariates."""
    about_events = ("event_date", "event_codes", "after_default", "weight", "carry_forward")
    return {key: value for key, value in settings.shape.items() if key not in about_events} | {"event": None}


def _has_ended(
    panel: Panel, study: Study, settings: DataSettings, frame: pd.DataFrame
) -> Bool[np.ndarray, " rows"]:
    """Which rows are for a period after their obligor's default or exit."""
    if settings.rating_history is not None:
        return np.zeros(len(panel), bool)
    dated = Panel.from_frame(frame, **_without_events(settings) | {"lag": 0, "group": None})
    rows = dated.view.index
    events = _events_of(dated, study, settings, frame)
    is_last = rows.period == rows.last_period()
    is_final = is_last & (events > SURVIVED)
    if settings.after_default in ("refuse", "keep_first"):
        is_final |= events == DEFAULTED
    end = np.full(len(rows.obligors), np.iinfo(np.int64).max)
    np.minimum.at(end, rows.obligor[is_final], rows.period[is_final])
    before = rows.find(panel.view.obligor, panel.view.period - 1)
    in_default = (before >= 0) & (events[before] == DEFAULTED) & (settings.after_default != "keep_last")
    return (panel.view.period > end[panel.view.obligor]) | in_default


def _events_of(
    dated: Panel, study: Study, settings: DataSettings, frame: pd.DataFrame
) -> Int[np.ndarray, " rows"]:
    """What the event column, which is still among the covariates, and the list of events say of each row."""
    events = np.zeros(len(dated), np.int8)
    if (name := settings.shape["event"]) is not None and matching(name, dated.columns):
        events = parse_events(column(dated.view.covariates, name), settings.event_codes, may_be_empty=True)
    if settings.events is not None:
        lenient = settings.model_copy(
            update={"events": settings.events.model_copy(update={"unmatched": "ignore"})}
        )
        # The study's list may be gone, or name none of these obligors.
        with suppress(InputError), noting():
            listed = _with_events(study, lenient, dated, frame)
            places = dated.view.index.find(listed.view.obligor, listed.view.period)
            happened = (listed.view.event > SURVIVED) & (places >= 0)
            events[places[happened]] = listed.view.event[happened]
    return events
