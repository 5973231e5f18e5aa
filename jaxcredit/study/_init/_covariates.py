"""Which columns can be covariates, in which form, and why the others cannot."""

import re
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxcredit._core._errors import InputError, counted
from jaxcredit.data import Log, Map, Panel, Ratio, Winsorise
from jaxcredit.data._panels._events import DEFAULTED
from jaxcredit.data._reading._columns import column as cells_of
from jaxcredit.data._reading._columns import matching
from jaxcredit.data._reading._numbers import parse_numbers
from jaxcredit.intensity._ranges import Range
from jaxcredit.study._init import _words as words
from jaxcredit.study._init._columns import Column
from jaxcredit.study._init._draft import Draft
from jaxcredit.study._init._keys import Histories
from jaxcredit.study._init._ratings import scale_of
from jaxcredit.study._init._words import names_identifier, says, spoken
from jaxcredit.study._screening import FEWEST_DEFAULTS, VERY_FAR, auc, missing_with_default, too_good

Values = Float[np.ndarray, " rows"]
Mask = Bool[np.ndarray, " rows"]

_RECIPES = {"log": Log, "ratio": Ratio, "winsorise": Winsorise, "map": Map}
# The most rows, and the most defaults, that missing values may cost.
_MOST_DROPPED = 0.15
_DEFAULTS_FOR_EACH = 10
_FEWEST_KEPT, _MOST_KEPT = 6, 30
_REDUNDANT = 0.995
_TEXT = "text, which becomes dummies if you list it"


def why_not_covariate(column: Column, histories: Histories | None) -> str | None:
    """What the column alone shows."""
    name = column.name
    if column.distinct < 2:
        return "one value throughout" if column.distinct else "empty"
    if (column.is_whole and says(name, words.ROW_NUMBER)) or _counts_rows(column):
        return "an index of the rows"
    if column.times is not None and (not column.is_numeric or says(name, f"{words.DATE}|{words.PERIOD}")):
        return "dates or periods"
    if (column.is_whole or column.is_text) and _identifies(column, histories):
        return "identifiers"
    if (
        column.is_whole
        and column.distinct > 2
        and (says(name, words.CODE) or _looks_coded(column, histories))
    ):
        return "codes, not quantities; for dummies, list them in categories under [files]"
    if says(name, words.AFTERMATH):
        return "a leak by its name, known only after a default"
    if says(name, words.OTHER_MODEL):
        return "another model's PDs, which pd_columns under [clustering] can test"
    if re.fullmatch(r"(sampl\w+ )?(weight|wgt|wt)", spoken(name)):
        return "weights; if they are sampling weights, name them as weight under [data]"
    if column.is_text and scale_of(column) is None:
        return _TEXT
    return None


def _counts_rows(column: Column) -> bool:
    values = column.present if column.is_whole else np.zeros(0)
    return bool(
        len(values) > 20 and column.distinct == len(column.cells) and np.ptp(values) < 2 * len(values)
    )


def _identifies(column: Column, histories: Histories | None) -> bool:
    if names_identifier(column.name) and column.distinct > 30:
        return True
    if histories is None or not histories.is_constant(column):
        return False
    is_amount = says(column.name, "amount|amt|balance|limit|value|income|principal")
    return column.distinct == histories.is_last.sum() > 30 and not is_amount


def _looks_coded(column: Column, histories: Histories | None) -> bool:
    """Numbers of one length that many obligors share and keep, and that are neither years nor round amounts."""
    if histories is None or not histories.is_constant(column) or column.times is not None:
        return False
    values = np.unique(column.present)
    is_one_length = values[0] >= 1000 and len(f"{values[0]:.0f}") == len(f"{values[-1]:.0f}")
    return bool(is_one_length and (values % 50).any() and 3 * len(values) < histories.is_last.sum())


def choose_covariates(draft: Draft, candidates: list[Column], panel: Panel) -> Panel:
    """Judge the candidates against the events, after any lag. Gives the panel as it would be fitted."""
    defaulted = panel.view.event == DEFAULTED
    assets = next((one.name for one in candidates if one.is_numeric and says(one.name, words.ASSETS)), None)
    forms: dict[str, dict[str, dict[str, Any]]] = {}
    values: dict[str, Values] = {}
    # A rating that is also given as a number is then the redundant one.
    for column in sorted(candidates, key=lambda column: column.is_text):
        try:
            raw = _numbers(panel, {}, column.name) if not column.is_text else None
            forms[column.name] = _recipes(column, panel, assets)
            found = _numbers(panel, forms[column.name], column.name)
        except InputError:
            draft.left_out[column.name] = (
                _TEXT if column.is_text else "unreadable cells, which check names if listed"
            )
            continue
        if reason := _fault(found if raw is None else raw, defaulted) or _fault(found, defaulted):
            draft.left_out[column.name] = reason
        else:
            values[column.name] = found
    _leave_out_sparse(draft, values, defaulted)
    _leave_out_weakest(draft, values, panel)
    for name in (column.name for column in candidates if column.name in values):
        draft.derive |= forms[name]
        draft.covariates.append(next(reversed(forms[name]), name))
    complete = _complete(values, len(panel))
    if not complete.all():
        lost = f"{counted(int((~complete).sum()), 'row')} with {counted(int(defaulted[~complete].sum()), 'default')}"
        draft.set(
            "drop_missing",
            True,
            f"This drops {lost}, where a covariate is missing. To keep them, fill them in.",
        )
    return panel.view.take(complete)


