"""`jaxcredit init`: a first config for a panel file, from guesses that the user can see and correct."""

import json
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from jaxcredit._core._errors import InputError
from jaxcredit.data._panels._events import parse_events
from jaxcredit.data._panels._periods import parse_periods
from jaxcredit.data._reading._columns import column
from jaxcredit.data._reading._files import read_table
from jaxcredit.data._reading._labels import as_text
from jaxcredit.data._reading._numbers import parse_numbers

_USUAL_NAMES = {
    "event_date": r"(event|default|exit|failure).?date",
    "event": r"event|status|default(ed)?|failed|bankrupt",
    "period": r"period|month|quarter|year|date|time|yyyymm",
    "obligor": r"obligor|firm|company|issuer|borrower|gvkey|permno|cusip|ticker|id|name",
    "group": r"group|sector|industry",
}
_MOST_EVENT_LABELS = 12
_REQUIRED = ("obligor", "period", "event")


def write_config(data: Path, config: Path, options: Mapping[str, Any]) -> list[str]:
    """Write the config, and return the required keys for which no column could be guessed."""
    if config.exists():
        raise InputError(f"{str(config)!r} already exists. Remove it, or name another file with --out.")
    try:
        frame = read_table(data, **options)
    except InputError as error:
        hint = " For init, give it as --read KEY=VALUE." if "[files." in str(error) else ""
        raise InputError(f"{error}{hint}") from error
    if frame.columns.has_duplicates:
        column(frame, frame.columns[frame.columns.duplicated()][0])
    roles = _guess_roles(frame)
    others = [name for name in frame.columns if name not in roles.values()]
    numeric = [name for name in others if frame[name].dtype.kind in "biuf" and frame[name].nunique() > 1]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxcredit.study"), trim_blocks=True, keep_trailing_newline=True
    )
    # JSON's strings and lists are valid TOML.
    environment.filters["toml"] = lambda value: json.dumps(value, ensure_ascii=False).replace(
        "\x7f", "\\u007f"
    )
    text = environment.get_template("init.toml").render(
        path=Path(os.path.relpath(data.absolute(), config.absolute().parent)).as_posix(),
        name=data.name,
        options=options,
        event_labels=_unknown_labels(frame[roles["event"]]) if "event" in roles else [],
        roles=roles,
        required=_REQUIRED,
        covariates=numeric,
        unused=[name for name in others if name not in numeric],
        incomplete=[name for name in numeric if not np.isfinite(parse_numbers(frame[name])).all()],
        window=_window(frame, roles) if "period" in roles else 60,
    )
    config.write_text(text, "utf-8")
    return [role for role in _REQUIRED if role not in roles]


def _reads(parser: Callable[[pd.Series], object], values: pd.Series) -> bool:
    try:
        parser(values)
    except InputError:
        return False
    return True


def _unknown_labels(events: pd.Series) -> list[str]:
    """The labels of an event column that needs `event_codes`."""
    labels = [] if _reads(parse_events, events) else sorted(as_text(events).fillna("").unique())
    return labels if len(labels) <= _MOST_EVENT_LABELS else []


def _guess_roles(frame: pd.DataFrame) -> dict[str, str]:
    """By a column's whole name, then by a word in it, and then by what it holds."""
    roles: dict[str, str] = {}
    for shape in (r"(?:{})", r"(?:.*[\W_])?(?:{})(?:[\W_].*)?"):
        for role, usual in _USUAL_NAMES.items():
            free = (name for name in frame.columns if name not in roles.values())
            if role not in roles and (
                found := [n for n in free if re.fullmatch(shape.format(usual), str(n), re.I)]
            ):
                roles[role] = found[0]
    for role, parser in (("period", parse_periods), ("event", parse_events)):
        free = (name for name in frame.columns if name not in roles.values())
        if role not in roles and (found := [name for name in free if _reads(parser, frame[name])]):
            roles[role] = found[0]
    return roles


def _window(frame: pd.DataFrame, roles: Mapping[str, str]) -> int:
    """Five years, as in Kramer and Löffler, or half the data if that is less."""
    obligors = pd.factorize(frame[roles["obligor"]], use_na_sentinel=False)[0] if "obligor" in roles else None
    try:
        timeline, numbers = parse_periods(frame[roles["period"]], None, obligors)
    except InputError:
        return 60
    return max(min(5 * timeline.per_year, int(np.ptp(numbers) + 1) // 2), 1)
