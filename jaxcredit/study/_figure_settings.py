"""A risk figure in a config, such as { kind = "expected_shortfall", level = 0.99 }."""

import dataclasses
from typing import Any

from pydantic import model_validator

from jaxcredit import risk
from jaxcredit._core._errors import listing, require_choice
from jaxcredit.risk._measures import Measure
from jaxcredit.study._settings import Settings

_KINDS: dict[str, Any] = {
    "expected_defaults": risk.ExpectedDefaults,
    "expected_loss": risk.ExpectedLoss,
    "defaults_at_least": risk.DefaultsAtLeast,
    "defaults_exactly": risk.DefaultsExactly,
    "default_correlation": risk.DefaultCorrelation,
    "loss_at_least": risk.LossAtLeast,
    "value_at_risk": risk.ValueAtRisk,
    "expected_shortfall": risk.ExpectedShortfall,
    "tranche_loss": risk.TrancheLoss,
}


class FigureSettings(Settings):
    kind: str
    level: float | None = None
    count: int | None = None
    amount: float | None = None
    attachment: float | None = None
    detachment: float | None = None
    obligors: list[str | int] | None = None
    first: str | int | None = None
    second: str | int | None = None

    @model_validator(mode="after")
    def _check(self) -> "FigureSettings":
        require_choice("kind", self.kind, _KINDS)
        fields, given = dataclasses.fields(_KINDS[self.kind]), self.model_fields_set - {"kind"}
        if idle := given - {field.name for field in fields}:
            raise ValueError(f"{self.kind} takes no {listing(sorted(idle))}.")
        if missing := [f.name for f in fields if f.default is dataclasses.MISSING and f.name not in given]:
            raise ValueError(f"{self.kind} needs {listing(missing)}.")
        self.build()
        return self

    def build(self) -> Measure:
        return _KINDS[self.kind](**self.model_dump(exclude={"kind"}, exclude_unset=True))
