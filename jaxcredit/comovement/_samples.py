"""Which periods, firms and shocks each row of a result is about."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxcredit._core._errors import InputError, require_choice, require_count
from jaxcredit.comovement._firms import EVERY_FIRM, FirmSeries
from jaxcredit.data._panels._periods import parse_period
from jaxcredit.regimes._classes import regime_of

Shock = Literal["change", "residual", "level"]
Spans = int | Sequence[Sequence[Any]] | None
Table = Float[np.ndarray, "periods firms"]

# Two observations always have a correlation of ±1.
LEAST_PERIODS = 3
# Variation this small beside the values is rounding error.
_ROUNDING = 1e-12


class FirmSample(NamedTuple):
    """Shocks are found from the periods in `span`, and those in `rows` of that span are used."""

    name: str
    span: slice
    rows: Bool[np.ndarray, " periods"] | slice = slice(None)


def samples(firms: FirmSeries, spans: Spans, regimes: Any) -> list[FirmSample]:
    """The sub-periods and then the regimes. With neither, the whole history."""
    if not isinstance(firms, FirmSeries):
        raise InputError(f"Expected the result of from_pds or from_series, not a {type(firms).__name__}.")
    found = [] if spans is None and regimes is not None else _spans(firms, 1 if spans is None else spans)
    return found if regimes is None else found + by_regime(firms, regimes)


def by_regime(firms: FirmSeries, regimes: Any) -> list[FirmSample]:
    labels = regime_of(regimes, firms._timeline, firms._periods)
    return [
        FirmSample(f"{name} regime", slice(None), np.asarray(labels == name)) for name in labels.categories
    ]


def _spans(firms: FirmSeries, spans: Any) -> list[FirmSample]:
    periods, name = firms._periods.tolist(), firms._timeline.name
    if not isinstance(spans, Iterable):
        require_count("spans", spans)
        parts = np.array_split(np.arange(len(periods)), min(spans, len(periods) + 1))
    else:
        parts = [_between(firms, span) for span in spans]
    if not parts or min(map(len, parts)) <= LEAST_PERIODS:
        raise InputError(
            f"Each span needs more than {LEAST_PERIODS} periods of the data, which run from {name(periods[0])} to "
            f"{name(periods[-1])}."
        )
    bounds = dict.fromkeys((part[0], part[-1]) for part in parts)
    return [
        FirmSample(f"{name(periods[first])} to {name(periods[last])}", slice(first, last + 1))
        for first, last in bounds
    ]


def _between(firms: FirmSeries, span: Any) -> np.ndarray:
    if np.shape(span) != (2,):
        raise InputError(
            'spans must be a number, or pairs of first and last period: [("1987-01", "1990-06")].'
        )
    first, last = parse_period(span[0], firms._timeline), parse_period(span[1], firms._timeline, end=True)
    return np.flatnonzero((firms._periods >= first) & (firms._periods <= last))


def choices(what: str, chosen: str | Sequence[str], kind: Any) -> list[Any]:
    listed = list(dict.fromkeys([chosen] if isinstance(chosen, str) else chosen))
    for name in listed or [""]:
        require_choice(what, name, get_args(kind))
    return listed


def centred(table: Table) -> Table:
    """Less each firm's mean. Gaps stay NaN."""
    return table - np.nansum(table, 0) / np.maximum((~np.isnan(table)).sum(0), 1)


def shocks_of(values: Table, shock: Shock) -> Table:
    """The changes (eq. 4), the residuals of each firm's own AR(1) (eq. 5), or the values themselves."""
    if shock == "level":
        return values
    previous = np.concatenate([np.full_like(values[:1], np.nan), values[:-1]])
    change = values - previous
    if shock == "change":
        return change
    change, previous = centred(change), centred(np.where(np.isnan(change), np.nan, previous))
    moved = varies(previous, values)
    slope = np.nansum(change * previous, 0) / np.where(moved, np.nansum(previous**2, 0), np.inf)
    return change - slope * previous


def varies(table: Table, values: Float[np.ndarray, "all_periods firms"]) -> Bool[np.ndarray, " firms"]:
    """Whether each firm's column moves by more than the rounding error of its values."""
    size, spread = (np.nan_to_num(np.abs(part)).max(0, initial=0.0) for part in (values, centred(table)))
    return spread > _ROUNDING * size


def groups_of(firms: FirmSeries, sample: FirmSample) -> Iterator[tuple[str, Bool[np.ndarray, " firms"]]]:
    """Every firm, and then each group. A firm belongs where it spent most of the sample."""
    yield EVERY_FIRM, np.ones(firms.values.shape[1], bool)
    if firms.groups:
        membership = firms._membership[sample.span][sample.rows]
        usual = np.argmax([(membership == code).sum(0) for code in range(len(firms.groups))], axis=0)
        yield from ((name, usual == code) for code, name in enumerate(firms.groups))


def observed(table: Table, min_periods: int | None) -> tuple[Table, Bool[np.ndarray, " firms"]]:
    """The periods in which any firm is seen, and the firms seen in all of them, or in `min_periods`."""
    if min_periods is not None:
        require_count("min_periods", min_periods, least=LEAST_PERIODS)
    table = table[~np.isnan(table).all(1)]
    return table, (~np.isnan(table)).sum(0) >= (min_periods or max(len(table), LEAST_PERIODS))


def shock_tables(
    firms: FirmSeries, spans: Spans, regimes: Any, shocks: Shock | Sequence[Shock], min_periods: int | None
) -> Iterator[tuple[tuple[str, str, str], Table]]:
    """For each sample, group and kind of shock, the shocks of the firms that are seen enough and that move."""
    for sample in samples(firms, spans, regimes):
        values, tables = firms.values.to_numpy()[sample.span], {}
        for shock in choices("shock", shocks, Shock):
            table, enough = observed(shocks_of(values, shock)[sample.rows], min_periods)
            tables[shock] = table, enough & varies(table, values)
        for group, members in groups_of(firms, sample):
            for shock, (table, usable) in tables.items():
                yield (sample.name, group, shock), table[:, usable & members]


def labelled(rows: dict[Any, dict[str, Any]], *levels: str) -> pd.DataFrame:
    return pd.DataFrame(list(rows.values()), index=pd.Index(list(rows))).rename_axis(list(levels))
