"""From a file to a draft of its config, one question at a time."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._core._errors import InputError, counted, listing
from jaxcredit.data import Panel, read_table
from jaxcredit.data._panels._events import DEFAULTED
from jaxcredit.data._panels._periods import parse_periods
from jaxcredit.data._reading._columns import column as cells_of
from jaxcredit.study._init import _words as words
from jaxcredit.study._init._columns import Column, columns_of
from jaxcredit.study._init._covariates import choose_covariates, shortest_window, why_not_covariate
from jaxcredit.study._init._draft import UNSETTLED, Draft
from jaxcredit.study._init._event_list import take_carry_forward, take_event_list
from jaxcredit.study._init._keys import (
    MOST_REPEATS,
    Histories,
    Key,
    find_histories,
    obligor_merit,
    period_keys,
)
from jaxcredit.study._init._outcomes import find_outcomes, take_counts, take_event_date, take_outcomes
from jaxcredit.study._init._ratings import find_ratings, take_ratings
from jaxcredit.study._init._words import says
from jaxcredit.study._screening import MISSING_CODES, code_for_missing

_FREQUENCIES = {
    "month": r"month\w*|mob",
    "quarter": r"quarter\w*|qtr",
    "year": r"year\w*|yr",
    "week": r"week\w*",
}
_SHAPES = {
    "series": "It has one row for each period: join it to a panel under [[data.series]], or name it under [regimes].",
    "wide": "Its periods run across the columns. Reshape it to one row for each obligor and period.",
    "list": (
        "It has about one row for each obligor, not one for each period at risk. If it lists events, name it with "
        "--events when you run init on the panel."
    ),
    "unknown": "If it is a panel, name the columns for obligor, period and event.",
}
_MOST_GROUPS = 100
_DEFAULTS_FOR_EACH = 5


def guess(path: Path, options: Mapping[str, Any], events: Path | None) -> Draft:
    draft = _read(path, dict(options))
    columns = columns_of(draft.frame)
    draft.left_out = {str(name): "lists or records" for name in draft.frame if str(name) not in columns}
    periods = period_keys(columns)
    histories = None
    if periods and events is None and take_counts(draft, list(columns.values())):
        draft.set("period", periods[0].setting)
    elif (histories := find_histories(columns) or _by_name(columns, periods)) is not None:
        draft.set("obligor", histories.obligor.setting)
        draft.set("period", histories.period.setting)
        _take_events(draft, columns, histories, events)
    else:
        _ask_for_roles(draft, columns, periods)
        return draft
    _take_covariates(
        draft, [column for name, column in columns.items() if name not in draft.taken], histories
    )
    return draft


def _read(path: Path, options: dict[str, Any]) -> Draft:
    """Read the file, and again if it has codes for missing values."""
    try:
        frame = read_table(path, **options)
    except InputError as error:
        hint = " For init, give it as --read KEY=VALUE." if "[files." in str(error) else ""
        raise InputError(f"{error}{hint}") from error
    if frame.columns.has_duplicates:
        cells_of(frame, frame.columns[frame.columns.duplicated()][0])
    if frame.empty:
        raise InputError(f"{path.name} has no rows.")
    numbers = [column.present for column in columns_of(frame).values() if column.is_numeric]
    # A code holds for the whole file, so it must be no ordinary value of any column.
    holders = {code: [values for values in numbers if (values == code).any()] for code in MISSING_CODES}
    codes = [
        code for code, held in holders.items() if held and all(code_for_missing(one) == code for one in held)
    ]
    if not codes or "missing" in options:
        return Draft(path, frame, options)
    draft = _read(path, options | {"missing": codes})
    draft.why["missing"] = f"{listing(codes)} lies far from all other values, so it is read as missing."
    return draft


def _by_name(columns: dict[str, Column], periods: list[Key]) -> Histories | None:
    """Where no two columns make histories, names that leave no doubt still give `check` something to explain."""
    obligor = max(columns.values(), key=lambda column: obligor_merit(column.name))
    if (
        obligor_merit(obligor.name) < 1.5
        or not periods
        or periods[0].merit < 3
        or obligor in periods[0].columns
    ):
        return None
    found = Histories(Key((obligor,), np.where(obligor.codes < 0, np.nan, obligor.codes), 0), periods[0])
    return found if len(found.order) else None


def _ask_for_roles(draft: Draft, columns: dict[str, Column], periods: list[Key]) -> None:
    draft.data |= {"obligor": "", "period": periods[0].setting if periods else "", "event": ""}
    rest = [column for name, column in columns.items() if name not in draft.taken]
    rows = len(draft.frame)
    if periods and len(np.unique(periods[0].codes)) == rows and all(column.is_numeric for column in rest):
        shape = "series"
    elif sum(says(name, r"(19|20)\d\d") for name in columns) > 2:
        shape = "wide"
    elif any(column.distinct > 0.9 * rows and obligor_merit(column.name) for column in rest):
        shape = "list"
    else:
        shape = "unknown"
    draft.questions.append(
        f"No obligor and period make histories of the rows of {draft.path.name}. {_SHAPES[shape]}"
    )


def _take_events(draft: Draft, columns: dict[str, Column], histories: Histories, events: Path | None) -> None:
    free = [column for name, column in columns.items() if name not in draft.taken]
    ratings = find_ratings(free)
    outcomes = find_outcomes([one for one in free if ratings is None or one is not ratings[0]], histories)
    # A rating given again as a number ends histories too, but is no event column.
    if ratings is not None and events is None and (outcomes is None or outcomes.merit < 4):
        take_ratings(draft, ratings, histories)
        _take_periods(draft, histories)
        return
    _take_periods(draft, histories)
    if outcomes is not None and events is None:
        take_outcomes(draft, outcomes, histories)
        take_event_date(draft, free, outcomes, histories)
        _take_lag(draft, histories.period.columns[0])
    elif take_event_list(draft, histories, events):
        take_carry_forward(draft)
    else:
        named = next((one.name for one in free if says(one.name, "^event$")), "")
        draft.set("event", named)
        way_on = f"Check the labels of {named!r}" if named else "Name it as event"
        draft.questions.append(
            f"No column marks defaults, which are rare and end an obligor's rows. {way_on} or, if another file "
            "lists them, run init again with --events FILE."
        )


def _take_periods(draft: Draft, histories: Histories) -> None:
    period = histories.period.columns[0]
    if period.times is None:
        if frequency := next(
            (unit for unit, names in _FREQUENCIES.items() if says(period.name, names)), None
        ):
            draft.set(
                "frequency", frequency, "The periods are counters, so this comes from the column's name."
            )
        else:
            draft.set("frequency", UNSETTLED)
            draft.questions.append(
                'The periods are counters. Say how long one is, as in frequency = "month".'
            )
    if draft.data.get("rating_history", {}).get("changes_only"):
        return
    numbers = histories.period.codes[histories.order]
    if period.holds_days:
        with suppress(InputError):
            numbers = parse_periods(period.cells.iloc[histories.order], None, histories.whose)[1]
    repeats = int(pd.DataFrame({"whose": histories.whose, "when": numbers}).duplicated().sum())
    if 0 < repeats <= MOST_REPEATS * len(numbers):
        why = f"An obligor has two rows in one period {counted(repeats, 'time')}. The later is kept."
        draft.set("duplicates", "keep_last", why)


def _take_lag(draft: Draft, period: Column) -> None:
    """Values dated at the end of a period cannot predict that period's event."""
    if draft.data.get("event_ahead") or draft.data.get("after_default") == "keep_last":
        return
    at_month_end = False
    if period.times is not None and period.holds_days:
        days = period.times[np.isfinite(period.times)].astype(int).astype("datetime64[D]")
        at_month_end = np.mean((days - days.astype("datetime64[M]")).astype(int) >= 24) > 0.9
    if at_month_end or says(period.name, words.MEASURED_AT_END):
        why = (
            "The rows look like snapshots, taken when the period's event was already known, so each predicts the "
            "next period. Remove this if the values were known when their period began."
        )
        draft.set("lag", 1, why)


