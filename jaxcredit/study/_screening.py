"""Signs that a panel, though readable, is not what its owner thinks."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxcredit._core._errors import counted, listing
from jaxcredit.data._panels._events import DEFAULTED, SURVIVED
from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._reading._columns import column
from jaxcredit.data._reading._labels import label_codes
from jaxcredit.data._reading._numbers import holds_categories, parse_numbers

Values = Float[np.ndarray, " rows"]
Mask = Bool[np.ndarray, " rows"]

# Distance to default, the best single predictor known, reaches an AUC of about 0.95 over one month.
SUSPICIOUS_AUC = 0.99
_FEWEST_DEFAULTS = 5
_MISSING_CODES = (-99, -999, -9999, -99999, 999, 9999, 99999, 999999)
_LOOK_AHEAD = "If it was measured during or after its row's period, set lag under [data], or leave it out."


def gaps(panel: Panel) -> Iterator[str]:
    rows = panel.view.index
    last = rows.period == rows.last_period()
    broken = ~last & (rows.find(rows.obligor, rows.period + 1) < 0)
    if broken.any():
        obligors, first = len(np.unique(rows.obligor[broken])), int(np.argmax(broken))
        yield (
            f"There are gaps in the histories of {counted(obligors, 'obligor')}, such as "
            f"{str(rows.obligors[rows.obligor[first]])!r} after {rows.timeline.name(rows.period[first])}. An "
            "obligor is not at risk during a gap."
        )
    else:
        yield "No obligor's history has a gap."
    if len(empty := panel.periods[np.diff(panel.view.bounds) == 0]):
        yield f"There are no rows for {counted(len(empty), panel.frequency)}: {listing(empty.astype(str))}."
    if vanished := int((last & (panel.view.event == SURVIVED) & (rows.period < rows.period[-1])).sum()):
        yield f"The rows of {counted(vanished, 'obligor')} stop early with no event, which is not a default."


def warnings_about(panel: Panel, covariates: Sequence[str]) -> Iterator[str]:
    defaulted = panel.view.event == DEFAULTED
    for name in covariates:
        cells = column(panel.view.covariates, name)
        is_text = holds_categories(cells)
        values = label_codes(cells)[0].astype(float) if is_text else parse_numbers(cells)
        known = values >= 0 if is_text else np.isfinite(values)
        findings = (
            _missing_with_default(known, defaulted),
            _too_good(values[known], defaulted[known], is_text),
            None if is_text else _code_for_missing(values[known]),
            "never varies, so it cannot be estimated." if known.any() and not np.ptp(values[known]) else None,
        )
        yield from (f"The covariate {name!r} {finding}" for finding in findings if finding)


def _missing_with_default(known: Mask, defaulted: Mask) -> str | None:
    if defaulted.sum() < _FEWEST_DEFAULTS or defaulted.all():
        return None
    among_defaults, among_others = (1 - known[rows].mean() for rows in (defaulted, ~defaulted))
    if among_defaults < among_others + 0.25:
        return None
    return (
        f"is missing in {among_defaults:.0%} of the rows with a default, and {among_others:.0%} of the others. "
        "Dropping those rows understates risk. If values are dated when measured, set lag under [data]."
    )


def _too_good(values: Values, defaulted: Mask, is_text: bool) -> str | None:
    defaults, others = int(defaulted.sum()), int((~defaulted).sum())
    if min(defaults, others) < _FEWEST_DEFAULTS:
        return None
    # A label such as "failed" on all of an obligor's rows ranks rows less well, but holds every default.
    share = np.mean(values == values[defaulted][0])
    if not np.ptp(values[defaulted]) and share < 0.5 and share**defaults < 1e-9:
        return f"predicts default suspiciously well: every default has the same value of it. {_LOOK_AHEAD}"
    if is_text:
        values = pd.Series(defaulted).groupby(values).transform("mean").to_numpy()
    ordered = np.sort(values[~defaulted])
    below = sum(np.searchsorted(ordered, values[defaulted], side).mean() for side in ("left", "right"))
    auc = 0.5 + abs(below / (2 * others) - 0.5)
    if auc < SUSPICIOUS_AUC:
        return None
    return f"predicts default suspiciously well: alone, it has an AUC of {auc:.3f}. {_LOOK_AHEAD}"


def _code_for_missing(values: Values) -> str | None:
    for code in _MISSING_CODES:
        coded = values == code
        if coded.any() and not coded.all() and abs(code) > 2 * np.abs(values[~coded]).max():
            return (
                f"is {code} in {counted(int(coded.sum()), 'row')}, far from its other values. If that means "
                f"missing, set missing = [{code}] under [files]."
            )
    return None
