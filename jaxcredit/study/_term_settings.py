"""A list of covariates in a config, which may hold splines and interactions."""

from typing import Annotated, Any

from pydantic import Discriminator, Field, Tag, model_validator

from jaxcredit.intensity import Interaction, Spline
from jaxcredit.study._settings import Settings


class TermSettings(Settings):
    """{ spline = "leverage", df = 4 }, or { interaction = ["dtd", "tbill"] }."""

    spline: str | None = None
    df: int = 4
    knots: list[float] | None = None
    interaction: Annotated[list["TermKey"], Field(min_length=2)] | None = None

    @model_validator(mode="after")
    def _check(self) -> "TermSettings":
        if (self.spline is None) == (self.interaction is None):
            raise ValueError("a table among the covariates names either a spline or an interaction.")
        if self.spline is None and (idle := sorted({"df", "knots"} & self.model_fields_set)):
            raise ValueError(f"{idle[0]} describes a spline, and does not go with interaction.")
        self.build()
        return self

    def build(self) -> Spline | Interaction:
        if self.spline is None:
            return Interaction(*built(self.interaction or []))
        return Spline(self.spline, self.df, None if self.knots is None else tuple(self.knots))


def _form(key: Any) -> str:
    return "table" if isinstance(key, dict | TermSettings) else "name"


TermKey = Annotated[Annotated[str, Tag("name")] | Annotated[TermSettings, Tag("table")], Discriminator(_form)]
TermSettings.model_rebuild()


def built(keys: list[TermKey]) -> list[Any]:
    return [key if isinstance(key, str) else key.build() for key in keys]