def _take_covariates(draft: Draft, columns: list[Column], histories: Histories | None) -> None:
    for column in columns:
        is_group = (
            says(column.name, words.GROUP) and column.filled == 1 and 1 < column.distinct <= _MOST_GROUPS
        )
        if is_group and "group" not in draft.data and (column.is_text or column.is_whole):
            draft.set("group", column.name)
        if reason := why_not_covariate(column, histories):
            draft.left_out[column.name] = reason
    candidates = [column for column in columns if column.name not in draft.left_out]
    if (panel := draft.trial()) is None:
        draft.covariates = [column.name for column in candidates if column.is_numeric]
        draft.left_out |= {one.name: "text" for one in candidates if not one.is_numeric}
        if histories is not None:
            draft.rolling = {"window": max(min(len(np.unique(histories.period.codes)) // 2, 60), 1)}
        return
    _take_window(draft, choose_covariates(draft, candidates, panel))


def _take_window(draft: Draft, panel: Panel) -> None:
    """Longer than the shortest if defaults are scarce."""
    periods = len(panel.periods)
    per_year = round(1 / panel.period_length)
    weight = 1 if panel.view.weight is None else panel.view.weight
    so_far = np.bincount(panel.view.position, (panel.view.event == DEFAULTED) * weight).cumsum()
    needed = _DEFAULTS_FOR_EACH * (len(draft.covariates) + 1)
    window = max(shortest_window(panel), int(np.searchsorted(so_far, needed)) + 1)
    if window < periods:
        fewest = (so_far[window:] - so_far[:-window]).min()
        draft.rolling = {"window": window} | ({"expanding": True} if fewest < needed else {})
    if draft.data.get("frequency") == UNSETTLED:
        return
    judged = periods - window if draft.rolling else periods
    whole = [years for years in (1, 0.5, 0.25) if years * per_year % 1 == 0 and years * per_year <= judged]
    draft.horizon = whole[0] if whole else panel.period_length
