"""Signs that a panel, though readable, is not what its owner thinks."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxcredit._core._errors import InputError, counted, listing
from jaxcredit.data._panels._events import DEFAULTED, SURVIVED
from jaxcredit.data._panels._panel import Panel
from jaxcredit.data._reading._columns import column, matching
from jaxcredit.data._reading._labels import label_codes
from jaxcredit.data._reading._notes import Caution
from jaxcredit.data._reading._numbers import holds_categories, parse_numbers
from jaxcredit.intensity._ranges import Range, missing_code
from jaxcredit.intensity._wild_rows import listed, named_values, scattered
from jaxcredit.study._steps._data import DataSettings

Values = Float[np.ndarray, " rows"]
Mask = Bool[np.ndarray, " rows"]

# Distance to default, the best single predictor known, reaches an AUC of about 0.95 over one month.
SUSPICIOUS_AUC = 0.99
FEWEST_DEFAULTS = 5
MISSING_CODES = (-99, -999, -9999, -99999, 999, 9999, 99999, 999999)
# In widths of the usual range. For a normal covariate this is 11.5 standard deviations from the mean.
VERY_FAR = 3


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


def screen(
    whole: Panel, used: Panel | None, covariates: Sequence[str], settings: DataSettings
) -> Iterator[str]:
    """The warnings of both `check` and `run`, from the panel before and after `drop_missing`."""
    if not whole.view.has_events:
        return
    for name in covariates:
        findings = _about_covariate(whole, name, settings)
        yield from (f"The covariate {name!r} {finding}" for finding in findings if finding)
    # No obligor may be left to forecast, which the forecast reports.
    with suppress(InputError):
        notes = [] if used is None else used.view.forecast_notes(covariates)
        yield from (str(note) for note in notes if isinstance(note, Caution))


def _about_covariate(panel: Panel, name: str, settings: DataSettings) -> Iterator[str | None]:
    defaulted = panel.view.event == DEFAULTED
    cells = column(panel.view.covariates, name)
    is_text = holds_categories(cells)
    values = label_codes(cells)[0].astype(float) if is_text else parse_numbers(cells)
    known = values >= 0 if is_text else np.isfinite(values)
    later = _later_values(name, settings)
    if missing := missing_with_default(known, defaulted):
        yield f"{missing} Dropping those rows understates risk. If values are dated when measured, {later}."
    if leak := too_good(values[known], defaulted[known], is_text):
        yield f"{leak} If it was measured during or after its row's period, {later}, or leave it out."
    if known.any() and not np.ptp(values[known]):
        yield "never varies, so it cannot be estimated."
    elif not is_text and (code := code_for_missing(values[known])) is not None:
        rows = counted(int((values == code).sum()), "row")
        yield f"is {code} in {rows}, far from its other values. {_missing_remedy(settings)}"
    elif not is_text and known.any():
        yield _far_out(panel, name, values, settings)


def _later_values(name: str, settings: DataSettings) -> str:
    """How to make a covariate come from an earlier period than it does now."""
    lags = settings.lag
    lag = lags if isinstance(lags, int) else max((lags[key] for key in matching(name, lags)), default=0)
    return f"raise its lag under [data] above {lag}" if lag else "set lag under [data]"


def _far_out(panel: Panel, name: str, values: Values, settings: DataSettings) -> str | None:
    known = np.isfinite(values)
    span = Range.of(name, values[known])
    distance = np.where(known, span.distance(values), 0)
    if not len(rows := np.flatnonzero(scattered(distance > VERY_FAR, panel))):
        return None
    far = listed(panel, rows[np.argsort(-distance[rows], kind="stable")], value=values)
    return f"is usually {span.usual}, but is {named_values(far)}. {remedy_in(settings, span, values[rows])}"


def remedy_in(settings: DataSettings, span: Range, far: Values) -> str:
    """The likeliest way on from these far values of a covariate, that the config does not already take."""
    name = span.covariate
    made_by = next((settings.derive[key].kind for key in matching(name, settings.derive)), None)
    if missing_code(far) is not None:
        return _missing_remedy(settings)
    if made_by == "winsorise":
        return "It is winsorised within each period, which is not enough: raise lower, and reduce upper."
    recipe = "log" if span.is_skewed and made_by != "log" else "winsorise"
    how = "Use its logarithm" if recipe == "log" else "Correct the value if it is wrong, or winsorise it"
    return f'{how}: derive a column from {{ kind = "{recipe}", column = "{name}" }} under [data.derive].'


def _missing_remedy(settings: DataSettings) -> str:
    table = "[files]" if settings.path is None or settings.series else f'[files."{settings.path.name}"]'
    return f"If that means missing, list it in missing = [...] under {table}."


def missing_with_default(known: Mask, defaulted: Mask) -> str | None:
    if defaulted.sum() < FEWEST_DEFAULTS or defaulted.all():
        return None
    among_defaults, among_others = (1 - known[rows].mean() for rows in (defaulted, ~defaulted))
    if among_defaults < among_others + 0.25:
        return None
    return f"is missing in {among_defaults:.0%} of the rows with a default, and {among_others:.0%} of the others."


def too_good(values: Values, defaulted: Mask, is_text: bool) -> str | None:
    defaults, others = int(defaulted.sum()), int((~defaulted).sum())
    if min(defaults, others) < FEWEST_DEFAULTS:
        return None
    # A label such as "failed" on all of an obligor's rows ranks rows less well, but holds every default.
    share = np.mean(values == values[defaulted][0])
    if not np.ptp(values[defaulted]) and share < 0.5 and share**defaults < 1e-9:
        return "predicts default suspiciously well: every default has the same value of it."
    if is_text:
        values = pd.Series(defaulted).groupby(values).transform("mean").to_numpy()
    if (area := auc(values, defaulted)) < SUSPICIOUS_AUC:
        return None
    return f"predicts default suspiciously well: alone, it has an AUC of {area:.3f}."


def auc(values: Values, defaulted: Mask) -> float:
    """The chance that a default and another row are ranked rightly, by whichever direction is better."""
    ordered = np.sort(values[~defaulted])
    below = sum(np.searchsorted(ordered, values[defaulted], side).mean() for side in ("left", "right"))
    return 0.5 + abs(below / (2 * len(ordered)) - 0.5)


def code_for_missing(values: Values) -> int | None:
    """A value such as -999 that lies far from all the others."""
    for code in MISSING_CODES:
        coded = values == code
        if not coded.any() or coded.all():
            continue
        if abs(code) > 2 * np.abs(values[~coded]).max() or code < 0 <= values[~coded].min():
            return code
    return None
