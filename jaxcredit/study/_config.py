"""From a TOML file to checked settings. Nothing in a config is evaluated."""

import functools
import tomllib
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, ValidationError, create_model

from jaxcredit._errors import InputError, listing, suggest
from jaxcredit.study._settings import Settings, UnknownKeyError
from jaxcredit.study._steps import all_steps


@functools.cache
def config_type() -> type[Settings]:
    tables: dict[str, Any] = {step.table: (step.settings | None, None) for step in all_steps()}
    seed = Annotated[int, Field(ge=0, lt=2**32)]
    return create_model("Config", __base__=Settings, title=(str, ...), seed=(seed, 0), **tables)


def load_config(path: Path, data: Path | None = None) -> Any:
    """Read and check a config. `data` takes the place of its `[data]` file or simulation."""
    try:
        tables = tomllib.loads(path.read_text("utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read the config {str(path)!r}: {error.strerror}.") from error
    except ValueError as error:
        raise InputError(f"The config {str(path)!r} is not valid TOML: {error}.") from error
    if data is not None:
        if not isinstance(tables.get("data"), dict):
            raise InputError(f"--data replaces the file in [data], but {path.name} has no such table.")
        tables["data"].pop("simulate", None)
        tables["data"]["path"] = str(data.absolute())
    return check_config({"title": path.stem.replace("_", " "), **tables}, path)


def check_config(tables: dict[str, Any], path: Path) -> Any:
    implied = {step.table: {} for step in all_steps() if step.implied_by in tables}
    try:
        config = config_type().model_validate(implied | tables, context={"folder": path.parent})
    except ValidationError as error:
        problems = dict(_problem(problem, tables) for problem in reversed(error.errors()))
        raise InputError(
            "\n".join(f"{path.name}: {key}: {text}" for key, text in reversed(problems.items()))
        ) from None
    active = [step for step in all_steps() if getattr(config, step.table) is not None]
    if not active:
        raise InputError(
            f"{path.name} asks for nothing. Add one of {listing((s.table for s in all_steps()), 20)}."
        )
    for step in active:
        for needed in step.needs:
            if not getattr(config, needed):
                raise InputError(f"{path.name}: [{step.table}] needs a [{needed}] table too.")
    return config


def _problem(problem: Any, tables: Any) -> tuple[str, str]:
    """The dotted key that a pydantic error is about, and the error in our words."""
    kind, context, keys = problem["type"], problem.get("ctx", {}), []
    place: Any = tables
    # pydantic's locations also name the members of unions, which are not keys.
    for part in problem["loc"]:
        if (isinstance(place, dict) and part in place) or (isinstance(place, list) and isinstance(part, int)):
            keys.append(str(part + 1) if isinstance(part, int) else part)
            place = place[part]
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
    return ".".join(keys), f"{wanted}, not {problem['input']!r}."
