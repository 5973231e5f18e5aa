"""A draft as a commented TOML file, and in sentences for the terminal."""

import json
import os
import re
import textwrap
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import jinja2

from jaxcredit._core._errors import InputError, listing
from jaxcredit._core._text import printable
from jaxcredit._core._writing import writing_to
from jaxcredit.data._reading._notes import noting
from jaxcredit.study._init._draft import Draft
from jaxcredit.study._init._guess import guess

_ROLES = ("obligor", "period", "event", "event_date", "group")


def write_config(data: Path, config: Path, options: Mapping[str, Any], events: Path | None = None) -> Draft:
    if config.exists():
        raise InputError(f"{str(config)!r} already exists, and is kept. Name another file with --out.")
    # What the trials note is for `check` to say, of the config that is written.
    with noting():
        draft = guess(data, options, events)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxcredit.study"), trim_blocks=True, keep_trailing_newline=True
    )
    environment.filters |= {
        "toml": partial(_toml, folder=config.absolute().parent),
        "key": _key,
        "comment": _comment,
    }
    text = environment.get_template("init.toml").render(draft=draft, left_out=_left_out(draft, most=50))
    with writing_to(config):
        config.parent.mkdir(parents=True, exist_ok=True)
        config.write_text(text, "utf-8")
    return draft


def guesses(draft: Draft) -> Iterator[str]:
    if roles := [
        f"the {key.replace('_', ' ')} is {draft.data[key]!r}" for key in _ROLES if draft.data.get(key)
    ]:
        yield f"In {draft.path.name}, {', '.join(roles)}."
    for key, why in draft.why.items():
        value = draft.data.get(key)
        is_short = value is not None and (key == "event_codes" or not isinstance(value, dict))
        yield f"{key} = {_toml(value, Path())}: {why}" if is_short else why
    if draft.data.get("event") and not {"lag", "event_ahead"} & set(draft.data):
        yield "Each row's values are taken as known when its period began. If they were measured later, set lag = 1."
    if draft.covariates or draft.left_out:
        yield f"Covariates: {listing(draft.covariates, 30) or 'none'}."
    yield from (f"Left out {line}" for line in _left_out(draft, most=6))


def _left_out(draft: Draft, most: int) -> list[str]:
    by_reason: dict[str, list[str]] = {}
    for name, reason in draft.left_out.items():
        by_reason.setdefault(reason, []).append(name)
    return [f"{listing(names, most)}: {reason}." for reason, names in by_reason.items()]


def _toml(value: Any, folder: Path) -> str:
    """Paths are written as seen from `folder`."""
    if isinstance(value, Path):
        value = Path(os.path.relpath(value.absolute(), folder)).as_posix()
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(key)} = {_toml(part, folder)}" for key, part in value.items()) + " }"
    # JSON's strings, numbers and lists are valid TOML.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII) else _toml(name, Path())


def _comment(text: str) -> str:
    return textwrap.fill(printable(text), 110, initial_indent="# ", subsequent_indent="# ")
