"""The event column: a default is rare, and ends a history."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Int

from jaxcredit._core._errors import InputError, counted, listing
from jaxcredit.data._panels._events import DEFAULTED, EXITED, SURVIVED, parse_events
from jaxcredit.study._init import _words as words
from jaxcredit.study._init._columns import Column
from jaxcredit.study._init._draft import UNSETTLED, Draft
from jaxcredit.study._init._keys import Histories
from jaxcredit.study._init._words import event_code, says

Mask = Bool[np.ndarray, " sorted"]

MOST_LABELS = 20
_FEWEST_EVENTS = 5
_ENOUGH_MERIT = 3
_YES = ("1", "y", "yes", "true", "t", "x")


@dataclass(frozen=True, eq=False)
class Outcomes:
    """A column read as events.

    Attributes:
        codes: by label. None is a label that ends histories, but does not say whether by default.
        events: in the order of the histories.
    """

    column: Column
    codes: dict[str, int | None]
    events: Int[np.ndarray, " sorted"]
    merit: float


def find_outcomes(columns: list[Column], histories: Histories) -> Outcomes | None:
    labelled = [column for column in columns if 1 <= column.distinct <= MOST_LABELS and column.times is None]
    found = [_read(column, histories) for column in labelled]
    best = max(found, key=lambda outcomes: outcomes.merit, default=None)
    return best if best is not None and best.merit >= _ENOUGH_MERIT else None


def _read(column: Column, histories: Histories) -> Outcomes:
    places, labels = column.labels
    places = places[histories.order]
    ending = {label: _ending(places == place, histories) for place, label in enumerate(labels)}
    commonest = labels[np.argmax(np.bincount(places))]
    codes = _codes(column.name, ending, commonest)
    # An empty cell that has no code is an outcome still to come.
    by_place = [codes.get(label, SURVIVED) for label in labels]
    unclear = EXITED if DEFAULTED in by_place else DEFAULTED
    events = np.array([unclear if code is None else code for code in by_place])[places]
    defaulted = events == DEFAULTED
    if not defaulted.any() or defaulted.mean() > 0.5 or (column.is_numeric and not _is_coded(column)):
        return Outcomes(column, codes, events, 0)
    merit = 3 * says(column.name, f"{words.DEFAULT}|event") + says(column.name, words.OUTCOME)
    merit = min(merit, 3) + 3 * any(event_code(label) == DEFAULTED for label in labels)
    merit -= 4 * says(column.name, words.NOT_OUTCOME) + 2 * (event_code(column.name) == EXITED)
    return Outcomes(column, codes, events, merit + 3 * _ending(defaulted, histories))


def _is_coded(column: Column) -> bool:
    return column.is_whole and column.distinct <= 10


def _ending(marked: Mask, histories: Histories) -> float:
    """How surely a mark ends histories: 1 if it is only on last rows, and 2/3 if it comes partway and stays."""
    periods = histories.period.codes[histories.order]
    # In the file's last period, every row is a last one.
    early = marked & (periods < periods.max())
    if len(np.unique(histories.whose[early])) < _FEWEST_EVENTS:
        return 0.0
    if histories.is_last[early].mean() >= 0.9:
        return 1.0
    follows = ~histories.is_last[:-1]
    starts, stops = ((marked[1:] != marked[:-1]) & follows & side for side in (marked[1:], marked[:-1]))
    stays = starts.sum() >= _FEWEST_EVENTS and stops.sum() <= 0.1 * starts.sum()
    return 2 / 3 if stays and marked.mean() < 0.5 else 0.0


def _codes(name: str, ending: dict[str, float], commonest: str) -> dict[str, int | None]:
    """By the label's word if it is a usual one, and otherwise by whether it ends histories."""
    labels = [label for label in ending if label or label == commonest]
    if set(labels) <= {"0", "1", "2"} and commonest == "0":
        return {label: int(label) for label in labels}
    if len(labels) == 2 and commonest.lower() in _YES and not says(name, words.DEFAULT):
        # A column such as "alive".
        return {label: SURVIVED if label == commonest else DEFAULTED for label in labels}
    codes = {label: DEFAULTED if label.lower() in _YES else event_code(label) for label in labels}
    if commonest.lower() in _YES and len(labels) > 2:
        codes[commonest] = SURVIVED
    if codes[commonest] == EXITED:
        # "Paid" on most rows is about an instalment.
        codes[commonest] = SURVIVED
    unknown = [label for label in labels if codes[label] is None]
    final = [label for label in unknown if ending[label] > 0 and label != commonest]
    codes |= {label: SURVIVED for label in unknown if label not in final}
    if DEFAULTED not in codes.values():
        named = [label for label in unknown if label.lower() == "d" and not says(name, words.RATING)]
        only = final if final or len(labels) > 2 else [label for label in unknown if label != commonest]
        codes |= dict.fromkeys(named or only * (len(only) == 1), DEFAULTED)
    return codes


