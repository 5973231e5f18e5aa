"""What the tables of a config are made of."""

import difflib
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo, model_validator

from jaxcredit._core._errors import LARGEST_COUNT, suggest

BACKSLASH_REMEDY = "Write a Windows path with forward slashes, or between single quotes."


class UnknownKeyError(ValueError):
    def __init__(self, key: str, valid: list[str]) -> None:
        super().__init__(f"unknown key. {suggest(key, valid) if valid else 'This table takes no keys.'}")
        self.key, self._valid = key, valid

    def correct(self, table: dict[str, Any]) -> None:
        """Give the key the nearest valid name that is free, or else remove it."""
        free = [name for name in self._valid if name not in table]
        value = table.pop(self.key)
        table.update(dict.fromkeys(difflib.get_close_matches(self.key.lower(), free, n=1), value))


class Settings(BaseModel):
    """One table. Types are strict, and an unknown key is refused with the nearest valid one."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key not in cls.model_fields:
                raise UnknownKeyError(key, list(cls.model_fields))
        return table


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    if any(letter < " " for letter in str(path)):
        raise ValueError(f"the path {str(path)!r} holds a control character. {BACKSLASH_REMEDY}")
    folder = (info.context or {}).get("folder", Path())
    # A config written on Windows should also work elsewhere.
    return folder / Path(str(path).replace("\\", "/")).expanduser()


# A file that the study reads, written relative to the config.
InputPath = Annotated[Path, Field(strict=False), AfterValidator(_beside_config)]
Count = Annotated[int, Field(ge=1, le=LARGEST_COUNT)]
Years = Annotated[float, Field(gt=0)]
