"""Events that are listed by obligor and date: in a file beside the panel's, or in columns of its own."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcredit._core._errors import InputError, counted, listing
from jaxcredit.data import read_table
from jaxcredit.data._panels._events import DEFAULTED, EXITED, SURVIVED
from jaxcredit.data._reading._columns import matching
from jaxcredit.data._reading._labels import loose_identifiers
from jaxcredit.study._init import _words as words
from jaxcredit.study._init._columns import Column, columns_of
from jaxcredit.study._init._draft import UNSETTLED, Draft
from jaxcredit.study._init._keys import Histories, obligor_merit
from jaxcredit.study._init._outcomes import MOST_LABELS
from jaxcredit.study._init._words import event_code, says

_SUFFIXES = {".csv", ".tsv", ".txt", ".parquet", ".xlsx", ".dta", ".gz", ".zip"}
_MOST_FILES = 20
_MOST_BYTES = 20_000_000
# Compustat's reasons for deletion: bankruptcy and liquidation.
_DLRSN_DEFAULTS = ("2", "3", "02", "03")
_MOST_YEARS_CARRIED = 2


def take_event_list(draft: Draft, histories: Histories, named: Path | None) -> bool:
    """Whether a list was found. One that the user has `named` need not look like a list of events."""
    obligor = histories.obligor.columns[0]
    if named is not None:
        if (keys := _layout(read_table(named), obligor, is_events=True)) is None:
            raise InputError(
                f"{named.name} needs a column of the obligors in {obligor.name!r}, and one of dates."
            )
        _take(draft, named, keys)
        return True
    for path, table in _beside(draft.path):
        if (
            keys := _layout(table, obligor, is_events=says(path.name, words.END + "|events|exits"))
        ) is not None:
            _take(draft, path, keys)
            return True
    others = [column for column in columns_of(draft.frame).values() if column.name not in draft.taken]
    if keys := _date_and_reason(
        [column for column in others if histories.is_constant(column)], is_events=False
    ):
        draft.left_out |= {keys[key]: "the source of the events" for key in ("date", "event") if key in keys}
        _take(draft, draft.path, keys)
    return bool(keys)


def _beside(panel: Path) -> Iterator[tuple[Path, pd.DataFrame]]:
    """The small tables in the panel's folder, those named like lists of events first."""
    paths = [
        path
        for path in panel.parent.iterdir()
        if path.suffix.lower() in _SUFFIXES and path.name != panel.name
    ]
    for path in sorted(paths, key=lambda path: (not says(path.name, words.END + "|events"), path))[
        :_MOST_FILES
    ]:
        with suppress(InputError, OSError):
            if path.stat().st_size <= _MOST_BYTES and (table := read_table(path)).columns.is_unique:
                yield path, table


def _layout(table: pd.DataFrame, obligor: Column, is_events: bool) -> dict[str, Any] | None:
    """The keys of `[data.events]`, if the table lists some of the panel's obligors about once each."""
    known = set(loose_identifiers(obligor.cells.drop_duplicates()))
    columns = list(columns_of(table).values())

    def merit(column: Column) -> float:
        if 2 * column.distinct < len(table) or (column.is_numeric and not column.is_whole):
            return 0
        share = loose_identifiers(column.cells).isin(known).mean()
        is_namesake = bool(matching(obligor.name, [column.name]))
        return share + is_namesake + obligor_merit(column.name) / 10 if share > 0.2 * (not is_namesake) else 0

    whose = max(columns, key=merit, default=None)
    if whose is None or not merit(whose):
        return None
    keys = _date_and_reason([column for column in columns if column is not whose], is_events)
    if keys is None or whose.name == obligor.name:
        return keys
    return {"obligor": whose.name, **keys}


def _date_and_reason(columns: list[Column], is_events: bool) -> dict[str, Any] | None:
    reason, codes = next(filter(None, map(_reasons, columns)), (None, None))
    dates = [one for one in columns if one.times is not None and not says(one.name, words.OTHER_DATE)]
    named = [column for column in dates if says(column.name, words.END)]
    if not (named or (dates and is_events)):
        return None
    date = max(named or dates, key=lambda one: (says(one.name, words.DEFAULT), one.holds_days, one.filled))
    if reason is None and not (is_events or says(date.name, words.DEFAULT)):
        return None
    return {"date": date.name} | ({} if reason is None else {"event": reason.name, "event_codes": codes})


def _reasons(column: Column) -> tuple[Column, dict[str, Any]] | None:
    """A column that tells defaults from other exits, with its codes."""
    if not 1 < column.distinct <= MOST_LABELS or column.times is not None:
        return None
    labels = column.labels[1]
    if says(column.name, "dlrsn"):
        codes = {label: DEFAULTED if label in _DLRSN_DEFAULTS else EXITED for label in labels}
    elif column.is_numeric and set(labels) <= {"0", "1", "2"} and says(column.name, f"event|{words.DEFAULT}"):
        codes = {label: int(label) for label in labels}
    elif any(event_code(label) == DEFAULTED for label in labels) or says(column.name, "reason|event|outcome"):
        # To take an unknown reason for an exit could lose defaults unseen.
        known = {label: EXITED if says(label, "others?") else event_code(label) for label in labels}
        codes = {label: UNSETTLED if code is None else code for label, code in known.items()}
    else:
        return None
    return column, codes | ({"": SURVIVED} if "" in codes else {})


def _take(draft: Draft, path: Path, keys: dict[str, Any]) -> None:
    codes = keys.get("event_codes", {})
    why = f"The events are listed by date in {path.name}."
    why += " Check each code: 1 is a default, and 2 another exit." if codes else " Each is read as a default."
    draft.set("events", {"path": path, **keys}, why)
    draft.set("lag", 1, "A row's values were measured in its period, so they can predict only the next.")
    if unclear := [label for label, code in codes.items() if code == UNSETTLED]:
        draft.questions.append(
            f"Under event_codes, give 1 to those of {listing(unclear)} that are defaults, or else 2."
        )


def take_carry_forward(draft: Draft) -> None:
    """Firms stop filing accounts before they fail. Carry their last ones just far enough to keep the defaults."""
    if (plain := draft.trial()) is None:
        return
    most = round(_MOST_YEARS_CARRIED / plain.period_length)
    spans = sorted({*np.ceil(most * np.array([1 / 8, 1 / 4, 1 / 2, 3 / 4, 1])).astype(int).tolist()})
    kept = {
        span: panel.n_defaults for span in spans if (panel := draft.trial(carry_forward=span)) is not None
    }
    best = max(kept, key=kept.__getitem__, default=None)
    if best is not None and kept[best] > plain.n_defaults:
        late = counted(kept[best] - plain.n_defaults, "default")
        draft.set(
            "carry_forward", best, f"This keeps {late} that came too long after the obligor's last row."
        )
