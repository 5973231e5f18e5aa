"""What `check` can say of the files of any table, from the keys that all tables name alike."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import BaseModel

from jaxcredit.data._panels._keys import require_labels
from jaxcredit.data._panels._periods import parse_dates, parse_periods, spelled_frequency
from jaxcredit.data._reading._columns import matching
from jaxcredit.data._reading._numbers import parse_numbers

Parser = Callable[[pd.Series], object]


def tables_with_files(settings: object) -> Iterator[Any]:
    if isinstance(settings, BaseModel):
        if isinstance(getattr(settings, "path", None), Path):
            yield settings
        for _, part in settings:
            yield from tables_with_files(part)


def named_columns(settings: Any, table: pd.DataFrame) -> Iterator[tuple[str, str, Parser]]:
    """The columns that a table's keys name, each with its role and its parser."""
    parsers: dict[str, Parser] = {
        "obligor": partial(require_labels, what="an obligor"),
        "period": partial(judge_periods, frequency=getattr(settings, "frequency", None)),
        "date": parse_dates,
        **dict.fromkeys(["value", "columns", "classes", "equity", "exposure"], parse_numbers),
    }
    for key, parse in parsers.items():
        named = getattr(settings, key, None)
        for name in named if isinstance(named, list) else [named]:
            # A default name may be one that this use of the table does not need.
            if isinstance(name, str) and (key in settings.model_fields_set or matching(name, table)):
                yield name, f"{key} column" if key in ("obligor", "period", "date") else "column", parse


def judge_periods(values: pd.Series, frequency: Any) -> object:
    """Whole numbers may be counters, and the step knows how long a period is, so only spellings are judged."""
    if pd.api.types.is_integer_dtype(values):
        return values
    return parse_periods(values, frequency or spelled_frequency(values) or "month")
