"""From a TOML file to checked settings. Nothing in a config is evaluated."""

import copy
import functools
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, ValidationError, create_model

from jaxcredit._core._errors import InputError, listing, suggest
from jaxcredit.data._reading._columns import shortened
from jaxcredit.data._reading._decoding import as_utf8
from jaxcredit.intensity._model import DefaultModel, require_model
from jaxcredit.study._file_settings import FileSettings, inherited, input_files, names_file
from jaxcredit.study._model_settings import PythonSettings
from jaxcredit.study._settings import BACKSLASH_REMEDY, Settings, UnknownKeyError
from jaxcredit.study._steps import all_steps

Notes = Annotated[
    list[str] | None, BeforeValidator(lambda given: [given] if isinstance(given, str) else given)
]

_DEEPEST = 20
_TYPING_SLIPS = {
    r"\\": BACKSLASH_REMEDY,
    "[“”„‘’]": 'Replace the curly quotes with straight ones (").',
    "[\u00a0\u200b\u3000]": "The line holds a special space. Type its spaces again.",
    r"= *(True|False|TRUE|FALSE)": "Write true and false in lower case.",
}


@functools.cache
def config_type() -> type[Settings]:
    tables: dict[str, Any] = {step.table: (step.settings | None, None) for step in all_steps()}
    seed = Annotated[int, Field(ge=0, lt=2**32)]
    tables["files"] = (dict[str, FileSettings] | None, None)
    tables["notes"] = (Notes, None)
    return create_model("Config", __base__=Settings, title=(str, ...), seed=(seed, 0), **tables)


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a config, in any encoding and with any line ends that an editor may have saved."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the config {str(path)!r}: {error.strerror}.") from error
    try:
        text = re.sub(r"\r\n?", "\n", str(as_utf8(data, None, path.name), "utf-8"))
    except InputError:
        raise InputError(f"The config {str(path)!r} is not text in UTF-8. Save it as that.") from None
    too_deep = (
        f"The config {str(path)!r} nests tables or lists more than {_DEEPEST} deep, which no key takes."
    )
    try:
        tables = tomllib.loads(unicodedata.normalize("NFC", text))
    except RecursionError:
        raise InputError(too_deep) from None
    except ValueError as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1] if found else ""
        remedies = (remedy for signs, remedy in _TYPING_SLIPS.items() if re.search(signs, line))
        raise InputError(
            f"The config {str(path)!r} is not valid TOML: {error}. {next(remedies, '')}".strip()
        ) from error
    if _depth(tables) > _DEEPEST:
        raise InputError(too_deep)
    return tables


def _depth(tables: dict[str, Any]) -> int:
    """Level by level, since recursion would fail on the very configs that this is to find."""
    depth, level = 0, [tables]
    while level:
        inside = (part for whole in level for part in (whole.values() if isinstance(whole, dict) else whole))
        level = [part for part in inside if isinstance(part, dict | list)]
        depth += 1
    return depth


def load_config(
    path: Path, data: Path | None = None, models: Mapping[str, DefaultModel] | None = None
) -> Any:
    """Read and check a config. `data` takes the place of its `[data]` file or simulation, and `models` join its own."""
    tables, replaced = {"title": path.stem.replace("_", " "), **read_toml(path)}, None
    if data is not None:
        if not isinstance(tables.get("data"), dict):
            raise InputError(f"--data replaces the file in [data], but {path.name} has no such table.")
        tables["data"].pop("simulate", None)
        replaced = path.parent / str(tables["data"].get("path", data)).replace("\\", "/")
        events = tables["data"].get("events")
        if isinstance(events, dict) and events.get("path") == tables["data"].get("path"):
            events["path"] = str(data.absolute())
        tables["data"]["path"] = str(data.absolute())
    config = _with_python_models(tables, path, models) if models else check_config(tables, path)
    files = [*input_files(config), *filter(None, [replaced])]
    for key in config.files or ():
        if not any(names_file(key, file) for file in files):
            known = suggest(key, (file.name for file in files)) if files else ""
            raise InputError(f'{path.name}: [files."{key}"] names no file that the study reads. {known}')
    if data is not None and (options := inherited(config.files, replaced, data.absolute())):
        return config.model_copy(update={"files": {**config.files, data.name: FileSettings(**options)}})
    return config