def take_outcomes(draft: Draft, found: Outcomes, histories: Histories) -> None:
    defaulted = found.events == DEFAULTED
    obligors = counted(len(np.unique(histories.whose[defaulted])), "obligor")
    draft.set("event", found.column.name, f"This column marks a default for {obligors}.")
    if unclear := [label for label, code in found.codes.items() if code is None]:
        draft.questions.append(
            f"In {found.column.name!r}, histories end with {listing(unclear)}. Under event_codes, give 1 to a "
            "label that means default, and 2 to any other."
        )
    if unclear or not _has_usual_codes(found):
        codes = {label: UNSETTLED if code is None else code for label, code in found.codes.items()}
        draft.set(
            "event_codes", codes, "0 survived, 1 defaulted, 2 left for another reason. Check each label."
        )
    if says(found.column.name, words.AHEAD):
        draft.set("event_ahead", True, "The event's name says that it is about the period after its row's.")
    if DEFAULTED in found.codes.values():
        _take_rows_after_defaults(draft, defaulted, histories)


def _has_usual_codes(found: Outcomes) -> bool:
    places, labels = found.column.labels
    given = np.array([label in found.codes for label in labels])[places]
    try:
        usual = parse_events(found.column.cells[given])
    except InputError:
        return False
    return bool((usual == np.array([found.codes.get(label) for label in labels])[places[given]]).all())


def _take_rows_after_defaults(draft: Draft, defaulted: Mask, histories: Histories) -> None:
    whose = histories.whose
    # A repeated line is no later row.
    later = ~histories.is_last[:-1] & (np.diff(histories.period.codes[histories.order]) > 0)
    if not (defaulted[:-1] & later).any():
        return
    cured = len(np.unique(whose[:-1][defaulted[:-1] & later & ~defaulted[1:]]))
    if defaulted[np.isin(whose, whose[defaulted])].all():
        why = "The label is on every row of an obligor that failed, so only its last row is the default."
        draft.set("after_default", "keep_last", why)
    elif cured:
        why = f"{counted(cured, 'obligor')} recovered from a default, and can default again."
        draft.set("after_default", "keep_cured", why)
    else:
        draft.set("after_default", "keep_first", "The label stays on after a default, which counts once.")


def take_event_date(draft: Draft, columns: list[Column], found: Outcomes, histories: Histories) -> None:
    """A column of days that the defaults have, and that lie in their periods."""
    defaults = histories.order[found.events == DEFAULTED]
    for column in columns:
        if column.times is None or not column.holds_days or not says(column.name, words.END):
            continue
        if np.isfinite(column.times[defaults]).mean() > 0.5:
            without, dated = draft.trial(), draft.trial(event_date=column.name)
            if without is not None and dated is not None and len(dated) == len(without):
                draft.set("event_date", column.name)
                return
            draft.left_out[column.name] = "dates of events, which do not all agree with their rows"


def take_counts(draft: Draft, columns: list[Column]) -> bool:
    """Whether each line counts obligors and their defaults, as rating agencies publish them."""
    counts = [
        column for column in columns if column.is_whole and column.filled == 1 and column.present.min() >= 0
    ]
    for defaults in (column for column in counts if says(column.name, f"{words.DEFAULT}|events")):
        for obligors in counts:
            is_named = says(
                obligors.name, "obligors|firms|issuers|companies|loans|accounts|at risk|total|count|n"
            )
            is_plural = defaults.present.max() > 2
            if (
                obligors is not defaults
                and is_named
                and is_plural
                and (obligors.present >= defaults.present).all()
            ):
                keys = {"obligors": obligors.name, "defaults": defaults.name}
                draft.set("counts", keys, "Each line counts obligors and their defaults.")
                return True
    return False