def _numbers(panel: Panel, recipes: dict[str, dict[str, Any]], name: str) -> Values:
    """The values of the last of the recipes, or with none, of the column."""
    for derived, keys in recipes.items():
        arguments = {key: value for key, value in keys.items() if key != "kind"}
        panel = panel.derive(**{derived: _RECIPES[keys["kind"]](**arguments)})
    return parse_numbers(cells_of(panel.view.covariates, next(reversed(recipes), name)))


def _recipes(column: Column, panel: Panel, assets: str | None) -> dict[str, dict[str, Any]]:
    """The derived columns, in order, that keep a few large values from dominating the fit."""
    name = column.name
    stem = re.sub(r"\W+", "_", name).strip("_")

    def free(wanted: str) -> str:
        return wanted if not matching(wanted, panel.columns) else free(f"{wanted}_2")

    if column.is_text:
        return {free(f"{stem}_notch"): {"kind": "map", "column": name, "values": scale_of(column)}}
    recipes = {}
    values = _numbers(panel, {}, name)
    if assets not in (None, name) and _grows_with(values, _numbers(panel, {}, assets)):
        ratio = free(f"{stem}_to_assets")
        recipes[ratio] = {"kind": "ratio", "numerator": name, "denominator": assets}
        values, name, stem = _numbers(panel, recipes, name), ratio, ratio
    if not (known := np.isfinite(values)).any():
        return recipes
    span = Range.of(name, values[known])
    is_amount = np.mean(values[known] > 0) > 0.99 and span.high > 20 * span.low > 0
    if is_amount and not recipes and (span.reach > VERY_FAR or name == assets):
        return {free(f"log_{stem}"): {"kind": "log", "column": name}}
    if span.reach > VERY_FAR:
        recipes[free(f"{stem}_winsorised")] = {"kind": "winsorise", "column": name}
    return recipes


def _grows_with(values: Values, assets: Values) -> bool:
    both = np.isfinite(values) & (values != 0) & (assets > 0) & np.isfinite(assets)
    sizes = np.log(np.abs(values[both])), np.log(assets[both])
    return bool(both.sum() > 20 and all(map(np.ptp, sizes)) and np.corrcoef(*sizes)[0, 1] > 0.6)


def _fault(values: Values, defaulted: Mask) -> str | None:
    known = np.isfinite(values)
    if not known.any() or not np.ptp(values[known]):
        return "one value throughout"
    if too_good(values[known], defaulted[known], is_text=False):
        return "a leak, so good at predicting default that it was probably measured afterwards"
    if missing_with_default(known, defaulted):
        return "missing far more often where there is a default"
    hit = values[known & defaulted]
    if (
        len(hit) >= FEWEST_DEFAULTS
        and not np.ptp(hit)
        and hit[0] in (values[known].min(), values[known].max())
    ):
        return "every default has the same value, so no slope can be estimated"
    return None


def _complete(values: dict[str, Values], rows: int) -> Mask:
    return np.all([np.ones(rows, bool), *map(np.isfinite, values.values())], axis=0)


def _leave_out_sparse(draft: Draft, values: dict[str, Values], defaulted: Mask) -> None:
    """From the fullest column to the emptiest, keep each that does not cost too many rows or defaults."""
    complete = np.ones(len(defaulted), bool)
    for name in sorted(values, key=lambda name: -np.isfinite(values[name]).sum()):
        left = complete & np.isfinite(values[name])
        lost_defaults = (defaulted & ~left).sum() / max(defaulted.sum(), 1 / _MOST_DROPPED)
        # With no other covariate, a sparse one is better than none.
        if max(1 - left.mean(), lost_defaults) > _MOST_DROPPED and len(values) > 1:
            draft.left_out[name] = "missing too often"
            del values[name]
        else:
            complete = left


def shortest_window(panel: Panel) -> int:
    """Five years, as in Kramer and Löffler, or half the data if that is less."""
    return max(min(round(5 / panel.period_length), len(panel.periods) // 2), 1)


def _leave_out_weakest(draft: Draft, values: dict[str, Values], panel: Panel) -> None:
    """Those that the others all but determine, and those beyond what the defaults can bear."""
    defaulted, defaults = panel.view.event == DEFAULTED, panel.n_defaults
    complete = _complete(values, len(panel))
    most = int(np.clip(defaults // _DEFAULTS_FOR_EACH, _FEWEST_KEPT, _MOST_KEPT))
    names = list(values)
    # A choice made on later periods would flatter the scores out of sample.
    early = complete & (panel.view.position < shortest_window(panel))
    if len(names) > most and 0 < defaulted[early].sum() < early.sum():
        names.sort(key=lambda name: -auc(values[name][early], defaulted[early]))
    basis: list[Values] = []
    for name in names:
        centred = values[name][complete] - values[name][complete].mean()
        rest = centred - sum((unit @ centred * unit for unit in basis), np.zeros(1))
        if len(basis) == most:
            draft.left_out[name] = (
                f"beyond the {most} that {defaults:,} defaults can bear, and no better in the first window"
            )
        elif rest @ rest <= (1 - _REDUNDANT) * (centred @ centred):
            draft.left_out[name] = "all but determined by the other covariates"
        else:
            basis.append(rest / np.linalg.norm(rest))
            continue
        del values[name]
