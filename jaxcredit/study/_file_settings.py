"""The `[files."NAME"]` tables: how to read a file, whichever table of the config names it."""

import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any

from pydantic import BaseModel, ValidationError, model_validator

from jaxcredit._core._errors import InputError, require_choice
from jaxcredit.data._reading._options import OPTION_NAMES, FileOptions, Mark
from jaxcredit.study._settings import Count, Settings


class FileSettings(Settings):
    decimal: Mark | None = None
    day_first: bool | None = None
    encoding: str | None = None
    separator: str | None = None
    sheet: str | None = None
    header: Count | None = None
    skip: list[Count] | None = None
    missing: list[str | float] | None = None
    categories: list[str] | None = None

    @model_validator(mode="after")
    def _check(self) -> "FileSettings":
        FileOptions(**self.model_dump(exclude_none=True))
        return self


def names_file(key: str, path: Path) -> bool:
    """A key is the end of a file's path, or a pattern for it such as *.csv."""
    parts = PurePath(key.replace("\\", "/")).parts
    return bool(parts) and (path.parts[-len(parts) :] == parts or path.match(key))


def options_of(files: Mapping[str, FileSettings] | None, path: Path) -> dict[str, Any]:
    """The options of every table that names the file. A later table overrides an earlier one."""
    tables = (table for key, table in (files or {}).items() if names_file(key, path))
    return {name: value for table in tables for name, value in table.model_dump(exclude_none=True).items()}


def inherited(files: Mapping[str, FileSettings] | None, earlier: Path | None, path: Path) -> dict[str, Any]:
    """A file that stands in for another is read in the same way, but for the lines to skip."""
    habits = {} if earlier is None else options_of(files, earlier)
    return {name: value for name, value in habits.items() if name != "skip"} | options_of(files, path)


def input_files(settings: object) -> Iterator[Path]:
    """Every file that a config, or a part of one, names."""
    if isinstance(settings, Path):
        yield settings
    elif isinstance(settings, BaseModel | dict):
        yield from input_files(list(dict(settings).values()))
    elif isinstance(settings, list):
        for part in settings:
            yield from input_files(part)


def from_flags(flags: Sequence[str] | None) -> dict[str, Any]:
    """Options from `--read KEY=VALUE`. Text needs no quotes, which a shell would take."""
    options: dict[str, Any] = {}
    for flag in flags or ():
        name, _, value = flag.partition("=")
        require_choice("option in --read", name := name.strip(), OPTION_NAMES)
        options[name] = value
        if name not in ("decimal", "encoding", "separator", "sheet"):
            try:
                options[name] = tomllib.loads(f"value = {value}")["value"]
            except (ValueError, RecursionError):
                raise InputError(f"--read {flag}: write a value such as true, 3 or [-999].") from None
    try:
        return FileSettings(**options).model_dump(exclude_none=True)
    except ValidationError as error:
        problem = error.errors()[0]
        about = "".join(f" {name}" for name in problem["loc"][:1])
        raise InputError(f"--read{about}: {problem['msg'].removeprefix('Value error, ')}") from None
