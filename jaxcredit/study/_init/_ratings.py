"""Ratings: as a history that gives the events, and as a covariate."""

from jaxcredit.data import RatingHistory
from jaxcredit.data._panels._events import DEFAULTED, EXITED
from jaxcredit.study._init import _words as words
from jaxcredit.study._init._columns import Column
from jaxcredit.study._init._draft import Draft
from jaxcredit.study._init._keys import Histories
from jaxcredit.study._init._words import event_code, says

_SCALES = (
    "AAA AA+ AA AA- A+ A A- BBB+ BBB BBB- BB+ BB BB- B+ B B- CCC+ CCC CCC- CC C",
    "AAA AA1 AA2 AA3 A1 A2 A3 BAA1 BAA2 BAA3 BA1 BA2 BA3 B1 B2 B3 CAA1 CAA2 CAA3 CA C",
)
_NOTCHES = {label: notch for scale in _SCALES for notch, label in enumerate(scale.split(), 1)}
_NOTCHES |= {"BAA": 9, "BA": 12, "CAA": 18}
_MOST_GRADES = 40


def _is_on_agency_scale(labels: list[str]) -> bool:
    """A, B and C alone could be any grades."""
    known = [label for label in labels if label.upper() in _NOTCHES]
    return any(len(label) > 1 for label in known) and 2 * len(known) >= len(labels)


def scale_of(column: Column) -> dict[str, int] | None:
    """Each live rating's notch, from 1 for the best, if their order is known."""
    if not column.is_text or column.distinct > _MOST_GRADES:
        return None
    labels = [label for label in column.labels[1] if label]
    if _is_on_agency_scale(labels):
        live = [label for label in labels if label.upper() in _NOTCHES]
        return {
            label: _NOTCHES[label.upper()] for label in sorted(live, key=lambda one: _NOTCHES[one.upper()])
        }
    if not says(column.name, words.RATING):
        return None
    if all(len(label) == 1 and label.isalpha() for label in labels):
        return {label: notch for notch, label in enumerate(sorted(labels), 1)}
    return None


def find_ratings(columns: list[Column]) -> tuple[Column, list[str], list[str]] | None:
    """A column of ratings among which some mean default, with those and the ones that mean withdrawn."""
    for column in columns:
        if column.is_numeric or not 2 < column.distinct <= _MOST_GRADES:
            continue
        labels = [label for label in column.labels[1] if label]
        # Where the grades run from A to G, D is one of them.
        is_named = says(column.name, words.RATING) and "E" not in labels
        default = [
            one for one in labels if one.upper() in RatingHistory.default or event_code(one) == DEFAULTED
        ]
        withdrawn = [
            one for one in labels if one.upper() in RatingHistory.withdrawn or event_code(one) == EXITED
        ]
        if default and (is_named or _is_on_agency_scale(labels)):
            return column, default, withdrawn
    return None


def take_ratings(draft: Draft, found: tuple[Column, list[str], list[str]], histories: Histories) -> None:
    column, default, withdrawn = found
    history: dict[str, object] = {"column": column.name, "default": default, "withdrawn": withdrawn}
    why = "The ratings give the events, and each is used from the period after its own."
    if histories.regularity < 0.75:
        history["changes_only"] = True
        why += " The rows come at uneven times, so each is read as an action that holds until the next."
        if histories.period.columns[0].holds_days:
            draft.set("frequency", "month", "Rating actions fall on any day, so this is a choice.")
    draft.set("rating_history", history, why)