def _with_python_models(tables: dict[str, Any], path: Path, models: Mapping[str, DefaultModel]) -> Any:
    """A table of the same name and of the kind "python" may set how such a model is fitted."""
    written = tables.get("models", {})
    for model in models.values():
        require_model(model)
    listed = written | {name: written.get(name, {"kind": "python"}) for name in models}
    config = check_config(tables | {"models": listed}, path, has_python_models=True)
    for name, table in config.models.items():
        if isinstance(table, PythonSettings) != (name in models):
            raise InputError(
                f'{path.name}: [models.{name}] must have kind = "python" if, and only if, it is given in Python.'
            )
        if name in models:
            config.models[name] = table.holding(models[name])
    return config


def check_config(tables: dict[str, Any], path: Path, has_python_models: bool = False) -> Any:
    implied = {step.table: {} for step in all_steps() if step.implied_by in tables}
    config = _validated(
        implied | tables, path, {"folder": path.parent, "has_python_models": has_python_models}
    )
    active = [step for step in all_steps() if getattr(config, step.table) is not None]
    if not active:
        raise InputError(
            f"{path.name} asks for nothing. Add one of {listing((s.table for s in all_steps()), 20)}."
        )
    for step in active:
        for needed in step.needs:
            if not getattr(config, needed):
                raise InputError(f"{path.name}: [{step.table}] needs a [{needed}] table too.")
        if step.vet is not None:
            step.vet(config)
    return config


def _validated(tables: dict[str, Any], path: Path, context: dict[str, Any]) -> Any:
    """An unknown key hides the rest of its table, so each is put right in a copy, which is checked again."""
    tables, problems = copy.deepcopy(tables), {}
    while True:
        try:
            config = config_type().model_validate(tables, context=context)
        except ValidationError as error:
            for problem in error.errors():
                problems.setdefault(*_problem(problem, tables))
            if sum(_corrected(problem, tables) for problem in error.errors()):
                continue
            config = None
        if problems:
            raise InputError("\n".join(f"{path.name}: {key}: {text}" for key, text in problems.items()))
        return config


def _located(problem: Any, tables: Any) -> tuple[list[str], Any]:
    """The keys that lead to what a pydantic error is about, and what stands there."""
    keys = []
    place: Any = tables
    # pydantic's locations also name the members of unions, which are not keys.
    for part in problem["loc"]:
        if (isinstance(place, dict) and part in place) or (isinstance(place, list) and isinstance(part, int)):
            keys.append(str(part + 1) if isinstance(part, int) else part)
            place = place[part]
    return keys, place


def _corrected(problem: Any, tables: Any) -> bool:
    cause, table = problem.get("ctx", {}).get("error"), _located(problem, tables)[1]
    if not (isinstance(cause, UnknownKeyError) and isinstance(table, dict) and cause.key in table):
        return False
    cause.correct(table)
    return True


def _problem(problem: Any, tables: Any) -> tuple[str, str]:
    """The dotted key that a pydantic error is about, and the error in our words."""
    kind, context, keys = problem["type"], problem.get("ctx", {}), _located(problem, tables)[0]
    if kind == "missing":
        return ".".join([*keys, problem["loc"][-1]]), "this key is required."
    if kind.startswith("union_tag"):
        kinds = context.get("expected_tags", "").replace("'", "").split(", ")
        text = (
            f"unknown kind {context['tag']!r}. {suggest(context['tag'], kinds)}"
            if "tag" in context
            else "this key is required."
        )
        return ".".join([*keys, "kind"]), text
    if kind == "value_error":
        cause = context["error"]
        return ".".join([*keys, cause.key] if isinstance(cause, UnknownKeyError) else keys), str(cause)
    wanted = (
        "should be a table" if kind in ("model_type", "dict_type") else problem["msg"].removeprefix("Input ")
    )
    return ".".join(keys), f"{wanted}, not {shortened(repr(problem['input']))}."
