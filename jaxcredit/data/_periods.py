"""Reading periods and dates."""

import numpy as np
import pandas as pd
from jaxtyping import Int, Shaped

from jaxcredit._errors import InputError, require_choice
from jaxcredit.data._columns import refuse_cells
from jaxcredit.data._timeline import PERIODS_PER_YEAR, Frequency, Timeline

_FORMS = "Write periods as 2001, 2001Q3, 2001-07 or 2001-07-15."
_SPELLINGS: dict[Frequency, str] = {
    "year": r"(1[6-9]\d\d|2[0-4]\d\d)()",
    "quarter": r"(\d{4})-?[Qq]([1-4])",
    "month": r"(\d{4})-(0?[1-9]|1[0-2])",
}


def parse_dates(values: pd.Series) -> Shaped[np.ndarray, " rows"]:
    """Days as datetime64[D]. Empty cells become NaT."""
    dates = pd.to_datetime(values, format="ISO8601", errors="coerce")
    refuse_cells(values, (dates.isna() & values.notna()).to_numpy(), "is not a date", "Write 2001-07-15.")
    return dates.dt.tz_localize(None).to_numpy().astype("datetime64[D]")


def parse_periods(
    values: pd.Series, frequency: Frequency | None = None
) -> tuple[Timeline, Int[np.ndarray, " rows"]]:
    """Each row's period number, and the timeline that gives the numbers their meaning."""
    if frequency is not None:
        require_choice("frequency", frequency, PERIODS_PER_YEAR)
    refuse_cells(values, values.isna().to_numpy(), "is not a period", _FORMS)
    codes, _ = pd.factorize(values)
    # Parse each distinct value once, keeping the row where it first stands for messages.
    distinct = values.iloc[np.unique(codes, return_index=True)[1]]
    timeline, periods = _parse_distinct(distinct, frequency)
    return timeline, periods[codes]


def _parse_distinct(
    values: pd.Series, frequency: Frequency | None
) -> tuple[Timeline, Int[np.ndarray, " rows"]]:
    if pd.api.types.is_datetime64_any_dtype(values):
        return _from_dates(parse_dates(values), frequency, values.name)
    text = values.astype(str).str.strip().str.removesuffix(".0")
    for spelled, pattern in _SPELLINGS.items():
        parts = text.str.extract(f"^{pattern}$")
        if pd.notna(parts.iloc[0, 0]):
            refuse_cells(
                values, parts[0].isna().to_numpy(), f"is not a {spelled} like the first row's", _FORMS
            )
            if frequency not in (None, spelled):
                raise InputError(f"Column {values.name!r} holds {spelled}s, but frequency is {frequency!r}.")
            year, part = parts[0].astype(int).to_numpy(), parts[1].replace("", "1").astype(int).to_numpy()
            return Timeline(spelled), (year - 1970) * PERIODS_PER_YEAR[spelled] + part - 1
    if text.str.fullmatch(r"-?\d{1,4}").all():
        if frequency is None:
            raise InputError(
                f"Column {values.name!r} counts periods without saying how long one is. "
                'Set frequency, for example frequency="month".'
            )
        return Timeline(frequency, dated=False), text.astype(np.int64).to_numpy()
    refuse_cells(values, ~text.str.match(r"\d{4}-\d\d-\d\d").to_numpy(bool), "is not a period", _FORMS)
    return _from_dates(parse_dates(text), frequency, values.name)


def _from_dates(
    dates: Shaped[np.ndarray, " dates"], frequency: Frequency | None, name: object
) -> tuple[Timeline, Int[np.ndarray, " dates"]]:
    """Without a stated frequency, take the longest period that keeps the dates apart."""
    distinct = np.unique(dates)
    if frequency is None and len(distinct) == 1:
        raise InputError(
            f"Column {name!r} holds one date, which does not show a period's length. Set frequency."
        )
    candidates: list[Frequency] = list(PERIODS_PER_YEAR) if frequency is None else [frequency]
    for candidate in candidates:
        timeline = Timeline(candidate)
        if frequency is not None or len(np.unique(timeline.containing(distinct))) == len(distinct):
            return timeline, timeline.containing(dates)
    raise InputError(
        f"The dates in column {name!r} are not one to a year, quarter, month or half-month. "
        "Set frequency to say which period they stand for."
    )


def parse_period(value: object, timeline: Timeline, end: bool = False) -> int:
    """The period of `timeline` that holds a date, or the start (or `end`) of a year, quarter or month."""
    values = pd.Series([value], name="period")
    is_date = len(str(value)) >= len("2001-07-15")
    own, periods = parse_periods(values, timeline.frequency if is_date or not timeline.dated else None)
    if own == timeline:
        return int(periods[0])
    day = own.first_day(periods + 1) - np.timedelta64(1, "D") if end else own.first_day(periods)
    return int(timeline.containing(day)[0])
